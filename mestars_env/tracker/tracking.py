"""The first solve at a layout, and re-tuning after each move. Both are deterministic, on a fixed budget."""

from typing import NamedTuple

import numpy as np

from mestars_env.compiled import compiled
from mestars_env.layout import uniform
from mestars_env.tracker.ascent import ascend
from mestars_env.tracker.link import Link, Point, channels_at, copy_point, overwrite
from mestars_env.tracker.precoding import aim_precoders, carry
from mestars_env.tracker.rates import exact_rates, settle

STATE_SOFTNESS = 0.05  # bit/s/Hz
_DESIGN_SOFTNESS = 0.01
_STATE_BUDGET, _DESIGN_BUDGET = 40, 20  # gradient evaluations per step
_COMMON_POWER = 0.5
_FIRST_STARTS = 14
_LIVE_RATE = 0.05  # bit/s/Hz under which a stream counts as lost
_WEAK_RATE = 3.5  # bit/s/Hz; with a private stream under this, fewer streams may do better
_SMALL_MOVE = 0.08  # wavelengths per element


class Starts(NamedTuple):
    streams: np.ndarray  # (starts, K+1): which streams are on
    surfaces: np.ndarray  # (starts, 2, N_S)


def stream_sets(link: Link, common_stream: bool) -> np.ndarray:
    """(sets, K+1): private streams for the m strongest users. Mid-sized sets, with the most optima, repeat."""
    users = len(link.gains)
    spread = np.linspace(1, min(users, len(link.los)), 4).round().astype(int).tolist()
    sizes = sorted({1, min(2, users), *spread, users})
    rank = np.argsort(np.argsort(-link.gains, kind="stable"))
    streams = np.array([[common_stream, *(rank < size)] for size in [*sizes, sizes[len(sizes) // 2], *sizes[1:]]])
    if not common_stream:
        streams[:, 1:] |= link.floors > 0
    elif 1 < users <= len(link.los):  # with good channel knowledge, no common stream can be best
        streams = np.vstack([streams, np.arange(users + 1) > 0])
    return streams


def make_starts(link: Link, count: int, bits: np.random.PCG64, common_stream: bool = True) -> Starts:
    """Random surfaces, taking the `stream_sets` in turn."""
    elements, sets = len(link.nlos), stream_sets(link, common_stream)
    streams = sets[np.arange(count) % len(sets)]
    surfaces = np.exp(2j * np.pi * uniform(bits, count, 2, elements)) * np.isin([0, 1], link.sides)[:, None]
    return Starts(streams, surfaces / np.linalg.norm(surfaces, axis=1, keepdims=True))


def first_starts(link: Link, common_stream: bool = True) -> Starts:
    return make_starts(link, _FIRST_STARTS, np.random.PCG64(0), common_stream)


@compiled
def finish(link: Link, point: Point) -> float:
    """Meet the floors exactly, and return the point's `merit`."""
    return settle(channels_at(link, point), point.precoders, link.csi_error, link.floors)


@compiled
def _restart_precoders(link: Link, point: Point, streams: np.ndarray, evaluations: int) -> float:
    """Aim fresh precoders, and bring the CSI error in gradually: at its full size it clips young streams."""
    overwrite(point.precoders, aim_precoders(channels_at(link, point), streams, _COMMON_POWER))
    eased = Link(
        link.nlos, link.los, link.incident, link.waves, link.gains, link.sides, link.floors,
        link.csi_error * 0.3, link.half_width, link.spacing,
    )  # fmt: skip
    ascend(eased, point, evaluations // 2, 0.3, 0.0)
    return ascend(link, point, evaluations // 2, 0.15, 0.0)


@compiled
def _assign(target: Point, source: Point) -> None:
    overwrite(target.positions, source.positions)
    overwrite(target.surface, source.surface)
    overwrite(target.precoders, source.precoders)


@compiled
def _tune(link: Link, state: Point, soft_evaluations: int, sharp_evaluations: int) -> tuple[Point, float]:
    """Advance `state` on the soft objective. Returns a sharpened copy that meets the floors, and its `merit`."""
    ascend(link, state, soft_evaluations, STATE_SOFTNESS, 0.0)
    design = copy_point(state)
    ascend(link, design, sharp_evaluations, _DESIGN_SOFTNESS, 0.0)
    return design, finish(link, design)


@compiled
def first_solve(link: Link, state: Point, design: Point, starts: Starts, effort: int) -> float:
    """Race the starts at `state`'s positions, and return the winner's `merit`.

    `state` receives the optimum of the soft objective, where the gradients show the true prices of the
    constraints and from where tracking is easiest. `design` receives its sharpened copy.
    """
    count = len(starts.streams)
    surfaces = starts.surfaces.copy()
    precoders = np.zeros((count, len(link.gains) + 1, len(link.los)), np.complex128)
    values = np.empty(count)
    for k in range(count):
        rival = Point(state.positions, surfaces[k], precoders[k])
        values[k] = _restart_precoders(link, rival, starts.streams[k], 40 * effort)
    best = -np.inf
    for _ in range(max(1, count // 3)):
        k = int(values.argmax())
        values[k] = -np.inf
        rival = Point(state.positions, surfaces[k], precoders[k])
        rival_design, value = _tune(link, rival, 60 * effort, 30 * effort)
        if value > best:
            best = value
            _assign(state, rival)
            _assign(design, rival_design)
    return best


@compiled
def live_streams(link: Link, point: Point) -> np.ndarray:
    """(K+1,): the streams that carry data."""
    common, private = exact_rates(channels_at(link, point), point.precoders, link.csi_error)
    live = np.empty(len(private) + 1, np.bool_)
    for j in range(len(live)):
        live[j] = (common if j == 0 else private[j - 1]) > _LIVE_RATE
    return live


@compiled
def _challenge(link: Link, state: Point, tuned: Point, value: float, rival: Point, effort: int) -> float:
    """Tune `rival`, and let it replace `state` and `tuned` if it does better. Returns the better merit."""
    rival_design, rival_value = _tune(link, rival, _STATE_BUDGET * effort, _DESIGN_BUDGET * effort)
    if rival_value > value:
        _assign(state, rival)
        _assign(tuned, rival_design)
    return max(value, rival_value)


@compiled
def _stream_to_give_up(link: Link, point: Point) -> int:
    """The farthest user's, if there are several private streams and one is weak. Otherwise 0."""
    private = exact_rates(channels_at(link, point), point.precoders, link.csi_error)[1]
    stream, gain, lowest, live = 0, np.inf, np.inf, 0
    for u in range(len(private)):
        if private[u] > _LIVE_RATE:
            live, lowest = live + 1, min(lowest, private[u])
            if link.gains[u] < gain:
                stream, gain = u + 1, link.gains[u]
    return stream if live > 1 and lowest < _WEAK_RATE else 0


@compiled
def track(link: Link, state: Point, design: Point, positions: np.ndarray, streams: np.ndarray, effort: int) -> None:
    """Follow a move to `positions`, in place.

    Ascent cannot switch a stream on, and seldom switches one off, so rivals try both. One has freshly aimed
    precoders, while any of `streams` is lost or a floor is missed. The other has one stream fewer, and runs
    only after a small move: after a large one it would win merely because fewer streams are easier to track.
    """
    travel = 0.0
    for n in range(len(positions)):
        travel += np.hypot(positions[n, 0] - state.positions[n, 0], positions[n, 1] - state.positions[n, 1])
    carry(link, state, positions)
    tuned, value = _tune(link, state, _STATE_BUDGET * effort, _DESIGN_BUDGET * effort)
    live, troubled = live_streams(link, tuned), value < 0
    for j in range(len(streams)):
        troubled |= streams[j] and not live[j]
    if troubled:
        rival = copy_point(state)
        _restart_precoders(link, rival, streams, 40 * effort)
        value = _challenge(link, state, tuned, value, rival, effort)
        live = live_streams(link, tuned)
    spare = _stream_to_give_up(link, tuned) if live[0] and travel < _SMALL_MOVE * len(positions) else 0
    if spare:
        rival = copy_point(state)
        live[spare] = False
        _restart_precoders(link, rival, live, 40 * effort)
        value = _challenge(link, state, tuned, value, rival, effort)
    if travel > 0 or value > finish(link, design):  # standing still never loses rate
        _assign(design, tuned)
