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
_SHOWN_AS_OUTAGE = frozenset({Limit.FLOOR, Limit.SHARES})
_WITH_PILOTS = ("goodput", "outage", "floor_outage", NMSE, "promised")


@dataclass(frozen=True, kw_only=True)
class ScoringTask:
    problem: CheckedProblem | None = None  # None for the scenario's own
    timeline: Timeline = field(default_factory=Once)
    knowledge: Knowledge = field(default_factory=Knowledge)
    shortfall_penalty: float = 10.0  # per bit/s/Hz under the floors

    def check_instance(self, instance: Instance, prefix: str = "") -> None:
        """The caller's names for the errors start with `prefix`."""
        errors = self.knowledge.errors
        has_own_channel = self.problem is not None and self.problem.overrides("hops")
        if self.knowledge.pilots is not None:
            self.knowledge.pilots.check_instance(instance)
        if errors and errors.position_error_wavelengths and instance.matrices is not None and not has_own_channel:
            setting = f"{prefix}position_error_wavelengths"
            raise InputError(f"given matrices do not change with position, so {setting} would have no effect")

    def with_free_moves(self) -> "ScoringTask":
        assert isinstance(self.timeline, EachSlot)
        return replace(self, timeline=replace(self.timeline, free_moves=True))

    def for_value_only(self) -> "ScoringTask":
        """For rewards and tuning, which read no other measure. So rates are chosen only if the score needs them."""
        if self.knowledge.measure == "goodput" or self.knowledge.pilots is not None:
            return self
        return replace(self, knowledge=replace(self.knowledge, choosing_draws=0))

    def assuming(self, scenario: Scenario) -> "ScoringTask":
        """For designs that were made for this other scenario."""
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
        """The cost is in the objective's unit, so it cannot be added to an outage."""
        return 0.0 if self.counts_outage else self.timeline.move_cost

    def objective(self, scenario: Scenario) -> Quantity:
        return Quantity.of(scenario, self.problem)

    def measures(self, objective: Quantity) -> dict[str, Quantity]:
        """What is measured beside the score."""
        if self.knowledge.is_exact:
            return {}
        names = _WITH_PILOTS if self.knowledge.pilots else (*MEASURES, "promised")
        return {name: quantity_of(name, objective) for name in names}

    def measured(self, objective: Quantity) -> Quantity:
        """What each design is scored by, such as the "delivered sum rate"."""
        if self.knowledge.is_exact:
            return objective
        measure = quantity_of(self.knowledge.measure, objective)
        if self.counts_outage:
            return measure
        if measure.name != "goodput":
            return measure._replace(name=f"{measure.name} {objective.name}")
        name = self.goodput_name(objective)
        return measure._replace(name=f"net {name}" if self.knowledge.pilots else name)

    @staticmethod
    def goodput_name(objective: Quantity) -> str:
        return "goodput" if objective.name == SUM_RATE_NAME else f"goodput-based {objective.name}"

    def quantity(self, objective: Quantity) -> Quantity:
        """What the score is, such as the "net delivered sum rate"."""
        measured = self.measured(objective)
        return measured if self.counts_outage else Quantity(self.timeline.name_of(measured.name), measured.unit)

    def reward(self, value: Number, penalty: Number, distance: Number) -> Number:
        """What a design earns whose `measured` quantity has this value. More is better."""
        return self.sign * value - penalty - self.move_cost * distance

    def floor_penalty(self, shortfall: Number) -> Number:
        """Under the scenario's own problem, for missing the floors by this much in all."""
        return self.shortfall_penalty * abs(shortfall) * (shortfall > TOLERANCE)

    def objective_scale(self, instance: Instance) -> float:
        """How many times a usual sum rate the objective is."""
        return 1.0 if self.problem is None else self.problem.probe(instance).size / USUAL_SIZE

    def merit(self, value: float, instance: Instance) -> float:
        """A score, such that more is better and its size is that of a sum rate, whatever the objective's unit."""
        return -value if self.counts_outage else value / self.objective_scale(instance)

    def shortfall_price(self, instance: Instance) -> float:
        """The `shortfall_penalty`, in the scale of a user's objective."""
        return self.shortfall_penalty * self.objective_scale(instance)

    def worst_objective(self, instance: Instance) -> float:
        """What stands for the objective where nothing arrives."""
        return 0.0 if self.problem is None else self.problem.infeasible_value_on(instance)

    def worst_value(self, instance: Instance) -> float:
        """The same for the `measured` quantity."""
        return 1.0 if self.counts_outage else self.worst_objective(instance)

    def worst_score(self, instance: Instance) -> float:
        """What an infeasible or failed solve counts: no rate, and where users move, the longest step in every slot."""
        penalty = 0.0
        if Limit.FLOOR in self.tolerated and self.knowledge.is_exact:
            penalty = self.shortfall_price(instance) * float(instance.scenario.rate_floors.sum())
        distance = self.timeline.longest_move(instance.scenario)
        return self.sign * self.reward(self.worst_value(instance), penalty, distance)
