"""`PositionProgram` by the centre-of-gravity method.

With the shares in closed form, the objective is a concave function on a polygon. Each supergradient at
the centroid cuts off at least 4/9 of the area, and bounds the optimum from above: that is the certificate.

A point or a gradient in the plane is held as the complex number x + jy. `scaled(a, z)` is a · z for a real a.
"""

import math

import numpy as np

from baselines.convex.programs import SLACK_PENALTY, PositionProgram
from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.matrices import blank, blank_real, scaled
from mestars_env.tracker.objective import BITS, water_level

_MAX_CUTS = 150
_TARGET_GAP = 1e-8  # bit/s/Hz
_SPARE_CORNERS = 64  # the polygon has room for this many corners, and for one more for each neighbour

_CORNERS, _SCRATCH = range(2)  # the rows of `polygon`
_RATE, _GRAD_X, _GRAD_Y = range(3)  # the rows of `lifted`, which holds each private rate raised to its floor


@compiled
def solve_displacement(program: PositionProgram) -> tuple[complex, float]:
    """Return the best displacement, as x + jy, and a bound on how far its value lies under the optimum."""
    normals = program.normals
    polygon = blank(2, _SPARE_CORNERS + normals.shape[0])
    lifted = blank_real(3, program.objective.floors.shape[0])

    # Begin with the region, less what the neighbours rule out.
    lower = program.lower
    upper = program.upper
    polygon[_CORNERS, 0] = complex(lower[0], lower[1])
    polygon[_CORNERS, 1] = complex(upper[0], lower[1])
    polygon[_CORNERS, 2] = complex(upper[0], upper[1])
    polygon[_CORNERS, 3] = complex(lower[0], upper[1])
    corner_count = 4
    for neighbour in range(normals.shape[0]):
        normal = complex(normals[neighbour, 0], normals[neighbour, 1])
        corner_count = _cut(polygon, corner_count, normal, program.clearances[neighbour])

    point = complex(0.0, 0.0)  # staying put is always allowed
    best_point = 0j
    best_value = -np.inf
    upper_bound = np.inf
    for _ in range(_MAX_CUTS):
        value, gradient = _value_and_gradient(point, program, lifted)
        if value > best_value:
            best_point = point
            best_value = value

        # The objective lies under its tangent plane, which is highest at a corner.
        if value > -np.inf:
            highest_rise = 0.0
            for corner in range(corner_count):
                rise = _dot(gradient, polygon[_CORNERS, corner] - point)
                if rise > highest_rise:
                    highest_rise = rise
            if value + highest_rise < upper_bound:
                upper_bound = value + highest_rise

        corner_count = _cut(polygon, corner_count, gradient, _dot(gradient, point))
        if corner_count == 0:
            return best_point, 0.0
        if upper_bound - best_value < _TARGET_GAP:
            break
        point = _centroid(polygon, corner_count)
    return best_point, upper_bound - best_value


@compiled_in_place
def _value_and_gradient(point: complex, program: PositionProgram, lifted: np.ndarray) -> tuple[float, complex]:
    """Return the objective and a supergradient. Outside a logarithm's domain, return -inf and the way back in.

    `lifted` is (3, K) scratch.
    """
    gradients = program.gradients
    curvatures = program.curvatures
    floors, weights, max_min = program.objective
    users = floors.shape[0]
    squared_length = _dot(point, point)

    common = np.inf  # the least common rate
    private = 0.0  # what the private rates add to the weighted sum rate
    needed = 0.0  # the common rate that the floors need
    grad_common = 0j
    grad_private = 0j
    grad_needed = 0j
    for a_term in range(2 * users):
        b_term = a_term + 2 * users
        a_gradient = complex(gradients[a_term, 0], gradients[a_term, 1])
        b_gradient = complex(gradients[b_term, 0], gradients[b_term, 1])
        a_curvature = curvatures[a_term]
        b_curvature = curvatures[b_term]

        # The surrogate rate R̃.
        a = 1 + _dot(a_gradient, point) - a_curvature * squared_length / 2
        if a <= 0:
            return -np.inf, a_gradient - a_curvature * point
        gain_in_nats = math.log(a) - _dot(b_gradient, point) - b_curvature * squared_length / 2
        rate = program.rates[a_term] + BITS * gain_in_nats
        grad_rate = scaled(BITS / a, a_gradient - scaled(a_curvature, point))
        grad_rate -= scaled(BITS, b_gradient + scaled(b_curvature, point))

        if a_term < users:  # a common rate
            if rate < common:
                common = rate
                grad_common = grad_rate
            continue

        # A private rate. The heaviest user takes the spare common rate, so user u adds Rᵖ - (1 - w) max(Rᵖ, floor).
        user = a_term - users
        private += rate
        grad_private += grad_rate
        if rate < floors[user]:
            needed = needed + floors[user] - rate
            grad_needed -= grad_rate
            rate = floors[user]
            grad_rate = 0j
        private -= (1 - weights[user]) * rate
        grad_private -= scaled(1 - weights[user], grad_rate)
        lifted[_RATE, user] = rate
        lifted[_GRAD_X, user] = grad_rate.real
        lifted[_GRAD_Y, user] = grad_rate.imag

    misses_floors = needed > common
    if max_min:
        spare = 0.0 if misses_floors else common - needed
        grad_spare = 0j if misses_floors else grad_common - grad_needed
        level, grad_level = _level_and_gradient(lifted, floors, spare, grad_spare)
        value = users * level
        gradient = scaled(float(users), grad_level)
    else:
        value = common + private
        gradient = grad_common + grad_private
    penalty = SLACK_PENALTY if misses_floors else 0.0
    return value - penalty * (needed - common), gradient - penalty * (grad_needed - grad_common)


@compiled_in_place
def _level_and_gradient(
    lifted: np.ndarray, floors: np.ndarray, spare: float, grad_spare: complex
) -> tuple[float, complex]:
    """Return the level to which the `spare` common rate raises the lowest of the `lifted` rates, and its gradient."""
    level, highest_raised = water_level(spare, lifted[_RATE], floors)
    grad_total = grad_spare
    raised_users = 0
    for user in range(lifted.shape[1]):
        if lifted[_RATE, user] <= highest_raised:
            grad_total += complex(lifted[_GRAD_X, user], lifted[_GRAD_Y, user])
            raised_users += 1
    return level, scaled(1 / raised_users, grad_total)


@compiled_in_place
def _cut(polygon: np.ndarray, corner_count: int, normal: complex, level: float) -> int:
    """Keep the part of a convex polygon where normal·point ≥ level, and return its number of corners."""
    kept = 0
    for corner in range(corner_count):
        previous = corner - 1 if corner else corner_count - 1
        start = polygon[_CORNERS, previous]
        end = polygon[_CORNERS, corner]
        start_height = _dot(normal, start) - level
        end_height = _dot(normal, end) - level
        if kept + 2 > polygon.shape[1]:  # rounding has made it far from convex; an uncut polygon is still a bound
            return corner_count
        if (start_height < 0) != (end_height < 0):  # this edge crosses the line
            fraction = start_height / (start_height - end_height)
            polygon[_SCRATCH, kept] = start + scaled(fraction, end - start)
            kept += 1
        if end_height >= 0:
            polygon[_SCRATCH, kept] = end
            kept += 1
    for corner in range(kept):
        polygon[_CORNERS, corner] = polygon[_SCRATCH, corner]
    return kept


@compiled_in_place
def _centroid(polygon: np.ndarray, corner_count: int) -> complex:
    """Return the polygon's centre of gravity, or the mean of its corners if it has no area."""
    origin = polygon[_CORNERS, 0]  # the polygon is split into triangles that all have this corner
    total_area = 0.0  # all areas here are doubled
    moment = 0j
    corner_sum = 0j
    for corner in range(1, corner_count):
        first = polygon[_CORNERS, corner - 1] - origin
        second = polygon[_CORNERS, corner] - origin
        area = abs(first.real * second.imag - first.imag * second.real)
        total_area += area
        moment += scaled(area, first + second)
        corner_sum += second
    if total_area > 0:
        return origin + scaled(1 / (3 * total_area), moment)
    return origin + scaled(1 / corner_count, corner_sum)


@compiled_in_place
def _dot(first: complex, second: complex) -> float:
    return first.real * second.real + first.imag * second.imag
