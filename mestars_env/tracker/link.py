"""An instance as solvers see it: plain arrays, scaled so that noise and total power are one."""

from typing import NamedTuple

import numpy as np

from mestars_env import channel
from mestars_env.design import Design
from mestars_env.instance import Instance
from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.lanes import WIDTH, add_product, conjugate, load, store, zeros
from mestars_env.jit.matrices import add_row, blank, copied, multiply
from mestars_env.problem.objective import Objective
from mestars_env.problem.rates import CsiErrors
from mestars_env.propagation import path_gain
from mestars_env.scenario import SURFACES, Scenario
from mestars_env.users import SIDES

_FLOOR_PRICE = 20.0
_SMALL_FLOOR = 0.2  # bit/s/Hz. Under this, the usual smoothing would blur a floor
_WIDEST_RESCALING = 1e9
_NO_ERRORS = CsiErrors(0.0, 0.0, 0.0)


class Waves(NamedTuple):
    """The two hops for element n at q:

    inbound[n]     = Σ_l exp(j incident[l]·q) rows[l] + bound[n]
    outbound[u, n] = Σ_m amplitudes[u, m] exp(-j departing[u, m]·q) + bound_outbound[u, n]
    """

    bound: np.ndarray  # (N_S, N_B)
    rows: np.ndarray  # (L, N_B)
    incident: np.ndarray  # (L, 2), radians per wavelength
    amplitudes: np.ndarray  # (K, M)
    departing: np.ndarray  # (K, M, 2)
    bound_outbound: np.ndarray  # (K, N_S)


class Variant(NamedTuple):
    """What goes beyond the paper's problem.

    For that problem kernels get None instead. The compiler drops whatever a test of `variant is None` rules out, so the
    paper's problem pays for none of it. That works only where `variant` is itself an argument.
    """

    weights: np.ndarray  # (K,), the largest is one
    max_min: bool
    unit: float  # the scenario's objective over the solver's, which is scaled to be like a sum rate
    direct: np.ndarray  # (K, N_B)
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
    floors: np.ndarray  # (K,)
    csi_error: float  # δ, or zero under another model of the errors
    variant: Variant | None = None
    rate_scale: float = 1.0  # the unit of smoothing and tolerances: less than one only where the rates are tiny
    floor_price: float = _FLOOR_PRICE  # what the smooth objective loses per bit/s/Hz under the floors


Service = RateParameters  # its name in the pickles of earlier releases


class Link(NamedTuple):
    """User u's channel is its direct row plus Σ_n conj(θ[side_u, n]) outbound[u, n] inbound[n]."""

    waves: Waves
    rate_parameters: RateParameters
    half_width: float
    spacing: float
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
    users, heaviest = len(objective.weights), float(objective.weights.max())
    return Variant(
        weights=objective.weights / heaviest,
        max_min=objective.max_min,
        unit=1 / users if objective.max_min else heaviest,
        direct=direct,
        surface=surface,
        phases=phases,
        noma=False,
        order=np.arange(users),
        error_radius=errors.radius,
        error_variance=errors.variance,
    )


def is_plain(variant: Variant) -> bool:
    """Whether it is the paper's problem, or for a batch of variants, whether each is."""
    unweighted = (variant.weights == 1).all() and np.all(variant.unit == 1)
    switches = variant.max_min, variant.surface, variant.phases, variant.error_radius, variant.error_variance
    return bool(unweighted and not variant.direct.any() and not np.any(switches))


def errors_of(rate_parameters: RateParameters) -> CsiErrors:
    variant = rate_parameters.variant
    if variant is None:
        return CsiErrors(rate_parameters.csi_error, 0.0, 0.0)
    return CsiErrors(rate_parameters.csi_error, variant.error_radius, variant.error_variance)


def side_members(rate_parameters: RateParameters) -> np.ndarray:
    """(2, K): whether each user is on each side. Multiplying by it sums over a side's users."""
    return rate_parameters.sides == np.arange(2)[:, None]


def with_error_share(link: Link, share: float) -> Link:
    """With this share of the errors' power."""
    (outer, radius, variance), variant = errors_of(link.rate_parameters), link.rate_parameters.variant
    if variant is not None:
        variant = variant._replace(error_radius=share**0.5 * radius, error_variance=share * variance)
    return link._replace(rate_parameters=link.rate_parameters._replace(csi_error=share * outer, variant=variant))


def with_variant(link: Link, variant: Variant | None) -> Link:
    return link._replace(rate_parameters=link.rate_parameters._replace(variant=variant))


def objective_of(rate_parameters: RateParameters) -> Objective:
    """With the solver's weights."""
    if rate_parameters.variant is None:
        return Objective(rate_parameters.floors, np.ones(len(rate_parameters.floors)), False)
    return Objective(rate_parameters.floors, rate_parameters.variant.weights, rate_parameters.variant.max_min)


def link_of(instance: Instance, general: bool = False) -> Link:
    """With `general`, the paper's problem has a `Variant` too."""
    scenario, paths = instance.scenario, channel.plane_waves(instance)
    if instance.nlos is not None:
        inbound_size = path_gain(scenario, scenario.bs_distance_m) ** 0.5
        outbound_sizes = np.abs(paths.outbound_gains[:, 0])
    else:  # measured where the elements are, so that nothing about other places reaches a blind controller
        inbound_size = _size(channel.bs_channel(instance, instance.start_positions).ravel())
        outbound_sizes = _size(channel.user_channels(instance, instance.start_positions))
    root_snrs = np.sqrt(scenario.max_power_w / scenario.noise_w)
    direct, to_snr = channel.direct_rows(instance) * root_snrs[:, None], inbound_size * root_snrs
    waves = Waves(
        bound=channel.bound_inbound(instance) / inbound_size,
        rows=channel.antenna_rows(paths, scenario.n_antennas) / inbound_size,
        incident=2 * np.pi * paths.inbound_directions,
        amplitudes=to_snr[:, None] * paths.outbound_gains.conj(),
        departing=2 * np.pi * paths.outbound_directions,
        bound_outbound=to_snr[:, None] * channel.bound_outbound(instance).conj(),
    )
    sides = np.array([SIDES.index(user.side) for user in scenario.users], np.int64)
    gains = to_snr * outbound_sizes
    if instance.direct is not None:
        gains = np.hypot(gains, _size(direct) / scenario.n_elements)
    phases = 2**scenario.phase_bits if scenario.phase_bits else 0
    errors = CsiErrors.of(scenario)
    variant = variant_of(Objective.of(scenario), direct, SURFACES.index(scenario.surface), phases, errors)
    rate_parameters = RateParameters(
        gains=gains,
        sides=sides,
        floors=scenario.rate_floors,
        csi_error=errors.outer,
        variant=variant if general or not is_plain(variant) else None,
        rate_scale=_rate_scale(scenario, gains),
        floor_price=_floor_price(scenario, gains),
    )
    half_width, spacing = scenario.region_wavelengths / 2, scenario.min_spacing_wavelengths
    return Link(waves, rate_parameters, half_width, spacing, common_stream=scenario.access == "rsma")


def _snrs_alone(scenario: Scenario, gains: np.ndarray) -> np.ndarray:
    """(K,): about what each user would have with all of the surface and the power."""
    return scenario.n_antennas * (scenario.n_elements * gains) ** 2


def _rate_scale(scenario: Scenario, gains: np.ndarray) -> float:
    """The size of the smallest rate that matters: the objective's, or a floor."""
    alone, floors = np.log2(1 + _snrs_alone(scenario, gains)), scenario.rate_floors
    typical = alone.min() / scenario.n_users if scenario.objective == "max-min" else alone.max()
    return max(float(min(typical, *floors[floors > 0] / _SMALL_FLOOR, 1.0)), 1 / _WIDEST_RESCALING)


def _floor_price(scenario: Scenario, gains: np.ndarray) -> float:
    """A floor must be worth meeting, however small it is, and however much a user near the noise costs the others."""
    floors = scenario.rate_floors
    factors = np.maximum(scenario.n_users / _snrs_alone(scenario, gains)[floors > 0], _SMALL_FLOOR / floors[floors > 0])
    return _FLOOR_PRICE * min(float(factors.max(initial=1.0)), _WIDEST_RESCALING)


def _size(entries: np.ndarray) -> np.ndarray:
    """The root mean square along the last axis."""
    return np.sqrt(np.mean(np.abs(entries) ** 2, axis=-1)) + 1e-60


def design_of(scenario: Scenario, point: Point, shares: np.ndarray) -> Design:
    precoders = point.precoders * np.sqrt(scenario.max_power_w)
    return Design(point.positions, point.surface[0], point.surface[1], precoders, shares)


def copy_point(point: Point) -> Point:
    return Point(*(array.copy() for array in point))


def blank_hops(link: Link) -> Hops:
    (elements, antennas), users = link.waves.bound.shape, len(link.rate_parameters.sides)
    shapes = (elements, antennas), (antennas, elements), (users, elements)
    return Hops(*(np.zeros(shape, complex) for shape in shapes))


def hops_at(link: Link, positions: np.ndarray) -> Hops:
    hops = blank_hops(link)
    fill_hops(link.waves, positions, hops)
    return hops


def channels_through(hops: Hops, rate_parameters: RateParameters, surface: np.ndarray) -> np.ndarray:
    """`cascade` for Python, (K, N_B): user u receives channels[u] @ v."""
    channels = (hops.outbound * surface[rate_parameters.sides].conj()) @ hops.inbound
    return channels if rate_parameters.variant is None else channels + rate_parameters.variant.direct


def channels_at(link: Link, point: Point) -> np.ndarray:
    return channels_through(hops_at(link, point.positions), link.rate_parameters, point.surface)


@compiled
def rival_of(point: Point) -> Point:
    """A copy that shares the positions."""
    return Point(point.positions, copied(point.surface), copied(point.precoders))


@compiled_in_place
def phasor(angle: float) -> complex:
    return complex(np.cos(angle), np.sin(angle))


@compiled_in_place
def fill_hops(waves: Waves, positions: np.ndarray, hops: Hops) -> None:
    """Evaluate the equations of `Waves`. Paths that only pad a list are skipped."""
    bound, rows, incident, amplitudes, departing, bound_outbound = waves
    inbound, by_antenna, outbound = hops
    for n in range(positions.shape[0]):
        x, y = positions[n, 0], positions[n, 1]
        for b in range(rows.shape[1]):
            inbound[n, b] = bound[n, b]
        for path in range(rows.shape[0]):
            if rows[path, 0] != 0:
                arrival = phasor(incident[path, 0] * x + incident[path, 1] * y)
                for b in range(rows.shape[1]):
                    inbound[n, b] += arrival * rows[path, b]
        for b in range(rows.shape[1]):
            by_antenna[b, n] = inbound[n, b]
        for u in range(amplitudes.shape[0]):
            field = bound_outbound[u, n]
            for path in range(amplitudes.shape[1]):
                if amplitudes[u, path] != 0:
                    field += amplitudes[u, path] * phasor(-departing[u, path, 0] * x - departing[u, path, 1] * y)
            outbound[u, n] = field


@compiled_in_place
def _add_direct(variant: Variant | None, channels: np.ndarray) -> None:
    if variant is None:
        return
    for u in range(channels.shape[0]):
        add_row(channels, u, 1.0, variant.direct, u)


@compiled_in_place
def cascade(
    hops: Hops, rate_parameters: RateParameters, surface: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """out[u] = direct[u] + Σ_n conj(θ[side_u, n]) outbound[u, n] inbound[n]. `weights` is (K, N_S) scratch."""
    outbound = hops.outbound
    for u in range(outbound.shape[0]):
        side = rate_parameters.sides[u]
        for n in range(0, outbound.shape[1], WIDTH):
            store(weights, u, n, add_product(zeros(), conjugate(load(surface, side, n)), load(outbound, u, n)))
    multiply(out, weights, hops.inbound)
    _add_direct(rate_parameters.variant, out)


@compiled
def channels_of(hops: Hops, rate_parameters: RateParameters, surface: np.ndarray) -> np.ndarray:
    """`cascade` into a new (K, N_B) matrix."""
    users, elements = hops.outbound.shape
    channels = blank(users, hops.inbound.shape[1])
    cascade(hops, rate_parameters, surface, blank(users, elements), channels)
    return channels
