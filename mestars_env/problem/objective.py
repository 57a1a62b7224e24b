"""What the users' rates are worth, and the common shares that make the most of them."""

import math
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from mestars_env.layout import TOLERANCE
from mestars_env.scenario import Scenario

SUM_RATE_NAME, RATE_UNIT = "sum rate", "bit/s/Hz"
Array = Any  # of NumPy, torch or JAX


class Objective(NamedTuple):
    """Maximise Σ w_u R_u, or with `max_min` the least R_u, while every R_u reaches its floor.

    The fields and the rates may have batch axes in front.
    """

    floors: Array  # (K,)
    weights: Array  # (K,)
    max_min: Array  # a switch

    @classmethod
    def of(cls, scenario: Scenario) -> "Objective":
        return cls(scenario.rate_floors, scenario.weights, scenario.objective == "max-min")

    def value(self, user_rates: np.ndarray) -> np.ndarray:
        return np.where(self.max_min, user_rates.min(axis=-1), (self.weights * user_rates).sum(axis=-1))

    def misses_floor(self, user_rates: np.ndarray) -> np.ndarray:
        """Return whether any of the (..., K) rates is under its floor by more than rounding."""
        return (user_rates < self.floors - TOLERANCE).any(axis=-1)

    def best_shares(self, common: float | np.ndarray, private: np.ndarray) -> np.ndarray:
        """Fill the gaps to the floors, smallest first so that few users fall short.

        What is left lifts the lowest rates to one level, or goes in equal parts to the heaviest users.
        """
        gaps = np.maximum(self.floors - private, 0.0)
        order = np.argsort(gaps, axis=-1, kind="stable")
        claims = np.concatenate([np.asarray(common)[..., None], np.sort(gaps, axis=-1)], axis=-1)
        left = np.maximum(np.subtract.accumulate(claims, axis=-1), 0.0)  # before each gap, and after the last
        shares, spare = np.minimum(gaps, np.take_along_axis(left, order.argsort(axis=-1), -1)), left[..., -1:]
        heaviest = self.weights == self.weights.max(axis=-1, keepdims=True)
        extra = spare * heaviest / heaviest.sum(axis=-1, keepdims=True)
        if np.any(self.max_min):
            rates = private + shares
            lift = np.maximum(_level(np, spare[..., 0], rates)[..., None] - rates, 0.0)
            extra = np.where(np.asarray(self.max_min)[..., None], lift, extra)
        return shares + extra

    def on_credit(self, xp: ModuleType, common: Array, private: Array) -> tuple[Array, Array]:
        """For solvers: the value if the common rate may be overdrawn to meet the floors, and what is left of that rate.

        The largest weight must be one. The least rate is multiplied by K, to be like a sum rate.
        """
        lifted = xp.maximum(private, self.floors)
        headroom = common - xp.sum(lifted - private, axis=-1)
        value = xp.sum(self.weights * lifted, axis=-1) + headroom
        max_min = xp.asarray(self.max_min)
        if xp.any(max_min):
            value = xp.where(max_min, lifted.shape[-1] * _level(xp, headroom, lifted), value)
        return value, headroom


def _level(xp: ModuleType, spare: Array, rates: Array) -> Array:
    """The level to which `spare` lifts the lowest of the (..., K) `rates`."""
    totals = xp.asarray(spare)[..., None] + xp.cumulative_sum(xp.sort(rates, axis=-1), axis=-1)
    return xp.min(totals / xp.arange(1, rates.shape[-1] + 1), axis=-1)


def decimals_for(value: float, usual: int = 3) -> int:
    """How many decimals to print of rates of this size. Tiny ones get more, so that they keep their digits."""
    if 1000 <= abs(value) < math.inf:
        return max(usual + 1 - math.floor(math.log10(abs(value))), 0)
    return usual + (min(math.floor(-math.log10(abs(value))), 12) if 0 < abs(value) < 1 else 0)


def capitalised(name: str) -> str:
    """Unlike `str.capitalize`, it keeps the capitals of a name such as "sum SINR"."""
    return name[:1].upper() + name[1:]


def objective_name(scenario: Scenario) -> str:
    """For tables and plots."""
    if scenario.objective == "max-min":
        return "minimum rate"
    return SUM_RATE_NAME if all(user.weight == 1 for user in scenario.users) else "weighted sum rate"


class Quantity(NamedTuple):
    """What a score is."""

    name: str
    unit: str = RATE_UNIT
    sign: int = 1  # -1 where lower is better
    limits: tuple[float, float] = (-math.inf, math.inf)  # of its values

    @classmethod
    def of(cls, scenario: Scenario, problem: Any = None) -> "Quantity":
        if problem is None:
            return cls(objective_name(scenario), limits=(0.0, math.inf))
        return cls(problem.name, problem.unit)

    def with_unit(self, text: str, form: str = "{} {}") -> str:
        return form.format(text, self.unit) if self.unit else text
