"""L-BFGS ascent on the smooth rate, over precoders, surface and optionally positions.

Constraints are built into the variables: the precoders are a point on the unit sphere, and so is each
element's pair of coefficients (see `tracker.surface`). Only region and spacing need a penalty.

`tracker.packing` lays the variables out in one vector z, and `tracker.quasi_newton` chooses the directions.
"""

import math
from typing import NamedTuple

import numpy as np

from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.matrices import add_row, blank_real, real_dot, row_energy, scale_row
from mestars_env.tracker.gradients import Smoothing, Workspace, differentiate, new_workspace, position_gradient
from mestars_env.tracker.link import Hops, Link, Point, RateParameters, fill_hops
from mestars_env.tracker.packing import (
    Packing,
    pack,
    pack_position_gradient,
    pack_precoder_gradient,
    unpack_positions,
    unpack_precoders,
)
from mestars_env.tracker.quasi_newton import (
    BEST,
    DIRECTION,
    GRADIENT,
    MEMORY,
    TRIAL,
    TRIAL_GRADIENT,
    fill_direction,
    remember_pair,
)
from mestars_env.tracker.surface import gradient_projections, pack_surface_gradient, unpack_surface

CLEARANCE = 0.004  # wavelengths kept clear of each limit by the penalty, which yields a little
_LONGEST_STEP = 0.3  # in z
_SUFFICIENT_RISE = 1e-4  # Armijo's share of the predicted rise
_SHORTEST_BACKTRACK = 0.1  # the least share of a rejected step that is tried next
_NEGLIGIBLE_RISE = 1e-11
_NEGLIGIBLE_CURVATURE = 1e-14


class Motion(NamedTuple):
    """Lets positions vary, under a quadratic penalty of this weight on region and spacing."""

    link: Link
    crowding_weight: float


@compiled_in_place
def _crowding_penalty(motion: Motion, positions: np.ndarray, grad_positions: np.ndarray) -> float:
    """Return the penalty for elements too near a wall or each other. Subtract its gradient from `grad_positions`."""
    link, weight = motion
    least_distance = link.spacing + CLEARANCE
    penalty = 0.0
    for element in range(positions.shape[0]):
        for axis in range(2):
            coordinate = positions[element, axis]
            excess = abs(coordinate) - link.half_width + CLEARANCE
            if excess > 0:
                penalty += weight * excess * excess
                grad_positions[element, axis] -= math.copysign(2 * weight * excess, coordinate)

        for other in range(element):
            dx = positions[element, 0] - positions[other, 0]
            dy = positions[element, 1] - positions[other, 1]
            squared_distance = dx * dx + dy * dy
            if squared_distance < least_distance * least_distance:
                distance = math.sqrt(squared_distance) + 1e-12
                overlap = least_distance - distance
                penalty += weight * overlap * overlap
                push = 2 * weight * overlap / distance
                grad_positions[element, 0] += push * dx
                grad_positions[element, 1] += push * dy
                grad_positions[other, 0] -= push * dx
                grad_positions[other, 1] -= push * dy
    return penalty


@compiled
def _differentiate_positions(
    grad_z: np.ndarray, packing: Packing, motion: Motion, hops: Hops, point: Point, grad_channels: np.ndarray
) -> float:
    """Fill the positions' part of `grad_z`, and return the penalty for crowding."""
    link = motion.link
    sides = link.rate_parameters.sides
    grad_positions = position_gradient(link.waves, sides, hops, point.positions, point.surface, grad_channels)
    penalty = _crowding_penalty(motion, point.positions, grad_positions)
    pack_position_gradient(grad_z, packing, grad_positions)
    return penalty


@compiled_in_place
def _unpack(
    z: np.ndarray, packing: Packing, projections: np.ndarray | None, motion: Motion | None, hops: Hops, point: Point
) -> float:
    """Fill `point` from z, and `hops` too if the positions vary. Return what `unpack_precoders` does."""
    inverse_norm = unpack_precoders(z, packing, point.precoders)
    unpack_surface(z, point.surface, packing.inverse_norms, projections)
    if motion is not None:
        unpack_positions(z, packing, point.positions)
        fill_hops(motion.link.waves, point.positions, hops)
    return inverse_norm


@compiled_in_place
def _evaluate_trial(
    parameters: RateParameters,
    hops: Hops,
    point: Point,
    smoothing: Smoothing,
    motion: Motion | None,
    vectors: np.ndarray,
    packing: Packing,
    projections: np.ndarray | None,
    work: Workspace,
) -> float:
    """Unpack the row TRIAL into `point`, fill the row TRIAL_GRADIENT, and return the smooth rate less any penalty."""
    z = vectors[TRIAL]
    inverse_norm = _unpack(z, packing, projections, motion, hops, point)
    value = differentiate(parameters, hops, point, smoothing, work)

    grad_z = vectors[TRIAL_GRADIENT]
    pack_precoder_gradient(grad_z, packing, inverse_norm, point.precoders, work.grad_precoders)
    pack_surface_gradient(z, grad_z, point.surface, work.grad_surface, packing.inverse_norms, projections)
    if motion is not None:
        value -= _differentiate_positions(grad_z, packing, motion, hops, point, work.grad_channels)
    return value


@compiled_in_place
def _backtracked(step: float, slope: float, value: float, trial_value: float) -> float:
    """Return the step to try after a rejected one: that to the top of the parabola through what is known."""
    share = 0.5 * step * slope / (value + step * slope - trial_value)
    if share > _SHORTEST_BACKTRACK:
        return step * share
    return step * _SHORTEST_BACKTRACK  # also if the trial gave NaN


@compiled
def ascend(
    parameters: RateParameters,
    hops: Hops,
    point: Point,
    evaluations: int,
    smoothing: Smoothing,
    motion: Motion | None,
) -> float:
    """Improve `point` in place with at most `evaluations` gradients, and return its smooth rate.

    With `motion`, the positions and `hops` change too, and the layout may end slightly illegal.
    """
    projections = gradient_projections(parameters.variant, point.surface)
    vectors, packing = pack(point, motion is not None)
    work = new_workspace(hops)
    factors = blank_real(MEMORY, 2)
    pairs = 0  # how many L-BFGS has remembered

    # With these values, the first trial is the start itself, and is accepted.
    value = -math.inf  # at the best point
    slope = 0.0  # there, along the search direction
    step = 0.0  # as a multiple of the search direction

    for evaluation in range(evaluations):
        has_converged = not step * slope > _NEGLIGIBLE_RISE  # also if the slope is NaN
        if has_converged and evaluation > 0:
            break

        # Try best + step · direction. If that rises too little, try a shorter step.
        scale_row(vectors, TRIAL, 1.0, vectors, BEST)
        add_row(vectors, TRIAL, step, vectors, DIRECTION)
        trial_value = _evaluate_trial(parameters, hops, point, smoothing, motion, vectors, packing, projections, work)
        rises_enough = trial_value >= value + _SUFFICIENT_RISE * step * slope
        if not rises_enough:
            step = _backtracked(step, slope, value, trial_value)
            continue

        # Learn the curvature from this step.
        trial_slope = real_dot(vectors, DIRECTION, vectors, TRIAL_GRADIENT)
        curvature = step * (slope - trial_slope)
        if curvature > _NEGLIGIBLE_CURVATURE:
            remember_pair(vectors, factors, pairs, step, curvature)
            pairs += 1

        # Accept the trial.
        scale_row(vectors, BEST, 1.0, vectors, TRIAL)
        scale_row(vectors, GRADIENT, 1.0, vectors, TRIAL_GRADIENT)
        value = trial_value

        # Choose the next direction and step.
        slope = fill_direction(vectors, factors, pairs)
        length = math.sqrt(row_energy(vectors, DIRECTION))
        step = _LONGEST_STEP / length if length > _LONGEST_STEP else 1.0

    _unpack(vectors[BEST], packing, projections, motion, hops, point)  # `point` may hold a rejected trial
    return value
