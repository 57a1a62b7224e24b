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
    changed = {}
    for given_name, given_value in values.items():
        name = _attribute_named(problem, given_name)
        value = _like(getattr(problem, name), given_value)
        if not np.array_equal(value, getattr(problem, name)):
            changed[name] = value
    try:
        return _changed_copy(problem, changed) if changed else problem
    except Exception as error:  # it runs the user's code
        names = ", ".join(_PREFIX + name for name in changed)
        raise InputError(f"cannot set {names}. {type(error).__name__}: {error}") from error


def as_settings(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {_PREFIX + name: value for name, value in attributes.items()}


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
        xp, array = array_api_compat.array_namespace(present), np.array(value)
        keeps_type = array.dtype.kind in "ib" or not xp.isdtype(present.dtype, ("integral", "bool"))
        return xp.asarray(array, dtype=present.dtype if keeps_type else None)
    return value


def _changed_copy(problem: Any, values: Mapping[str, Any]) -> Problem:
    changed = copy.deepcopy(problem)
    for name in list(getattr(changed, "__dict__", ())):  # a value that was cached may follow from an old attribute
        if isinstance(inspect.getattr_static(type(changed), name, None), functools.cached_property):
            del vars(changed)[name]
    for name, value in values.items():
        object.__setattr__(changed, name, value)  # also on a frozen dataclass
    fields = {field.name for field in dataclasses.fields(problem)} if dataclasses.is_dataclass(problem) else set()
    if fields.intersection(values) and hasattr(changed, "__post_init__"):
        changed.__post_init__()  # so that what it derives from the fields follows
        for name in values.keys() - fields:
            object.__setattr__(changed, name, values[name])
    return changed
