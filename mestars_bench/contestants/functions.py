"""A user's function as a contestant: a policy (observation → action) or an optimiser (instance → design)."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mestars_bench.contestants.contestant import Contestant, content_digest
from mestars_bench.contestants.user_code import SourceFile, make_importable
from mestars_env import InputError, Instance, Result, evaluate
from mestars_env.env.play.rollout import rollout, scheduled_result
from mestars_env.host import clock
from mestars_env.scoring.evaluation import with_shares
from mestars_env.tasks.rules import Rules


@dataclass(frozen=True, kw_only=True)
class UserFunction(Contestant):
    """A function that was entered by name, as `module:callable` or `file.py:callable`."""

    module: str
    name: str
    is_policy: bool = False
    folder: str  # where the module is looked for first
    source: bytes = b""  # the module's file when the run began
    sources: tuple[SourceFile, ...] = ()  # that file and those that it imports, if they lie in `folder`

    def function(self) -> Callable[..., Any]:
        """Import the module, and return the function."""
        make_importable(self.sources, self.folder)
        try:
            target: Any = importlib.import_module(self.module)
            for attribute in self.name.split("."):
                target = getattr(target, attribute)
        except Exception as error:  # importing runs the user's code
            raise InputError(f"cannot load {self.module}:{self.name}: {type(error).__name__}: {error}") from None
        if not callable(target):
            raise InputError(f"{self.module}:{self.name} is not callable")
        return target

    def solver_identity(self) -> dict[str, Any]:
        main_files = [file for file in self.sources if file.module == self.module]
        code = main_files[0].content if main_files else self.source
        for file in self.sources:
            if file.module != self.module:
                code += file.path.encode() + file.content
        return {
            "kind": "policy" if self.is_policy else "optimiser",
            "callable": f"{self.module}:{self.name}",
            "digest": content_digest(code),
        }

    def solve(self, instance: Instance) -> Result:
        return run_function(self.function(), self.is_policy, instance, self.rules)


def run_function(function: Callable[..., Any], is_policy: bool, instance: Instance, rules: Rules) -> Result:
    """Play an episode with a policy, or call an optimiser and time it. Return the result."""
    if is_policy:
        return rollout(instance, function, rules)
    started = clock.now()
    answer = function(instance)
    seconds = clock.now() - started
    if rules.task_spec.over_time:
        return _result_over_time(answer, instance, rules, seconds)
    return _static_result(answer, instance, rules, seconds)


def _result_over_time(answer: Any, instance: Instance, rules: Rules, seconds: float) -> Result:
    """Return the result for an optimiser's answer, which is a `Result` or a design for each slot."""
    designs = answer.schedule if isinstance(answer, Result) else answer
    if not isinstance(designs, list | tuple):
        raise InputError("where users move, an optimiser must return a list with a Design for each slot")
    schedule = []
    for slot, design in enumerate(designs, start=1):
        instance_in_slot = instance.at(slot * rules.slot_seconds)
        schedule.append(with_shares(instance_in_slot, design, rules.problem))
    return scheduled_result(instance, schedule, rules, seconds)


def _static_result(answer: Any, instance: Instance, rules: Rules, seconds: float) -> Result:
    """Return the result for an optimiser's answer, which is a `Result` or a design. The design is evaluated anew."""
    if isinstance(answer, Result):
        design = answer.design
        history = answer.history
    else:
        design = answer
        history = []
    design = with_shares(instance, design, rules.problem)
    claimed_history = [float(rate) for rate in history]
    evaluation = evaluate(instance, design, rules.problem)
    diagnostics = {"own_history": bool(claimed_history)}
    return Result(design, evaluation, claimed_history, seconds, diagnostics=diagnostics)
