"""A checked problem, with the identity under which its results are stored."""

import copy
import functools
import json
import pickle
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from mestars_env.errors import InputError
from mestars_env.host import clock
from mestars_env.host.code_digest import code_digest
from mestars_env.instance import Instance
from mestars_env.problem.attributes import with_attributes
from mestars_env.problem.base import Problem, overrides
from mestars_env.problem.objective import RATE_UNIT, objective_name
from mestars_env.problem.pickling import pickled
from mestars_env.scenario import Scenario

if TYPE_CHECKING:
    from mestars_env.problem.checks import ProblemProbe
    from mestars_env.problem.designs import Bounds, ProblemModel


@dataclass(frozen=True, kw_only=True)
class CheckedProblem:
    """The fields that are compared are stored too, so a run opens without the `problem`'s code."""

    name: str
    unit: str
    code: str  # a digest of the problem's code and attributes
    answers: str  # one of what it says on the first instance
    actions: int  # the entries that it adds to an action under full control
    problem: Problem | None = field(default=None, compare=False, repr=False)
    as_given: Problem | None = field(default=None, compare=False, repr=False)  # before it has cached anything
    attributes: Mapping[str, Any] = field(default_factory=dict, compare=False)  # that settings have changed
    reads_positions: bool = field(default=False, compare=False)  # in its objective or constraints

    def to_dict(self) -> dict[str, Any]:
        stored = {one.name: getattr(self, one.name) for one in fields(self) if one.compare}
        with suppress(TypeError):  # commands give only plain values, and only they need them back
            stored |= {"attributes": json.loads(json.dumps(self.attributes))} if self.attributes else {}
        return stored

    def matches(self, stored: Mapping[str, Any]) -> bool:
        """Whether `stored`, from `to_dict`, is this problem.

        An earlier release's digest of the code is shorter, and cannot be computed again. The answers then decide.
        """
        if len(stored["code"]) != len(self.code):
            return stored["answers"] == self.answers
        return stored["code"] == self.code

    def overrides(self, method: str) -> bool:
        """False for a problem that is only stored, and has no code."""
        return self.problem is not None and overrides(self.problem, method)

    def on(self, instance: Instance) -> "ProblemModel":
        return _model(instance, self.problem)

    @functools.cached_property
    def probe(self) -> Callable[[Instance], "ProblemProbe"]:
        from mestars_env.problem.checks import probe

        return functools.lru_cache(maxsize=256)(lambda instance: probe(self.on(instance)))

    def infeasible_value_on(self, instance: Instance) -> float:
        """What a void design scores there at most."""
        return infeasible_score([self.probe(instance).lowest])

    def variables(self, scenario: Scenario) -> dict[str, "Bounds"]:
        from mestars_env.problem.checks import checked_variables

        return checked_variables(self.problem, scenario)

    @functools.cached_property
    def travels(self) -> bool:
        """Whether it can be sent to another process."""
        with suppress(Exception):  # pickling runs the user's code
            return bool(pickle.dumps(self))
        return False

    def __deepcopy__(self, _: object) -> "CheckedProblem":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process gets the very code that runs here, though its files may be missing there or have changed."""
        return _unpickle, (pickled({one.name: getattr(self, one.name) for one in fields(self)}),)


def _unpickle(content: bytes) -> CheckedProblem:
    return CheckedProblem(**pickle.loads(content))


def _model(instance: Instance, problem: Problem | None) -> "ProblemModel":
    with clock.paused():
        from mestars_env.problem import checks, designs

    return designs.ProblemModel(instance, problem, checks.checked_variables(problem, instance.scenario))


def infeasible_score(scores: Iterable[float], highest: float = 0.0) -> float:
    """Zero, or where one of the `scores` is negative, twice the lowest. So it lies below all of them."""
    return min([highest, *(2 * score for score in scores if np.isfinite(score))])


def check_problem(problem: object, instance: Instance, attributes: Mapping[str, Any] | None = None) -> CheckedProblem:
    """Check the problem on this instance, with these `attributes` set.

    The user's object is not changed, and a later change to it does not reach the answer.
    """
    earlier_attributes: Mapping[str, Any] = {}
    if isinstance(problem, CheckedProblem):
        earlier_attributes = problem.attributes
        if problem.problem is None:
            raise InputError(f"this run has the problem {problem.name!r}, whose code is not stored. Give --problem")
        problem = problem.as_given or problem.problem
    if isinstance(problem, type) and issubclass(problem, Problem):
        raise InputError(f"problem must be an object, not its class. Write {problem.__name__}()")
    if not isinstance(problem, Problem):
        hint = ". In a command, give --problem file.py:Class" if isinstance(problem, str | Mapping) else ""
        raise InputError(f"problem must be an object of a subclass of mestars_env.Problem, got {problem!r}{hint}")
    problem = with_attributes(problem, attributes or {})
    if not (isinstance(problem.name, str) and isinstance(problem.unit, str)):
        raise InputError(f"{type(problem).__name__}.name and .unit must be text")
    as_given = problem
    with suppress(Exception):  # copying runs the user's code
        as_given, problem = copy.deepcopy(problem), copy.deepcopy(problem)
    with clock.paused():
        from mestars_env.problem import checks, designs

        code = code_digest(problem, f"the problem {type(problem).__name__}")
        with designs.gradients_on():
            checks.check(model := _model(instance, problem))
        answers = checks.probe(model).digest
    own_objective = overrides(problem, "objective")
    return CheckedProblem(
        name=problem.name or ("objective" if own_objective else objective_name(instance.scenario)),
        unit=problem.unit or ("" if own_objective else RATE_UNIT),
        code=code,
        answers=answers,
        actions=1 + sum(bounds.low.size for bounds in model.variables.values()),
        problem=problem,
        as_given=as_given,
        attributes={**earlier_attributes, **(attributes or {})},
        reads_positions=checks.reads_positions(model),
    )


def as_checked_problem(problem: object, instance: Instance) -> CheckedProblem | None:
    """For what may have been checked already."""
    return problem if problem is None or isinstance(problem, CheckedProblem) else check_problem(problem, instance)
