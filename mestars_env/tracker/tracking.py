"""The first solve at a layout, and re-tuning after each change. Both are deterministic, on a fixed budget.

- At reset it tries 14 starting points with different sets of private streams, and brings the CSI error in gradually.
- With a CSI error under the paper's, several private streams pay, and null each other. It then tries each start again
  while it brings the SNR in gradually. SDMA's starts have a race of their own, so RSMA never begins below SDMA.
- After a move it turns each element's phases to follow the move, and corrects the precoders for the change that is
  left. It then spends 40 gradient evaluations on a strongly smoothed rate, whose optimum it keeps for the next step,
  and 20 more on a less smoothed one.
- To finish it shifts power between the common and the private streams until the floors are met exactly, and computes
  the shares in closed form.
- If a stream that was live at reset is lost, or a floor is missed, it also tunes freshly aimed precoders, and keeps
  the better design. So large moves do not kill private streams for good.
- After a small move, if a private stream is weak, it also tries one stream fewer.

With weights or max-min it tries other sets of streams only in every fourth step.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.matrices import blank, blank_real, overwrite
from mestars_env.layout import uniform
from mestars_env.tracker.ascent import ascend
from mestars_env.tracker.gradients import Smoothing
from mestars_env.tracker.link import (
    Hops,
    Link,
    Point,
    RateParameters,
    Variant,
    channels_at,
    channels_of,
    errors_of,
    rival_of,
)
from mestars_env.tracker.precoding import aim_precoders, carry, stack_for_noma
from mestars_env.tracker.rates import exact_rates, settle
from mestars_env.tracker.rounding import free_modes, make_legal, switch_elements
from mestars_env.tracker.surface import is_discrete

STATE_SMOOTHING = Smoothing(softness=0.05)
_DESIGN_SMOOTHING = Smoothing(softness=0.01)
_STAGES = (
    Smoothing(softness=0.3, error_share=0.3),
    Smoothing(softness=0.15),
    Smoothing(softness=0.3, error_share=0.3, snr_ceiling=1e3),
    Smoothing(softness=0.15, snr_ceiling=1e4),
    Smoothing(softness=0.15, snr_ceiling=1e5),
    Smoothing(softness=0.1),
)
Stages = tuple[int, int]  # a range of `_STAGES`
_RISING_ERROR, _RISING_SNR, _HIGH_SNR = (0, 2), (2, 6), (3, 6)
# Gradient evaluations: for a step, for each stage after a fresh aim, and for a finalist of the first solve.
_STATE_BUDGET, _DESIGN_BUDGET, _FRESH_BUDGET, _FINALIST_BUDGET = 40, 20, 20, 60
_SMALL_ERROR = 0.05
_COMMON_POWER = 0.5
_FIRST_STARTS = 14
_LIVE_RATE = 0.05  # under which a stream counts as lost, in units of `RateParameters.rate_scale`
_WEAK_RATE = 3.5  # bit/s/Hz; with a private stream under this, fewer streams may do better
_REVIEW_STEPS = 4
_SMALL_MOVE = 0.08  # wavelengths per element


class Starts(NamedTuple):
    """Each race has the same surfaces, and finalists of its own. One with no stream on only pads a batch."""

    streams: np.ndarray  # (races, starts, K+1): which streams are on
    surfaces: np.ndarray  # (starts, 2, N_S)
    eased: bool  # whether each race runs a second time, with the SNR brought in gradually


class Tracker(NamedTuple):
    """`state` is the optimum of the soft objective, where the gradients show the true prices of the constraints
    and from where tracking is easiest. `design` is its sharpened copy, which meets the floors.
    """

    state: Point
    design: Point
    streams: np.ndarray  # (2, K+1): the streams to keep alive, and scratch for a rival's


def _has_small_error(link: Link) -> bool:
    return errors_of(link.rate_parameters).leakage < _SMALL_ERROR


def special_cases(link: Link) -> list[Link]:
    """SDMA, where it may beat every design with a common stream. No ascent finds its way from one to the other."""
    is_noma = link.rate_parameters.variant is not None and link.rate_parameters.variant.noma
    contends = link.common_stream and not is_noma and _has_small_error(link)
    return [link._replace(common_stream=False)] if contends else []


def stream_sets(link: Link) -> np.ndarray:
    """(sets, K+1): private streams for the m strongest users. Mid-sized sets, with the most optima, repeat.

    With weights, sets for the m users of highest weighted rate come first.
    """
    rate_parameters, (elements, antennas) = link.rate_parameters, link.waves.bound.shape
    variant, users = rate_parameters.variant, len(rate_parameters.gains)
    if variant is not None and variant.noma:
        return np.arange(users + 1)[None] > 0
    needy = (rate_parameters.floors > 0) | (variant is not None and variant.max_min)
    rankings = [_ranks(rate_parameters.gains)]
    if variant is not None and variant.weights.min() < 1:
        rankings.insert(0, _ranks(variant.weights * np.log1p(antennas * (elements * rate_parameters.gains) ** 2)))
    situation = tuple(needy.tolist()), antennas, link.common_stream
    return np.vstack([_stream_sets(ranks, *situation) for ranks in dict.fromkeys(rankings)])


def _ranks(strengths: np.ndarray) -> tuple[int, ...]:
    return tuple(np.argsort(np.argsort(-strengths, kind="stable")).tolist())


@functools.lru_cache(maxsize=256)
def _stream_sets(ranks: tuple[int, ...], needy: tuple[bool, ...], antennas: int, common_stream: bool) -> np.ndarray:
    """Without a common stream, the `needy` users always have a private one."""
    users = len(ranks)
    spread = np.linspace(1, min(users, antennas), 4).round().astype(int).tolist()
    sizes = sorted({1, min(2, users), *spread, users})
    sizes = [*sizes, sizes[len(sizes) // 2], *sizes[1:]]
    streams = np.array([[common_stream, *(rank < size for rank in ranks)] for size in sizes])
    if not common_stream:
        streams[:, 1:] |= needy
    elif 1 < users <= antennas:  # with good channel knowledge, no common stream can be best
        streams = np.vstack([streams, np.arange(users + 1) > 0])
    return streams


def _random_surfaces(bits: np.random.PCG64, count: int, elements: int, sides: frozenset[int]) -> np.ndarray:
    surfaces = np.exp(2j * np.pi * uniform(bits, count, 2, elements)) * np.array([[0 in sides], [1 in sides]])
    return surfaces / np.linalg.norm(surfaces, axis=1, keepdims=True)


@functools.lru_cache(maxsize=16)
def _first_surfaces(elements: int, sides: frozenset[int]) -> np.ndarray:
    return _random_surfaces(np.random.PCG64(0), _FIRST_STARTS, elements, sides)


def _with_streams(links: list[Link], surfaces: np.ndarray) -> Starts:
    streams = np.array([sets[np.arange(len(surfaces)) % len(sets)] for sets in map(stream_sets, links)])
    return Starts(streams, surfaces, _has_small_error(links[0]))


def make_starts(link: Link, count: int, bits: np.random.PCG64) -> Starts:
    """Random surfaces, taking the `stream_sets` in turn."""
    surfaces = _random_surfaces(bits, count, len(link.waves.bound), frozenset(link.rate_parameters.sides.tolist()))
    return _with_streams([link], surfaces)


def first_starts(link: Link) -> Starts:
    surfaces = _first_surfaces(len(link.waves.bound), frozenset(link.rate_parameters.sides.tolist()))
    return _with_streams([link, *special_cases(link)], surfaces.copy())


def new_tracker(link: Link, positions: np.ndarray) -> Tracker:
    (elements, antennas), streams = link.waves.bound.shape, len(link.rate_parameters.sides) + 1
    state, design = (
        Point(positions, np.zeros((2, elements), complex), np.zeros((streams, antennas), complex)) for _ in range(2)
    )
    return Tracker(state, design, np.zeros((2, streams), bool))


def finish(link: Link, point: Point) -> float:
    """Meet the floors exactly, and return the point's `merit`."""
    return settle(link.rate_parameters, channels_at(link, point), point.precoders)


@compiled
def _finish(rate_parameters: RateParameters, hops: Hops, point: Point) -> float:
    return settle(rate_parameters, channels_of(hops, rate_parameters, point.surface), point.precoders)


@compiled
def rates_at(rate_parameters: RateParameters, hops: Hops, point: Point) -> tuple[float, np.ndarray]:
    return exact_rates(rate_parameters, channels_of(hops, rate_parameters, point.surface), point.precoders)


@compiled
def _ease_in(rate_parameters: RateParameters, hops: Hops, point: Point, stages: Stages, evaluations: int) -> float:
    """Ascend on ever truer problems, with so many `evaluations` for each."""
    value = 0.0
    for stage in range(stages[0], stages[1]):
        value = ascend(rate_parameters, hops, point, evaluations, _STAGES[stage], None)
    return value


@compiled
def _aim_afresh(
    rate_parameters: RateParameters, hops: Hops, point: Point, streams: np.ndarray, stages: Stages, effort: int
) -> float:
    overwrite(point.precoders, aim_precoders(channels_of(hops, rate_parameters, point.surface), streams, _COMMON_POWER))
    stack_for_noma(rate_parameters, rate_parameters.variant, hops, point)
    return _ease_in(rate_parameters, hops, point, stages, _FRESH_BUDGET * effort)


@compiled_in_place
def _assign(target: Point, source: Point) -> None:
    overwrite(target.surface, source.surface)
    overwrite(target.precoders, source.precoders)


@compiled
def _challenge(
    rate_parameters: RateParameters, hops: Hops, tracker: Tracker, value: float, rival: Point, soft: int, sharp: int
) -> float:
    """Tune `rival` with these budgets, and let it take over if it beats `value`. Returns the better merit."""
    ascend(rate_parameters, hops, rival, soft, STATE_SMOOTHING, None)
    make_legal(rate_parameters, rate_parameters.variant, hops, rival, STATE_SMOOTHING)
    design = rival_of(rival)
    ascend(rate_parameters, hops, design, sharp, _DESIGN_SMOOTHING, None)
    rival_value = _finish(rate_parameters, hops, design)
    if not rival_value > value:
        return value
    _assign(tracker.state, rival)
    _assign(tracker.design, design)
    return rival_value


@compiled
def _mark_live(rate_parameters: RateParameters, hops: Hops, point: Point, live: np.ndarray) -> np.ndarray:
    """Mark the streams that carry data in `live`, and return the private rates."""
    common, private = rates_at(rate_parameters, hops, point)
    for j in range(live.shape[0]):
        live[j] = (common if j == 0 else private[j - 1]) > _LIVE_RATE * rate_parameters.rate_scale
    return private


@compiled
def _race(
    rate_parameters: RateParameters,
    hops: Hops,
    tracker: Tracker,
    best: float,
    starts: Starts,
    race: int,
    eased: bool,
    effort: int,
) -> float:
    """The finalists of one race challenge the merit `best`."""
    count, (streams, antennas) = starts.surfaces.shape[0], tracker.state.precoders.shape
    surfaces, precoders = blank(2 * count, starts.surfaces.shape[2]), blank(streams * count, antennas)
    values, finalists = blank_real(1, count)[0], count // 3 if count > 3 else 1
    for turn in range(count + finalists):  # one loop for the heats and the final, so that `rival` is compiled once
        k = turn
        if turn >= count:
            k = 0
            for other in range(count):
                k = other if values[other] > values[k] else k
        rival = Point(tracker.state.positions, surfaces[2 * k : 2 * k + 2], precoders[streams * k : streams * (k + 1)])
        if turn < count:
            overwrite(rival.surface, starts.surfaces[k])
            stages = _RISING_SNR if eased else _RISING_ERROR
            values[k] = _aim_afresh(rate_parameters, hops, rival, starts.streams[race, k], stages, effort)
        else:
            values[k], budget = -math.inf, _FINALIST_BUDGET * effort
            if eased:
                _ease_in(rate_parameters, hops, rival, _HIGH_SNR, budget)
            best = _challenge(rate_parameters, hops, tracker, best, rival, budget, budget // 2)
    return best


@compiled
def first_solve(rate_parameters: RateParameters, hops: Hops, tracker: Tracker, starts: Starts, effort: int) -> float:
    """Race the starts, put the winner into `tracker`, and return its `merit`."""
    best = -math.inf
    for race in range(starts.streams.shape[0]):
        any_on = False
        for j in range(starts.streams.shape[2]):
            any_on |= starts.streams[race, 0, j]
        for eased in (False, True):
            if any_on and (starts.eased or not eased):
                best = _race(rate_parameters, hops, tracker, best, starts, race, eased, effort)
    _mark_live(rate_parameters, hops, tracker.design, tracker.streams[0])
    return best


@compiled
def _try_streams(
    rate_parameters: RateParameters, hops: Hops, tracker: Tracker, value: float, streams: np.ndarray, effort: int
) -> float:
    rival = rival_of(tracker.state)
    if value < 0:
        free_modes(rate_parameters.variant, rival.surface)
    _aim_afresh(rate_parameters, hops, rival, streams, _RISING_ERROR, effort)
    return _challenge(rate_parameters, hops, tracker, value, rival, _STATE_BUDGET * effort, _DESIGN_BUDGET * effort)


@compiled
def _try_switches(
    rate_parameters: RateParameters, variant: Variant | None, hops: Hops, tracker: Tracker, value: float, effort: int
) -> float:
    if variant is None:
        return value
    rival = rival_of(tracker.state)
    if is_discrete(variant) and switch_elements(rate_parameters, variant, hops, rival, STATE_SMOOTHING):
        return _challenge(rate_parameters, hops, tracker, value, rival, _STATE_BUDGET * effort, _DESIGN_BUDGET * effort)
    return value


@compiled_in_place
def _stream_to_give_up(rate_parameters: RateParameters, private: np.ndarray) -> int:
    """The farthest user's, if there are several private streams and one is weak. Otherwise 0."""
    stream, gain, weak, live = 0, math.inf, False, 0
    for u in range(private.shape[0]):
        if private[u] > _LIVE_RATE * rate_parameters.rate_scale:
            live, weak = live + 1, weak or private[u] < _WEAK_RATE
            if rate_parameters.gains[u] < gain:
                stream, gain = u + 1, rate_parameters.gains[u]
    return stream if live > 1 and weak else 0


@compiled_in_place
def _is_review_step(variant: Variant | None, step: int) -> bool:
    """Whether optional rivals run. Other objectives keep weak streams on, which would call for one in every step."""
    if variant is None:
        return True
    reweighted = variant.max_min
    for u in range(variant.weights.shape[0]):
        reweighted |= variant.weights[u] < 1
    return not reweighted or step % _REVIEW_STEPS == 0


@compiled
def track(
    rate_parameters: RateParameters,
    old: Hops,
    hops: Hops,
    tracker: Tracker,
    step: int,
    move: float,
    still: bool,
    effort: int,
) -> float:
    """Follow the channel from `old` to `hops` after a mean `move`, in place, and return the new `merit`.

    Ascent cannot switch a stream on, and seldom switches one off, so rivals try both. One has freshly aimed
    precoders, while a stream to keep is lost or a floor is missed. The other has one stream fewer, and runs
    only after a small move: after a large one it would win merely because fewer streams are easier to track.
    Nor can ascent change a mode or a discrete phase, so a third rival does.
    If the channel stood `still`, no rate is lost.
    """
    previous, kept, live = rival_of(tracker.design), tracker.streams[0], tracker.streams[1]
    carry(rate_parameters, old, hops, tracker.state)
    soft, sharp = _STATE_BUDGET * effort, _DESIGN_BUDGET * effort
    value = _challenge(rate_parameters, hops, tracker, -math.inf, tracker.state, soft, sharp)
    reviewing = _is_review_step(rate_parameters.variant, step)
    if reviewing or move >= _SMALL_MOVE:
        value = _try_switches(rate_parameters, rate_parameters.variant, hops, tracker, value, effort)
    private, troubled = _mark_live(rate_parameters, hops, tracker.design, live), value < 0
    for j in range(kept.shape[0]):
        troubled |= reviewing and kept[j] and not live[j]
    if troubled:
        value = _try_streams(rate_parameters, hops, tracker, value, kept, effort)
        private = _mark_live(rate_parameters, hops, tracker.design, live)
    spare = _stream_to_give_up(rate_parameters, private)
    if spare and reviewing and live[0] and move < _SMALL_MOVE:
        live[spare] = False
        value = _try_streams(rate_parameters, hops, tracker, value, live, effort)
    if still:
        previous_value = _finish(rate_parameters, hops, previous)
        if not value > previous_value:
            value = previous_value
            _assign(tracker.design, previous)
    return value
