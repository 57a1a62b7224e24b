"""Whatever takes part in a comparison: a built-in method, an agent, a user's function, or designs handed in."""

import dataclasses
import functools
import hashlib
import importlib
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import cloudpickle

from baselines import methods
from baselines.protocol import Cost, Method
from mestars_bench.contestants.user_code import SourceFile, make_importable
from mestars_env import InputError, Instance, Result, Scenario, evaluate
from mestars_env.design import AnyDesign
from mestars_env.env.play.rollout import episode_seconds, rollout, scheduled_result
from mestars_env.files.channels.fingerprints import channel_fingerprint
from mestars_env.host import clock
from mestars_env.host.code_digest import code_digest
from mestars_env.scoring.evaluation import with_shares
from mestars_env.tasks.abilities import MOVER_ABILITIES, Abilities
from mestars_env.tasks.rules import EPISODE_RULES, KNOWLEDGE_RULES, Rules
from mestars_env.tasks.specs import TASK_SPECS, static_task_spec

if TYPE_CHECKING:
    from agents import Agent
    from agents.loading import AgentFiles
    from agents.sb3.live import TrainedIn


@dataclass(frozen=True, kw_only=True)
class Contestant(ABC):
    """Contestants of one `group` are training seeds of one agent."""

    label: str
    group: str
    assumed_fields: Mapping[str, Any] = field(default_factory=dict)  # it solves with these scenario fields changed
    rules: Rules = field(default_factory=Rules)
    is_policy = False
    is_shipped = False  # whether all its code is ours, so that the solver's version covers it

    @abstractmethod
    def own_identity(self) -> dict[str, Any]: ...

    @abstractmethod
    def solve(self, instance: Instance) -> Result: ...

    def identity(self) -> dict[str, Any]:
        """Everything that decides its results, and nothing else."""
        rules = self.rules.to_dict()
        return (
            self.own_identity()
            | ({"rules": rules} if rules else {})
            | ({"told": self.assumed_fields} if self.assumed_fields else {})
        )

    def why_it_stays(self) -> str | None:
        """Why it must be solved in the calling process, or None if it can be sent to a worker."""
        return None

    def own_env(self) -> str | None:
        """The one environment whose observations it reads, if there is one."""
        return None

    def under(self, rules: Rules) -> Self:
        """Entered in a comparison with these rules. Where only the observation differs, it keeps its own."""
        own = TASK_SPECS[self.own_env() or rules.env]
        if not own.has_task_of(rules.task_spec):
            raise InputError(f"{self.label} was trained on {own.id}, so it cannot run in {rules.env}")
        return self._bound_by(rules.with_observation_of(own.id).for_policy(self.sees_gradient()))

    def _bound_by(self, rules: Rules) -> Self:
        """It gets all the rules, and so does its key, but for those that it is known never to meet."""
        entered = dataclasses.replace(self, rules=rules)
        unmet: list[str] = []
        if not (self.is_policy or rules.task_spec.over_time):
            unmet += EPISODE_RULES
        if not entered.is_tuned():
            unmet += KNOWLEDGE_RULES
        return dataclasses.replace(self, rules=rules.without(unmet))

    def is_tuned(self) -> bool:
        """Whether it is tuned for the score here. Only then can the way of scoring change its designs."""
        return False

    def sees_gradient(self) -> bool:
        return True

    def abilities(self) -> Abilities:
        return MOVER_ABILITIES if self.is_policy else Abilities()

    def training(self) -> Mapping[str, Any]:
        """What is known of how it was trained."""
        return {}

    def channels_met(self) -> frozenset[str]:
        """The marks or digests of the channels that it was trained or tuned on, as far as that is known."""
        return frozenset()

    def checked(self, scenario: Scenario) -> Self:
        """Ready for this scenario. One that it cannot serve is refused, before any work starts."""
        return self

    def cost(self, scenario: Scenario) -> Cost:
        """A user's code may take any time, or crash, so it always gets a worker."""
        return Cost(math.inf)

    def knowledge(self) -> str:
        if self.is_policy:
            return self.rules.policies_know
        return "the whole channel, and its future" if self.rules.task_spec.over_time else "the whole channel"

    def describe(self) -> dict[str, Any]:
        return {"label": self.label, "group": self.group, **self.identity(), "knows": self.knowledge()}


@dataclass(frozen=True, kw_only=True)
class BuiltIn(Contestant):
    """`tuned` follows from the rest, once it has been found on the `validation` channels whose digest is `tuned_on`."""

    method: str
    options: Mapping[str, Any] = field(default_factory=dict)
    tuned_on: str | None = None
    validation: tuple[Instance, ...] = ()
    tuned: Mapping[str, Any] = field(default_factory=dict)

    @property
    def declared(self) -> Method:
        return methods.ALL_METHODS[self.method]

    @property
    def is_policy(self) -> bool:  # type: ignore[override]
        return self.declared.is_policy

    @property
    def is_shipped(self) -> bool:  # type: ignore[override]
        return any(self.declared is method for method in methods.SHIPPED)

    def abilities(self) -> Abilities:
        return self.declared.abilities(self.options)

    def why_it_stays(self) -> str | None:
        return None if self.is_shipped else "a worker knows no method that a program has put into the table"

    def under(self, rules: Rules) -> Self:
        """Some environments differ only in the observation. A method is solved and cached in the first that it fits.

        Those with the same example scenario come first, as a control's defaults were tuned on that.
        """
        alike = [
            task_spec
            for task_spec in TASK_SPECS.values()
            if task_spec.has_task_of(rules.task_spec) and self.declared.runs_in(task_spec)
        ]
        alike.sort(key=lambda task_spec: task_spec.scenario != rules.task_spec.scenario)
        rules = rules.with_observation_of(alike[0].id) if alike else rules
        self.declared.settings(self.options, rules)
        return self._bound_by(rules)

    @property
    def needs_tuning(self) -> bool:
        """Whether it has settings to tune, and the user has given none of them."""
        ladders = self.declared.ladders(self.rules)
        return bool(ladders) and not any(name in ladders for name in self.options)

    def is_tuned(self) -> bool:
        return self.needs_tuning

    def own_identity(self) -> dict[str, Any]:
        options = self.declared.settings(self.options, self.rules)
        identity = {
            "kind": "method",
            "method": self.method,
            "options": options,
            "solver_version": methods.SOLVER_VERSION,
        }
        if not self.is_shipped:
            identity["digest"] = code_digest(self.declared, self.label)
        if self.tuned_on is None:
            return identity
        ladders = self.declared.ladders(self.rules)
        search = {"channels": self.tuned_on, "start": {name: options.pop(name) for name in ladders}, "ladders": ladders}
        return identity | {"tuning": content_digest(repr(search).encode())}

    def channels_met(self) -> frozenset[str]:
        return frozenset(map(channel_fingerprint, self.validation))

    def cost(self, scenario: Scenario) -> Cost:
        return self.declared.cost(scenario, self.rules)

    def knowledge(self) -> str:
        return self.declared.knowledge(self.rules)

    def checked(self, scenario: Scenario) -> Self:
        self.declared.check(scenario, self.options, self.rules)
        return self

    def solve(self, instance: Instance) -> Result:
        assert self.tuned or self.tuned_on is None
        rules = self.rules
        if rules.task_spec.on_paths != (
            instance.paths is not None
        ):  # an estimate need not have the true channel's form
            rules = rules.with_observation_of(static_task_spec(instance).id)
        return self.declared.solve(instance, {**self.options, **self.tuned}, rules)


def _run_function(function: Callable[..., Any], is_policy: bool, instance: Instance, rules: Rules) -> Result:
    if is_policy:
        return rollout(instance, function, rules)
    started = clock.now()
    answer = function(instance)
    seconds = clock.now() - started
    if rules.task_spec.over_time:
        designs = answer.schedule if isinstance(answer, Result) else answer
        if not isinstance(designs, list | tuple):
            raise InputError("where users move, an optimiser must return a list with a Design for each slot")
        instances = (instance.at(slot * rules.slot_seconds) for slot in itertools.count(1))
        shared = [with_shares(now, design, rules.problem) for now, design in zip(instances, designs, strict=False)]
        return scheduled_result(instance, shared, rules, seconds)
    design, history = (answer.design, answer.history) if isinstance(answer, Result) else (answer, [])
    design, claims = with_shares(instance, design, rules.problem), [float(rate) for rate in history]
    return Result(
        design, evaluate(instance, design, rules.problem), claims, seconds, diagnostics={"own_history": bool(claims)}
    )


@dataclass(frozen=True, kw_only=True)
class AgentEntry(Contestant):
    is_policy = True

    @property
    @abstractmethod
    def agent(self) -> "Agent": ...

    def own_env(self) -> str:
        return self.agent.env

    def channels_met(self) -> frozenset[str]:
        return self.agent._channels_met

    def sees_gradient(self) -> bool:
        return self.agent.observe_gradient

    def training(self) -> Mapping[str, Any]:
        return getattr(self.agent, "about", {})

    def checked(self, scenario: Scenario) -> Self:
        try:
            self.agent.check_fits(scenario)
            self.agent._check_actions(scenario, self.rules)
        except InputError as error:
            raise InputError(f"agent {self.label}: {error}") from None
        return self

    def cost(self, scenario: Scenario) -> Cost:
        is_ours = type(self.agent).__module__.startswith("agents.")
        return Cost(2 * episode_seconds(scenario, self.rules)) if is_ours else super().cost(scenario)

    def solve(self, instance: Instance) -> Result:
        from agents.agent import one_torch_thread

        with one_torch_thread():
            return self.agent.solve(instance, **self.rules.changes())


@dataclass(frozen=True, kw_only=True)
class SavedAgent(AgentEntry):
    files: "AgentFiles"

    @functools.cached_property
    def agent(self) -> "Agent":
        return self.files.open()

    def __getstate__(self) -> dict[str, Any]:
        """A worker opens the files itself."""
        return {name: value for name, value in vars(self).items() if name != "agent"}

    def own_identity(self) -> dict[str, Any]:
        return {
            "kind": "agent",
            "digest": content_digest(self.files.model + (self.files.statistics or b"") + self.files.code),
        }


@dataclass(frozen=True, kw_only=True)
class Live(Contestant):
    """An object of the calling program."""

    entry: Any
    digest: str
    stays_because: str | None = None
    trained_in: "TrainedIn | None" = None

    def why_it_stays(self) -> str | None:
        return self.stays_because


@dataclass(frozen=True, kw_only=True)
class LiveAgent(Live, AgentEntry):
    @property
    def agent(self) -> "Agent":
        return self.entry

    def own_identity(self) -> dict[str, Any]:
        return {"kind": "agent", "digest": self.digest}


@dataclass(frozen=True, kw_only=True)
class LiveFunction(Live):
    is_policy: bool = False

    def own_identity(self) -> dict[str, Any]:
        return {"kind": "policy" if self.is_policy else "optimiser", "digest": self.digest}

    def solve(self, instance: Instance) -> Result:
        return _run_function(self.entry, self.is_policy, instance, self.rules)


def is_sb3_model(entry: object) -> bool:
    """A model or its policy, told without importing torch."""
    return hasattr(entry, "predict") and hasattr(entry, "observation_space") and not hasattr(entry, "check_fits")


def live_entry(entry: Any, label: str, group: str, is_policy: bool) -> Live:
    """A function, or as a policy also an agent or an SB3 model, of which a snapshot is taken."""
    trained_in = None
    if is_policy and is_sb3_model(entry):
        from agents.sb3.agent import as_agent
        from agents.sb3.model import snapshot

        model = snapshot(entry, label)
        trained_in, entry = model.trained_in, as_agent(model)
    is_agent = is_policy and hasattr(entry, "check_fits")
    if not (is_agent or callable(entry)):
        wanted = "an SB3 model, an Agent, a function" if is_policy else "a function from an Instance to a Design"
        raise InputError(f"{label} must be {wanted} or a name, got {type(entry).__name__}")
    common: dict[str, Any] = {"label": label, "group": group, "entry": entry, "stays_because": _why_it_stays(entry)}
    if is_agent:
        return LiveAgent(digest=content_digest(entry.fingerprint()), trained_in=trained_in, **common)
    return LiveFunction(digest=code_digest(entry, label), is_policy=is_policy, **common)


def _why_it_stays(entry: object) -> str | None:
    """None if a worker would get the very code that the caller holds.

    What a module defines is pickled by name, and the file behind it may have changed since it was imported.
    """
    try:
        cloudpickle.dumps(entry)
    except Exception as error:  # pickling runs the user's code
        return f"it cannot be pickled ({type(error).__name__}: {error})"
    if (getattr(entry, "__module__", None) or "__main__").partition(".")[0] in ("__main__", "agents"):
        return None
    return "its module may have changed since it was imported. To use more cores, enter it as 'module:name'"


@dataclass(frozen=True, kw_only=True)
class UserFunction(Contestant):
    """`module:callable` or `file.py:callable`: a policy (observation → action) or an optimiser (instance → design)."""

    module: str
    name: str
    is_policy: bool = False
    folder: str  # where the module is looked for first
    source: bytes = b""  # the module's file when the run began
    sources: tuple[SourceFile, ...] = ()  # it and its helpers, if they lie in `folder`

    def function(self) -> Callable[..., Any]:
        make_importable(self.sources, self.folder)
        try:
            found: Any = importlib.import_module(self.module)
            for part in self.name.split("."):
                found = getattr(found, part)
        except Exception as error:  # importing runs the user's code
            raise InputError(f"cannot load {self.module}:{self.name}: {type(error).__name__}: {error}") from None
        if not callable(found):
            raise InputError(f"{self.module}:{self.name} is not callable")
        return found

    def own_identity(self) -> dict[str, Any]:
        own = next((one.content for one in self.sources if one.module == self.module), self.source)
        helpers = b"".join(one.path.encode() + one.content for one in self.sources if one.module != self.module)
        kind = "policy" if self.is_policy else "optimiser"
        return {"kind": kind, "callable": f"{self.module}:{self.name}", "digest": content_digest(own + helpers)}

    def solve(self, instance: Instance) -> Result:
        return _run_function(self.function(), self.is_policy, instance, self.rules)


@dataclass(frozen=True, kw_only=True)
class HandedIn(Contestant):
    """One design that another program made."""

    digest: str
    design: AnyDesign | None
    seconds: float | None

    def own_identity(self) -> dict[str, Any]:
        return {"kind": "file", "digest": self.digest}

    def cost(self, scenario: Scenario) -> Cost:
        return Cost(0.0)

    def solve(self, instance: Instance) -> Result:
        if self.design is None:
            raise InputError("the file holds no design for this channel")
        return Result(
            self.design, evaluate(instance, self.design, self.rules.problem), [], self.seconds or float("nan")
        )


def content_digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
