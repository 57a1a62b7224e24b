"""The measures of a design whose channel is not known exactly, from the table of its streams' rates in each draw."""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from mestars_env.problem.objective import Objective, Quantity
from mestars_env.problem.rates import UserRates
from mestars_env.scoring.streams import Streams

if TYPE_CHECKING:
    from mestars_env.scoring.under_problem import DesignUnderProblem

# Each of these can be the score: the first under drawn errors, and the second with pilots.
MEASURES = ("delivered", "goodput", "outage", "ergodic", "floor_outage")
MEASURES_WITH_PILOTS = ("goodput", "floor_outage")
OUTAGES = ("outage", "floor_outage")
NMSE = "nmse_db"


def quantity_of(measure: str, objective: Quantity) -> Quantity:
    """An outage is a share of the draws, and the NMSE is the estimate's. The others are values of the objective."""
    name = measure.replace("_", " ")
    if measure == NMSE:
        return Quantity("NMSE in dB", unit="")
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

    def sending_at(self, rates: UserRates) -> Self:
        """Return the meter of the same design, if the base station sends at these rates instead."""
        return dataclasses.replace(self, streams=dataclasses.replace(self.streams, predicted=rates))

    def rates_of_streams(self, stream_rates: np.ndarray) -> UserRates:
        """Return the users' rates for (candidates, streams) rates. The common stream first fills the floors."""
        return self.streams.shared_out(stream_rates, self.objective, self.common_stream)

    def allows(self, candidates: UserRates) -> np.ndarray:
        """Return, for each candidate, whether a problem's constraints let the base station send at its rates."""
        return np.ones(len(candidates.private), bool)

    def _fastest(self, table: np.ndarray) -> UserRates:
        return self.streams.fastest(table, self.objective, self.common_stream)

    def each_delivered(self, table: np.ndarray, data_share: float = 1.0) -> np.ndarray:
        """The data have `data_share` of the time, and so of each rate. Pilots take the rest."""
        received = self.streams.received(table)
        return self.value_of(received if data_share == 1 else UserRates._make(data_share * part for part in received))

    def each_achievable(self, table: np.ndarray) -> np.ndarray:
        return self.value_of(self._fastest(table))

    def each_outage(self, table: np.ndarray) -> np.ndarray:
        return self.streams.outages(table)

    def each_floor_outage(self, table: np.ndarray) -> np.ndarray:
        return self.objective.misses_floor(self._fastest(table).total)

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
        is_enough = ~self.objective.misses_floor(promised) & promised.any(axis=-1)
        return np.where(is_enough, measured, 1.0)

    def measure(self, name: str, table: np.ndarray) -> np.ndarray:
        """One of the `MEASURES` as a score, over all draws of the table. Goodput needs chosen rates instead."""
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
        parts = np.broadcast_arrays(*rates)
        *leading, users = parts[0].shape
        values = self.design.objectives(UserRates._make(part.reshape(-1, users) for part in parts)).reshape(leading)
        return np.where(np.isfinite(values), values, self.lowest)

    def rates_of_streams(self, stream_rates: np.ndarray) -> UserRates:
        """Each candidate gets the best of the three divisions, among those that the constraints allow."""
        divisions = self._divisions(super().rates_of_streams(stream_rates))
        values = [np.where(self.allows(rates), self.value_of(rates), -np.inf) for rates in divisions]
        shares = np.choose(np.argmax(values, axis=0)[:, None], [rates.shares for rates in divisions])
        return divisions[0]._replace(shares=shares)

    def allows(self, candidates: UserRates) -> np.ndarray:
        return self.design.meets_constraints(candidates)

    def _divisions(self, rates: UserRates) -> list[UserRates]:
        """Return the rates with the common stream divided as the scenario, max-min and the design would.

        A search for the best shares would take too long where there are many draws or candidates.
        """
        common = rates.common.min(axis=-1)
        fair = self.objective._replace(max_min=True).best_shares(common, rates.private)
        predicted = self.streams.predicted.shares
        as_predicted = common[..., None] * (predicted / (predicted.sum() or 1.0))
        return [rates, rates._replace(shares=fair), rates._replace(shares=as_predicted)]

    def each_achievable(self, table: np.ndarray) -> np.ndarray:
        return np.max([self.value_of(rates) for rates in self._divisions(self._fastest(table))], axis=0)

    def ergodic(self, mean_table: np.ndarray) -> np.ndarray:
        fastest = self._fastest(mean_table)
        shares = self.design.best_shares(self._without_floors().objective, fastest.common, fastest.private)
        return self.value_of(fastest._replace(shares=shares))
