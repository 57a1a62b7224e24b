"""Orthogonal access by time division: one turn per user, with the whole surface and power set for that user.

User u's turn has the amplitude A_u = |direct[u]·v_u + Σ_n conj(θ_un) outbound[u, n] inbound[n]·v_u| and the rate
log₂(1 + (1 - δ) A_u²), or its like under the other `CsiErrors`. The best θ_un bring all parts as nearly into phase as
the surface allows. What is left to find is the unit precoders v_u and the one layout.

The search over layouts follows that of joint.py, which explains jumps and marginal rates.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from baselines.search.joint import JointOptions
from baselines.search.layout_search import CROWDING_WEIGHT, JUMP_SPACING_SHARE
from baselines.search.places import Places, choose_places, places_in_region
from baselines.search.time_sharing import time_shares, value_and_gradient
from baselines.solution import Solution
from mestars_env import Instance, TimeDivisionDesign, evaluate
from mestars_env.layout import pair_distances
from mestars_env.tracker.ascent import CLEARANCE
from mestars_env.tracker.link import Link, errors_of, hops_at, link_of, objective_of
from mestars_env.tracker.surface import HALVES

_STARTS = 12  # `budget` multiplies this
_REFINED_JUMPS = 32  # and this
_FIRST_JUMPS = 4  # of each start
_ALIGNMENT_STEPS = 4
_FINAL_ALIGNMENT_STEPS = 50
_ASCENT_ITERATIONS = 25
_LEGALISING_ITERATIONS = 100
_LEGALISING_FACTORS = (1e1, 1e2, 1e3, 1e5)  # on the weight of the crowding penalty
# A refined jump multiplies each place's marginal rate by a uniform draw to the power 10^x, with x in this range.
# So the noise ranges from breaking ties to ignoring most places.
_NOISE_DECADES = (-2.0, 2.0)
_ROUNDING_OFFSETS = np.arange(-8, 8) / 16  # in phase steps: common turns of the phases to try before rounding
_TINY = 1e-100


class _Frame(NamedTuple):
    """A layout, with the surface and the precoder for each user's turn."""

    value: float  # the solver's objective. Negative: the share of the time that the floors lack
    positions: np.ndarray  # (N_S, 2)
    precoders: np.ndarray  # (K, N_B)
    coefficients: np.ndarray  # (K, N_S): θ on the user's own side, or zero for an element that cannot serve it
    rates: np.ndarray  # (K,): during each user's own turn
    grad_amplitudes: np.ndarray  # (K,): the value's derivative in each A_u


def divide_time(instance: Instance, options: JointOptions, movable: bool) -> Solution:
    """Return the solution of `oma`, or that of `oma-fixed` unless the elements are `movable`."""
    scenario = instance.scenario
    link = link_of(instance)
    rng = np.random.default_rng(options.seed)
    positions = instance.start_positions.copy()

    # Each start gives all users the same random precoder.
    shape = (options.scaled(_STARTS), 1, scenario.n_antennas, 2)
    random_precoders = rng.standard_normal(shape).view(complex)[..., 0]
    start_precoders = random_precoders.repeat(scenario.n_users, axis=1)
    frame = _solve_layout(link, positions, start_precoders)

    if movable:
        other_starts = [_aligned(link, positions, precoders, steps=1) for precoders in start_precoders[1:]]
        moved = _best_of(_search_layouts(link, [frame, *other_starts], options, rng))
        start_precoders = np.vstack([[moved.precoders], start_precoders])
        frame = _best_of([frame, _solve_layout(link, moved.positions, start_precoders)])

    design = _design_of(frame, link, scenario.max_power_w)
    return Solution(design, [evaluate(instance, design).objective], "budget")


def _design_of(frame: _Frame, link: Link, max_power_w: float) -> TimeDivisionDesign:
    user_reflects = (link.rate_parameters.sides == 0)[:, None]
    # An element that cannot serve a turn's user still sends all to its own side.
    other_side = (~_can_serve(link)).astype(float)
    return TimeDivisionDesign(
        positions=frame.positions,
        reflection=np.where(user_reflects, frame.coefficients, other_side),
        transmission=np.where(user_reflects, other_side, frame.coefficients),
        precoders=np.sqrt(max_power_w) * frame.precoders,
        time_shares=time_shares(frame.rates, objective_of(link.rate_parameters)),
    )


def _best_of(frames: list[_Frame]) -> _Frame:
    return max(frames, key=lambda frame: frame.value)


def _solve_layout(link: Link, positions: np.ndarray, start_precoders: np.ndarray) -> _Frame:
    """Return the best frame at this layout, from (starts, K, N_B) precoders.

    The users do not interact at a fixed layout, so each takes the start that is best for it.
    """
    frames = [_aligned(link, positions, precoders, _FINAL_ALIGNMENT_STEPS) for precoders in start_precoders]
    best_starts = np.argmax([frame.rates for frame in frames], axis=0)
    best_precoders = [frames[start].precoders[user] for user, start in enumerate(best_starts)]
    return _aligned(link, positions, np.array(best_precoders), _FINAL_ALIGNMENT_STEPS)


def _aligned(link: Link, positions: np.ndarray, precoders: np.ndarray, steps: int) -> _Frame:
    """Alternate between phases that suit the precoders and precoders that match the channel, and return the frame."""
    rate_parameters = link.rate_parameters
    hops = hops_at(link, positions)
    can_serve = _can_serve(link)
    outbound = can_serve * hops.outbound
    direct = 0.0 if rate_parameters.variant is None else rate_parameters.variant.direct
    for _ in range(steps):
        element_signals = outbound * (precoders @ hops.inbound.T)
        coefficients = _cophasing_coefficients(link, element_signals, precoders)
        channels = (outbound * coefficients.conj()) @ hops.inbound + direct + _TINY
        amplitudes = np.linalg.norm(channels, axis=1)
        precoders = channels.conj() / amplitudes[:, None]

    errors = errors_of(rate_parameters)
    signal_share = (1 - errors.radius) ** 2 - errors.outer
    noises = 1 + errors.variance * amplitudes**2
    snrs = signal_share * amplitudes**2 / noises
    rates = np.log1p(snrs) / np.log(2) + _TINY
    value, grad_rates = value_and_gradient(rates, objective_of(rate_parameters))
    grad_amplitudes = grad_rates * 2 * snrs / (amplitudes * noises * (1 + snrs) * np.log(2))
    return _Frame(value, positions, precoders, can_serve * coefficients, rates, grad_amplitudes)


def _can_serve(link: Link) -> np.ndarray:
    """Return whether each element can send to each user's side, (K, N_S)."""
    variant = link.rate_parameters.variant
    user_sides = link.rate_parameters.sides
    elements = len(link.waves.bound)
    if variant is not None and variant.surface == HALVES:
        element_sides = np.arange(elements) >= elements // 2
        return user_sides[:, None] == element_sides
    return np.ones((len(user_sides), elements), bool)


def _cophasing_coefficients(link: Link, element_signals: np.ndarray, precoders: np.ndarray) -> np.ndarray:
    """Return legal unit coefficients that put the (K, N_S) signals in phase with each other and the direct link."""
    variant = link.rate_parameters.variant
    if variant is None:
        return np.exp(1j * np.angle(element_signals))
    direct_signals = np.sum(variant.direct * precoders, axis=1, keepdims=True)
    angles = np.angle(element_signals) - np.angle(direct_signals)
    if not variant.phases:
        return np.exp(1j * angles)

    # Round with each offset, and give each user the rounding with the largest amplitude.
    phase_step = 2 * np.pi / variant.phases
    levels = np.round(angles / phase_step + _ROUNDING_OFFSETS[:, None, None])
    candidates = np.exp(1j * phase_step * levels)  # (offsets, K, N_S)
    surface_signals = np.sum(candidates.conj() * element_signals, axis=2)
    amplitudes = np.abs(direct_signals[:, 0] + surface_signals)
    best_offsets = amplitudes.argmax(axis=0)
    return candidates[best_offsets, np.arange(len(element_signals))]


def _search_layouts(link: Link, starts: list[_Frame], options: JointOptions, rng: np.random.Generator) -> list[_Frame]:
    """Return legal frames: those that jumps reach from each start, and what basin hopping makes of the best."""
    places = places_in_region(link)
    elements = len(link.waves.bound)
    legal_frames = []
    for frame in starts:
        for _ in range(_FIRST_JUMPS):
            frame = _jump(link, places, frame, rng.permutation(elements), link.spacing, noise=1.0)
        legal_frames.append(frame)

    best = _ascend_positions(link, _best_of(legal_frames), _ASCENT_ITERATIONS)
    for _ in range(options.scaled(_REFINED_JUMPS)):
        shuffled = rng.permutation(elements)
        movers = shuffled[: rng.integers(elements) + 1]
        draws = rng.random(len(places.points))
        exponent = 10 ** rng.uniform(*_NOISE_DECADES)
        trial = _jump(link, places, best, movers, JUMP_SPACING_SHARE * link.spacing, noise=draws**exponent)
        trial = _ascend_positions(link, trial, _ASCENT_ITERATIONS)
        best = _best_of([best, trial])

    for crowding_factor in _LEGALISING_FACTORS:
        best = _ascend_positions(link, best, _LEGALISING_ITERATIONS, crowding_factor)
        if pair_distances(best.positions).min() >= link.spacing:
            return [*legal_frames, best]
    return legal_frames


def _jump(
    link: Link, places: Places, frame: _Frame, movers: np.ndarray, spacing: float, noise: np.ndarray | float
) -> _Frame:
    """Send `movers` to the free places where the marginal rate times each place's `noise` is highest, and align."""
    can_serve = _can_serve(link)
    movers_differ = link.waves.bound.any() or not can_serve.all()
    rated_movers = movers if movers_differ else movers[:1]
    bound = link.waves.bound[rated_movers]

    marginal_rates = np.zeros((len(rated_movers), len(places.points)))
    for user, precoder in enumerate(frame.precoders):
        weights = frame.grad_amplitudes[user] * can_serve[user, rated_movers, None]
        received = precoder @ places.inbound + (bound @ precoder)[:, None]
        marginal_rates += weights * np.abs(places.outbound[user]) * np.abs(received)
    marginal_rates *= noise / (marginal_rates.max() + _TINY)

    positions = frame.positions.copy()
    chosen = choose_places(places.points, marginal_rates, positions, movers, spacing)
    if chosen is not None:
        positions[movers] = places.points[chosen]
    return _aligned(link, positions, frame.precoders, _ALIGNMENT_STEPS)


def _ascend_positions(link: Link, frame: _Frame, iterations: int, crowding_factor: float = 1.0) -> _Frame:
    """Run L-BFGS on the positions, and return the frame. Its value includes a quadratic penalty on crowding."""
    crowding_weight = crowding_factor * CROWDING_WEIGHT / len(frame.positions)

    def loss_and_gradient(flat_positions: np.ndarray) -> tuple[float, np.ndarray]:
        positions = flat_positions.reshape(-1, 2).copy()
        trial = _aligned(link, positions, frame.precoders, _ALIGNMENT_STEPS)  # the precoders follow each move

        distances = pair_distances(positions)
        overlaps = np.maximum(link.spacing + CLEARANCE - distances, 0)
        penalty = crowding_weight * np.sum(overlaps**2) / 2  # each pair appears twice

        # The penalty pushes element n by Σ_m repulsions[n, m] (q_n - q_m).
        repulsions = 2 * crowding_weight * overlaps / (distances + 1e-12)
        gradient = _position_gradient(link, trial)
        gradient += repulsions.sum(axis=1)[:, None] * positions
        gradient -= repulsions @ positions
        return penalty - trial.value, -gradient.ravel()

    result = minimize(
        loss_and_gradient,
        frame.positions.ravel(),
        jac=True,
        bounds=Bounds(-link.half_width, link.half_width),
        options={"maxiter": iterations, "ftol": 1e-12},
    )
    moved = _aligned(link, result.x.reshape(-1, 2), frame.precoders, _ALIGNMENT_STEPS)
    return moved._replace(value=-result.fun)


def _position_gradient(link: Link, frame: _Frame) -> np.ndarray:
    """Return the value's gradient in the positions, (N_S, 2).

    Each user's sum is real, so ∂A_u / ∂q_n = Re(conj(θ_un) ∂(outbound[u, n] inbound[n]·v_u) / ∂q_n).
    """
    waves = link.waves

    # What each path brings to each element in each user's turn, and what each takes on to the user: (K, N_S, paths).
    arrival_phases = frame.positions @ waves.incident.T
    path_signals = frame.precoders @ waves.rows.T
    arrivals = np.exp(1j * arrival_phases) * path_signals[:, None]
    departure_phases = frame.positions @ waves.departing.transpose(0, 2, 1)
    departures = np.exp(-1j * departure_phases) * waves.amplitudes[:, None]

    bound_signals = frame.precoders @ waves.bound.T
    inbound = arrivals.sum(axis=2, keepdims=True) + bound_signals[..., None]
    outbound = departures.sum(axis=2, keepdims=True)

    # The product rule.
    coefficients = frame.coefficients.conj()[..., None]
    through_outbound = (coefficients * inbound * departures).imag @ waves.departing
    through_inbound = (coefficients * outbound * arrivals).imag @ waves.incident
    return np.tensordot(frame.grad_amplitudes, through_outbound - through_inbound, 1)
