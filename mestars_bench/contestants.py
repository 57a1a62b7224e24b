"""Whatever takes part in a comparison: a built-in method, an agent, a user's function, or designs handed in."""

import hashlib
import importlib
import importlib.util
import re
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from baselines import methods
from mestars_bench.sources import Source, gather, make_importable
from mestars_env import InputError, Instance, Result, Scenario, evaluate
from mestars_env.design import AnyDesign
from mestars_env.env.rollout import rollout
from mestars_env.files.text import clean_table, parse_value

if TYPE_CHECKING:
    from agents.loading import AgentFiles

_CALLABLE = re.compile(r"(.+):([A-Za-z_][\w.]*)")


@dataclass(frozen=True, kw_only=True)
class Contestant(ABC):
    """Contestants of one `group` are training seeds of one agent."""

    label: str
    group: str
    travels = True  # False for one that cannot be pickled: it is solved in the calling process

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """Everything that decides its results, and nothing else."""

    @abstractmethod
    def solve(self, instance: Instance) -> Result: ...

    def check(self, scenario: Scenario) -> None:  # noqa: B027
        """Refuse, before any work starts, a scenario that it cannot serve."""

    def describe(self) -> dict[str, Any]:
        return {"label": self.label, "group": self.group, **self.identity()}


@dataclass(frozen=True, kw_only=True)
class BuiltIn(Contestant):
    method: str
    options: Mapping[str, Any] = field(default_factory=dict)

    def identity(self) -> dict[str, Any]:
        options = methods.resolve_options(self.method, self.options)
        return {"kind": "method", "method": self.method, "options": options, "solver_version": methods.SOLVER_VERSION}

    def check(self, scenario: Scenario) -> None:
        methods.check_size(self.method, scenario)

    def solve(self, instance: Instance) -> Result:
        return methods.solve(instance, self.method, **self.options)


@dataclass(frozen=True, kw_only=True)
class TrainedAgent(Contestant):
    files: "AgentFiles"

    def identity(self) -> dict[str, Any]:
        return {"kind": "agent", "digest": _digest(self.files.model + (self.files.statistics or b""))}

    def check(self, scenario: Scenario) -> None:
        try:
            self.files.open().check_fits(scenario)
        except InputError as error:
            raise InputError(f"agent {self.label}: {error}") from None

    def solve(self, instance: Instance) -> Result:
        import torch

        torch.set_num_threads(1)
        return self.files.open().solve(instance)


@dataclass(frozen=True, kw_only=True)
class UserFunction(Contestant):
    """`module:callable` or `file.py:callable`: a policy (observation → action) or an optimiser (instance → design)."""

    module: str
    name: str
    is_policy: bool
    folder: str  # where the module is looked for first
    source: bytes = b""  # the module's file when the run began
    sources: tuple[Source, ...] = ()  # it and its helpers, if they lie in `folder`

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

    def identity(self) -> dict[str, Any]:
        own = next((one.content for one in self.sources if one.module == self.module), self.source)
        helpers = b"".join(one.path.encode() + one.content for one in self.sources if one.module != self.module)
        kind = "policy" if self.is_policy else "optimiser"
        return {"kind": kind, "callable": f"{self.module}:{self.name}", "digest": _digest(own + helpers)}

    def solve(self, instance: Instance) -> Result:
        function = self.function()
        if self.is_policy:
            getattr(function, "reset", lambda: None)()
            return rollout(instance, function)
        started = time.perf_counter()
        answer = function(instance)
        seconds = time.perf_counter() - started
        design, history = (answer.design, answer.history) if isinstance(answer, Result) else (answer, [])
        return Result(design, evaluate(instance, design), [float(rate) for rate in history], seconds)


@dataclass(frozen=True, kw_only=True)
class HandedIn(Contestant):
    """One design that another program made."""

    digest: str
    design: AnyDesign | None
    seconds: float | None

    def identity(self) -> dict[str, Any]:
        return {"kind": "file", "digest": self.digest}

    def solve(self, instance: Instance) -> Result:
        if self.design is None:
            raise InputError("the file holds no design for this channel")
        return Result(self.design, evaluate(instance, self.design), [], self.seconds or float("nan"))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _user_function(spec: str, label: str, group: str, is_policy: bool) -> UserFunction | None:
    match = _CALLABLE.fullmatch(spec)
    if match is None or Path(spec).exists():
        return None
    module, folder = match[1], Path.cwd()
    if module.endswith(".py"):
        module, folder = Path(module).stem, Path(module).resolve().parent
    fields: dict[str, Any] = {"module": module, "name": match[2], "is_policy": is_policy, "folder": str(folder)}
    UserFunction(label=label, group=group, **fields).function()
    source_file = getattr(sys.modules[module], "__file__", None)
    if match[1].endswith(".py") and Path(source_file or "").resolve() != Path(match[1]).resolve():
        raise InputError(f"{match[1]} has the name of another module, {module}. Rename the file")
    source = Path(source_file).read_bytes() if source_file else b""
    return UserFunction(label=label, group=group, source=source, sources=gather(module, folder), **fields)


def parse_assignments(texts: Sequence[str], what: str) -> dict[str, Any]:
    if malformed := [text for text in texts if "=" not in text]:
        raise InputError(f"{what} needs the form name=value, got {malformed[0]!r}")
    table: dict[str, Any] = {}
    for name, _, value in (text.partition("=") for text in texts):
        table |= clean_table([(name, parse_value(value))])
    return table


def parse_method(text: str) -> Contestant:
    """`[LABEL=]METHOD[/option=value...]` or `[LABEL=]module:callable`."""
    labelled = re.fullmatch(r"(.+?)=(.+)", text.strip())
    if labelled and labelled[1].split("/")[0] in methods.METHODS and "/" in labelled[1]:
        labelled = None  # that "=" belongs to an option
    label, spec = (labelled[1].strip(), labelled[2].strip()) if labelled else (text.strip(), text.strip())
    if function := _user_function(spec, label, label, is_policy=False):
        return function
    method, *options = spec.split("/")
    contestant = BuiltIn(
        label=label, group=label, method=method, options=parse_assignments(options, "a method's option")
    )
    contestant.identity()  # checks the name and the options
    return contestant


def parse_agent(text: str, vecnormalize: str | None = None) -> list[Contestant]:
    """`[LABEL=]AGENT[,AGENT...]`, where several agents are training seeds of one."""
    label, _, listed = ("", "", text) if Path(text).exists() or "=" not in text else text.partition("=")
    specs = [listed] if Path(listed).exists() else [spec.strip() for spec in listed.split(",")]
    group = label.strip() or specs[0]
    contestants: list[Contestant] = []
    for number, spec in enumerate(specs, 1):
        own_label = group if len(specs) == 1 else f"{group} #{number}"
        contestant: Contestant | None = _user_function(spec, own_label, group, is_policy=True)
        if contestant is None:
            from agents.loading import find

            contestant = TrainedAgent(label=own_label, group=group, files=find(spec, vecnormalize))
        if any(contestant.identity() == other.identity() for other in contestants):
            raise InputError(f"{spec} repeats another seed of the agent {group}")
        contestants.append(contestant)
    return contestants


def check_labels(contestants: Sequence[Contestant]) -> None:
    labels = [contestant.label for contestant in contestants]
    labels += {contestant.group for contestant in contestants if contestant.group != contestant.label}
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise InputError(f"{repeated[0]!r} is entered twice. Give one a label: LABEL={repeated[0]}")
