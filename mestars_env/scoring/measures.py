"""The measures of a design whose channel is not known exactly. `Simulation` defines each of them.

They are computed from a *table*, (draws, ..., K, streams): the rate at which each user could decode each stream.
"""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from mestars_env.problem.objective import Objective, Quantity
from mestars_env.problem.rates import UserRates
from mestars_env.scoring.streams import Streams

if TYPE_CHECKING:
    from mestars_env.scoring.under_problem import DesignUnderProblem

# The measures that can be the score under drawn errors, and those that can with pilots.
MEASURES = ("delivered", "goodput", "outage", "ergodic", "floor_outage")
MEASURES_WITH_PILOTS = ("goodput", "floor_outage")
OUTAGES = ("outage", "floor_outage")
NMSE = "nmse_db"


def quantity_of(measure: str, objective: Quantity) -> Quantity:
    """Return the name, unit and direction of a measure.

    An outage is a share of the draws, and the NMSE is the estimate's. The others are values of the objective.
    """
    name = measure.replace("_", " ")
    if measure == NMSE:
        return Quantity("NMSE in dB", unit="")
    if measure in OUTAGES:
        return Quantity(name, unit="", sign=-1, limits=(0.0, 1.0))
    return objective._replace(name=name)


@dataclass(frozen=True)
class Meter:
    """It takes the measures under the scenario's objective, for one design or a batch."""

    streams: Streams
    objective: Objective
    common_stream: np.ndarray | float  # zero where the scenario forbids that stream, and otherwise one

    def value_of(self, rates: UserRates) -> np.ndarray:
        """Return the objective's value at these rates."""
        return self.objective.value(rates.total)

    def sending_at(self, rates: UserRates) -> Self:
        """Return the meter of the same design, if the base station sends at these rates instead."""
        streams = dataclasses.replace(self.streams, predicted=rates)
        return dataclasses.replace(self, streams=streams)

    def rates_of_streams(self, stream_rates: np.ndarray) -> UserRates:
        """Return the users' rates for (candidates, streams) rates. The common stream first fills the floors."""
        return self.streams.shared_out(stream_rates, self.objective, self.common_stream)

    def allows(self, candidates: UserRates) -> np.ndarray:
        """Return, for each candidate, whether a problem's constraints let the base station send at its rates."""
        return np.ones(len(candidates.private), bool)

    def _achievable_rates(self, table: np.ndarray) -> UserRates:
        return self.streams.fastest(table, self.objective, self.common_stream)

    def each_delivered(self, table: np.ndarray, data_share: float = 1.0) -> np.ndarray:
        """Return the objective of the rates that arrive in each draw.

        The data have `data_share` of the time, and so of each rate. Pilots take the rest.
        """
        received = self.streams.received(table)
        if data_share != 1:
            received = received.scaled(data_share)
        return self.value_of(received)

    def each_achievable(self, table: np.ndarray) -> np.ndarray:
        """Return the objective in each draw, if the rates were chosen for that draw's true channel."""
        return self.value_of(self._achievable_rates(table))

    def each_outage(self, table: np.ndarray) -> np.ndarray:
        """Return whether some user gets less than its sending rate in each draw."""
        return self.streams.outages(table)

    def each_floor_outage(self, table: np.ndarray) -> np.ndarray:
        """Return whether no choice of rates would meet all floors in each draw."""
        return self.objective.misses_floor(self._achievable_rates(table).total)

    def ergodic(self, mean_table: np.ndarray) -> np.ndarray:
        """Return the objective that long codes achieve, from the mean of the table. Floors play no part in it."""
        rates = self._without_floors()._achievable_rates(mean_table)
        return self.value_of(rates)

    def _without_floors(self) -> Self:
        objective = self.objective._replace(floors=0 * self.objective.floors)
        return dataclasses.replace(self, objective=objective)

    def as_score(self, name: str, measured: np.ndarray | float) -> np.ndarray:
        """Return the `measured` value of the measure with this name, as it counts in a score.

        Any design can avoid outage by sending slowly. So one that sends under the floors, or nothing, has outage 1.
        """
        if name != "outage":
            return np.asarray(measured)
        user_rates = self.streams.predicted.total
        meets_floors = ~self.objective.misses_floor(user_rates)
        sends_anything = user_rates.any(axis=-1)
        return np.where(meets_floors & sends_anything, measured, 1.0)

    def measure(self, name: str, table: np.ndarray) -> np.ndarray:
        """Return one of the `MEASURES` as a score, over all draws of the table. Goodput needs chosen rates instead."""
        if name == "ergodic":
            return self.ergodic(table.mean(axis=0))
        methods = {"delivered": self.each_delivered, "outage": self.each_outage, "floor_outage": self.each_floor_outage}
        in_each_draw = methods[name](table)
        return self.as_score(name, in_each_draw.mean(axis=0))


@dataclass(frozen=True)
class ProblemMeter(Meter):
    """It takes the measures under a user's problem, for one design."""

    design: "DesignUnderProblem"
    lowest: float  # what a draw counts whose objective is not finite, as when it takes the logarithm of a lost rate

    def value_of(self, rates: UserRates) -> np.ndarray:
        parts = np.broadcast_arrays(*rates)
        *leading_shape, users = parts[0].shape
        in_rows = UserRates._make(part.reshape(-1, users) for part in parts)
        values = self.design.objectives(in_rows).reshape(leading_shape)
        return np.where(np.isfinite(values), values, self.lowest)

    def rates_of_streams(self, stream_rates: np.ndarray) -> UserRates:
        """Return each candidate with the best of the three `_divisions`, among those that the constraints allow."""
        divisions = self._divisions(super().rates_of_streams(stream_rates))
        values = [np.where(self.allows(rates), self.value_of(rates), -np.inf) for rates in divisions]
        best_division = np.argmax(values, axis=0)
        shares = np.choose(best_division[:, None], [rates.shares for rates in divisions])
        return divisions[0]._replace(shares=shares)

    def allows(self, candidates: UserRates) -> np.ndarray:
        return self.design.meets_constraints(candidates)

    def _divisions(self, rates: UserRates) -> list[UserRates]:
        """Return the rates with the common stream divided as the scenario, max-min and the design would.

        A search for the best shares would take too long where there are many draws or candidates.
        """
        common = rates.common.min(axis=-1)
        max_min = self.objective._replace(max_min=True)
        max_min_shares = max_min.best_shares(common, rates.private)

        designs_shares = self.streams.predicted.shares
        designs_fractions = designs_shares / (designs_shares.sum() or 1.0)
        proportional_shares = common[..., None] * designs_fractions
        return [rates, rates._replace(shares=max_min_shares), rates._replace(shares=proportional_shares)]

    def each_achievable(self, table: np.ndarray) -> np.ndarray:
        divisions = self._divisions(self._achievable_rates(table))
        return np.max([self.value_of(rates) for rates in divisions], axis=0)

    def ergodic(self, mean_table: np.ndarray) -> np.ndarray:
        rates = self._achievable_rates(mean_table)
        shares = self.design.best_shares(self._without_floors().objective, rates.common, rates.private)
        return self.value_of(rates._replace(shares=shares))
