"""What rates are worth to a solver: exactly, and as a smooth stand-in with its slopes."""

import math

import numpy as np

from mestars_env.jit.compiled import compiled_in_place
from mestars_env.tracker.link import Service

_SHORTFALL_WEIGHT = 20.0
_INFEASIBLE = 1e6  # ranks every point that misses a floor below every point that meets them all


@compiled_in_place
def sum_rate(common: float, private: np.ndarray) -> float:
    for u in range(private.shape[0]):
        common += private[u]
    return common


@compiled_in_place
def headroom(common: float, private: np.ndarray, service: Service) -> float:
    """The common rate left once every floor is met. Negative: the total by which the floors are missed."""
    for u in range(private.shape[0]):
        if service.floors[u] > private[u]:
            common -= service.floors[u] - private[u]
    return common


@compiled_in_place
def merit(common: float, private: np.ndarray, service: Service) -> float:
    """The sum rate if the floors are met. Otherwise far lower, and falling with the shortfall."""
    spare = headroom(common, private, service)
    return sum_rate(common, private) + (0.0 if spare >= -1e-12 else _INFEASIBLE * (spare - 1))


@compiled_in_place
def _softplus(value: float, softness: float) -> tuple[float, float]:
    """A smooth max(value, 0) and its slope."""
    if abs(value) > 30 * softness:
        return (value, 1.0) if value > 0 else (0.0, 0.0)
    grown = math.exp(value / softness)
    return softness * math.log(1 + grown), grown / (1 + grown)


@compiled_in_place
def smooth_objective(
    common: float, private: np.ndarray, service: Service, softness: float, slopes: np.ndarray
) -> tuple[float, float]:
    """R⁰ + Σ Rᵖ_u - weight · softplus(Σ softplus(floor_u - Rᵖ_u) - R⁰), and its slope in R⁰. Fills `slopes`."""
    floors, private_sum, need, any_floor = service.floors, 0.0, 0.0, False
    for u in range(floors.shape[0]):
        private_sum += private[u]
        gap, slopes[u] = _softplus(floors[u] - private[u], softness) if floors[u] > 0 else (0.0, 0.0)
        need += gap
        any_floor |= floors[u] > 0
    shortfall, slope = _softplus(need - common, softness) if any_floor else (0.0, 0.0)
    floor_price = _SHORTFALL_WEIGHT * slope
    for u in range(floors.shape[0]):
        slopes[u] = 1 + floor_price * slopes[u]
    return common + private_sum - _SHORTFALL_WEIGHT * shortfall, 1 + floor_price
