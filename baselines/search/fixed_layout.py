"""Precoders and surface at a given layout."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from baselines.search.solver_kernel import Solved, solve_in_layout
from mestars_env.tracker.gradients import Smoothing
from mestars_env.tracker.link import Hops, Link, Point, hops_at
from mestars_env.tracker.tracking import STATE_SMOOTHING, Starts, first_starts, new_tracker

_POLISH_SMOOTHINGS = tuple(Smoothing(softness) for softness in (0.03, 0.01, 0.003, 0.001))
_POLISH_EVALUATIONS = 200


class Tuned(NamedTuple):
    """A point near an optimum of the smooth rate."""

    value: float  # the smooth rate, in units of `RateParameters.rate_scale`
    state: Point
    grad_channels: np.ndarray  # (K, N_B): its sensitivity to each user's channel
    grad_surface: np.ndarray  # (2, N_S): its gradient in the surface. A column's length is that element's worth
    smoothing: Smoothing


class Finished(NamedTuple):
    """A point that meets the floors exactly, if it can."""

    merit: float
    point: Point
    link: Link  # with NOMA, it holds the decoding order


def _tuned(link: Link, solved: Solved, smoothing: Smoothing) -> Tuned:
    value = solved.smooth_rate / link.rate_parameters.rate_scale
    return Tuned(value, solved.tracker.state, solved.work.grad_channels, solved.work.grad_surface, smoothing)


def race(link: Link, positions: np.ndarray, starts: Starts, effort: int = 1) -> Tuned:
    """Return the best of `starts`, found as in the environment's first solve."""
    blank = new_tracker(link, positions.copy()).state
    solved = solve_in_layout(link, hops_at(link, positions), blank, STATE_SMOOTHING, starts=starts, effort=effort)
    return _tuned(link, solved, STATE_SMOOTHING)


def tune(
    link: Link, state: Point, evaluations: int, old: Hops | None = None, smoothing: Smoothing = STATE_SMOOTHING
) -> Tuned:
    """Ascend from `state`. If it was tuned for the hops `old`, it is first adapted to the present ones."""
    solved = solve_in_layout(link, hops_at(link, state.positions), state, smoothing, evaluations, old_hops=old)
    return _tuned(link, solved, smoothing)


def polish(link: Link, state: Point) -> Finished:
    """Sharpen the objective in stages, and keep the best stage."""
    stages = []
    for smoothing in _POLISH_SMOOTHINGS:
        solved = solve_in_layout(link, hops_at(link, state.positions), state, smoothing, _POLISH_EVALUATIONS)
        state = solved.tracker.state
        stages.append(Finished(solved.merit, solved.tracker.design, link))
    return best(stages)


def best(found: Iterable[Finished]) -> Finished:
    return max(found, key=lambda one: one.merit)


def solve_layout(link: Link, positions: np.ndarray) -> Finished:
    """The environment's first solve at `positions`, polished."""
    return polish(link, race(link, positions, first_starts(link)).state)
