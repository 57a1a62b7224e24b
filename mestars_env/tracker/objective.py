"""What rates are worth to a solver: exactly, and as a smooth stand-in with its slopes."""

import math

import numpy as np

from mestars_env.jit.compiled import compiled_in_place
from mestars_env.tracker.link import RateParameters, Variant

BITS = 1 / math.log(2)  # per nat
_LEVEL_STEPS = 30  # of Newton's method. About four are usual
_INFEASIBLE = 1e6  # ranks every point that misses a floor below every point that meets them all


@compiled_in_place
def sum_rate(common: float, private: np.ndarray) -> float:
    for u in range(private.shape[0]):
        common += private[u]
    return common


@compiled_in_place
def headroom(common: float, private: np.ndarray, rate_parameters: RateParameters) -> float:
    """The common rate left once every floor is met. Negative: the total by which the floors are missed."""
    for u in range(private.shape[0]):
        if rate_parameters.floors[u] > private[u]:
            common -= rate_parameters.floors[u] - private[u]
    return common


@compiled_in_place
def with_gap_filled(common: float, private: np.ndarray, floors: np.ndarray, u: int) -> float:
    """User u's rate once the common rate has gone to the gaps under the floors, smallest first."""
    gap = floors[u] - private[u]
    if gap <= 0:
        return private[u]
    for v in range(floors.shape[0]):
        other = floors[v] - private[v]
        if other > 0 and (other < gap or (other == gap and v < u)):
            common -= other
    left = common if common > 0 else 0.0
    return private[u] + (gap if left > gap else left)


@compiled_in_place
def water_level(spare: float, private: np.ndarray, floors: np.ndarray) -> tuple[float, float]:
    """The level to which `spare` lifts the lowest rates once all are at their floors, and the highest that it lifts."""
    level, highest = math.inf, 0.0
    for u in range(floors.shape[0]):
        total, count, rate = spare, 0, max(private[u], floors[u])
        for v in range(floors.shape[0]):
            if max(private[v], floors[v]) <= rate:
                total, count = total + max(private[v], floors[v]), count + 1
        if total / count < level:
            level, highest = total / count, rate
    return level, highest


@compiled_in_place
def objective(common: float, private: np.ndarray, rate_parameters: RateParameters, variant: Variant | None) -> float:
    """The solver's objective with the best shares: the weighted sum rate, or K times the least rate."""
    if variant is None:
        return sum_rate(common, private)
    floors, value, least = rate_parameters.floors, sum_rate(common, private), math.inf
    for u in range(floors.shape[0]):
        rate = with_gap_filled(common, private, floors, u)
        value, least = value + (variant.weights[u] - 1) * rate, min(least, rate)
    if not variant.max_min:
        return value
    spare = headroom(common, private, rate_parameters)
    return floors.shape[0] * (water_level(spare, private, floors)[0] if spare > 0 else least)


@compiled_in_place
def scenario_objective(
    common: float, private: np.ndarray, rate_parameters: RateParameters, variant: Variant | None
) -> float:
    if variant is None:
        return sum_rate(common, private)
    return variant.unit * objective(common, private, rate_parameters, variant)


@compiled_in_place
def merit(common: float, private: np.ndarray, rate_parameters: RateParameters) -> float:
    """The `objective` if the floors are met. Otherwise far lower, and falling with the shortfall."""
    spare = headroom(common, private, rate_parameters)
    penalty = 0.0 if spare >= -1e-12 else _INFEASIBLE * (1 - spare)
    return objective(common, private, rate_parameters, rate_parameters.variant) - penalty


@compiled_in_place
def _softplus(value: float, softness: float) -> tuple[float, float]:
    """A smooth max(value, 0) and its slope."""
    if abs(value) > 30 * softness:
        return (value, 1.0) if value > 0 else (0.0, 0.0)
    grown = math.exp(value / softness)
    return softness * math.log(1 + grown), grown / (1 + grown)


@compiled_in_place
def _gap(floor: float, private: float, softness: float) -> tuple[float, float]:
    return _softplus(floor - private, softness) if floor > 0 else (0.0, 0.0)


@compiled_in_place
def _smooth_level(
    spare: float, private: np.ndarray, floors: np.ndarray, softness: float, slopes: np.ndarray
) -> tuple[float, float]:
    """The t with Σ softplus(t - r_u) = softplus(spare) + softness, where r_u is the private rate lifted to its floor.

    Returns t and its slope in `spare`. `slopes` gets those in each r_u.
    """
    water, water_slope = _softplus(spare, softness)
    level, wet = math.inf, 1.0
    for u in range(floors.shape[0]):
        slopes[u] = private[u] + _gap(floors[u], private[u], softness)[0]
        level = min(level, slopes[u] + water + softness)
    for _ in range(_LEVEL_STEPS):  # from above, on a convex function
        excess, wet = -water - softness, 0.0
        for u in range(floors.shape[0]):
            depth, slope = _softplus(level - slopes[u], softness)
            excess, wet = excess + depth, wet + slope
        level -= excess / wet
        if not excess > 1e-5 * softness:
            break
    for u in range(floors.shape[0]):
        slopes[u] = _softplus(level - slopes[u], softness)[1] / wet
    return level, water_slope / wet


@compiled_in_place
def smooth_objective(
    common: float,
    private: np.ndarray,
    rate_parameters: RateParameters,
    variant: Variant | None,
    softness: float,
    slopes: np.ndarray,
) -> tuple[float, float]:
    """The objective less a penalty on missed floors, and its slope in R⁰. `slopes` gets those in the private rates.

    With gap_u = softplus(floor_u - Rᵖ_u), the penalty is a price times softplus(Σ gap_u - R⁰). The weighted sum rate
    is R⁰ + Σ w_u Rᵖ_u - Σ (1 - w_u) gap_u, since the heaviest user has weight one and takes what the gaps leave.
    """
    floors = rate_parameters.floors
    users, private_sum, need, any_floor = floors.shape[0], 0.0, 0.0, False
    for u in range(users):
        gap, slopes[u] = _gap(floors[u], private[u], softness)
        need += gap
        any_floor |= floors[u] > 0
        private_sum += private[u]
        if variant is not None:
            private_sum -= (1 - variant.weights[u]) * (private[u] + gap)
    shortfall, slope = _softplus(need - common, softness) if any_floor else (0.0, 0.0)
    floor_price = rate_parameters.floor_price * slope
    if variant is not None and variant.max_min:
        level, level_slope = _smooth_level(common - need, private, floors, softness, slopes)
        overdraft, lure = _softplus(need - common, softness)  # lets a clipped common stream recover
        common_slope = users * level_slope + floor_price + lure
        for u in range(users):
            under = _gap(floors[u], private[u], softness)[1]
            slopes[u] = users * slopes[u] * (1 - under) + common_slope * under
        return users * level - rate_parameters.floor_price * shortfall - overdraft, common_slope
    for u in range(users):
        under = slopes[u]
        slopes[u] = 1 + floor_price * under
        if variant is not None:
            slopes[u] -= (1 - variant.weights[u]) * (1 - under)
    return common + private_sum - rate_parameters.floor_price * shortfall, 1 + floor_price
