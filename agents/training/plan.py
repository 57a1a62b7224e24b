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
    """The scenarios, the algorithm and the options of a run. A folder can only be resumed with the same plan."""

    scenarios: Sequence[Scenario]
    validation: Sequence[Instance]
    algo: str = "ppo"
    policy: str = "shared"
    seed: int = 0
    overrides: Mapping[str, Any] = field(default_factory=dict)  # of the default hyperparameters
    env_options: Mapping[str, Any] = field(default_factory=dict)  # for the environment, with its id under "env"

    @property
    def rules(self) -> Rules:
        env = self.env_options.get("env", ENV_ID)
        changed_rules = {name: value for name, value in self.env_options.items() if name in RULE_NAMES}
        return rules_for(env, **changed_rules)

    @property
    def objective(self) -> str:
        """The name of what the validation curve measures."""
        task = self.rules.task
        objective = task.objective(self.validation[0].scenario)
        return task.measured(objective).name

    @property
    def samples_per_step(self) -> int:
        """The steps that SB3 counts for one of the environment. With the element policy, each element's counts."""
        return self.scenarios[0].n_elements if self.policy == "element" else 1

    def settings(self) -> dict[str, Any]:
        """Return the plan in plain values, as the run's record stores it."""
        env_options = dict(self.env_options)
        problem = self.rules.problem
        if problem:
            env_options["problem"] = problem.to_dict()
        return {
            "algo": self.algo,
            "policy": self.policy,
            "seed": checked_count("seed", self.seed, 0, 2**32 - 1),
            "scenarios": [scenario.to_dict() for scenario in self.scenarios],
            "validation": [instance.digest for instance in self.validation],
            "hyperparameters": hyperparameters(self.algo, self.policy, self.overrides, self.rules.env),
            "env_options": env_options,
        }
