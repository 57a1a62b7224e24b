"""Compiling with only Numba's public interface. It stands in for `whole_program`, and has the same two functions.

Nothing is cached on disk, since Numba's own cache would not notice an edit in a kernel's callees.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba

OPTIONS: Any = {"nogil": True, "error_model": "numpy"}


@functools.cache  # a dispatcher must outlive its type
def entry_for(function: Callable[..., Any], vectorises_loops: bool = True) -> Any:
    return numba.njit(**OPTIONS)(function)


def callee_type(function: Callable[..., Any], allocates: bool) -> Any:
    return numba.typeof(entry_for(function))
