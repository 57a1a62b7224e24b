"""The best division of time among users who are served in turn.

User u has the rate R_u during its own turn, and so the mean rate R_u times its share of the time.
"""

import numpy as np

from mestars_env.problem.objective import Objective


def time_shares(turn_rates: np.ndarray, objective: Objective) -> np.ndarray:
    """Return the (K,) shares of the time that meet the floors and maximise the objective."""
    floors, weights, max_min = objective
    if max_min and np.sum(floors / turn_rates) < 1:
        level = _equal_rate(turn_rates, floors)
        return np.maximum(level, floors) / turn_rates

    # Meet the floors, the fastest user first in case time runs out. The rest goes to the user who earns the most.
    shares = np.zeros(len(floors))
    time_left = 1.0
    for user in np.argsort(-turn_rates):
        shares[user] = min(floors[user] / turn_rates[user], time_left)
        time_left -= shares[user]
    shares[np.argmax(weights * turn_rates)] += time_left
    return shares


def value_and_gradient(turn_rates: np.ndarray, objective: Objective) -> tuple[float, np.ndarray]:
    """Return the objective with the best `time_shares`, and its gradient in the rates.

    If the floors need more than all of the time, the value is minus the share that they lack.
    """
    floors, weights, max_min = objective
    users = len(turn_rates)
    spare_time = 1 - np.sum(floors / turn_rates)
    grad_spare_time = floors / turn_rates**2
    if spare_time < 0:
        return spare_time, grad_spare_time

    if max_min:  # the least rate counts K times, to be like a sum rate
        level = max(_equal_rate(turn_rates, floors), floors.min())
        mean_rates = np.maximum(level, floors)
        is_at_level = floors <= level
        time_per_level = np.sum(is_at_level / turn_rates)
        return users * level, users * mean_rates / turn_rates**2 / time_per_level

    best_user = np.argmax(weights * turn_rates)
    best_weighted_rate = weights[best_user] * turn_rates[best_user]
    value = weights @ floors + spare_time * best_weighted_rate
    gradient = grad_spare_time * best_weighted_rate
    gradient[best_user] += spare_time * weights[best_user]
    return value, gradient


def _equal_rate(turn_rates: np.ndarray, floors: np.ndarray) -> float:
    """Return the level t that uses all of the time: Σ max(t, floor_u) / R_u = 1."""
    # Row k supposes that user k's floor is the highest under t. The users with higher floors stay at those.
    is_at_level = floors[:, None] >= floors
    time_for_floors = ~is_at_level @ (floors / turn_rates)
    time_per_level = is_at_level @ (1 / turn_rates)
    levels = (1 - time_for_floors) / time_per_level
    return float(np.min(levels))
