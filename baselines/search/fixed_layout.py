"""Precoders and surface at a given layout. All of it enters one kernel, because each entry compiles on its own."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mestars_env.jit.compiled import compiled
from mestars_env.jit.matrices import overwrite
from mestars_env.tracker.ascent import ascend
from mestars_env.tracker.gradients import Smoothing, Workspace, differentiate, new_workspace
from mestars_env.tracker.link import Hops, Link, Point, Service, copy_point, hops_at
from mestars_env.tracker.precoding import carry
from mestars_env.tracker.rates import settle
from mestars_env.tracker.rounding import make_legal
from mestars_env.tracker.tracking import STATE_SMOOTHING, Starts, Tracker, first_solve, first_starts, new_tracker

_POLISH_SMOOTHINGS = tuple(Smoothing(softness) for softness in (0.03, 0.01, 0.003, 0.001))
_POLISH_EVALUATIONS = 200
_NO_STARTS = Starts(np.zeros((0, 0, 1), bool), np.zeros((0, 2, 1), complex), eased=False)


class Tuned(NamedTuple):
    """A point near an optimum of the smooth rate."""

    value: float  # the smooth rate, in units of `Service.rate_scale`
    state: Point
    prices: np.ndarray  # (K, N_B): its sensitivity to each user's channel
    pulls: np.ndarray  # (2, N_S): its gradient in the surface. A column's length is that element's worth
    smoothing: Smoothing


class Finished(NamedTuple):
    """A point that meets the floors exactly, if it can."""

    merit: float
    point: Point
    link: Link  # with NOMA, it holds the decoding order


@compiled
def _tune(
    service: Service,
    hops: Hops,
    tracker: Tracker,
    starts: Starts,
    effort: int,
    old: Hops,
    carried: bool,
    evaluations: int,
    smoothing: Smoothing,
    work: Workspace,
) -> tuple[float, float]:
    """Race any `starts`, carry the state over from `old` if asked, ascend, round, and settle a copy as the design.

    Returns the state's smooth rate and the design's merit. `work` gets the state's gradients.
    """
    state, design = tracker.state, tracker.design
    if starts.streams.shape[0]:
        first_solve(service, hops, tracker, starts, effort)
    if carried:
        carry(service, old, hops, state)
    if evaluations:
        ascend(service, hops, state, evaluations, smoothing, None)
        make_legal(service, service.variant, hops, state, smoothing)
    value = differentiate(service, hops, state, smoothing, work)
    overwrite(design.surface, state.surface)
    overwrite(design.precoders, state.precoders)
    return value, settle(service, work.channels, design.precoders)


def _run(
    link: Link, state: Point, starts: Starts, effort: int, old: Hops | None, evaluations: int, smoothing: Smoothing
) -> tuple[Tuned, Finished]:
    hops = hops_at(link, state.positions)
    tracker = Tracker(copy_point(state), copy_point(state), np.zeros((2, len(state.precoders)), bool))
    work = new_workspace(hops)
    value, merit = _tune(
        link.service, hops, tracker, starts, effort, old or hops, old is not None, evaluations, smoothing, work
    )
    tuned = Tuned(value / link.service.rate_scale, tracker.state, work.prices, work.d_surface, smoothing)
    return tuned, Finished(merit, tracker.design, link)


def race(link: Link, positions: np.ndarray, starts: Starts, effort: int = 1) -> Tuned:
    """The best of `starts`, found as in the environment's first solve."""
    return _run(link, new_tracker(link, positions.copy()).state, starts, effort, None, 0, STATE_SMOOTHING)[0]


def tune(
    link: Link, state: Point, evaluations: int, old: Hops | None = None, smoothing: Smoothing = STATE_SMOOTHING
) -> Tuned:
    """Ascend from `state`. If it was tuned for the hops `old`, it is first adapted to the present ones."""
    return _run(link, state, _NO_STARTS, 0, old, evaluations, smoothing)[0]


def polish(link: Link, state: Point) -> Finished:
    """Sharpen the objective in stages, and keep the best stage."""
    stages = []
    for smoothing in _POLISH_SMOOTHINGS:
        tuned, finished = _run(link, state, _NO_STARTS, 0, None, _POLISH_EVALUATIONS, smoothing)
        state = tuned.state
        stages.append(finished)
    return best(stages)


def best(found: Iterable[Finished]) -> Finished:
    return max(found, key=lambda one: one.merit)


def solve_layout(link: Link, positions: np.ndarray) -> Finished:
    """The environment's first solve at `positions`, polished."""
    return polish(link, race(link, positions, first_starts(link)).state)
