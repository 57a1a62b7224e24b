"""How many digits of a number are printed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mestars_bench.runs.rows import Row, draws_in, measures_in, quantity_in, rows_by
from mestars_bench.statistics import Interval
from mestars_env.problem.objective import decimals_for
from mestars_env.scoring.measures import NMSE

_SIGNIFICANT = 5
_WITHOUT_EXPONENT = range(-2, 5)  # the powers of ten
_SHARE_DECIMALS = 4
_DECIBEL_DECIMALS = 1


@dataclass(frozen=True)
class Digits:
    """A fixed number of `decimals`. Without it, the unit is a user's, and may be of any size.

    Then a number gets five significant digits, or if it is smaller than `size`, the decimals that `size` gets.
    """

    decimals: int | None = None
    size: float = 1.0

    def _form(self, value: float) -> tuple[int, int]:
        """The decimals and the exponent."""
        if self.decimals is not None:
            return self.decimals, 0
        power = math.floor(math.log10(max(abs(value), self.size)))
        exponent = 0 if power in _WITHOUT_EXPONENT else power
        return _SIGNIFICANT - 1 - (power - exponent), exponent

    @property
    def resolution(self) -> float:
        """The value of the last digit."""
        decimals, exponent = self._form(0.0)
        return 10.0 ** (exponent - decimals)

    def of(self, value: float, sign: str = "", like: float | None = None) -> str:
        """With the decimals that `like` gets, by default the value itself."""
        if not math.isfinite(value):
            return "-" if math.isnan(value) else str(value)
        decimals, exponent = self._form(value if like is None else like)
        return f"{value / 10.0**exponent:{sign}z.{decimals}f}" + (f"e{exponent}" if exponent else "")

    def with_interval(self, estimate: Interval, sign: str = "") -> str:
        mean, low, high = (self.of(value, sign, like=estimate.mean) for value in estimate)
        return mean if math.isnan(estimate.low) else f"{mean} [{low}, {high}]"


def digits_in(rows: Sequence[Row], measure: str | None = None) -> Digits:
    """For these rows' scores and their differences, or for one of their measures."""
    quantity = quantity_in(rows) if measure is None else measures_in(rows)[measure]
    if measure == NMSE:
        return Digits(_DECIBEL_DECIMALS)
    if quantity.sign < 0:  # a share of the draws, whose interval ends at about 3.7 / draws if it was never seen
        draws = max(map(draws_in, rows_by(rows, "group").values()))
        return Digits(max(_SHARE_DECIMALS, math.ceil(math.log10(draws / 3))))
    feasible = rows_by([row for row in rows if row.feasible], "group").values()
    values = [[row.score if measure is None else row.scored.measures["promised"] for row in own] for own in feasible]
    largest = max((abs(value) for own in values for value in own), default=0.0)
    if rows[0].task.problem is None:
        return Digits(decimals_for(largest))
    best = max((float(np.mean(own)) for own in values), default=0.0)  # it is what a paper reports, however small
    return Digits(size=abs(best) or largest or _infeasible_size(rows))


def _infeasible_size(rows: Sequence[Row]) -> float:
    return max((abs(row.objective) for row in rows if math.isfinite(row.objective)), default=0.0) or 1.0
