"""The objective as a function of the users' rates, the common shares that maximise it, and its name in reports."""

import math
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from mestars_env.layout import TOLERANCE
from mestars_env.scenario import Scenario

SUM_RATE_NAME = "sum rate"
RATE_UNIT = "bit/s/Hz"
Array = Any  # of NumPy, torch or JAX


class Objective(NamedTuple):
    """Maximise Σ w_u R_u, or with `max_min` the least R_u, while every R_u reaches its floor.

    The fields and the rates may have batch axes in front.
    """

    floors: Array  # (K,)
    weights: Array  # (K,)
    max_min: Array  # true or false

    @classmethod
    def of(cls, scenario: Scenario) -> "Objective":
        return cls(scenario.rate_floors, scenario.weights, scenario.objective == "max-min")

    def value(self, user_rates: np.ndarray) -> np.ndarray:
        """Return the objective for these (..., K) rates, whether or not they reach the floors."""
        least_rate = user_rates.min(axis=-1)
        weighted_sum = (self.weights * user_rates).sum(axis=-1)
        return np.where(self.max_min, least_rate, weighted_sum)

    def misses_floor(self, user_rates: np.ndarray) -> np.ndarray:
        """Return whether any of the (..., K) rates is under its floor by more than rounding."""
        return (user_rates < self.floors - TOLERANCE).any(axis=-1)

    def best_shares(self, common: float | np.ndarray, private: np.ndarray) -> np.ndarray:
        """Return the (..., K) shares of the `common` rate that maximise the objective.

        They first fill the gaps to the floors. What is left goes in equal parts to the users with the largest weight,
        or with `max_min`, lifts the lowest rates to one level.
        """
        gaps = np.maximum(self.floors - private, 0.0)
        to_floors, spare = _fill_gaps(common, gaps)

        is_heaviest = self.weights == self.weights.max(axis=-1, keepdims=True)
        of_spare = spare * is_heaviest / is_heaviest.sum(axis=-1, keepdims=True)
        if np.any(self.max_min):
            rates = private + to_floors
            level = _water_level(np, spare[..., 0], rates)
            to_level = np.maximum(level[..., None] - rates, 0.0)
            of_spare = np.where(np.asarray(self.max_min)[..., None], to_level, of_spare)
        return to_floors + of_spare

    def relaxed_value(self, xp: ModuleType, common: Array, private: Array) -> tuple[Array, Array]:
        """Return, for solvers, the objective if the shares may exceed the common rate to meet the floors.

        The second result is the common rate that is left, which is negative if they do exceed it. The largest weight
        must be one. The least rate is multiplied by K, to be like a sum rate.
        """
        lifted = xp.maximum(private, self.floors)
        headroom = common - xp.sum(lifted - private, axis=-1)
        value = xp.sum(self.weights * lifted, axis=-1) + headroom
        max_min = xp.asarray(self.max_min)
        if xp.any(max_min):
            users = lifted.shape[-1]
            least_rate = _water_level(xp, headroom, lifted)
            value = xp.where(max_min, users * least_rate, value)
        return value, headroom


def _fill_gaps(common: float | np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fill the (..., K) gaps from the common rate, the smallest first so that few users fall short.

    Return the (..., K) shares, and the (..., 1) rate that is left.
    """
    order = np.argsort(gaps, axis=-1, kind="stable")
    ranks = order.argsort(axis=-1)  # each user's place in that order
    supply = np.asarray(common)[..., None]
    supply_then_gaps = np.concatenate([supply, np.sort(gaps, axis=-1)], axis=-1)
    balances = np.subtract.accumulate(supply_then_gaps, axis=-1)  # before each gap, and after the last
    remaining = np.maximum(balances, 0.0)
    available = np.take_along_axis(remaining, ranks, -1)  # when each user's turn comes
    return np.minimum(gaps, available), remaining[..., -1:]


def _water_level(xp: ModuleType, spare: Array, rates: Array) -> Array:
    """Return the level to which `spare` lifts the lowest of the (..., K) `rates`, as in water-filling.

    Each count k gives a level, with `spare` spread over the k lowest rates. The least of these is the true one.
    """
    counts = xp.arange(1, rates.shape[-1] + 1)
    sums_of_lowest = xp.cumulative_sum(xp.sort(rates, axis=-1), axis=-1)
    totals = xp.asarray(spare)[..., None] + sums_of_lowest
    return xp.min(totals / counts, axis=-1)


def decimals_for(value: float, usual: int = 3) -> int:
    """Return how many decimals to print of rates of this size. Tiny ones get more, so that they keep their digits."""
    size = abs(value)
    if 1000 <= size < math.inf:
        exponent = math.floor(math.log10(size))
        return max(usual + 1 - exponent, 0)
    if 0 < size < 1:
        leading_zeros = math.floor(-math.log10(size))
        return usual + min(leading_zeros, 12)
    return usual


def capitalised(name: str) -> str:
    """Return the name with a capital first letter. Unlike `str.capitalize`, it keeps the capitals of "sum SINR"."""
    return name[:1].upper() + name[1:]


def objective_name(scenario: Scenario) -> str:
    """Return what tables and plots call the scenario's objective."""
    if scenario.objective == "max-min":
        return "minimum rate"
    if all(user.weight == 1 for user in scenario.users):
        return SUM_RATE_NAME
    return "weighted sum rate"


class Quantity(NamedTuple):
    """The name, unit, direction and range of a score or a measure."""

    name: str
    unit: str = RATE_UNIT
    sign: int = 1  # -1 where lower is better
    limits: tuple[float, float] = (-math.inf, math.inf)  # of its values

    @classmethod
    def of(cls, scenario: Scenario, problem: Any = None) -> "Quantity":
        """Return the quantity of the scenario's objective, or of a user's problem if there is one."""
        if problem is None:
            return cls(objective_name(scenario), limits=(0.0, math.inf))
        return cls(problem.name, problem.unit)

    def with_unit(self, text: str, form: str = "{} {}") -> str:
        """Return the text followed by the unit in this `form`, or the text alone if there is no unit."""
        return form.format(text, self.unit) if self.unit else text
