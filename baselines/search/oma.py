"""Orthogonal access by time division: one slot per user, with the whole surface and power set for that user.

User u's slot has the amplitude A_u = |direct[u]·v_u + Σ_n conj(θ_un) outbound[u, n] inbound[n]·v_u| and the rate
log₂(1 + (1 - δ) A_u²), or its like under the other `CsiErrors`. The best θ_un bring all parts as nearly into phase as
the surface allows. What is left to find is the unit precoders v_u and the one layout.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from baselines.search.joint import JointOptions
from baselines.search.layout_search import CROWDING, SQUEEZE
from baselines.search.places import Places, choose, survey
from baselines.solution import Solution
from mestars_env import Instance, TimeDivisionDesign, evaluate
from mestars_env.layout import pair_distances
from mestars_env.problem.objective import Objective
from mestars_env.tracker.ascent import CLEARANCE
from mestars_env.tracker.link import Link, errors_of, hops_at, link_of, objective_of
from mestars_env.tracker.surface import HALVES

_STARTS, _HOPS = 12, 32  # `budget` multiplies both
_START_JUMPS = 4
_ALIGNMENT_STEPS, _FINAL_ALIGNMENT_STEPS = 4, 50
_GLIDE_ITERATIONS, _LEGAL_ITERATIONS = 25, 100
_LEGAL_STIFFENINGS = (1e1, 1e2, 1e3, 1e5)
_WHIM_DECADES = (-2.0, 2.0)  # a hop's whim ranges from breaking ties to ignoring most places
_TURNS = np.arange(-8, 8) / 16  # of a phase step: common turns to try before rounding
_TINY = 1e-100


class _Frame(NamedTuple):
    value: float  # the solver's objective. Negative: the share of the frame that the floors lack
    positions: np.ndarray
    precoders: np.ndarray  # (K, N_B)
    coefficients: np.ndarray  # (K, N_S): θ on the user's own side, or zero for an element that cannot serve it
    rates: np.ndarray  # (K,): in each user's own slot
    prices: np.ndarray  # (K,): the value's slope in each A_u


def _level(slot_rates: np.ndarray, floors: np.ndarray) -> float:
    """The t with Σ max(t, floor_u) / R_u = 1."""
    lifted = floors[:, None] >= floors  # row k: the users who are at t, if user k's floor is the highest under it
    return float(np.min((1 - ~lifted @ (floors / slot_rates)) / (lifted @ (1 / slot_rates))))


def time_shares(slot_rates: np.ndarray, objective: Objective) -> np.ndarray:
    """Meet the floors, fastest user first in case time runs out. The rest levels the rates, or earns the most."""
    floors, weights, max_min = objective
    if max_min and np.sum(floors / slot_rates) < 1:
        return np.maximum(_level(slot_rates, floors), floors) / slot_rates
    shares, left = np.zeros(len(floors)), 1.0
    for user in np.argsort(-slot_rates):
        shares[user] = min(floors[user] / slot_rates[user], left)
        left -= shares[user]
    shares[np.argmax(weights * slot_rates)] += left
    return shares


def _value_and_slopes(rates: np.ndarray, objective: Objective) -> tuple[float, np.ndarray]:
    """With the best `time_shares`. The floors leave the share 1 - Σ floor_u / R_u."""
    floors, weights, max_min = objective
    spare, slopes = 1 - np.sum(floors / rates), floors / rates**2
    if spare < 0:
        return spare, slopes
    if max_min:
        level = max(_level(rates, floors), floors.min())
        return len(rates) * level, len(rates) * np.maximum(level, floors) / rates**2 / np.sum((floors <= level) / rates)
    favourite = np.argmax(weights * rates)
    earning = weights[favourite] * rates[favourite]
    slopes = slopes * earning
    slopes[favourite] += spare * weights[favourite]
    return weights @ floors + spare * earning, slopes


def _serving(link: Link) -> np.ndarray:
    """(K, N_S): whether an element can send to a user's side."""
    variant, elements = link.rate_parameters.variant, len(link.waves.bound)
    if variant is not None and variant.surface == HALVES:
        return link.rate_parameters.sides[:, None] == (np.arange(elements) >= elements // 2)
    return np.ones((len(link.rate_parameters.sides), elements), bool)


def _in_phase(link: Link, parts: np.ndarray, precoders: np.ndarray) -> np.ndarray:
    """Legal unit coefficients that add the (K, N_S) `parts` to each other and to the direct link."""
    variant = link.rate_parameters.variant
    if variant is None:
        return np.exp(1j * np.angle(parts))
    direct = np.sum(variant.direct * precoders, axis=1, keepdims=True)
    angles = np.angle(parts) - np.angle(direct)
    if not variant.phases:
        return np.exp(1j * angles)
    step = 2 * np.pi / variant.phases
    candidates = np.exp(1j * step * np.round(angles / step + _TURNS[:, None, None]))
    amplitudes = np.abs(direct[:, 0] + np.sum(candidates.conj() * parts, axis=2))
    return candidates[amplitudes.argmax(axis=0), np.arange(len(parts))]


def _aligned(link: Link, positions: np.ndarray, precoders: np.ndarray, steps: int) -> _Frame:
    """Alternate between phases that suit the precoders and precoders that match the channel."""
    hops, rate_parameters, serving = hops_at(link, positions), link.rate_parameters, _serving(link)
    inbound, outbound = hops.inbound, serving * hops.outbound
    direct = 0.0 if rate_parameters.variant is None else rate_parameters.variant.direct
    for _ in range(steps):
        coefficients = _in_phase(link, outbound * (precoders @ inbound.T), precoders)
        channels = (outbound * coefficients.conj()) @ inbound + direct + _TINY
        amplitudes = np.linalg.norm(channels, axis=1)
        precoders = channels.conj() / amplitudes[:, None]
    outer, radius, variance = errors_of(rate_parameters)
    noises = 1 + variance * amplitudes**2
    snrs = ((1 - radius) ** 2 - outer) * amplitudes**2 / noises
    rates = np.log1p(snrs) / np.log(2) + _TINY
    value, slopes = _value_and_slopes(rates, objective_of(rate_parameters))
    prices = slopes * 2 * snrs / (amplitudes * noises * (1 + snrs) * np.log(2))
    return _Frame(value, positions, precoders, serving * coefficients, rates, prices)


def _jump(
    link: Link, places: Places, frame: _Frame, movers: np.ndarray, spacing: float, luck: np.ndarray | float
) -> _Frame:
    """Send `movers` to the free places where what they add to first order, times each place's `luck`, is most."""
    positions = frame.positions.copy()
    serving = _serving(link)
    differing = movers if link.waves.bound.any() or not serving.all() else movers[:1]
    bound, marginal_rates = link.waves.bound[differing], np.zeros((len(differing), len(places.points)))
    prices = frame.prices[:, None, None] * serving[:, differing, None]
    for price, precoder, outbound in zip(prices, frame.precoders, places.outbound, strict=True):
        marginal_rates += price * np.abs(outbound) * np.abs(precoder @ places.inbound + (bound @ precoder)[:, None])
    marginal_rates *= luck / (marginal_rates.max() + _TINY)
    chosen = choose(places.points, marginal_rates, positions, movers, spacing)
    if chosen is not None:
        positions[movers] = places.points[chosen]
    return _aligned(link, positions, frame.precoders, _ALIGNMENT_STEPS)


def _position_gradient(link: Link, frame: _Frame) -> np.ndarray:
    """(N_S, 2): Σ_u price_u Re(conj(θ_un) ∂(outbound[u, n] inbound[n]·v_u)), since each user's sum is real."""
    waves, positions = link.waves, frame.positions
    arrivals = np.exp(1j * (positions @ waves.incident.T)) * (frame.precoders @ waves.rows.T)[:, None]
    departures = np.exp(-1j * (positions @ waves.departing.transpose(0, 2, 1))) * waves.amplitudes[:, None]
    inbound = arrivals.sum(axis=2, keepdims=True) + (frame.precoders @ waves.bound.T)[..., None]
    outbound = departures.sum(axis=2, keepdims=True)
    held = frame.coefficients.conj()[..., None]
    slopes = (held * inbound * departures).imag @ waves.departing - (held * outbound * arrivals).imag @ waves.incident
    return np.tensordot(frame.prices, slopes, 1)


def _glide(link: Link, frame: _Frame, iterations: int, stiffening: float = 1.0) -> _Frame:
    """L-BFGS on the positions, with a quadratic penalty on crowding. The precoders follow at each evaluation."""
    weight = stiffening * CROWDING / len(frame.positions)

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        positions = flat.reshape(-1, 2).copy()
        trial, distances = _aligned(link, positions, frame.precoders, _ALIGNMENT_STEPS), pair_distances(positions)
        overlaps = np.maximum(link.spacing + CLEARANCE - distances, 0)
        pushes = 2 * weight * overlaps / (distances + 1e-12)
        gradient = _position_gradient(link, trial) + pushes.sum(axis=1)[:, None] * positions - pushes @ positions
        return weight * np.sum(overlaps**2) / 2 - trial.value, -gradient.ravel()

    limits = {"maxiter": iterations, "ftol": 1e-12}
    found = minimize(
        loss, frame.positions.ravel(), jac=True, bounds=Bounds(-link.half_width, link.half_width), options=limits
    )
    return _aligned(link, found.x.reshape(-1, 2), frame.precoders, _ALIGNMENT_STEPS)._replace(value=-found.fun)


def _best(frames: list[_Frame]) -> _Frame:
    return max(frames, key=lambda frame: frame.value)


def _search(link: Link, starts: list[_Frame], options: JointOptions, rng: np.random.Generator) -> list[_Frame]:
    """Legal layouts: those that jumps reach from each start, and what basin hopping makes of the best."""
    places, elements, legal = survey(link), len(link.waves.bound), []
    for frame in starts:
        for _ in range(_START_JUMPS):
            frame = _jump(link, places, frame, rng.permutation(elements), link.spacing, luck=1.0)
        legal.append(frame)
    leader = _glide(link, _best(legal), _GLIDE_ITERATIONS)
    for _ in range(options.scaled(_HOPS)):
        movers = rng.permutation(elements)[: rng.integers(elements) + 1]
        luck = rng.random(len(places.points)) ** 10 ** rng.uniform(*_WHIM_DECADES)
        trial = _jump(link, places, leader, movers, SQUEEZE * link.spacing, luck)
        leader = _best([leader, _glide(link, trial, _GLIDE_ITERATIONS)])
    for stiffening in _LEGAL_STIFFENINGS:
        leader = _glide(link, leader, _LEGAL_ITERATIONS, stiffening)
        if pair_distances(leader.positions).min() >= link.spacing:
            return [*legal, leader]
    return legal


def _matched(link: Link, positions: np.ndarray, guesses: np.ndarray) -> _Frame:
    """At a fixed layout the users do not interact, so each takes its best of the (count, K, N_B) `guesses`."""
    found = [_aligned(link, positions, guess, _FINAL_ALIGNMENT_STEPS) for guess in guesses]
    winners = np.argmax([frame.rates for frame in found], axis=0)
    precoders = np.array([found[winner].precoders[user] for user, winner in enumerate(winners)])
    return _aligned(link, positions, precoders, _FINAL_ALIGNMENT_STEPS)


def divide_time(instance: Instance, options: JointOptions, movable: bool) -> Solution:
    scenario, link, rng = instance.scenario, link_of(instance), np.random.default_rng(options.seed)
    positions, shape = instance.start_positions.copy(), (options.scaled(_STARTS), 1, scenario.n_antennas, 2)
    guesses = rng.standard_normal(shape).view(complex)[..., 0].repeat(scenario.n_users, axis=1)
    frame = _matched(link, positions, guesses)
    if movable:
        starts = [frame, *(_aligned(link, positions, guess, 1) for guess in guesses[1:])]
        moved = _best(_search(link, starts, options, rng))
        frame = _best([frame, _matched(link, moved.positions, np.vstack([[moved.precoders], guesses]))])
    # An element that cannot serve a slot's user still sends all to its own side.
    own, other, reflects = frame.coefficients, 1.0 * ~_serving(link), (link.rate_parameters.sides == 0)[:, None]
    design = TimeDivisionDesign(
        positions=frame.positions,
        reflection=np.where(reflects, own, other),
        transmission=np.where(reflects, other, own),
        precoders=np.sqrt(scenario.max_power_w) * frame.precoders,
        time_shares=time_shares(frame.rates, objective_of(link.rate_parameters)),
    )
    return Solution(design, [evaluate(instance, design).objective], "budget")
