"""A call from Python as text, which a run stores in place of a command line."""

import inspect
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mestars_env import Problem, Scenario, User

_LONGEST_LIST = 100


def call_text(function: Callable[..., Any], arguments: Mapping[str, Any]) -> str:
    """Such as `mestars_bench.compare(methods=['stay'], channels=2)`, without the arguments that have their defaults.

    `arguments` holds the function's parameters, with the further keywords under "settings".
    """
    arguments = {**arguments, **arguments["settings"]}
    del arguments["settings"]
    defaults = {name: parameter.default for name, parameter in inspect.signature(function).parameters.items()}
    given = {name: value for name, value in arguments.items() if name not in defaults or value is not defaults[name]}
    words = [f"{name}={_text(value)}" for name, value in given.items() if name.isidentifier()]
    if dotted := {name: value for name, value in given.items() if not name.isidentifier()}:
        words.append(f"**{_text(dotted)}")
    return f"mestars_bench.{function.__name__}({', '.join(words)})"


def _text(value: Any) -> str:
    """Python for the value. An object that has no such form is named between angle brackets."""
    if isinstance(value, Scenario):
        return _text(value.to_dict())
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    if isinstance(value, np.generic | np.ndarray):
        return _text(value.tolist())
    if value is None or isinstance(value, str | int | float | range):
        return repr(value)
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_text(key)}: {_text(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple) and len(value) <= _LONGEST_LIST:
        items = ", ".join(map(_text, value))
        return f"[{items}]" if isinstance(value, list) else f"({items}{',' * bool(value)})"
    if isinstance(value, Problem | User):
        attributes = ", ".join(f"{name}={_text(item)}" for name, item in getattr(value, "__dict__", {}).items())
        return f"{type(value).__name__}({attributes})"
    if inspect.isroutine(value) or inspect.isclass(value):
        return value.__name__
    return f"<the same {type(value).__name__}>"
