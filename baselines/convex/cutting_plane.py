"""`PositionProgram` by the centre-of-gravity method.

With the shares in closed form, the objective is a concave function on a polygon. Each supergradient at
the centroid cuts off at least 4/9 of the area, and bounds the optimum from above: that is the certificate.
"""

import numpy as np

from baselines.convex.programs import SLACK_PRICE
from mestars_env.compiled import compiled

_MAX_CUTS = 150
_TARGET_GAP = 1e-8


@compiled
def _along(vector: complex, point: complex) -> float:
    return vector.real * point.real + vector.imag * point.imag


@compiled
def _cut(polygon: np.ndarray, normal: complex, level: float) -> np.ndarray:
    """The part of a convex polygon, with vertices as complex numbers, where normal·point ≥ level."""
    kept, count = np.empty(2 * len(polygon), np.complex128), 0
    for i in range(len(polygon)):
        start, end = polygon[i - 1], polygon[i]
        start_height, end_height = _along(normal, start) - level, _along(normal, end) - level
        if (start_height < 0) != (end_height < 0):
            kept[count] = start + (end - start) * (start_height / (start_height - end_height))
            count += 1
        if end_height >= 0:
            kept[count] = end
            count += 1
    return kept[:count].copy()


@compiled
def _centroid(polygon: np.ndarray) -> complex:
    area, moment = 0.0, 0j
    for i in range(2, len(polygon)):
        first, second = polygon[i - 1] - polygon[0], polygon[i] - polygon[0]
        triangle = abs((first.conjugate() * second).imag)
        area += triangle
        moment += triangle * (first + second)
    return polygon[0] + moment * (1 / (3 * area)) if area > 0 else polygon.sum() * (1 / len(polygon))


@compiled
def _value_and_slope(
    point: complex, gradients: np.ndarray, curvatures: np.ndarray, rates: np.ndarray, floors: np.ndarray
) -> tuple[float, complex]:
    """The objective and a supergradient. Outside a logarithm's domain: -inf, and the way back in."""
    users, radius_squared = len(floors), _along(point, point)
    common, private, need = np.inf, 0.0, 0.0
    d_common, d_private, d_need = 0j, 0j, 0j
    for i in range(2 * users):
        j = i + 2 * users
        a_slope, b_slope = complex(gradients[i, 0], gradients[i, 1]), complex(gradients[j, 0], gradients[j, 1])
        a = 1 + _along(a_slope, point) - curvatures[i] * radius_squared / 2
        if a <= 0:
            return -np.inf, a_slope - curvatures[i] * point
        rate = rates[i] + (np.log(a) - _along(b_slope, point) - curvatures[j] * radius_squared / 2) / np.log(2)
        slope = ((a_slope - curvatures[i] * point) * (1 / a) - b_slope - curvatures[j] * point) * (1 / np.log(2))
        if i >= users:
            private, d_private = private + rate, d_private + slope
            if rate < floors[i - users]:
                need, d_need = need + floors[i - users] - rate, d_need - slope
        elif rate < common:
            common, d_common = rate, slope
    price = SLACK_PRICE if need > common else 0.0
    return common + private - price * (need - common), d_common + d_private - price * (d_need - d_common)


@compiled
def solve_displacement(
    gradients: np.ndarray,
    curvatures: np.ndarray,
    rates: np.ndarray,
    floors: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    normals: np.ndarray,
    clearances: np.ndarray,
) -> tuple[complex, float]:
    """The best displacement, as x + jy, and a bound on how far its value lies under the optimum."""
    polygon = np.empty(4, np.complex128)
    polygon[0], polygon[1] = complex(lower[0], lower[1]), complex(upper[0], lower[1])
    polygon[2], polygon[3] = complex(upper[0], upper[1]), complex(lower[0], upper[1])
    for m in range(len(normals)):
        polygon = _cut(polygon, complex(normals[m, 0], normals[m, 1]), clearances[m])
    point, best_point, best, bound = complex(0.0, 0.0), 0j, -np.inf, np.inf  # staying put is always allowed
    for _ in range(_MAX_CUTS):
        value, slope = _value_and_slope(point, gradients, curvatures, rates, floors)
        if value > best:
            best_point, best = point, value
        if value > -np.inf:
            rise = 0.0
            for vertex in polygon:
                rise = max(rise, _along(slope, vertex - point))
            bound = min(bound, value + rise)
        polygon = _cut(polygon, slope, _along(slope, point))
        if len(polygon) == 0:
            return best_point, 0.0
        if bound - best < _TARGET_GAP:
            break
        point = _centroid(polygon)
    return best_point, bound - best
