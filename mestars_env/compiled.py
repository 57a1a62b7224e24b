"""The Numba decorator for every kernel in the project."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.dispatcher import Dispatcher

F = TypeVar("F", bound=Callable[..., Any])

# All fast-math flags except those that assume finite values: line searches rely on NaN failing a comparison.
_FAST_MATH = {"nsz", "arcp", "contract", "reassoc", "afn"}


def compiled(function: F) -> F:
    """Compile on first use, release the GIL, and cache on disk wherever a folder can be written."""
    function.__qualname__ += "_" + _source_digest(function)
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install folder nor the user's cache folder is writable
        return cast(F, numba.njit(**options)(function))


def _source_digest(function: Callable[..., Any]) -> str:
    """Numba's cache misses edits to a callee in another file, so the cached name covers those files too."""
    imported = sorted(
        value.py_func.__qualname__
        for value in function.__globals__.values()
        if isinstance(value, Dispatcher) and value.py_func.__module__ != function.__module__
    )
    source = Path(function.__globals__["__file__"]).read_bytes()
    return hashlib.sha256(source + "".join(imported).encode()).hexdigest()[:8]
