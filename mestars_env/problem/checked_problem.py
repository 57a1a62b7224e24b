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
    """A user's `Problem` that has passed `check_problem`.

    The fields that are compared are stored too, so a run opens without the `problem`'s code.
    """

    name: str
    unit: str
    code: str  # a digest of the problem's code and attributes
    answers: str  # a digest of what its methods return on the first instance
    actions: int  # the entries that it adds to an action under full control
    problem: Problem | None = field(default=None, compare=False, repr=False)
    as_given: Problem | None = field(default=None, compare=False, repr=False)  # a copy from before it cached anything
    attributes: Mapping[str, Any] = field(default_factory=dict, compare=False)  # that settings have changed
    reads_positions: bool = field(default=False, compare=False)  # in its objective or constraints

    def to_dict(self) -> dict[str, Any]:
        """Return the plain values that a run stores."""
        stored = {member.name: getattr(self, member.name) for member in fields(self) if member.compare}
        if self.attributes:
            with suppress(TypeError):  # commands give only plain values, and only they need them back
                stored["attributes"] = json.loads(json.dumps(self.attributes))
        return stored

    def matches(self, stored: Mapping[str, Any]) -> bool:
        """Return whether `stored`, from `to_dict`, is this problem.

        An earlier release's digest of the code is shorter, and cannot be computed again. The answers then decide.
        """
        if len(stored["code"]) != len(self.code):
            return stored["answers"] == self.answers
        return stored["code"] == self.code

    def overrides(self, method: str) -> bool:
        """Return whether the problem overrides this method. One that is only stored has no code, and never does."""
        return self.problem is not None and overrides(self.problem, method)

    def on(self, instance: Instance) -> "ProblemModel":
        """Return the problem on this instance, in torch."""
        return _problem_model(instance, self.problem)

    @functools.cached_property
    def probe(self) -> Callable[[Instance], "ProblemProbe"]:
        """A function that tries the problem on random designs for an instance, and remembers the results."""
        from mestars_env.problem.checks import probe

        @functools.lru_cache(maxsize=256)
        def probe_on(instance: Instance) -> "ProblemProbe":
            return probe(self.on(instance))

        return probe_on

    def infeasible_value_on(self, instance: Instance) -> float:
        """Return the most that an infeasible design scores on this instance."""
        return infeasible_score([self.probe(instance).lowest])

    def variables(self, scenario: Scenario) -> dict[str, "Bounds"]:
        """Return the bounds of each of the problem's own variables."""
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
        """Pickle the very code that runs here, since its files may be missing in another process, or have changed."""
        values = {member.name: getattr(self, member.name) for member in fields(self)}
        return _unpickle, (pickled(values),)


def _unpickle(content: bytes) -> CheckedProblem:
    return CheckedProblem(**pickle.loads(content))


def _problem_model(instance: Instance, problem: Problem | None) -> "ProblemModel":
    with clock.paused():  # loading torch is no part of a solve's time
        from mestars_env.problem import checks, designs

    variables = checks.checked_variables(problem, instance.scenario)
    return designs.ProblemModel(instance, problem, variables)


def infeasible_score(scores: Iterable[float], highest: float = 0.0) -> float:
    """Return a score for an infeasible design that none of these `scores` lies below.

    It is `highest`, or twice the lowest of the finite scores if that is less. Doubling lowers a negative score.
    """
    doubled = [2 * score for score in scores if np.isfinite(score)]
    return min([highest, *doubled])


def check_problem(problem: object, instance: Instance, attributes: Mapping[str, Any] | None = None) -> CheckedProblem:
    """Check the problem on this instance, with these `attributes` set, and return it as a `CheckedProblem`.

    The user's object is not changed, and a later change to it does not reach the result.
    """
    attributes = attributes or {}
    earlier_attributes: Mapping[str, Any] = {}
    if isinstance(problem, CheckedProblem):
        earlier_attributes = problem.attributes
        problem = _users_object(problem)
    problem = with_attributes(_as_problem(problem), attributes)
    if not (isinstance(problem.name, str) and isinstance(problem.unit, str)):
        raise InputError(f"{type(problem).__name__}.name and .unit must be text")
    as_given, problem = _two_copies(problem)

    with clock.paused():
        from mestars_env.problem import checks, designs

        code = code_digest(problem, f"the problem {type(problem).__name__}")
        with designs.gradients_on():
            model = _problem_model(instance, problem)
            checks.check(model)
        answers = checks.probe(model).digest

    if overrides(problem, "objective"):
        default_name = "objective"
        default_unit = ""
    else:
        default_name = objective_name(instance.scenario)
        default_unit = RATE_UNIT
    variable_entries = sum(bounds.low.size for bounds in model.variables.values())
    return CheckedProblem(
        name=problem.name or default_name,
        unit=problem.unit or default_unit,
        code=code,
        answers=answers,
        actions=1 + variable_entries,
        problem=problem,
        as_given=as_given,
        attributes={**earlier_attributes, **attributes},
        reads_positions=checks.reads_positions(model),
    )


def _users_object(checked: CheckedProblem) -> Problem:
    """Return the `Problem` that was checked, so that it can be checked again."""
    if checked.problem is None:
        raise InputError(f"this run has the problem {checked.name!r}, whose code is not stored. Give --problem")
    return checked.as_given or checked.problem


def _as_problem(problem: object) -> Problem:
    """Return the object if it is a `Problem`, and otherwise say what is wrong with it."""
    if isinstance(problem, Problem):
        return problem
    if isinstance(problem, type) and issubclass(problem, Problem):
        raise InputError(f"problem must be an object, not its class. Write {problem.__name__}()")
    hint = ". In a command, give --problem file.py:Class" if isinstance(problem, str | Mapping) else ""
    raise InputError(f"problem must be an object of a subclass of mestars_env.Problem, got {problem!r}{hint}")


def _two_copies(problem: Problem) -> tuple[Problem, Problem]:
    """Return one copy to keep untouched, and one to use. A problem that cannot be copied serves as both."""
    with suppress(Exception):  # copying runs the user's code
        return copy.deepcopy(problem), copy.deepcopy(problem)
    return problem, problem


def as_checked_problem(problem: object, instance: Instance) -> CheckedProblem | None:
    """Check the problem, unless there is none or it has been checked already."""
    if problem is None or isinstance(problem, CheckedProblem):
        return problem
    return check_problem(problem, instance)
