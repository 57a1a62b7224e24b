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
from mestars_env.tracker.rates import rescale_to_floors
from mestars_env.tracker.rounding import make_legal
from mestars_env.tracker.tracking import Starts, Tracker, first_solve

NO_STARTS = Starts(np.zeros((0, 0, 1), bool), np.zeros((0, 2, 1), complex), eased=False)


class _Steps(NamedTuple):
    """What one call of the kernel does."""

    starts: Starts  # if there are any, the state is first replaced by the best of them
    effort: int  # of that multistart
    adapts: bool  # whether the state was tuned for the `old_hops`, and must first be adapted to the present ones
    old_hops: Hops
    evaluations: int  # of the gradient, in the ascent
    smoothing: Smoothing
    moves: bool  # whether the ascent varies the positions too. It is then the only step
    crowding_weight: float  # of the penalty on elements that are too close, if they move


class Solved(NamedTuple):
    """A solve's result. The tracker's *state* maximises the smooth rate, and its *design* meets the floors exactly."""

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
        smooth_rate = ascend(parameters, hops, state, steps.evaluations, steps.smoothing, motion)
        return smooth_rate, 0.0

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
    merit = rescale_to_floors(parameters, work.channels, design.precoders)
    return smooth_rate, merit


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
    """Ascend from the best of any `starts`, or from a copy of `state`. Then make a design that meets the floors."""
    tracker = _tracker_of(copy_point(state), copy_point(state))
    work = new_workspace(hops)
    steps = _Steps(
        starts=starts,
        effort=effort,
        adapts=old_hops is not None,
        old_hops=old_hops or hops,
        evaluations=evaluations,
        smoothing=smoothing,
        moves=False,
        crowding_weight=0.0,
    )
    smooth_rate, merit = _solve(link, hops, tracker, steps, work)
    return Solved(smooth_rate, merit, tracker, work)


def ascend_with_positions(
    link: Link, hops: Hops, point: Point, evaluations: int, smoothing: Smoothing, crowding_weight: float
) -> float:
    """Improve all of `point` in place, and return its smooth rate less the penalty for crowding. `hops` is a buffer."""
    steps = _Steps(
        starts=NO_STARTS,
        effort=0,
        adapts=False,
        old_hops=hops,
        evaluations=evaluations,
        smoothing=smoothing,
        moves=True,
        crowding_weight=float(crowding_weight),
    )
    tracker = _tracker_of(point, point)
    smooth_rate, _ = _solve(link, hops, tracker, steps, new_workspace(hops))
    return smooth_rate
