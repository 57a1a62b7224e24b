"""Orthogonal access by time division: one slot per user, with the whole surface and power set for that user.

With every element in phase, user u's slot has the amplitude A_u = Σ_n |outbound[u, n]| |inbound[n]·v_u|
and the rate log₂(1 + (1 - δ) A_u²). What is left to find is the unit precoders v_u and the one layout.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from baselines.outcome import Outcome
from baselines.search.joint import JointOptions
from baselines.search.layout_search import CROWDING, SQUEEZE
from baselines.search.places import Places, choose, survey
from mestars_env import Instance, TimeDivisionDesign, evaluate
from mestars_env.layout import pair_distances
from mestars_env.tracker.ascent import CLEARANCE
from mestars_env.tracker.link import Link, hops_at, link_of

_STARTS, _HOPS = 12, 32  # `budget` multiplies both
_START_JUMPS = 4
_ALIGNMENT_STEPS, _FINAL_ALIGNMENT_STEPS = 4, 50
_GLIDE_ITERATIONS, _LEGAL_ITERATIONS = 25, 100
_LEGAL_STIFFENINGS = (1e1, 1e2, 1e3, 1e5)
_WHIM_DECADES = (-2.0, 2.0)  # a hop's whim ranges from breaking ties to ignoring most places
_TINY = 1e-100


class _Frame(NamedTuple):
    value: float  # the sum rate. Negative: the share of the frame that the floors lack
    positions: np.ndarray
    precoders: np.ndarray  # (K, N_B)
    prices: np.ndarray  # (K,): the value's slope in each A_u


def time_shares(slot_rates: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Meet the floors, fastest user first in case time runs out, and give the rest to the fastest user."""
    shares, left = np.zeros(len(floors)), 1.0
    for user in np.argsort(-slot_rates):
        shares[user] = min(floors[user] / max(slot_rates[user], 1e-300), left)
        left -= shares[user]
    shares[slot_rates.argmax()] += left
    return shares


def _slot_rates(link: Link, amplitudes: np.ndarray) -> np.ndarray:
    return np.log1p((1 - link.service.csi_error) * amplitudes**2) / np.log(2) + _TINY


def _frame(link: Link, positions: np.ndarray, precoders: np.ndarray, amplitudes: np.ndarray) -> _Frame:
    """The floors leave the share 1 - Σ floor_u / R_u, which goes to the fastest user."""
    floors, kept, rates = link.service.floors, 1 - link.service.csi_error, _slot_rates(link, amplitudes)
    spare, slopes = 1 - np.sum(floors / rates), floors / rates**2
    value = spare
    if spare >= 0:
        value, slopes = floors.sum() + spare * rates.max(), slopes * rates.max()
        slopes[rates.argmax()] += spare
    return _Frame(value, positions, precoders, slopes * 2 * kept * amplitudes / (1 + kept * amplitudes**2) / np.log(2))


def _aligned(link: Link, positions: np.ndarray, precoders: np.ndarray, steps: int) -> _Frame:
    """Alternate between phases that suit the precoders and precoders that match the channel."""
    inbound, _, outbound = hops_at(link, positions)
    sizes = np.abs(outbound)
    for _ in range(steps):
        channels = (sizes * np.exp(-1j * np.angle(precoders @ inbound.T))) @ inbound + _TINY
        amplitudes = np.linalg.norm(channels, axis=1)
        precoders = channels.conj() / amplitudes[:, None]
    return _frame(link, positions, precoders, amplitudes)


def _jump(
    link: Link, places: Places, frame: _Frame, movers: np.ndarray, spacing: float, luck: np.ndarray | float
) -> _Frame:
    """Send `movers` to the free places where what they add to first order, times each place's `luck`, is most."""
    positions = frame.positions.copy()
    bound = link.waves.bound[movers] if link.waves.bound.any() else link.waves.bound[:1]
    worths = np.zeros((len(bound), len(places.points)))
    for price, precoder, outbound in zip(frame.prices, frame.precoders, places.outbound, strict=True):
        worths += price * np.abs(outbound) * np.abs(precoder @ places.inbound + (bound @ precoder)[:, None])
    worths *= luck / (worths.max() + _TINY)
    chosen = choose(places.points, worths, positions, movers, spacing)
    if chosen is not None:
        positions[movers] = places.points[chosen]
    return _aligned(link, positions, frame.precoders, _ALIGNMENT_STEPS)


def _position_gradient(link: Link, frame: _Frame) -> np.ndarray:
    """(N_S, 2): Σ_u price_u ∂(|outbound[u, n]| |inbound[n]·v_u|), with ∂|z| = Re(conj(z) ∂z) / |z|."""
    waves, positions = link.waves, frame.positions
    arrivals = np.exp(1j * (positions @ waves.incident.T)) * (frame.precoders @ waves.rows.T)[:, None]
    departures = np.exp(-1j * (positions @ waves.departing.transpose(0, 2, 1))) * waves.amplitudes[:, None]
    inbound = arrivals.sum(axis=2, keepdims=True) + (frame.precoders @ waves.bound.T)[..., None]
    outbound = departures.sum(axis=2, keepdims=True)
    ratio = (np.abs(outbound) + _TINY) / (np.abs(inbound) + _TINY)
    slopes = (outbound.conj() * departures).imag @ waves.departing / ratio
    slopes -= (inbound.conj() * arrivals).imag @ waves.incident * ratio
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
    inbound, _, outbound = hops_at(link, positions)
    found = np.array([_aligned(link, positions, guess, _FINAL_ALIGNMENT_STEPS).precoders for guess in guesses])
    winners = np.sum(np.abs(outbound * (found @ inbound.T)), axis=2).argmax(axis=0)
    return _aligned(link, positions, found[winners, np.arange(len(outbound))], _FINAL_ALIGNMENT_STEPS)


def divide_time(instance: Instance, options: JointOptions, movable: bool) -> Outcome:
    scenario, link, rng = instance.scenario, link_of(instance), np.random.default_rng(options.seed)
    positions, shape = instance.start_positions.copy(), (options.scaled(_STARTS), 1, scenario.n_antennas, 2)
    guesses = rng.standard_normal(shape).view(complex)[..., 0].repeat(scenario.n_users, axis=1)
    frame = _matched(link, positions, guesses)
    if movable:
        starts = [frame, *(_aligned(link, positions, guess, 1) for guess in guesses[1:])]
        moved = _best(_search(link, starts, options, rng))
        frame = _best([frame, _matched(link, moved.positions, np.vstack([[moved.precoders], guesses]))])
    inbound, _, outbound = hops_at(link, frame.positions)
    contributions = outbound * (frame.precoders @ inbound.T)
    coefficients = np.exp(1j * np.angle(contributions))
    design = TimeDivisionDesign(
        positions=frame.positions,
        reflection=coefficients * (link.service.sides == 0)[:, None],
        transmission=coefficients * (link.service.sides == 1)[:, None],
        precoders=np.sqrt(scenario.max_power_w) * frame.precoders,
        time_shares=time_shares(_slot_rates(link, np.abs(contributions).sum(axis=1)), link.service.floors),
    )
    return Outcome(design, [evaluate(instance, design).sum_rate], "budget")
