"""What the users' rates are worth, and the common shares that make the most of them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mestars_env.scenario import Scenario

SUM_RATE_NAME = "sum rate"


class Objective(NamedTuple):
    """Maximise Σ w_u R_u, or with `max_min` the least R_u, while every R_u reaches its floor."""

    floors: np.ndarray  # (K,)
    weights: np.ndarray  # (K,)
    max_min: bool

    @classmethod
    def of(cls, scenario: Scenario) -> "Objective":
        return cls(scenario.rate_floors, scenario.weights, scenario.objective == "max-min")

    def value(self, user_rates: np.ndarray) -> float:
        return float(user_rates.min() if self.max_min else (self.weights * user_rates).sum())

    def best_shares(self, common: float, private: np.ndarray) -> np.ndarray:
        """Fill the gaps to the floors, smallest first so that few users fall short.

        What is left lifts the lowest rates to one level, or goes in equal parts to the heaviest users.
        """
        gaps, shares = np.maximum(self.floors - private, 0.0), np.zeros(len(private))
        for u in np.argsort(gaps, kind="stable").tolist():
            shares[u] = min(gaps[u], common)
            common -= shares[u]
        if self.max_min:
            rates = private + shares
            level = np.min((common + np.cumsum(np.sort(rates))) / np.arange(1, len(rates) + 1))
            return shares + np.maximum(level - rates, 0.0)
        heaviest = self.weights == self.weights.max()
        return shares + common * heaviest / heaviest.sum()


def objective_name(scenario: Scenario) -> str:
    """For tables and plots."""
    if scenario.objective == "max-min":
        return "minimum rate"
    return SUM_RATE_NAME if all(user.weight == 1 for user in scenario.users) else "weighted sum rate"


def shared_objective_name(scenarios: Iterable[Scenario]) -> str:
    names = set(map(objective_name, scenarios))
    return names.pop() if len(names) == 1 else "objective"
