"""`PositionProgram` by the centre-of-gravity method.

With the shares in closed form, the objective is a concave function on a polygon. Each supergradient at
the centroid cuts off at least 4/9 of the area, and bounds the optimum from above: that is the certificate.
"""

import math

import numpy as np

from baselines.convex.programs import SLACK_PRICE, PositionProgram
from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.matrices import blank, blank_real, scaled
from mestars_env.tracker.objective import BITS, water_level

_MAX_CUTS = 150
_TARGET_GAP = 1e-8


@compiled_in_place
def _along(vector: complex, point: complex) -> float:
    return vector.real * point.real + vector.imag * point.imag


@compiled_in_place
def _cut(polygon: np.ndarray, corners: int, normal: complex, level: float) -> int:
    """Keep the part of a convex polygon where normal·point ≥ level, and return its number of corners.

    The corners are complex numbers at the start of row 0. Row 1 is scratch.
    """
    count = 0
    for i in range(corners):
        start, end = polygon[0, i - 1 if i else corners - 1], polygon[0, i]
        start_height, end_height = _along(normal, start) - level, _along(normal, end) - level
        if count + 2 > polygon.shape[1]:  # rounding has made it far from convex; an uncut polygon is still a bound
            return corners
        if (start_height < 0) != (end_height < 0):
            polygon[1, count] = start + scaled(start_height / (start_height - end_height), end - start)
            count += 1
        if end_height >= 0:
            polygon[1, count] = end
            count += 1
    for i in range(count):
        polygon[0, i] = polygon[1, i]
    return count


@compiled_in_place
def _centroid(polygon: np.ndarray, corners: int) -> complex:
    area, moment, mean = 0.0, 0j, 0j
    for i in range(1, corners):
        first, second = polygon[0, i - 1] - polygon[0, 0], polygon[0, i] - polygon[0, 0]
        triangle = abs(first.real * second.imag - first.imag * second.real)
        area, moment, mean = area + triangle, moment + scaled(triangle, first + second), mean + second
    return polygon[0, 0] + (scaled(1 / (3 * area), moment) if area > 0 else scaled(1 / corners, mean))


@compiled_in_place
def _level(lifted: np.ndarray, floors: np.ndarray, spare: float, d_spare: complex) -> tuple[float, complex]:
    """The `water_level` of the `lifted` rates, and its slope."""
    level, highest = water_level(spare, lifted[0], floors)
    d_total, count = d_spare, 0
    for u in range(lifted.shape[1]):
        if lifted[0, u] <= highest:
            d_total, count = d_total + complex(lifted[1, u], lifted[2, u]), count + 1
    return level, scaled(1 / count, d_total)


@compiled_in_place
def _value_and_slope(point: complex, program: PositionProgram, lifted: np.ndarray) -> tuple[float, complex]:
    """The objective and a supergradient. Outside a logarithm's domain: -inf, and the way back in.

    `lifted` is (3, K) scratch for each private rate, lifted to its floor, and its slopes in x and y.
    """
    gradients, curvatures, rates = program.gradients, program.curvatures, program.rates
    floors, weights, max_min = program.objective
    users, radius_squared = floors.shape[0], _along(point, point)
    common, private, need = np.inf, 0.0, 0.0
    d_common, d_private, d_need = 0j, 0j, 0j
    for i in range(2 * users):
        j = i + 2 * users
        a_slope, b_slope = complex(gradients[i, 0], gradients[i, 1]), complex(gradients[j, 0], gradients[j, 1])
        a = 1 + _along(a_slope, point) - curvatures[i] * radius_squared / 2
        if a <= 0:
            return -np.inf, a_slope - curvatures[i] * point
        rate = rates[i] + BITS * (math.log(a) - _along(b_slope, point) - curvatures[j] * radius_squared / 2)
        slope = scaled(BITS / a, a_slope - scaled(curvatures[i], point))
        slope -= scaled(BITS, b_slope + scaled(curvatures[j], point))
        if i >= users:
            u, private, d_private = i - users, private + rate, d_private + slope
            if rate < floors[u]:
                need, d_need = need + floors[u] - rate, d_need - slope
                rate, slope = floors[u], 0j
            lifted[0, u], lifted[1, u], lifted[2, u] = rate, slope.real, slope.imag
            private, d_private = private - (1 - weights[u]) * rate, d_private - scaled(1 - weights[u], slope)
        elif rate < common:
            common, d_common = rate, slope
    price = SLACK_PRICE if need > common else 0.0
    value, d_value = common + private, d_common + d_private
    if max_min:
        spare, d_spare = (0.0, 0j) if price else (common - need, d_common - d_need)
        level, d_level = _level(lifted, floors, spare, d_spare)
        value, d_value = users * level, scaled(float(users), d_level)
    return value - price * (need - common), d_value - price * (d_need - d_common)


@compiled
def solve_displacement(program: PositionProgram) -> tuple[complex, float]:
    """The best displacement, as x + jy, and a bound on how far its value lies under the optimum."""
    _, _, _, objective, lower, upper, normals, clearances = program
    polygon, corners, lifted = blank(2, 64 + normals.shape[0]), 4, blank_real(3, objective.floors.shape[0])
    polygon[0, 0], polygon[0, 1] = complex(lower[0], lower[1]), complex(upper[0], lower[1])
    polygon[0, 2], polygon[0, 3] = complex(upper[0], upper[1]), complex(lower[0], upper[1])
    for m in range(normals.shape[0]):
        corners = _cut(polygon, corners, complex(normals[m, 0], normals[m, 1]), clearances[m])
    point, best_point, best, bound = complex(0.0, 0.0), 0j, -np.inf, np.inf  # staying put is always allowed
    for _ in range(_MAX_CUTS):
        value, slope = _value_and_slope(point, program, lifted)
        if value > best:
            best_point, best = point, value
        if value > -np.inf:
            rise = 0.0
            for i in range(corners):
                height = _along(slope, polygon[0, i] - point)
                rise = height if height > rise else rise
            bound = value + rise if value + rise < bound else bound
        corners = _cut(polygon, corners, slope, _along(slope, point))
        if corners == 0:
            return best_point, 0.0
        if bound - best < _TARGET_GAP:
            break
        point = _centroid(polygon, corners)
    return best_point, bound - best
