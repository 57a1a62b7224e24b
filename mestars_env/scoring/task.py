"""All that decides a score: the problem, the timeline and the knowledge. Any choice of the three may be combined."""

import functools
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from mestars_env.errors import InputError
from mestars_env.instance import Instance
from mestars_env.layout import TOLERANCE
from mestars_env.problem.checked_problem import CheckedProblem
from mestars_env.problem.objective import SUM_RATE_NAME, Quantity
from mestars_env.scenario import Scenario
from mestars_env.scoring.knowledge import Knowledge
from mestars_env.scoring.measures import MEASURES, NMSE, OUTAGES, quantity_of
from mestars_env.scoring.timeline import EachSlot, Once, Timeline
from mestars_env.violations import Limit

Number = TypeVar("Number", float, np.ndarray)
USUAL_SIZE = 10.0  # of a sum rate, for which the penalties' defaults are meant
_SHOWN_AS_OUTAGE = frozenset({Limit.FLOOR, Limit.SHARES})  # where the channel is not known exactly
_REPORTED_WITH_PILOTS = ("goodput", "outage", "floor_outage", NMSE, "promised")


@dataclass(frozen=True, kw_only=True)
class ScoringTask:
    """How designs are scored. `Rules.task` makes the one for an environment or a benchmark."""

    problem: CheckedProblem | None = None  # None for the scenario's own
    timeline: Timeline = field(default_factory=Once)
    knowledge: Knowledge = field(default_factory=Knowledge)
    shortfall_penalty: float = 10.0  # per bit/s/Hz under the floors

    def check_instance(self, instance: Instance, prefix: str = "") -> None:
        """Refuse pilots or errors that do not suit the instance. Messages name the errors with this `prefix`."""
        if self.knowledge.pilots is not None:
            self.knowledge.pilots.check_instance(instance)
        errors = self.knowledge.errors
        has_position_errors = errors is not None and errors.position_error_wavelengths
        has_own_channel = self.problem is not None and self.problem.overrides("hops")
        if has_position_errors and instance.matrices is not None and not has_own_channel:
            setting = f"{prefix}position_error_wavelengths"
            raise InputError(f"given matrices do not change with position, so {setting} would have no effect")

    def with_free_moves(self) -> "ScoringTask":
        """Return the task without the speed limit and the cost of moving."""
        assert isinstance(self.timeline, EachSlot)
        return replace(self, timeline=replace(self.timeline, free_moves=True))

    def for_value_only(self) -> "ScoringTask":
        """Return the task for rewards and tuning, which read only the score's value.

        It chooses sending rates only if that value needs them.
        """
        if self.knowledge.measure == "goodput" or self.knowledge.pilots is not None:
            return self
        return replace(self, knowledge=replace(self.knowledge, choosing_draws=0))

    def assuming(self, scenario: Scenario) -> "ScoringTask":
        """Return the task for designs that were made for this other scenario."""
        return replace(self, knowledge=replace(self.knowledge, assumed=scenario))

    @property
    def tolerated(self) -> frozenset[Limit]:
        """The constraints that a design may break and still be scored. Any other makes it infeasible."""
        return self.timeline.tolerated if self.knowledge.is_exact else _SHOWN_AS_OUTAGE

    @property
    def counts_outage(self) -> bool:
        """Whether the score is a share of the draws, and not a value of the objective."""
        return not self.knowledge.is_exact and self.knowledge.measure in OUTAGES

    @functools.cached_property
    def sign(self) -> int:
        """-1 where a lower score is better."""
        return -1 if self.counts_outage else 1

    @functools.cached_property
    def move_cost(self) -> float:
        """The cost per wavelength. It is in the objective's unit, so it is zero where the score is an outage."""
        return 0.0 if self.counts_outage else self.timeline.move_cost

    def objective(self, scenario: Scenario) -> Quantity:
        return Quantity.of(scenario, self.problem)

    def measures(self, objective: Quantity) -> dict[str, Quantity]:
        """Return the quantities that are measured beside the score, by name."""
        if self.knowledge.is_exact:
            return {}
        names = _REPORTED_WITH_PILOTS if self.knowledge.pilots else (*MEASURES, "promised")
        return {name: quantity_of(name, objective) for name in names}

    def measured(self, objective: Quantity) -> Quantity:
        """Return the quantity by which each design is scored, such as the "delivered sum rate"."""
        if self.knowledge.is_exact:
            return objective
        measure = quantity_of(self.knowledge.measure, objective)
        if self.counts_outage:
            return measure
        if measure.name != "goodput":
            return measure._replace(name=f"{measure.name} {objective.name}")
        name = self.goodput_name(objective)
        if self.knowledge.pilots:
            name = f"net {name}"
        return measure._replace(name=name)

    @staticmethod
    def goodput_name(objective: Quantity) -> str:
        return "goodput" if objective.name == SUM_RATE_NAME else f"goodput-based {objective.name}"

    def quantity(self, objective: Quantity) -> Quantity:
        """Return the quantity of the whole timeline's score, such as the "net delivered sum rate"."""
        measured = self.measured(objective)
        if self.counts_outage:
            return measured
        return Quantity(self.timeline.name_of(measured.name), measured.unit)

    def reward(self, value: Number, penalty: Number, distance: Number) -> Number:
        """Return the reward of a design whose `measured` quantity has this value. More is better."""
        return self.sign * value - penalty - self.move_cost * distance

    def floor_penalty(self, shortfall: Number) -> Number:
        """Return the penalty for missing the floors by this much in all, under the scenario's own problem."""
        exceeds_rounding = shortfall > TOLERANCE
        return self.shortfall_penalty * abs(shortfall) * exceeds_rounding

    def objective_scale(self, instance: Instance) -> float:
        """Return the objective's size, in multiples of a usual sum rate."""
        if self.problem is None:
            return 1.0
        return self.problem.probe(instance).size / USUAL_SIZE

    def merit(self, value: float, instance: Instance) -> float:
        """Return a score's value such that more is better, and its size is that of a sum rate in any unit."""
        if self.counts_outage:
            return -value
        return value / self.objective_scale(instance)

    def scaled_shortfall_penalty(self, instance: Instance) -> float:
        """Return the `shortfall_penalty`, in the scale of a user's objective."""
        return self.shortfall_penalty * self.objective_scale(instance)

    def worst_objective(self, instance: Instance) -> float:
        """Return what counts as the objective where nothing arrives."""
        if self.problem is None:
            return 0.0
        return self.problem.infeasible_value_on(instance)

    def worst_value(self, instance: Instance) -> float:
        """Return what counts as the `measured` quantity where nothing arrives."""
        return 1.0 if self.counts_outage else self.worst_objective(instance)

    def worst_score(self, instance: Instance) -> float:
        """Return the score of an infeasible or failed solve.

        It is that of no rate at all, and where users move, of the longest step in every slot.
        """
        penalty = 0.0
        if Limit.FLOOR in self.tolerated and self.knowledge.is_exact:
            shortfall = float(instance.scenario.rate_floors.sum())
            penalty = self.scaled_shortfall_penalty(instance) * shortfall
        distance = self.timeline.longest_move(instance.scenario)
        return self.sign * self.reward(self.worst_value(instance), penalty, distance)
