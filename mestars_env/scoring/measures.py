"""The measures of a design under drawn errors, from the table of its streams' rates in each draw."""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from mestars_env.layout import TOLERANCE
from mestars_env.problem.objective import Objective, Quantity
from mestars_env.problem.rates import UserRates
from mestars_env.scoring.streams import Streams

if TYPE_CHECKING:
    from mestars_env.scoring.under_problem import DesignUnderProblem

MEASURES = ("delivered", "outage", "ergodic", "floor_outage")  # each can be the score
OUTAGES = ("outage", "floor_outage")


def quantity_of(measure: str, objective: Quantity) -> Quantity:
    """An outage is a share of the draws. The other measures are values of the objective."""
    name = measure.replace("_", " ")
    if measure in OUTAGES:
        return Quantity(name, unit="", sign=-1, limits=(0.0, 1.0))
    return objective._replace(name=name)


@dataclass(frozen=True)
class Meter:
    """Measures under the scenario's objective, for one design or a batch. `Streams` says what a table is."""

    streams: Streams
    objective: Objective
    common_stream: np.ndarray | float  # zero where the scenario forbids that stream, and otherwise one

    def value_of(self, rates: UserRates) -> np.ndarray:
        return self.objective.value(rates.total)

    def _fastest(self, table: np.ndarray) -> UserRates:
        return self.streams.fastest(table, self.objective, self.common_stream)

    def each_delivered(self, table: np.ndarray) -> np.ndarray:
        return self.value_of(self.streams.received(table))

    def each_achievable(self, table: np.ndarray) -> np.ndarray:
        return self.value_of(self._fastest(table))

    def each_outage(self, table: np.ndarray) -> np.ndarray:
        return self.streams.outages(table)

    def each_floor_outage(self, table: np.ndarray) -> np.ndarray:
        return (self._fastest(table).total < self.objective.floors - TOLERANCE).any(axis=-1)

    def ergodic(self, mean_table: np.ndarray) -> np.ndarray:
        """Floors play no part in it."""
        return self.value_of(self._without_floors()._fastest(mean_table))

    def _without_floors(self) -> Self:
        return dataclasses.replace(self, objective=self.objective._replace(floors=0 * self.objective.floors))

    def as_score(self, name: str, measured: np.ndarray | float) -> np.ndarray:
        """Any design can avoid outage by promising little. So one that promises under the floors, or nothing, has 1."""
        if name != "outage":
            return np.asarray(measured)
        promised = self.streams.predicted.total
        is_enough = (promised >= self.objective.floors - TOLERANCE).all(axis=-1) & promised.any(axis=-1)
        return np.where(is_enough, measured, 1.0)

    def measure(self, name: str, table: np.ndarray) -> np.ndarray:
        """One of the `MEASURES` as a score, over all draws of the table."""
        if name == "ergodic":
            return self.ergodic(table.mean(axis=0))
        each = {"delivered": self.each_delivered, "outage": self.each_outage, "floor_outage": self.each_floor_outage}
        return self.as_score(name, each[name](table).mean(axis=0))


@dataclass(frozen=True)
class ProblemMeter(Meter):
    """Measures under a user's problem, for one design."""

    design: "DesignUnderProblem"
    lowest: float  # what a draw counts whose objective is not finite, as when it takes the logarithm of a lost rate

    def value_of(self, rates: UserRates) -> np.ndarray:
        values = self.design.objectives(rates).reshape(rates.private.shape[:-1])
        return np.where(np.isfinite(values), values, self.lowest)

    def each_achievable(self, table: np.ndarray) -> np.ndarray:
        """A search for the shares in every draw would take too long, so this is the best of three divisions."""
        fastest = self._fastest(table)
        fair = dataclasses.replace(self, objective=self.objective._replace(max_min=True))._fastest(table)
        predicted = self.streams.predicted.shares
        as_predicted = fastest.common.min(axis=-1, keepdims=True) * (predicted / (predicted.sum() or 1.0))
        divisions = (fastest, fair, fastest._replace(shares=as_predicted))
        return np.max([self.value_of(rates) for rates in divisions], axis=0)

    def ergodic(self, mean_table: np.ndarray) -> np.ndarray:
        fastest = self._fastest(mean_table)
        shares = self.design.best_shares(self._without_floors().objective, fastest.common, fastest.private)
        return self.value_of(fastest._replace(shares=shares))
