"""A solver's objective as a function of the rates: the exact one, and a smooth surrogate with its gradients.

`common` is the rate of the common stream, and `private` holds the users' private rates. A user's *gap* is how far its
private rate lies under its floor. The common rate fills the gaps first, and what is left of it is the *headroom*.
"""

import math

import numpy as np

from mestars_env.jit.compiled import compiled_in_place
from mestars_env.tracker.link import RateParameters, Variant

BITS = 1 / math.log(2)  # per nat
_LEVEL_STEPS = 30  # of Newton's method. About four are usual
_INFEASIBLE = 1e6  # ranks every point that misses a floor below every point that meets them all


@compiled_in_place
def sum_rate(common: float, private: np.ndarray) -> float:
    total = common
    for user in range(private.shape[0]):
        total += private[user]
    return total


@compiled_in_place
def headroom(common: float, private: np.ndarray, parameters: RateParameters) -> float:
    """Return the common rate left once every floor is met. If negative, it is the total by which they are missed."""
    left = common
    for user in range(private.shape[0]):
        gap = parameters.floors[user] - private[user]
        if gap > 0:
            left -= gap
    return left


@compiled_in_place
def with_gap_filled(common: float, private: np.ndarray, floors: np.ndarray, user: int) -> float:
    """Return one user's rate once the common rate has gone to the gaps under the floors, smallest first."""
    gap = floors[user] - private[user]
    if gap <= 0:
        return private[user]

    left = common
    for other in range(floors.shape[0]):
        other_gap = floors[other] - private[other]
        comes_first = other_gap < gap or (other_gap == gap and other < user)
        if other_gap > 0 and comes_first:
            left -= other_gap

    available = left if left > 0 else 0.0
    share = gap if available > gap else available
    return private[user] + share


@compiled_in_place
def water_level(spare: float, private: np.ndarray, floors: np.ndarray) -> tuple[float, float]:
    """Pour the `spare` common rate on the lowest rates, once all are at their floors.

    Return the level that they reach, and the highest rate among those that are lifted.
    """
    level = math.inf
    highest_lifted = 0.0
    for user in range(floors.shape[0]):
        # Suppose that this user's rate is the highest that is lifted. The true case gives the lowest level.
        rate = max(private[user], floors[user])
        total = spare
        lifted = 0
        for other in range(floors.shape[0]):
            other_rate = max(private[other], floors[other])
            if other_rate <= rate:
                total += other_rate
                lifted += 1
        if total / lifted < level:
            level = total / lifted
            highest_lifted = rate
    return level, highest_lifted


@compiled_in_place
def objective(common: float, private: np.ndarray, parameters: RateParameters, variant: Variant | None) -> float:
    """Return the solver's objective with the best shares: the weighted sum rate, or K times the least rate."""
    if variant is None:
        return sum_rate(common, private)

    floors = parameters.floors
    users = floors.shape[0]
    weighted_sum = sum_rate(common, private)  # the headroom goes to a user of weight one
    least_rate = math.inf
    for user in range(users):
        rate = with_gap_filled(common, private, floors, user)
        weighted_sum += (variant.weights[user] - 1) * rate
        least_rate = min(least_rate, rate)
    if not variant.max_min:
        return weighted_sum

    spare = headroom(common, private, parameters)
    if spare > 0:
        least_rate, _ = water_level(spare, private, floors)
    return users * least_rate


@compiled_in_place
def scenario_objective(
    common: float, private: np.ndarray, parameters: RateParameters, variant: Variant | None
) -> float:
    """Return the `objective` on the scenario's scale."""
    if variant is None:
        return sum_rate(common, private)
    return variant.unit * objective(common, private, parameters, variant)


@compiled_in_place
def merit(common: float, private: np.ndarray, parameters: RateParameters) -> float:
    """Return the `objective` if the floors are met. Otherwise it is far below zero, and falls with the shortfall."""
    spare = headroom(common, private, parameters)
    penalty = 0.0 if spare >= -1e-12 else _INFEASIBLE * (1 - spare)
    return objective(common, private, parameters, parameters.variant) - penalty


@compiled_in_place
def _softplus(value: float, softness: float) -> tuple[float, float]:
    """Return a smooth max(value, 0), and its slope."""
    if abs(value) > 30 * softness:
        return (value, 1.0) if value > 0 else (0.0, 0.0)
    exponential = math.exp(value / softness)
    return softness * math.log(1 + exponential), exponential / (1 + exponential)


@compiled_in_place
def _smooth_gap(floor: float, private_rate: float, softness: float) -> tuple[float, float]:
    """Return a user's smooth gap, and its slope in `floor - private_rate`. A user without a floor has none."""
    if floor > 0:
        return _softplus(floor - private_rate, softness)
    return 0.0, 0.0


@compiled_in_place
def _smooth_level(
    spare: float, private: np.ndarray, floors: np.ndarray, softness: float, level_slopes: np.ndarray
) -> tuple[float, float]:
    """Return a smooth `water_level` t, and its slope in `spare`. Fill `level_slopes` with its slope in each r_u.

    It solves Σ softplus(t - r_u) = softplus(spare) + softness, where r_u is the private rate lifted to its floor.
    """
    users = floors.shape[0]
    water, water_slope = _softplus(spare, softness)
    rates = level_slopes  # the array holds the r_u until the last loop
    level = math.inf
    for user in range(users):
        gap, _ = _smooth_gap(floors[user], private[user], softness)
        rates[user] = private[user] + gap
        level = min(level, rates[user] + water + softness)

    submerged = 1.0  # a smooth count of the users under the level, which is the slope of the left-hand side
    for _step in range(_LEVEL_STEPS):  # Newton's method, from above on a convex function
        excess = -water - softness
        submerged = 0.0
        for user in range(users):
            depth, depth_slope = _softplus(level - rates[user], softness)
            excess += depth
            submerged += depth_slope
        level -= excess / submerged
        if not excess > 1e-5 * softness:
            break

    for user in range(users):
        _, depth_slope = _softplus(level - rates[user], softness)
        level_slopes[user] = depth_slope / submerged
    return level, water_slope / submerged


@compiled_in_place
def smooth_objective(
    common: float,
    private: np.ndarray,
    parameters: RateParameters,
    variant: Variant | None,
    softness: float,
    grad_private: np.ndarray,
) -> tuple[float, float]:
    """Return the objective less a penalty on missed floors, and its gradient in R⁰. Fill `grad_private` too.

    With gap_u = softplus(floor_u - Rᵖ_u), the penalty is a weight times softplus(Σ gap_u - R⁰). The weighted sum rate
    is R⁰ + Σ w_u Rᵖ_u - Σ (1 - w_u) gap_u, since the heaviest user has weight one and takes what the gaps leave.
    """
    floors = parameters.floors
    users = floors.shape[0]
    gap_slopes = grad_private  # the array holds these until the gradients replace them
    total_gap = 0.0
    weighted_sum = 0.0  # without R⁰
    any_floor = False
    for user in range(users):
        gap, gap_slopes[user] = _smooth_gap(floors[user], private[user], softness)
        total_gap += gap
        any_floor |= floors[user] > 0
        weighted_sum += private[user]
        if variant is not None:
            weighted_sum -= (1 - variant.weights[user]) * (private[user] + gap)

    shortfall, shortfall_slope = _softplus(total_gap - common, softness) if any_floor else (0.0, 0.0)
    penalty = parameters.floor_penalty_weight * shortfall
    penalty_slope = parameters.floor_penalty_weight * shortfall_slope

    if variant is not None and variant.max_min:
        level, level_slope = _smooth_level(common - total_gap, private, floors, softness, grad_private)
        # The level is flat where the headroom is negative. This term lets a clipped common stream recover.
        deficit, deficit_slope = _softplus(total_gap - common, softness)
        grad_common = users * level_slope + penalty_slope + deficit_slope
        for user in range(users):
            _, gap_slope = _smooth_gap(floors[user], private[user], softness)
            through_level = users * grad_private[user] * (1 - gap_slope)
            grad_private[user] = through_level + grad_common * gap_slope
        return users * level - penalty - deficit, grad_common

    for user in range(users):
        gap_slope = gap_slopes[user]
        grad_private[user] = 1 + penalty_slope * gap_slope
        if variant is not None:
            grad_private[user] -= (1 - variant.weights[user]) * (1 - gap_slope)
    return common + weighted_sum - penalty, 1 + penalty_slope
