"""What a run trains."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from agents.training.models import hyperparameters
from mestars_env import ENV_ID, Instance, Scenario
from mestars_env.errors import checked_count
from mestars_env.tasks.rules import RULE_NAMES, Rules, rules_for


@dataclass(frozen=True, kw_only=True)
class TrainingPlan:
    """A folder can only be resumed with the same plan."""

    scenarios: Sequence[Scenario]
    validation: Sequence[Instance]
    algo: str = "ppo"
    policy: str = "shared"
    seed: int = 0
    overrides: Mapping[str, Any] = field(default_factory=dict)
    env_options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def rules(self) -> Rules:
        given = {name: value for name, value in self.env_options.items() if name in RULE_NAMES}
        return rules_for(self.env_options.get("env", ENV_ID), **given)

    @property
    def objective(self) -> str:
        task = self.rules.task
        return task.measured(task.objective(self.validation[0].scenario)).name

    @property
    def samples_per_step(self) -> int:
        """SB3 counts each element's step as one of its own."""
        return self.scenarios[0].n_elements if self.policy == "element" else 1

    def settings(self) -> dict[str, Any]:
        problem = self.rules.problem
        return {
            "algo": self.algo,
            "policy": self.policy,
            "seed": checked_count("seed", self.seed, 0, 2**32 - 1),
            "scenarios": [scenario.to_dict() for scenario in self.scenarios],
            "validation": [instance.digest for instance in self.validation],
            "hyperparameters": hyperparameters(self.algo, self.policy, self.overrides, self.rules.env),
            "env_options": dict(self.env_options) | ({"problem": problem.to_dict()} if problem else {}),
        }
