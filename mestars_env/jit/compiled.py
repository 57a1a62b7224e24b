"""The Numba decorators for every kernel in the project. A *kernel* is a function that runs as machine code."""

import functools
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from mestars_env.errors import InputError
from mestars_env.host import clock
from mestars_env.jit import plain_njit

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Compile on first use, release the GIL, and cache on disk wherever a folder can be written.

    No fast-math: with it, freshly compiled and cached code round differently, and the searches amplify that.
    """
    return cast(F, Kernel(function, allocates=True))


def compiled_with_vectorised_loops(function: F) -> F:
    """Compile as `compiled` does, and let LLVM vectorise plain loops. Only a kernel that Python calls needs this."""
    return cast(F, Kernel(function, allocates=True, vectorises_loops=True))


def compiled_in_place(function: F) -> F:
    """Compile a kernel that neither creates nor returns an array, and so needs no reference counts."""
    return cast(F, Kernel(function, allocates=False))


def compiled_in_callers(function: F, allocates: bool = True, in_python: Callable[..., Any] | None = None) -> F:
    """Compile only where a kernel calls it. Python runs it as it stands, or `in_python`, which spares a compilation."""
    return cast(F, _Helper(function, allocates, in_python or function))


def check_compiler() -> None:
    if getattr(numba.config, "DISABLE_JIT", False):
        raise InputError("mestars cannot run with NUMBA_DISABLE_JIT set, as its kernels exist only compiled. Unset it")


@functools.cache
def _compiler() -> ModuleType:
    """Return `whole_program` if this release of Numba has the private classes that it builds on, else `plain_njit`."""
    try:
        with clock.paused():
            from mestars_env.jit import whole_program

            whole_program.try_out()
    except Exception as error:  # a changed private class can raise anything
        warnings.warn(
            f"mestars cannot use its own compiler with Numba {numba.__version__} ({type(error).__name__}: {error}). It "
            "falls back to plain njit, which compiles for minutes in every process. To avoid that, install the version "
            "of Numba in mestars' constraints.txt",
            stacklevel=2,
        )
        return plain_njit
    return whole_program


class _ClockStopper(event.Listener):
    """Numba holds its lock while it compiles or loads a function, be it ours or that of a user's method."""

    def on_start(self, event: event.Event) -> None:
        clock.pause()

    def on_end(self, event: event.Event) -> None:
        clock.resume()


event.register("numba:compiler_lock", _ClockStopper())


def _first_cause(error: BaseException) -> BaseException:
    return error if error.__cause__ is None else _first_cause(error.__cause__)


class Kernel:
    def __init__(self, function: Callable[..., Any], allocates: bool, vectorises_loops: bool = False) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._allocates = allocates
        self._vectorises_loops = vectorises_loops

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self.entry(*arguments)
        except SystemError as error:
            # Numba runs a little Python to hand back each array, and wraps up a Ctrl-C that arrives just then.
            raise _first_cause(error) from None

    def __reduce__(self) -> str:
        return self._function.__qualname__

    @functools.cached_property
    def entry(self) -> Any:
        """The Numba dispatcher for calls from Python."""
        check_compiler()
        return _compiler().entry_for(self._function, self._vectorises_loops)

    @functools.cached_property
    def _numba_type_(self) -> Any:
        """The type under which other kernels see this one. Numba looks for an attribute of this name."""
        return _compiler().callee_type(self._function, self._allocates)


class _Helper(Kernel):
    def __init__(self, function: Callable[..., Any], allocates: bool, in_python: Callable[..., Any]) -> None:
        super().__init__(function, allocates)
        self._in_python = in_python

    def __call__(self, *arguments: Any) -> Any:
        return self._in_python(*arguments)
