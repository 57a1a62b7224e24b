"""The one compiled function through which the searches use the tracker's solver.

Each function that Python calls is optimised anew with all its callees. So one for all purposes compiles fastest.
"""

from typing import NamedTuple

import numpy as np

from mestars_env.jit.compiled import compiled
from mestars_env.jit.matrices import overwrite
from mestars_env.tracker.ascent import Motion, ascend
from mestars_env.tracker.gradients import Smoothing, Workspace, differentiate, new_workspace
from mestars_env.tracker.link import Hops, Link, Point, copy_point
from mestars_env.tracker.precoding import carry
from mestars_env.tracker.rates import settle
from mestars_env.tracker.rounding import make_legal
from mestars_env.tracker.tracking import Starts, Tracker, first_solve

NO_STARTS = Starts(np.zeros((0, 0, 1), bool), np.zeros((0, 2, 1), complex), eased=False)


class _Steps(NamedTuple):
    """What one call of the kernel does."""

    starts: Starts  # to race first, if there are any
    effort: int  # of that race
    adapts: bool  # whether the state was tuned for the `old_hops`, and must first be adapted to the present ones
    old_hops: Hops
    evaluations: int  # of the gradient, in the ascent
    smoothing: Smoothing
    moves: bool  # whether the ascent varies the positions too. It is then the only step
    crowding_weight: float


class Solved(NamedTuple):
    smooth_rate: float  # of the tracker's state
    merit: float  # of the tracker's design
    tracker: Tracker
    work: Workspace  # the gradients at the state


@compiled
def _solve(link: Link, hops: Hops, tracker: Tracker, steps: _Steps, work: Workspace) -> tuple[float, float]:
    """Carry out the steps in place. Return the state's smooth rate and the design's merit."""
    parameters = link.rate_parameters
    state = tracker.state
    if steps.moves:
        motion = Motion(link, steps.crowding_weight)
        return ascend(parameters, hops, state, steps.evaluations, steps.smoothing, motion), 0.0

    if steps.starts.streams.shape[0]:
        first_solve(parameters, hops, tracker, steps.starts, steps.effort)
    if steps.adapts:
        carry(parameters, steps.old_hops, hops, state)
    if steps.evaluations:
        ascend(parameters, hops, state, steps.evaluations, steps.smoothing, None)
        make_legal(parameters, parameters.variant, hops, state, steps.smoothing)
    smooth_rate = differentiate(parameters, hops, state, steps.smoothing, work)

    design = tracker.design
    overwrite(design.surface, state.surface)
    overwrite(design.precoders, state.precoders)
    return smooth_rate, settle(parameters, work.channels, design.precoders)


def _tracker_of(state: Point, design: Point) -> Tracker:
    return Tracker(state, design, np.zeros((2, len(state.precoders)), bool))


def solve_in_layout(
    link: Link,
    hops: Hops,
    state: Point,
    smoothing: Smoothing,
    evaluations: int = 0,
    starts: Starts = NO_STARTS,
    effort: int = 0,
    old_hops: Hops | None = None,
) -> Solved:
    """Race any `starts`, or else go on from a copy of `state`. Then ascend, and make a design that meets the floors."""
    tracker = _tracker_of(copy_point(state), copy_point(state))
    work = new_workspace(hops)
    steps = _Steps(starts, effort, old_hops is not None, old_hops or hops, evaluations, smoothing, False, 0.0)
    smooth_rate, merit = _solve(link, hops, tracker, steps, work)
    return Solved(smooth_rate, merit, tracker, work)


def ascend_with_positions(
    link: Link, hops: Hops, point: Point, evaluations: int, smoothing: Smoothing, crowding_weight: float
) -> float:
    """Improve all of `point` in place, and return its smooth rate less the penalty for crowding. `hops` is a buffer."""
    steps = _Steps(NO_STARTS, 0, False, hops, evaluations, smoothing, True, float(crowding_weight))
    smooth_rate, _ = _solve(link, hops, _tracker_of(point, point), steps, new_workspace(hops))
    return smooth_rate
