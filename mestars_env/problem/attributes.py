"""Settings such as `problem.circuit_w`, which change an attribute of a user's problem."""

import copy
import dataclasses
import functools
import inspect
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import array_api_compat
import numpy as np

from mestars_env.errors import InputError, unknown_name
from mestars_env.problem.base import Problem

_PREFIX = "problem."


def problem_attribute(setting: object) -> str | None:
    """The attribute that a setting such as `problem.circuit_w` names. None for other settings."""
    if isinstance(setting, str) and setting.startswith(_PREFIX):
        return setting.removeprefix(_PREFIX)
    return None


def with_attributes(problem: Problem, values: Mapping[str, Any]) -> Problem:
    """A copy of the problem with these attributes changed."""
    for given_name, given_value in values.items():
        name = _attribute_named(problem, given_name)
        value = _like(getattr(problem, name), given_value)
        try:
            problem = _with_attribute(problem, name, value)
        except Exception as error:  # it runs the user's code
            raise InputError(f"cannot set {_PREFIX}{name}. {type(error).__name__}: {error}") from error
    return problem


def _attribute_named(problem: Problem, given: str) -> str:
    """Files and commands are read in lower case, so a name need not have the attribute's capitals."""
    public = [name for name in dir(problem) if not name.startswith("_")]
    names = [name for name in public if not inspect.isroutine(getattr(problem, name, None))]
    if given in names:
        return given
    alike = [name for name in names if name.lower() == given.lower()]
    if len(alike) != 1:
        raise unknown_name(f"attribute of {type(problem).__name__}:", given, names)
    return alike[0]


def _like(present: Any, value: Any) -> Any:
    """The value in the form of the `present` one. Files give lists for arrays, and may quote a number."""
    if isinstance(value, str) and isinstance(present, int | float) and not isinstance(present, bool):
        with suppress(ValueError):
            return int(value) if value.strip().isdigit() else float(value)
    if isinstance(value, list) and array_api_compat.is_array_api_obj(present):
        return array_api_compat.array_namespace(present).asarray(np.array(value, float))
    return value


def _with_attribute(problem: Any, name: str, value: Any) -> Problem:
    """A dataclass is made anew, so that what its `__post_init__` derives from the field follows."""
    is_field = dataclasses.is_dataclass(problem) and name in {field.name for field in dataclasses.fields(problem)}
    if is_field:
        return dataclasses.replace(problem, **{name: value})
    changed = copy.deepcopy(problem)
    for cached in list(getattr(changed, "__dict__", ())):  # a value that was cached may follow from the old attribute
        if isinstance(inspect.getattr_static(type(changed), cached, None), functools.cached_property):
            delattr(changed, cached)
    setattr(changed, name, value)
    return changed
