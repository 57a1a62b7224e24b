"""An instance as solvers see it: plain arrays, scaled so that noise and total power are one."""

from typing import NamedTuple

import numpy as np

from mestars_env import channel
from mestars_env.design import Design
from mestars_env.instance import Instance
from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.lanes import WIDTH, add_product, conjugate, load, store, zeros
from mestars_env.jit.matrices import add_row, blank, copied, multiply
from mestars_env.paths import Paths
from mestars_env.problem.objective import Objective
from mestars_env.problem.rates import CsiErrors
from mestars_env.propagation import path_gain
from mestars_env.scenario import SURFACES, Scenario
from mestars_env.users import SIDES

_FLOOR_PENALTY_WEIGHT = 20.0
_SMALL_FLOOR = 0.2  # bit/s/Hz. Under this, the usual smoothing would blur a floor
_WIDEST_RESCALING = 1e9  # of the rate scale, and of the weight on the floors
_NO_ERRORS = CsiErrors(0.0, 0.0, 0.0)


class Waves(NamedTuple):
    """The channel as plane waves. The two hops for element n at the position q are:

    inbound[n]     = Σ_l exp(j incident[l]·q) rows[l] + bound[n]
    outbound[u, n] = Σ_m amplitudes[u, m] exp(-j departing[u, m]·q) + bound_outbound[u, n]
    """

    bound: np.ndarray  # (N_S, N_B): the part that is bound to an element's index, and stays when it moves
    rows: np.ndarray  # (L, N_B): each inbound path's gain from each antenna
    incident: np.ndarray  # (L, 2): its wave vector along the surface, in radians per wavelength
    amplitudes: np.ndarray  # (K, M): the gain of each path to each user
    departing: np.ndarray  # (K, M, 2): its wave vector
    bound_outbound: np.ndarray  # (K, N_S): the part that is bound to an element's index


class Variant(NamedTuple):
    """What goes beyond the paper's problem.

    For that problem kernels get None instead. The compiler drops whatever a test of `variant is None` rules out, so the
    paper's problem pays for none of it. That works only where `variant` is itself an argument.
    """

    weights: np.ndarray  # (K,), the largest is one
    max_min: bool
    unit: float  # the scenario's objective over the solver's, which is scaled to be like a sum rate
    direct: np.ndarray  # (K, N_B): the direct link from the base station to each user
    surface: int  # an index into `SURFACES`
    phases: int  # how many are legal, or 0 for all
    noma: bool
    order: np.ndarray  # (K,): with NOMA, the users, the first decoded first
    error_radius: float  # these two are as in `CsiErrors`
    error_variance: float


class RateParameters(NamedTuple):
    """What the rates depend on besides the channel."""

    gains: np.ndarray  # (K,): the typical size of what one element brings to user u, with its part of the direct link
    sides: np.ndarray  # (K,), 0 reflects and 1 transmits
    floors: np.ndarray  # (K,), in bit/s/Hz
    csi_error: float  # δ, or zero under another model of the errors
    variant: Variant | None = None
    rate_scale: float = 1.0  # the unit of smoothing and tolerances: less than one only where the rates are tiny
    floor_penalty_weight: float = _FLOOR_PENALTY_WEIGHT  # what the smooth objective loses per bit/s/Hz under the floors


Service = RateParameters  # its name in the pickles of earlier releases


class Link(NamedTuple):
    """All that a solver knows of an instance.

    User u's channel is its direct row plus Σ_n conj(θ[side_u, n]) outbound[u, n] inbound[n].
    """

    waves: Waves
    rate_parameters: RateParameters
    half_width: float  # of the region, in wavelengths
    spacing: float  # the least distance between elements, in wavelengths
    common_stream: bool  # whether it may be on


class Hops(NamedTuple):
    """`Waves` at one layout. This is all that the tracker knows of the channel."""

    inbound: np.ndarray  # (N_S, N_B)
    by_antenna: np.ndarray  # (N_B, N_S): the transpose of `inbound`
    outbound: np.ndarray  # (K, N_S)


class Point(NamedTuple):
    """A solver's variables. The common shares follow from them in closed form."""

    positions: np.ndarray  # (N_S, 2)
    surface: np.ndarray  # (2, N_S): reflection, transmission
    precoders: np.ndarray  # (K+1, N_B), total power at most one


def variant_of(
    objective: Objective, direct: np.ndarray, surface: int = 0, phases: int = 0, errors: CsiErrors = _NO_ERRORS
) -> Variant:
    """Return the variant with these parts, and without NOMA."""
    users = len(objective.weights)
    largest_weight = float(objective.weights.max())
    return Variant(
        weights=objective.weights / largest_weight,
        max_min=objective.max_min,
        unit=1 / users if objective.max_min else largest_weight,
        direct=direct,
        surface=surface,
        phases=phases,
        noma=False,
        order=np.arange(users),
        error_radius=errors.radius,
        error_variance=errors.variance,
    )


def is_plain(variant: Variant) -> bool:
    """Return whether the variant is the paper's problem, or for a batch of variants, whether all of them are."""
    is_unweighted = (variant.weights == 1).all() and np.all(variant.unit == 1)
    zero_in_the_paper = (variant.max_min, variant.surface, variant.phases, variant.error_radius, variant.error_variance)
    return bool(is_unweighted and not variant.direct.any() and not np.any(zero_in_the_paper))


def errors_of(parameters: RateParameters) -> CsiErrors:
    variant = parameters.variant
    if variant is None:
        return CsiErrors(parameters.csi_error, 0.0, 0.0)
    return CsiErrors(parameters.csi_error, variant.error_radius, variant.error_variance)


def side_members(parameters: RateParameters) -> np.ndarray:
    """Return the (2, K) matrix of whether each user is on each side. Multiplying by it sums over a side's users."""
    return parameters.sides == np.arange(2)[:, None]


def with_error_share(link: Link, share: float) -> Link:
    """Return the link with this share of the CSI errors' power."""
    errors = errors_of(link.rate_parameters)
    variant = link.rate_parameters.variant
    if variant is not None:
        variant = variant._replace(error_radius=share**0.5 * errors.radius, error_variance=share * errors.variance)
    parameters = link.rate_parameters._replace(csi_error=share * errors.outer, variant=variant)
    return link._replace(rate_parameters=parameters)


def with_variant(link: Link, variant: Variant | None) -> Link:
    parameters = link.rate_parameters._replace(variant=variant)
    return link._replace(rate_parameters=parameters)


def objective_of(parameters: RateParameters) -> Objective:
    """Return the objective with the solver's weights, of which the largest is one."""
    floors = parameters.floors
    variant = parameters.variant
    if variant is None:
        return Objective(floors, np.ones(len(floors)), False)
    return Objective(floors, variant.weights, variant.max_min)


def link_of(instance: Instance, general: bool = False) -> Link:
    """Return the instance in the solvers' units. With `general`, the paper's problem has a `Variant` too."""
    scenario = instance.scenario
    paths = channel.plane_waves(instance)
    inbound_size, outbound_sizes = _hop_sizes(instance, paths)

    # The inbound hop gets entries of about size one, and the outbound hop takes the rest of each user's SNR.
    root_snrs = np.sqrt(scenario.max_power_w / scenario.noise_w)
    outbound_scales = inbound_size * root_snrs
    direct = channel.direct_rows(instance) * root_snrs[:, None]
    waves = Waves(
        bound=channel.bound_inbound(instance) / inbound_size,
        rows=channel.antenna_rows(paths, scenario.n_antennas) / inbound_size,
        incident=2 * np.pi * paths.inbound_directions,
        amplitudes=outbound_scales[:, None] * paths.outbound_gains.conj(),
        departing=2 * np.pi * paths.outbound_directions,
        bound_outbound=outbound_scales[:, None] * channel.bound_outbound(instance).conj(),
    )
    gains = outbound_scales * outbound_sizes
    if instance.direct is not None:
        gains = np.hypot(gains, _root_mean_square(direct) / scenario.n_elements)

    return Link(
        waves=waves,
        rate_parameters=_rate_parameters(scenario, gains, direct, general),
        half_width=scenario.region_wavelengths / 2,
        spacing=scenario.min_spacing_wavelengths,
        common_stream=scenario.access == "rsma",
    )


def _hop_sizes(instance: Instance, paths: Paths) -> tuple[float | np.ndarray, np.ndarray]:
    """Return the typical size of an entry of the inbound hop, and the (K,) sizes for the users' outbound hops."""
    if instance.nlos is not None:  # the paper's model
        scenario = instance.scenario
        inbound_size = path_gain(scenario, scenario.bs_distance_m) ** 0.5
        return inbound_size, np.abs(paths.outbound_gains[:, 0])
    # These are measured where the elements are, so that nothing about other places reaches a blind controller.
    inbound = channel.bs_channel(instance, instance.start_positions)
    outbound = channel.user_channels(instance, instance.start_positions)
    return _root_mean_square(inbound.ravel()), _root_mean_square(outbound)


def _root_mean_square(entries: np.ndarray) -> np.ndarray:
    """Return the root mean square along the last axis. It is never quite zero, so it can serve as a divisor."""
    return np.sqrt(np.mean(np.abs(entries) ** 2, axis=-1)) + 1e-60


def _rate_parameters(scenario: Scenario, gains: np.ndarray, direct: np.ndarray, general: bool) -> RateParameters:
    errors = CsiErrors.of(scenario)
    surface = SURFACES.index(scenario.surface)
    phases = 2**scenario.phase_bits if scenario.phase_bits else 0
    variant = variant_of(Objective.of(scenario), direct, surface, phases, errors)
    needs_variant = general or not is_plain(variant)
    sides = [SIDES.index(user.side) for user in scenario.users]
    return RateParameters(
        gains=gains,
        sides=np.array(sides, np.int64),
        floors=scenario.rate_floors,
        csi_error=errors.outer,
        variant=variant if needs_variant else None,
        rate_scale=_rate_scale(scenario, gains),
        floor_penalty_weight=_floor_penalty_weight(scenario, gains),
    )


def _snrs_alone(scenario: Scenario, gains: np.ndarray) -> np.ndarray:
    """Return about the (K,) SNRs that the users would have, if each had all of the surface and the power."""
    return scenario.n_antennas * (scenario.n_elements * gains) ** 2


def _rate_scale(scenario: Scenario, gains: np.ndarray) -> float:
    """Return the size of the smallest rate that matters, which is the objective's or a floor. It is at most one."""
    rates_alone = np.log2(1 + _snrs_alone(scenario, gains))
    is_max_min = scenario.objective == "max-min"
    objective_scale = rates_alone.min() / scenario.n_users if is_max_min else rates_alone.max()
    floors = scenario.rate_floors
    floor_scales = floors[floors > 0] / _SMALL_FLOOR
    scale = float(min(objective_scale, *floor_scales, 1.0))
    return max(scale, 1 / _WIDEST_RESCALING)


def _floor_penalty_weight(scenario: Scenario, gains: np.ndarray) -> float:
    """Return a weight with which it pays to meet each floor.

    It must do so however small the floor is, and however much a user near the noise costs the others.
    """
    floors = scenario.rate_floors
    has_floor = floors > 0
    for_weak_users = scenario.n_users / _snrs_alone(scenario, gains)[has_floor]
    for_small_floors = _SMALL_FLOOR / floors[has_floor]
    factor = float(np.maximum(for_weak_users, for_small_floors).max(initial=1.0))
    return _FLOOR_PENALTY_WEIGHT * min(factor, _WIDEST_RESCALING)


def design_of(scenario: Scenario, point: Point, shares: np.ndarray) -> Design:
    """Return the point as a design in the scenario's units, with these common shares."""
    precoders = point.precoders * np.sqrt(scenario.max_power_w)
    return Design(point.positions, point.surface[0], point.surface[1], precoders, shares)


def copy_point(point: Point) -> Point:
    return Point(point.positions.copy(), point.surface.copy(), point.precoders.copy())


def blank_hops(link: Link) -> Hops:
    elements, antennas = link.waves.bound.shape
    users = len(link.rate_parameters.sides)
    return Hops(
        inbound=np.zeros((elements, antennas), complex),
        by_antenna=np.zeros((antennas, elements), complex),
        outbound=np.zeros((users, elements), complex),
    )


def hops_at(link: Link, positions: np.ndarray) -> Hops:
    hops = blank_hops(link)
    fill_hops(link.waves, positions, hops)
    return hops


def channels_through(hops: Hops, parameters: RateParameters, surface: np.ndarray) -> np.ndarray:
    """Return the (K, N_B) channels of `cascade`, computed with NumPy. User u receives channels[u] @ v."""
    coefficients = surface[parameters.sides]
    channels = (hops.outbound * coefficients.conj()) @ hops.inbound
    if parameters.variant is None:
        return channels
    return channels + parameters.variant.direct


def channels_at(link: Link, point: Point) -> np.ndarray:
    """Return the (K, N_B) channels at the point's positions and coefficients."""
    hops = hops_at(link, point.positions)
    return channels_through(hops, link.rate_parameters, point.surface)


@compiled
def copy_at_same_layout(point: Point) -> Point:
    """Return a copy of the point that shares its array of positions."""
    return Point(point.positions, copied(point.surface), copied(point.precoders))


@compiled_in_place
def phasor(angle: float) -> complex:
    """Return exp(j angle)."""
    return complex(np.cos(angle), np.sin(angle))


@compiled_in_place
def fill_hops(waves: Waves, positions: np.ndarray, hops: Hops) -> None:
    """Fill `hops` by the equations of `Waves`. Paths that only pad a list are zero, and are skipped."""
    inbound_paths, antennas = waves.rows.shape
    users, outbound_paths = waves.amplitudes.shape
    inbound = hops.inbound
    for element in range(positions.shape[0]):
        x = positions[element, 0]
        y = positions[element, 1]

        for antenna in range(antennas):
            inbound[element, antenna] = waves.bound[element, antenna]
        for path in range(inbound_paths):
            if waves.rows[path, 0] != 0:
                wave_x = waves.incident[path, 0]
                wave_y = waves.incident[path, 1]
                arrival = phasor(wave_x * x + wave_y * y)
                for antenna in range(antennas):
                    inbound[element, antenna] += arrival * waves.rows[path, antenna]
        for antenna in range(antennas):
            hops.by_antenna[antenna, element] = inbound[element, antenna]

        for user in range(users):
            outbound = waves.bound_outbound[user, element]
            for path in range(outbound_paths):
                amplitude = waves.amplitudes[user, path]
                if amplitude != 0:
                    wave_x = waves.departing[user, path, 0]
                    wave_y = waves.departing[user, path, 1]
                    outbound += amplitude * phasor(-wave_x * x - wave_y * y)
            hops.outbound[user, element] = outbound


@compiled_in_place
def _add_direct(variant: Variant | None, channels: np.ndarray) -> None:
    if variant is None:
        return
    for user in range(channels.shape[0]):
        add_row(channels, user, 1.0, variant.direct, user)


@compiled_in_place
def cascade(
    hops: Hops, parameters: RateParameters, surface: np.ndarray, scratch: np.ndarray, channels: np.ndarray
) -> None:
    """Fill channels[u] = direct[u] + Σ_n conj(θ[side_u, n]) outbound[u, n] inbound[n]. `scratch` is (K, N_S)."""
    users, elements = hops.outbound.shape
    for user in range(users):
        side = parameters.sides[user]
        for element in range(0, elements, WIDTH):
            coefficients = load(surface, side, element)
            outbound = load(hops.outbound, user, element)
            product = add_product(zeros(), conjugate(coefficients), outbound)
            store(scratch, user, element, product)
    multiply(channels, scratch, hops.inbound)
    _add_direct(parameters.variant, channels)


@compiled
def channels_of(hops: Hops, parameters: RateParameters, surface: np.ndarray) -> np.ndarray:
    """Return the channels of `cascade` in a new (K, N_B) matrix."""
    users, elements = hops.outbound.shape
    channels = blank(users, hops.inbound.shape[1])
    scratch = blank(users, elements)
    cascade(hops, parameters, surface, scratch, channels)
    return channels
