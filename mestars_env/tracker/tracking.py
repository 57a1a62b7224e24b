"""The first solve at a layout, and re-tuning after each change. Both are deterministic, on a fixed budget.

- At reset it tries 14 starting points with different sets of private streams, and brings the CSI error in gradually.
- With a CSI error under the paper's, several private streams pay, and null each other. It then tries each start again
  while it brings the SNR in gradually. SDMA's starts form a group of their own, so RSMA never begins below SDMA.
- After a move it turns each element's phases to follow the move, and corrects the precoders for the change that is
  left. It then spends 40 gradient evaluations on a strongly smoothed rate, whose optimum it keeps for the next step,
  and 20 more on a less smoothed one.
- To finish it shifts power between the common and the private streams until the floors are met exactly, and computes
  the shares in closed form.
- If a stream that was live at reset is lost, or a floor is missed, it also tunes fresh zero-forcing precoders, and
  keeps the better design. So large moves do not kill private streams for good.
- After a small move, if a private stream is weak, it also tries one stream fewer.

With weights or max-min it tries other sets of streams only in every fourth step.

Designs are compared by their `merit`, which is the objective if the floors are met, and negative otherwise.
Stream 0 is the common one, and stream u + 1 is the private one of user u.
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
    copy_at_same_layout,
    errors_of,
)
from mestars_env.tracker.precoding import aim_for_noma, aim_precoders, carry
from mestars_env.tracker.rates import exact_rates, rescale_to_floors
from mestars_env.tracker.rounding import free_modes, make_legal, switch_elements
from mestars_env.tracker.surface import is_discrete

STATE_SMOOTHING = Smoothing(softness=0.05)
_DESIGN_SMOOTHING = Smoothing(softness=0.01)

# Fresh precoders are tuned on a sequence of problems that come ever closer to the true one.
_STAGES = (
    Smoothing(softness=0.3, error_share=0.3),
    Smoothing(softness=0.15),
    Smoothing(softness=0.3, error_share=0.3, snr_ceiling=1e3),
    Smoothing(softness=0.15, snr_ceiling=1e4),
    Smoothing(softness=0.15, snr_ceiling=1e5),
    Smoothing(softness=0.1),
)
StageRange = tuple[int, int]  # the start and the stop of a range of `_STAGES`
_RISING_ERROR = (0, 2)
_RISING_SNR = (2, 6)
_HIGH_SNR = (3, 6)

# Each budget is a number of gradient evaluations, and is multiplied by the effort.
_STATE_BUDGET = 40  # for the state, in a step
_DESIGN_BUDGET = 20  # for the design, in a step
_STAGE_BUDGET = 20  # for each stage that fresh precoders go through
_FINALIST_BUDGET = 60  # for each of the best starts of a first solve

_SMALL_ERROR = 0.05  # a CSI error under the paper's δ counts as small
_COMMON_POWER = 0.5  # the common stream's share of the power in fresh precoders
_FIRST_STARTS = 14
_LIVE_RATE = 0.05  # under which a stream counts as lost, in units of `RateParameters.rate_scale`
_WEAK_RATE = 3.5  # bit/s/Hz; with a private stream under this, fewer streams may do better
_REVIEW_PERIOD = 4  # steps; see `_is_review_step`
_SMALL_MOVE = 0.08  # wavelengths per element


class Starts(NamedTuple):
    """The starting points of a first solve.

    They come in groups, which have the same surfaces but other streams. The best few of each group are tuned in full.
    A group with no stream on only pads a batch.
    """

    streams: np.ndarray  # (groups, starts, K+1): which streams are on
    surfaces: np.ndarray  # (starts, 2, N_S)
    eased: bool  # whether each group is solved a second time, with the SNR brought in gradually


class Tracker(NamedTuple):
    """What the tracker keeps from step to step.

    `state` is the optimum of the smooth objective. There the gradients include what the floors really cost, and from
    there tracking is easiest. `design` is a copy of it that was tuned with less smoothing, and meets the floors.
    """

    state: Point
    design: Point
    streams: np.ndarray  # (2, K+1): the streams that were live after the first solve, and scratch for those live now


# Making the starts, in Python.


def _has_small_error(link: Link) -> bool:
    return errors_of(link.rate_parameters).leakage < _SMALL_ERROR


def _is_noma(link: Link) -> bool:
    variant = link.rate_parameters.variant
    return variant is not None and variant.noma


def special_cases(link: Link) -> list[Link]:
    """Return the link under SDMA if that may beat every design with a common stream, and otherwise no link.

    It must be solved apart, since no ascent finds its way from one to the other.
    """
    if link.common_stream and not _is_noma(link) and _has_small_error(link):
        return [link._replace(common_stream=False)]
    return []


def stream_sets(link: Link) -> np.ndarray:
    """Return the (sets, K+1) choices of streams to start from, with private streams for the m strongest users.

    Mid-sized sets have the most local optima, so they repeat. With weights, the sets for the m users of highest
    weighted rate come first.
    """
    parameters = link.rate_parameters
    variant = parameters.variant
    elements, antennas = link.waves.bound.shape
    if _is_noma(link):
        return _all_private_streams(len(parameters.gains))[None]

    is_max_min = variant is not None and variant.max_min
    needs_rate = (parameters.floors > 0) | is_max_min
    rankings = [_ranks(parameters.gains)]
    if variant is not None and variant.weights.min() < 1:
        snrs_alone = antennas * (elements * parameters.gains) ** 2
        weighted_rates = variant.weights * np.log1p(snrs_alone)
        rankings.insert(0, _ranks(weighted_rates))

    sets = [
        _stream_sets_for_ranking(ranks, tuple(needs_rate.tolist()), antennas, link.common_stream)
        for ranks in dict.fromkeys(rankings)  # the two rankings may be the same
    ]
    return np.vstack(sets)


def _all_private_streams(users: int) -> np.ndarray:
    """Return the (K+1,) set in which every stream is on but the common one."""
    return np.arange(users + 1) > 0


def _ranks(strengths: np.ndarray) -> tuple[int, ...]:
    """Return each user's rank, which is 0 for the strongest."""
    strongest_first = np.argsort(-strengths, kind="stable")
    return tuple(np.argsort(strongest_first).tolist())


@functools.lru_cache(maxsize=256)
def _stream_sets_for_ranking(
    ranks: tuple[int, ...], needs_rate: tuple[bool, ...], antennas: int, common_stream: bool
) -> np.ndarray:
    """Return the `stream_sets` for one ranking. With no common stream, users who need a rate all have their own."""
    users = len(ranks)
    evenly_spaced = np.linspace(1, min(users, antennas), 4).round().astype(int)
    sizes = sorted({1, min(2, users), *evenly_spaced.tolist(), users})
    middle_size = sizes[len(sizes) // 2]

    rows = []
    for size in [*sizes, middle_size, *sizes[1:]]:
        private_streams = [rank < size for rank in ranks]
        rows.append([common_stream, *private_streams])
    sets = np.array(rows)

    if not common_stream:
        sets[:, 1:] |= needs_rate
    elif 1 < users <= antennas:  # with good channel knowledge, it can be best to have no common stream
        sets = np.vstack([sets, _all_private_streams(users)])
    return sets


def _occupied_sides(link: Link) -> frozenset[int]:
    return frozenset(link.rate_parameters.sides.tolist())


def _random_surfaces(bits: np.random.PCG64, count: int, elements: int, sides: frozenset[int]) -> np.ndarray:
    """Return (count, 2, N_S) coefficients with random phases, which split the energy evenly among the `sides`."""
    phasors = np.exp(2j * np.pi * uniform(bits, count, 2, elements))
    has_users = np.array([[0 in sides], [1 in sides]])
    surfaces = phasors * has_users
    return surfaces / np.linalg.norm(surfaces, axis=1, keepdims=True)


@functools.lru_cache(maxsize=16)
def _first_surfaces(elements: int, sides: frozenset[int]) -> np.ndarray:
    return _random_surfaces(np.random.PCG64(0), _FIRST_STARTS, elements, sides)


def _starts_from(links: list[Link], surfaces: np.ndarray) -> Starts:
    """Return a group of starts for each link, in which the surfaces take that link's `stream_sets` in turn."""
    groups = []
    for link in links:
        sets = stream_sets(link)
        set_of_start = np.arange(len(surfaces)) % len(sets)
        groups.append(sets[set_of_start])
    return Starts(np.array(groups), surfaces, eased=_has_small_error(links[0]))


def make_starts(link: Link, count: int, bits: np.random.PCG64) -> Starts:
    """Return one group of `count` starts with random surfaces."""
    elements = len(link.waves.bound)
    surfaces = _random_surfaces(bits, count, elements, _occupied_sides(link))
    return _starts_from([link], surfaces)


def first_starts(link: Link) -> Starts:
    """Return the starts for a reset. Their surfaces are the same in every episode."""
    elements = len(link.waves.bound)
    surfaces = _first_surfaces(elements, _occupied_sides(link))
    return _starts_from([link, *special_cases(link)], surfaces.copy())


def new_tracker(link: Link, positions: np.ndarray) -> Tracker:
    """Return a tracker of zeros for `first_solve` to fill. Its state and its design share the array `positions`."""
    elements, antennas = link.waves.bound.shape
    streams = len(link.rate_parameters.sides) + 1

    def blank_point() -> Point:
        surface = np.zeros((2, elements), complex)
        precoders = np.zeros((streams, antennas), complex)
        return Point(positions, surface, precoders)

    return Tracker(state=blank_point(), design=blank_point(), streams=np.zeros((2, streams), bool))


# Tuning one candidate.


def finish(link: Link, point: Point) -> float:
    """Rescale the point's streams in place to meet the floors exactly, and return its `merit`."""
    return rescale_to_floors(link.rate_parameters, channels_at(link, point), point.precoders)


@compiled
def _finish(parameters: RateParameters, hops: Hops, point: Point) -> float:
    """Do as `finish` does, inside a kernel."""
    channels = channels_of(hops, parameters, point.surface)
    return rescale_to_floors(parameters, channels, point.precoders)


@compiled
def rates_at(parameters: RateParameters, hops: Hops, point: Point) -> tuple[float, np.ndarray]:
    """Return the point's common rate and its (K,) private rates."""
    channels = channels_of(hops, parameters, point.surface)
    return exact_rates(parameters, channels, point.precoders)


@compiled
def _ascend_in_stages(
    parameters: RateParameters, hops: Hops, point: Point, stages: StageRange, evaluations: int
) -> float:
    """Improve `point` in place, with so many `evaluations` for each stage. Return its smooth rate in the last one."""
    first_stage, stop = stages
    smooth_rate = 0.0
    for stage in range(first_stage, stop):
        smooth_rate = ascend(parameters, hops, point, evaluations, _STAGES[stage], None)
    return smooth_rate


@compiled
def _restart_precoders(
    parameters: RateParameters, hops: Hops, point: Point, streams: np.ndarray, stages: StageRange, effort: int
) -> float:
    """Give `point` fresh precoders for the `streams` that are on, tune it roughly, and return its smooth rate."""
    channels = channels_of(hops, parameters, point.surface)
    overwrite(point.precoders, aim_precoders(channels, streams, _COMMON_POWER))
    aim_for_noma(parameters, parameters.variant, hops, point)
    return _ascend_in_stages(parameters, hops, point, stages, _STAGE_BUDGET * effort)


@compiled_in_place
def _overwrite_point(target: Point, source: Point) -> None:
    """Copy the surface and the precoders. All points of a tracker share their positions."""
    overwrite(target.surface, source.surface)
    overwrite(target.precoders, source.precoders)


@compiled
def _tune_and_keep_if_better(
    parameters: RateParameters,
    hops: Hops,
    tracker: Tracker,
    best_merit: float,
    candidate: Point,
    state_budget: int,
    design_budget: int,
) -> float:
    """Tune `candidate` as a state, and make a design of it. Both replace the tracker's if that beats `best_merit`.

    Return the higher of the two merits.
    """
    ascend(parameters, hops, candidate, state_budget, STATE_SMOOTHING, None)
    make_legal(parameters, parameters.variant, hops, candidate, STATE_SMOOTHING)

    design = copy_at_same_layout(candidate)
    ascend(parameters, hops, design, design_budget, _DESIGN_SMOOTHING, None)
    merit = _finish(parameters, hops, design)

    if merit > best_merit:
        _overwrite_point(tracker.state, candidate)
        _overwrite_point(tracker.design, design)
        return merit
    return best_merit


@compiled
def _mark_live_streams(parameters: RateParameters, hops: Hops, point: Point, is_live: np.ndarray) -> np.ndarray:
    """Fill the (K+1,) `is_live` with whether each stream carries data, and return the (K,) private rates."""
    common_rate, private_rates = rates_at(parameters, hops, point)
    threshold = _LIVE_RATE * parameters.rate_scale
    is_live[0] = common_rate > threshold
    for user in range(private_rates.shape[0]):
        is_live[user + 1] = private_rates[user] > threshold
    return private_rates


# The first solve.


@compiled
def _candidate_in(positions: np.ndarray, surfaces: np.ndarray, precoders: np.ndarray, index: int) -> Point:
    """Return a view of one candidate, out of matrices that hold the rows of all candidates one below the other."""
    count = surfaces.shape[0] // 2
    streams = precoders.shape[0] // count
    own_surface = surfaces[2 * index : 2 * (index + 1)]
    own_precoders = precoders[streams * index : streams * (index + 1)]
    return Point(positions, own_surface, own_precoders)


@compiled_in_place
def _argmax(values: np.ndarray) -> int:
    """Return the first index of the largest value. NumPy's function takes longer to compile, and would pick a NaN."""
    best = 0
    for index in range(values.shape[0]):
        if values[index] > values[best]:
            best = index
    return best


@compiled
def _solve_group(
    parameters: RateParameters,
    hops: Hops,
    tracker: Tracker,
    best_merit: float,
    starts: Starts,
    group: int,
    with_rising_snr: bool,
    effort: int,
) -> float:
    """Tune every start of one group roughly, and then the best third of them in full.

    Any that beats `best_merit` goes into `tracker`. Return the best merit afterwards.
    """
    count, _, elements = starts.surfaces.shape
    streams, antennas = tracker.state.precoders.shape
    positions = tracker.state.positions
    surfaces = blank(count * 2, elements)
    precoders = blank(count * streams, antennas)
    smooth_rates = blank_real(1, count)[0]

    stages = _RISING_SNR if with_rising_snr else _RISING_ERROR
    for index in range(count):
        candidate = _candidate_in(positions, surfaces, precoders, index)
        overwrite(candidate.surface, starts.surfaces[index])
        streams_on = starts.streams[group, index]
        smooth_rates[index] = _restart_precoders(parameters, hops, candidate, streams_on, stages, effort)

    finalists = count // 3 if count > 3 else 1
    budget = _FINALIST_BUDGET * effort
    for _finalist in range(finalists):
        index = _argmax(smooth_rates)
        smooth_rates[index] = -math.inf  # so that the next best comes next
        candidate = _candidate_in(positions, surfaces, precoders, index)
        if with_rising_snr:
            _ascend_in_stages(parameters, hops, candidate, _HIGH_SNR, budget)
        best_merit = _tune_and_keep_if_better(parameters, hops, tracker, best_merit, candidate, budget, budget // 2)
    return best_merit


@compiled_in_place
def _is_padding(streams: np.ndarray, group: int) -> bool:
    """Return whether a group of `Starts.streams` only pads a batch, so that its first start has no stream on."""
    any_on = False
    for stream in range(streams.shape[2]):
        any_on |= streams[group, 0, stream]
    return not any_on


@compiled
def first_solve(parameters: RateParameters, hops: Hops, tracker: Tracker, starts: Starts, effort: int) -> float:
    """Solve from all the starts, put the best result into `tracker`, and return its `merit`."""
    best_merit = -math.inf
    for group in range(starts.streams.shape[0]):
        if _is_padding(starts.streams, group):
            continue
        best_merit = _solve_group(parameters, hops, tracker, best_merit, starts, group, False, effort)
        if starts.eased:
            best_merit = _solve_group(parameters, hops, tracker, best_merit, starts, group, True, effort)

    live_at_reset = tracker.streams[0]
    _mark_live_streams(parameters, hops, tracker.design, live_at_reset)
    return best_merit


# Tracking from step to step.


@compiled
def _try_streams(
    parameters: RateParameters, hops: Hops, tracker: Tracker, merit: float, streams: np.ndarray, effort: int
) -> float:
    """Try the tracker's surface with fresh precoders for these `streams`. Return the tracker's merit afterwards."""
    candidate = copy_at_same_layout(tracker.state)
    if merit < 0:  # a floor is missed
        free_modes(parameters.variant, candidate.surface)
    _restart_precoders(parameters, hops, candidate, streams, _RISING_ERROR, effort)
    return _tune_and_keep_if_better(
        parameters, hops, tracker, merit, candidate, _STATE_BUDGET * effort, _DESIGN_BUDGET * effort
    )


@compiled
def _try_switches(
    parameters: RateParameters, variant: Variant | None, hops: Hops, tracker: Tracker, merit: float, effort: int
) -> float:
    """Try other modes and discrete phases, if the surface has any. Return the tracker's merit afterwards."""
    if variant is None:
        return merit
    candidate = copy_at_same_layout(tracker.state)
    if is_discrete(variant) and switch_elements(parameters, variant, hops, candidate, STATE_SMOOTHING):
        return _tune_and_keep_if_better(
            parameters, hops, tracker, merit, candidate, _STATE_BUDGET * effort, _DESIGN_BUDGET * effort
        )
    return merit


@compiled_in_place
def _has_lost_a_stream(was_live: np.ndarray, is_live: np.ndarray) -> bool:
    lost = False
    for stream in range(was_live.shape[0]):
        lost |= was_live[stream] and not is_live[stream]
    return lost


@compiled_in_place
def _stream_to_drop(parameters: RateParameters, private_rates: np.ndarray) -> int:
    """Return the live private stream of the user with the least gain, if several are live and any is weak. Else 0."""
    live_streams = 0
    any_is_weak = False
    least_gain = math.inf
    stream = 0
    for user in range(private_rates.shape[0]):
        if private_rates[user] > _LIVE_RATE * parameters.rate_scale:
            live_streams += 1
            any_is_weak |= private_rates[user] < _WEAK_RATE
            if parameters.gains[user] < least_gain:
                least_gain = parameters.gains[user]
                stream = user + 1
    if live_streams > 1 and any_is_weak:
        return stream
    return 0


@compiled_in_place
def _is_review_step(variant: Variant | None, step: int) -> bool:
    """Return whether this step tries other candidates though it need not. For the plain sum rate, every step does.

    Other objectives keep weak streams on, which would call for a candidate in every step.
    """
    if variant is None:
        return True
    is_sum_rate = not variant.max_min
    for user in range(variant.weights.shape[0]):
        if variant.weights[user] < 1:
            is_sum_rate = False
    return is_sum_rate or step % _REVIEW_PERIOD == 0


@compiled
def track(
    parameters: RateParameters,
    old_hops: Hops,
    hops: Hops,
    tracker: Tracker,
    step: int,
    mean_move: float,
    channel_is_unchanged: bool,
    effort: int,
) -> float:
    """Re-tune `tracker` in place for the change from `old_hops` to `hops`, and return its new `merit`.

    An ascent cannot change a mode or a discrete phase, cannot switch a stream on, and seldom switches one off. So
    steps 2 to 4 each try a candidate that does, and keep it if it is better. `mean_move` is in wavelengths.
    """
    previous_design = copy_at_same_layout(tracker.design)
    live_at_reset = tracker.streams[0]
    live_now = tracker.streams[1]
    is_review_step = _is_review_step(parameters.variant, step)

    # 1. Follow the change. Any merit beats -inf, so the result replaces the design.
    carry(parameters, old_hops, hops, tracker.state)
    merit = _tune_and_keep_if_better(
        parameters, hops, tracker, -math.inf, tracker.state, _STATE_BUDGET * effort, _DESIGN_BUDGET * effort
    )

    # 2. Try other modes and discrete phases.
    if is_review_step or mean_move >= _SMALL_MOVE:
        merit = _try_switches(parameters, parameters.variant, hops, tracker, merit, effort)

    # 3. If a floor is missed or a stream is lost, try fresh precoders for the streams of the first solve.
    private_rates = _mark_live_streams(parameters, hops, tracker.design, live_now)
    misses_a_floor = merit < 0
    wants_a_stream_back = is_review_step and _has_lost_a_stream(live_at_reset, live_now)
    if misses_a_floor or wants_a_stream_back:
        merit = _try_streams(parameters, hops, tracker, merit, live_at_reset, effort)
        private_rates = _mark_live_streams(parameters, hops, tracker.design, live_now)

    # 4. Try one private stream fewer. After a large move, that would win merely because it is easier to track.
    stream = _stream_to_drop(parameters, private_rates)
    common_is_live = live_now[0]
    if stream and is_review_step and common_is_live and mean_move < _SMALL_MOVE:
        live_now[stream] = False
        merit = _try_streams(parameters, hops, tracker, merit, live_now, effort)

    # 5. On an unchanged channel, lose no rate.
    if channel_is_unchanged:
        previous_merit = _finish(parameters, hops, previous_design)
        if not merit > previous_merit:  # also if the merit is NaN
            merit = previous_merit
            _overwrite_point(tracker.design, previous_design)
    return merit
