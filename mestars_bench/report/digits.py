"""How many digits of a number are printed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mestars_bench.report.scores import score_or_measure
from mestars_bench.runs.rows import Row, draws_in, rows_by
from mestars_bench.statistics import Interval
from mestars_env.problem.objective import decimals_for
from mestars_env.scoring.measures import NMSE

_SIGNIFICANT_DIGITS = 5
_POWERS_WITHOUT_EXPONENT = range(-2, 5)  # so 0.01 to 99999 are written out
_SHARE_DECIMALS = 4
_DECIBEL_DECIMALS = 1


def to_significant(value: float, digits: int) -> float:
    """Return the value, rounded to so many significant digits."""
    return float(f"{value:.{digits}g}")


@dataclass(frozen=True)
class Digits:
    """A format for numbers, with a fixed number of `decimals`. Without it, the unit is a user's, and of any size.

    Then a number gets five significant digits, or if it is smaller than `size`, the decimals that `size` gets.
    """

    decimals: int | None = None
    size: float = 1.0

    def _decimals_and_exponent(self, value: float) -> tuple[int, int]:
        if self.decimals is not None:
            return self.decimals, 0
        magnitude = max(abs(value), self.size)
        power = math.floor(math.log10(magnitude))
        if power in _POWERS_WITHOUT_EXPONENT:
            return _SIGNIFICANT_DIGITS - 1 - power, 0
        return _SIGNIFICANT_DIGITS - 1, power

    @property
    def resolution(self) -> float:
        """The value of the last digit."""
        decimals, exponent = self._decimals_and_exponent(0.0)
        return 10.0 ** (exponent - decimals)

    def of(self, value: float, sign: str = "", like: float | None = None) -> str:
        """Return the value as text, with the decimals that `like` gets, by default the value itself.

        With `sign="+"`, a positive value shows its sign too.
        """
        if math.isnan(value):
            return "-"
        if math.isinf(value):
            return str(value)
        if like is None:
            like = value
        decimals, exponent = self._decimals_and_exponent(like)
        mantissa = value / 10.0**exponent
        text = f"{mantissa:{sign}z.{decimals}f}"  # z turns -0.0 into 0.0
        return f"{text}e{exponent}" if exponent else text

    def with_interval(self, estimate: Interval, sign: str = "") -> str:
        """Return "mean [low, high]", or only the mean if the interval is unknown."""
        mean, low, high = (self.of(value, sign, like=estimate.mean) for value in estimate)
        if math.isnan(estimate.low):
            return mean
        return f"{mean} [{low}, {high}]"


def digits_in(rows: Sequence[Row], measure: str | None = None) -> Digits:
    """Return the format for these rows' scores and their differences, or for one of their measures."""
    quantity = score_or_measure(rows, measure)
    if measure == NMSE:
        return Digits(_DECIBEL_DECIMALS)
    if quantity.sign < 0:
        return _digits_of_share(rows)

    values_by_group = _feasible_values_by_group(rows, measure)
    sizes: list[float] = []
    for values in values_by_group:
        sizes += map(abs, values)
    largest = max(sizes, default=0.0)
    if rows[0].task.problem is None:
        return Digits(decimals_for(largest))

    # The best mean is what a paper reports, so it keeps its digits, however small it is.
    means = [float(np.mean(values)) for values in values_by_group]
    best_mean = max(means, default=0.0)
    return Digits(size=abs(best_mean) or largest or _largest_objective(rows) or 1.0)


def _digits_of_share(rows: Sequence[Row]) -> Digits:
    """Return the format for a share of the draws, whose interval ends at about 3.7 / draws if it was never seen."""
    groups = rows_by(rows, "group")
    draws = max(map(draws_in, groups.values()))
    needed_decimals = math.ceil(math.log10(draws / 3))
    return Digits(max(_SHARE_DECIMALS, needed_decimals))


def _feasible_values_by_group(rows: Sequence[Row], measure: str | None) -> list[list[float]]:
    """Return each group's feasible scores. For a measure, return its predicted rates, so that all rates look alike."""
    feasible_rows = [row for row in rows if row.feasible]
    values = []
    for group_rows in rows_by(feasible_rows, "group").values():
        if measure is None:
            values.append([row.score for row in group_rows])
        else:
            values.append([row.scored.measures["promised"] for row in group_rows])
    return values


def _largest_objective(rows: Sequence[Row]) -> float:
    """Return the largest absolute objective, of infeasible designs too."""
    sizes = [abs(row.objective) for row in rows if math.isfinite(row.objective)]
    return max(sizes, default=0.0)
