"""An optimiser or a control from the table in `baselines.methods`, as a contestant."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from baselines import methods
from baselines.protocol import Cost, Method
from mestars_bench.contestants.contestant import Contestant, content_digest
from mestars_env import Instance, Result, Scenario
from mestars_env.files.channels.fingerprints import channel_fingerprint
from mestars_env.host.code_digest import code_digest
from mestars_env.tasks.abilities import Abilities
from mestars_env.tasks.rules import Rules
from mestars_env.tasks.specs import TASK_SPECS, static_task_spec


@dataclass(frozen=True, kw_only=True)
class BuiltIn(Contestant):
    """A method by its name, with the user's options.

    If it needs tuning, `runs/tuning.py` first sets `validation` and `tuned_on`. Once it has found the settings, it puts
    them in `tuned` and empties `validation`. They follow from the other fields, so they are no part of the identity.
    """

    method: str
    options: Mapping[str, Any] = field(default_factory=dict)
    tuned_on: str | None = None  # the digest of the validation channels
    validation: tuple[Instance, ...] = ()
    tuned: Mapping[str, Any] = field(default_factory=dict)

    @property
    def definition(self) -> Method:
        """The method's entry in the table."""
        return methods.ALL_METHODS[self.method]

    @property
    def is_policy(self) -> bool:  # type: ignore[override]
        return self.definition.is_policy

    @property
    def is_shipped(self) -> bool:  # type: ignore[override]
        return any(self.definition is method for method in methods.SHIPPED)

    def abilities(self) -> Abilities:
        return self.definition.abilities(self.options)

    def why_not_sendable(self) -> str | None:
        if self.is_shipped:
            return None
        return "a worker knows no method that a program has put into the table"

    def under_rules(self, rules: Rules) -> Self:
        """Return a copy for a comparison with these rules.

        Some environments differ only in the observation. A method is solved and cached in the first that it fits.
        Those with the same example scenario come first, as a control's defaults were tuned on that.
        """
        equivalent_specs = [
            task_spec
            for task_spec in TASK_SPECS.values()
            if task_spec.has_task_of(rules.task_spec) and self.definition.runs_in(task_spec)
        ]
        example_scenario = rules.task_spec.scenario
        equivalent_specs.sort(key=lambda task_spec: task_spec.scenario != example_scenario)
        if equivalent_specs:
            rules = rules.with_observation_of(equivalent_specs[0].id)
        self.definition.settings(self.options, rules)  # refuses bad options
        return self._with_relevant_rules(rules)

    def is_tuned(self) -> bool:
        """Return whether it has settings to tune, and the user has given none of them."""
        ladders = self.definition.ladders(self.rules)
        if not ladders:
            return False
        return not any(name in ladders for name in self.options)

    def solver_identity(self) -> dict[str, Any]:
        options = self.definition.settings(self.options, self.rules)
        identity = {
            "kind": "method",
            "method": self.method,
            "options": options,
            "solver_version": methods.SOLVER_VERSION,
        }
        if not self.is_shipped:
            identity["digest"] = code_digest(self.definition, self.label)
        if self.tuned_on is None:
            return identity

        # The defaults of the tuned settings only start the search, so they move from "options" into its digest.
        ladders = self.definition.ladders(self.rules)
        start = {}
        for name in ladders:
            start[name] = options.pop(name)
        search = {"channels": self.tuned_on, "start": start, "ladders": ladders}
        identity["tuning"] = content_digest(repr(search).encode())
        return identity

    def seen_channels(self) -> frozenset[str]:
        return frozenset(channel_fingerprint(instance) for instance in self.validation)

    def cost(self, scenario: Scenario) -> Cost:
        return self.definition.cost(scenario, self.rules)

    def knowledge(self) -> str:
        return self.definition.knowledge(self.rules)

    def checked(self, scenario: Scenario) -> Self:
        self.definition.check(scenario, self.options, self.rules)
        return self

    def solve(self, instance: Instance) -> Result:
        assert self.tuned or self.tuned_on is None  # tuning comes first
        rules = self.rules
        has_paths = instance.paths is not None
        if rules.task_spec.on_paths != has_paths:  # an estimate need not have the true channel's form
            rules = rules.with_observation_of(static_task_spec(instance).id)
        options = {**self.options, **self.tuned}
        return self.definition.solve(instance, options, rules)
