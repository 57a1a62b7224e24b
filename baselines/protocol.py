"""What every built-in method declares. Nothing about a method is guessed from its name."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeVar

from baselines.ladders import Ladders
from mestars_env import InputError, Instance, Result, Scenario
from mestars_env.errors import check_names
from mestars_env.scenario import field_names
from mestars_env.tasks.abilities import Abilities, demands_of
from mestars_env.tasks.rules import KNOWLEDGE_RULES, Rules
from mestars_env.tasks.specs import TASK_SPECS, TaskSpec

Settings = Mapping[str, Any]
Record = TypeVar("Record", bound=Any)


class Cost(NamedTuple):
    """A rough guess at the time and memory of one solve, which decides only in which process it runs."""

    seconds: float
    bytes: int = 0


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """A built-in method. Its *settings* are its defaults with the user's options applied."""

    name: str
    movable: bool = True  # whether its elements move
    limited_to: str = ""  # the designs among which it chooses, if not among all
    is_policy: ClassVar[bool]  # whether it acts through the environment, as an agent does

    @abstractmethod
    def runs_in(self, task_spec: TaskSpec) -> bool:
        """Return whether it can run in this environment at all."""

    @abstractmethod
    def abilities(self, settings: Settings) -> Abilities:
        """Return which scenarios and rules it can serve with these settings."""

    @abstractmethod
    def defaults(self, rules: Rules) -> tuple[list[Any], list[str]]:
        """Return its dataclasses of default options, and the names of the fields that it cannot honour here.

        Each dataclass checks its own values.
        """

    def check_fits(self, scenario: Scenario, given: Settings) -> None:  # noqa: B027
        """Refuse a scenario that is too large for it, or that the `given` options contradict."""

    @abstractmethod
    def run(self, instance: Instance, settings: Settings, rules: Rules) -> Result:
        """Solve the instance with settings that are already checked. Callers use `solve`."""

    @abstractmethod
    def ladders(self, rules: Rules) -> Ladders:
        """Return the settings that a benchmark tunes, with the values to try."""

    @abstractmethod
    def tune(self, instances: Sequence[Instance], given: Settings, rules: Rules) -> dict[str, Any]:
        """Return the values on `ladders` that do best on `instances`, beside the `given` options."""

    @abstractmethod
    def knowledge(self, rules: Rules) -> str:
        """Return a phrase for tables that says what it may know."""

    @abstractmethod
    def cost(self, scenario: Scenario, rules: Rules) -> Cost:
        """Return a guess at what one solve takes."""

    def settings(self, options: Settings, rules: Rules) -> dict[str, Any]:
        """Return its defaults, with `options` checked and applied."""
        if not self.runs_in(rules.task_spec):
            fitting = ", ".join(task_spec.id for task_spec in TASK_SPECS.values() if self.runs_in(task_spec))
            raise InputError(f"{self.name} does not run in {rules.env}. It runs in {fitting}")
        records, unusable = self.defaults(rules)
        known = []
        for record in records:
            known += [name for name in field_names(record) if name not in unusable]
        if options and not known:
            raise InputError(f"{self.name} takes no options, got {', '.join(options)}")
        check_names(f"{self.name} option", options, known)

        values: dict[str, Any] = {}
        for record in records:
            values |= vars(with_options(record, options))
        return {name: values[name] for name in known}

    def check(self, scenario: Scenario, given: Settings, rules: Rules) -> None:
        """Refuse, before any work, what it cannot serve with the options that were `given`."""
        settings = self.settings(given, rules)
        demands = demands_of(scenario, rules, settings.get("access", "rsma"))
        self.abilities(settings).check(self.name, demands)
        self.check_fits(scenario, given)

    def solve(self, instance: Instance, options: Settings, rules: Rules) -> Result:
        """Check the options and the instance, and return the result of `run`.

        With pilots, `instance` is the estimate. The rules for pilots and drawn errors reach a method only through its
        tuning, so `run` does not get them.
        """
        self.check(instance.scenario, options, rules)
        rules.task_spec.check_instance(instance)
        settings = self.settings(options, rules)
        return self.run(instance, settings, rules.without(KNOWLEDGE_RULES))


def with_options(record: Record, options: Settings) -> Record:
    """Return a copy of a dataclass, with those of the `options` that are its fields."""
    changes = {name: options[name] for name in field_names(record) if name in options}
    return dataclasses.replace(record, **changes)
