"""The Numba decorator for every kernel in the project."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.dispatcher import Dispatcher

from mestars_env import intrinsics

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Compile on first use, release the GIL, and cache on disk wherever a folder can be written.

    No fast-math: with it, freshly compiled and cached code round differently, and the searches amplify that.
    """
    function.__qualname__ += "_" + _source_digest(function)
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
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
    files = (function.__globals__["__file__"], __file__, intrinsics.__file__)
    source = b"".join(Path(file).read_bytes() for file in files)
    return hashlib.sha256(source + "".join(imported).encode()).hexdigest()[:8]
