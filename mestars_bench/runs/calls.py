"""A call from Python as text, which a run stores in place of a command line."""

import inspect
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mestars_env import Problem, Scenario, User

_LONGEST_LIST = 100  # a longer one is not written out


def call_text(function: Callable[..., Any], arguments: Mapping[str, Any]) -> str:
    """Return a text such as `mestars_bench.compare(methods=['stay'], channels=2)`.

    `arguments` holds the function's parameters, with the further keywords under "settings". Those that have their
    defaults are left out.
    """
    flat_arguments = {**arguments, **arguments["settings"]}
    del flat_arguments["settings"]
    parameters = inspect.signature(function).parameters

    keywords = []
    dotted_settings = {}  # a name such as "users[0].distance_m" cannot be written as a keyword
    for name, value in flat_arguments.items():
        if name in parameters and value is parameters[name].default:
            continue
        if name.isidentifier():
            keywords.append(f"{name}={_as_python(value)}")
        else:
            dotted_settings[name] = value
    if dotted_settings:
        keywords.append(f"**{_as_python(dotted_settings)}")
    return f"mestars_bench.{function.__name__}({', '.join(keywords)})"


def _as_python(value: Any) -> str:
    """Return Python source for the value. An object that has no such form is named between angle brackets."""
    if isinstance(value, Scenario):
        return _as_python(value.to_dict())
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    if isinstance(value, np.generic | np.ndarray):
        return _as_python(value.tolist())
    if value is None or isinstance(value, str | int | float | range):
        return repr(value)
    if isinstance(value, Mapping):
        pairs = [f"{_as_python(key)}: {_as_python(item)}" for key, item in value.items()]
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list | tuple) and len(value) <= _LONGEST_LIST:
        items = ", ".join(map(_as_python, value))
        if isinstance(value, list):
            return f"[{items}]"
        return f"({items},)" if value else "()"
    if isinstance(value, Problem | User):
        attributes = getattr(value, "__dict__", {})
        keywords = [f"{name}={_as_python(item)}" for name, item in attributes.items()]
        return f"{type(value).__name__}({', '.join(keywords)})"
    if inspect.isroutine(value) or inspect.isclass(value):
        return value.__name__
    return f"<the same {type(value).__name__}>"
