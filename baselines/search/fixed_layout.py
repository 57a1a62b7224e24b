"""The precoders and the surface at a given layout.

An ascent maximises the *smooth rate*, which is the objective with its kinks rounded off and with a penalty for missed
floors. Its result is `Tuned`. `polish` turns that into a `Finished` point, which is judged by its exact rates.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from baselines.search.solver_kernel import Solved, solve_in_layout
from mestars_env.tracker.gradients import Smoothing
from mestars_env.tracker.link import Hops, Link, Point, hops_at
from mestars_env.tracker.tracking import STATE_SMOOTHING, Starts, first_starts, new_tracker

_POLISH_SMOOTHINGS = tuple(Smoothing(softness) for softness in (0.03, 0.01, 0.003, 0.001))
_POLISH_EVALUATIONS = 200  # of the gradient, for each smoothing


class Tuned(NamedTuple):
    """A point near an optimum of the smooth rate."""

    value: float  # the smooth rate, in units of `RateParameters.rate_scale`
    state: Point
    grad_channels: np.ndarray  # (K, N_B): the smooth rate's gradient in each user's channel
    grad_surface: np.ndarray  # (2, N_S): its gradient in the surface. A column's norm is that element's marginal rate
    smoothing: Smoothing


class Finished(NamedTuple):
    """A point that meets the floors exactly, if it can."""

    merit: float  # the objective if the floors are met, and otherwise below zero
    point: Point
    link: Link  # with NOMA, it holds the decoding order


def multistart(link: Link, positions: np.ndarray, starts: Starts, effort: int = 1) -> Tuned:
    """Ascend from all `starts` as the environment's first solve does, and return the best result."""
    blank_state = new_tracker(link, positions.copy()).state
    hops = hops_at(link, positions)
    solved = solve_in_layout(link, hops, blank_state, STATE_SMOOTHING, starts=starts, effort=effort)
    return _as_tuned(link, solved, STATE_SMOOTHING)


def tune(
    link: Link, state: Point, evaluations: int, old_hops: Hops | None = None, smoothing: Smoothing = STATE_SMOOTHING
) -> Tuned:
    """Return the result of an ascent from `state`. If that was tuned for `old_hops`, it is adapted first."""
    hops = hops_at(link, state.positions)
    solved = solve_in_layout(link, hops, state, smoothing, evaluations, old_hops=old_hops)
    return _as_tuned(link, solved, smoothing)


def polish(link: Link, state: Point) -> Finished:
    """Ascend with less and less smoothing, and return the best of the stages' designs."""
    candidates = []
    for smoothing in _POLISH_SMOOTHINGS:
        hops = hops_at(link, state.positions)
        solved = solve_in_layout(link, hops, state, smoothing, _POLISH_EVALUATIONS)
        state = solved.tracker.state
        candidates.append(Finished(solved.merit, solved.tracker.design, link))
    return best_of(candidates)


def solve_layout(link: Link, positions: np.ndarray) -> Finished:
    """Return the environment's first solve at `positions`, polished."""
    tuned = multistart(link, positions, first_starts(link))
    return polish(link, tuned.state)


def best_of(candidates: Iterable[Finished]) -> Finished:
    return max(candidates, key=lambda candidate: candidate.merit)


def _as_tuned(link: Link, solved: Solved, smoothing: Smoothing) -> Tuned:
    return Tuned(
        value=solved.smooth_rate / link.rate_parameters.rate_scale,
        state=solved.tracker.state,
        grad_channels=solved.work.grad_channels,
        grad_surface=solved.work.grad_surface,
        smoothing=smoothing,
    )
