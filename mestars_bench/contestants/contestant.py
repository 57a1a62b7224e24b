"""`Contestant`, the base class of whatever takes part in a comparison.

Its subclasses are in the files beside this one: `built_in`, `trained_agents`, `functions`, `live`, `wrapped` and
`handed_in`.
"""

import dataclasses
import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from baselines.protocol import Cost
from mestars_env import InputError, Instance, Result, Scenario
from mestars_env.tasks.abilities import MOVER_ABILITIES, Abilities
from mestars_env.tasks.rules import EPISODE_RULES, KNOWLEDGE_RULES, PILOT_RULES, Rules
from mestars_env.tasks.specs import TASK_SPECS


@dataclass(frozen=True, kw_only=True)
class Contestant(ABC):
    """A method or agent in a comparison. Contestants of one `group` are training seeds of one agent."""

    label: str
    group: str
    assumed_fields: Mapping[str, Any] = field(default_factory=dict)  # it solves with these scenario fields changed
    rules: Rules = field(default_factory=Rules)
    is_policy = False
    is_shipped = False  # whether all its code is ours, so that the solver's version covers it

    @abstractmethod
    def solver_identity(self) -> dict[str, Any]:
        """Return the part of `identity` that names the contestant's code, weights and options."""

    @abstractmethod
    def solve(self, instance: Instance) -> Result: ...

    def identity(self) -> dict[str, Any]:
        """Return everything that decides its results, and nothing else. Stored solves are keyed by a hash of this."""
        identity = dict(self.solver_identity())
        rules = self.rules.to_dict()
        if rules:
            identity["rules"] = rules
        if self.assumed_fields:
            identity["told"] = self.assumed_fields
        return identity

    def why_not_sendable(self) -> str | None:
        """Return why it must be solved in the calling process, or None if it can be sent to a worker."""
        return None

    def trained_env(self) -> str | None:
        """Return the id of the one environment whose observations it reads, or None if it is tied to none."""
        return None

    def under_rules(self, rules: Rules) -> Self:
        """Return a copy for a comparison with these rules.

        If its environment differs from the comparison's only in the observation, it keeps its own observation.
        """
        task_spec = TASK_SPECS[self.trained_env() or rules.env]
        if not task_spec.has_task_of(rules.task_spec):
            raise InputError(f"{self.label} was trained on {task_spec.id}, so it cannot run in {rules.env}")
        rules = rules.with_observation_of(task_spec.id)
        rules = rules.for_policy(self.sees_gradient())
        return self._with_relevant_rules(rules)

    def _with_relevant_rules(self, rules: Rules) -> Self:
        """Return a copy with all these rules, except those that are known not to affect its designs.

        The rules are part of its key, so leaving those out lets one stored solve serve several comparisons.
        """
        with_all_rules = dataclasses.replace(self, rules=rules)
        plays_episodes = self.is_policy or rules.task_spec.over_time
        irrelevant: list[str] = []
        if not plays_episodes:
            irrelevant += EPISODE_RULES
        if not with_all_rules.is_tuned():
            draws_matter = self.sees_rewards() and rules.has_errors
            irrelevant += PILOT_RULES if draws_matter else KNOWLEDGE_RULES
        return dataclasses.replace(self, rules=rules.without(irrelevant))

    def is_tuned(self) -> bool:
        """Return whether the run tunes it for the score. Only then can the way of scoring change its designs."""
        return False

    def sees_rewards(self) -> bool:
        """Return whether its policy may read the rewards, which then have drawn errors as in training.

        Those draws are not the score's. With pilots, its rewards stay the estimate's, or they would show the truth.
        """
        return False

    def sees_gradient(self) -> bool:
        return True

    def abilities(self) -> Abilities:
        return MOVER_ABILITIES if self.is_policy else Abilities()

    def training(self) -> Mapping[str, Any]:
        """Return what is known of how it was trained."""
        return {}

    def seen_channels(self) -> frozenset[str]:
        """Return the fingerprints or digests of the channels that it is known to be trained or tuned on."""
        return frozenset()

    def checked(self, scenario: Scenario) -> Self:
        """Return the contestant ready for this scenario. Refuse one that it cannot serve, before any work starts."""
        return self

    def cost(self, scenario: Scenario) -> Cost:
        """Return the estimated cost of one solve.

        A user's code may take any time, or crash. Its cost is infinite, so that it always gets a worker.
        """
        return Cost(math.inf)

    def knowledge(self) -> str:
        """Return what it knows of the channel, in the report's words."""
        if self.is_policy:
            return self.rules.policies_know
        if self.rules.task_spec.over_time:
            return "the whole channel, and its future"
        return "the whole channel"

    def describe(self) -> dict[str, Any]:
        """Return its entry in a run's settings."""
        return {"label": self.label, "group": self.group, **self.identity(), "knows": self.knowledge()}


def content_digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
