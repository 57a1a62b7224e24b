"""What a task demands, what a method or a kind of agent can do, and the one check of the two.

The manual lists every refusal that is declared with `Abilities`, on its page "Combining features".
"""

import enum
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from mestars_env.errors import InputError
from mestars_env.estimation.plan import LEAST_SQUARES, knows_only_start_layout
from mestars_env.scenario import Scenario
from mestars_env.tasks.rules import Rules


class Demand(enum.Enum):
    """Something in a task that not every method can serve."""

    PROBLEM = enum.auto()
    PROBLEM_READS_POSITIONS = enum.auto()  # in its objective or its constraints
    DRAWN_ERRORS = enum.auto()
    OUTAGE_AS_SCORE = enum.auto()
    START_LAYOUT_ONLY = enum.auto()  # the estimate says nothing of other places
    HIDDEN_GRADIENT = enum.auto()
    PHASE_BITS = enum.auto()
    OTHER_CSI_MODEL = enum.auto()  # than the paper's
    NOMA = enum.auto()


def demands_of(scenario: Scenario, rules: Rules | None = None, access: str = "rsma") -> set[Demand]:
    """Return what this task demands. `access` is the scheme that a method is asked to use."""
    rules = rules or Rules()
    applies = {
        Demand.PROBLEM: rules.problem is not None,
        Demand.PROBLEM_READS_POSITIONS: rules.problem is not None and rules.problem.reads_positions,
        Demand.DRAWN_ERRORS: rules.has_errors,
        Demand.OUTAGE_AS_SCORE: rules.task.counts_outage,
        Demand.START_LAYOUT_ONLY: knows_only_start_layout(rules.estimator),
        Demand.HIDDEN_GRADIENT: not rules.observe_gradient,
        Demand.PHASE_BITS: scenario.phase_bits is not None,
        Demand.OTHER_CSI_MODEL: scenario.csi_model != "outer-product",
        Demand.NOMA: access == "noma",
    }
    return {demand for demand, is_demanded in applies.items() if is_demanded}


@dataclass(frozen=True, eq=False)
class Abilities:
    """What a method or a kind of agent can do: it serves every demand but the `refused` ones.

    Each reason for a refusal is a sentence that lacks its subject.
    """

    refused: Mapping[Demand, str] = field(default_factory=dict)

    def accepts(self, demands: Collection[Demand]) -> bool:
        return not any(demand in self.refused for demand in demands)

    def check(self, who: str, demands: Collection[Demand]) -> None:
        """Raise an error for the first of the demands that is refused. `who` is the subject of its message."""
        for demand, reason in self.refused.items():
            if demand in demands:
                raise InputError(f"{who} {reason}")

    def refusing(self, demand: Demand, reason: str) -> "Abilities":
        """Return these abilities with one more refusal."""
        return Abilities({**self.refused, demand: reason})


# The abilities of whatever may leave the start layout, as an agent may even where the channel is the same everywhere.
MOVER_ABILITIES = Abilities(
    {
        Demand.START_LAYOUT_ONLY: f"moves the elements, but estimator={LEAST_SQUARES!r}, like any that returns "
        "matrices, knows the channel only at the start layout. Use another estimator, or a method such as "
        "joint-fixed or stay"
    }
)
