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
    """Return the attribute that a setting such as `problem.circuit_w` names, or None for other settings."""
    if isinstance(setting, str) and setting.startswith(_PREFIX):
        return setting.removeprefix(_PREFIX)
    return None


def with_attributes(problem: Problem, values: Mapping[str, Any]) -> Problem:
    """Return a copy of the problem with these attributes changed, or the problem itself if none differs."""
    changes = {}
    for typed_name, typed_value in values.items():
        name = _attribute_named(problem, typed_name)
        current = getattr(problem, name)
        value = _in_form_of(current, typed_value)
        if not np.array_equal(value, current):
            changes[name] = value
    if not changes:
        return problem
    try:
        return _changed_copy(problem, changes)
    except Exception as error:  # it runs the user's code
        names = ", ".join(_PREFIX + name for name in changes)
        raise InputError(f"cannot set {names}. {type(error).__name__}: {error}") from error


def as_settings(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the attributes under their names as settings, such as `problem.circuit_w`."""
    return {_PREFIX + name: value for name, value in attributes.items()}


def _attribute_named(problem: Problem, typed_name: str) -> str:
    """Return the attribute's exact name. Its capitals may differ, since files and commands are read in lower case."""
    public_names = [name for name in dir(problem) if not name.startswith("_")]
    attributes = [name for name in public_names if not inspect.isroutine(getattr(problem, name, None))]
    if typed_name in attributes:
        return typed_name
    matches = [name for name in attributes if name.lower() == typed_name.lower()]
    if len(matches) != 1:
        raise unknown_name(f"attribute of {type(problem).__name__}:", typed_name, attributes)
    return matches[0]


def _in_form_of(current: Any, value: Any) -> Any:
    """Return the value in the form of the `current` one. Files give lists for arrays, and may quote a number."""
    holds_number = isinstance(current, int | float) and not isinstance(current, bool)
    if holds_number and isinstance(value, str):
        with suppress(ValueError):
            return int(value) if value.strip().isdigit() else float(value)
    if isinstance(value, list) and array_api_compat.is_array_api_obj(current):
        xp = array_api_compat.array_namespace(current)
        array = np.array(value)
        # Fractions must not be cut to fit an array of whole numbers.
        keeps_dtype = array.dtype.kind in "ib" or not xp.isdtype(current.dtype, ("integral", "bool"))
        dtype = current.dtype if keeps_dtype else None
        return xp.asarray(array, dtype=dtype)
    return value


def _changed_copy(problem: Any, changes: Mapping[str, Any]) -> Problem:
    """Return a deep copy with the changes made, in which all that follows from them is worked out anew."""
    copied = copy.deepcopy(problem)
    _clear_cached_properties(copied)
    for name, value in changes.items():
        object.__setattr__(copied, name, value)  # also on a frozen dataclass

    field_names = set()
    if dataclasses.is_dataclass(problem):
        field_names = {field.name for field in dataclasses.fields(problem)}
    if field_names.intersection(changes) and hasattr(copied, "__post_init__"):
        copied.__post_init__()  # so that what it derives from the fields follows
        for name in changes.keys() - field_names:  # which that call may have overwritten
            object.__setattr__(copied, name, changes[name])
    return copied


def _clear_cached_properties(problem: Any) -> None:
    """Delete the cached values, since they may follow from an old attribute."""
    for name in list(getattr(problem, "__dict__", ())):
        class_member = inspect.getattr_static(type(problem), name, None)
        if isinstance(class_member, functools.cached_property):
            del vars(problem)[name]
