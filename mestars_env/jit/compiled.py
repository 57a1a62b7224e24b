"""The Numba decorators for every kernel in the project.

Numba optimises and assembles each function anew inside every caller, which made most of a first run's wait.
Here a kernel that another kernel calls is only translated. The one that Python calls is optimised, once, and cached.
"""

import functools
import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding
from numba import extending, types
from numba.core import compiler, config, cpu, event
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target

from mestars_env.errors import InputError
from mestars_env.host import clock
from mestars_env.jit import kernel_cache

F = TypeVar("F", bound=Callable[..., Any])
_ENTRY_OPTIONS: Any = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: F) -> F:
    """Compile on first use, release the GIL, and cache on disk wherever a folder can be written.

    No fast-math: with it, freshly compiled and cached code round differently, and the searches amplify that.
    """
    return cast(F, Kernel(function, allocates=True))


def compiled_in_place(function: F) -> F:
    """`compiled`, for a kernel that neither creates nor returns an array, and so needs no reference counts."""
    return cast(F, Kernel(function, allocates=False))


def compiled_in_callers(function: F, allocates: bool = True, in_python: Callable[..., Any] | None = None) -> F:
    """`compiled` where a kernel calls it. Python runs it as it stands, or `in_python`, which spares a compilation."""
    return cast(F, _Helper(function, allocates, in_python or function))


def check_compiler() -> None:
    if getattr(config, "DISABLE_JIT", False):
        raise InputError("mestars cannot run with NUMBA_DISABLE_JIT set, as its kernels exist only compiled. Unset it")


class _ClockStopper(event.Listener):
    """Numba holds its lock while it compiles or loads a function, be it ours or that of a user's method."""

    def on_start(self, event: event.Event) -> None:
        clock.pause()

    def on_end(self, event: event.Event) -> None:
        clock.resume()


event.register("numba:compiler_lock", _ClockStopper())


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Compiling makes millions of objects, and the garbage collector would scan them again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class _Translated(JITCodeLibrary):
    """Code that is only ever linked into its callers."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Whole(JITCodeLibrary):
    """An entry with all its callees. Once they are private to it, their many unused arguments can be dropped."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr and function.name.startswith("_ZN"):
                function.linkage = "internal"
        super()._optimize_final_module()


class _EntryCompiler(compiler.Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        library = _Whole(target.codegen(), "entry")
        library.enable_object_caching()
        super().__init__(typing, target, library, *rest)


def _first_cause(error: BaseException) -> BaseException:
    return error if error.__cause__ is None else _first_cause(error.__cause__)


class Kernel:
    def __init__(self, function: Callable[..., Any], allocates: bool) -> None:
        functools.update_wrapper(self, function)
        self._function, self._allocates = function, allocates
        self._translations: dict[tuple[Any, ...], Any] = {}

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
        """The dispatcher for calls from Python."""
        check_compiler()
        dispatcher = numba.njit(pipeline_class=_EntryCompiler, **_ENTRY_OPTIONS)(self._function)
        kernel_cache.attach(dispatcher)
        compile_for = dispatcher._compile_for_args

        def compile_once(*arguments: Any) -> Any:
            with clock.paused(), _collector_paused(), kernel_cache.alone(dispatcher):
                return compile_for(*arguments)

        dispatcher._compile_for_args = compile_once  # Numba calls it for each new set of types
        return dispatcher

    @functools.cached_property
    def _numba_type_(self) -> Any:
        """How other kernels see this one. Constant arguments are widened, or each would need a translation."""

        def call(typing_context: Any, *given: Any) -> Any:
            translation = self._translate(tuple(map(types.unliteral, given)))

            def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
                context.add_linking_libs([translation.library])
                arguments = [builder.extract_value(packed[0], place) for place in range(len(given))]
                return context.call_internal(builder, translation.fndesc, translation.signature, arguments)

            return translation.signature.return_type(types.StarArgTuple(translation.signature.args)), generate

        registered = extending.intrinsic(call)
        cpu_target.typing_context.refresh()
        return cpu_target.typing_context.resolve_value_type(registered)

    def _translate(self, arguments: tuple[Any, ...]) -> Any:
        if arguments not in self._translations:
            flags: Any = compiler.Flags()
            flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
            flags.nrt, flags.error_model, flags.fastmath = self._allocates, "numpy", cpu.FastMathOptions(False)
            typing, target = cpu_target.typing_context, cpu_target.target_context
            library = _Translated(target.codegen(), self._function.__qualname__)
            self._translations[arguments] = compiler.compile_extra(
                typing, target, self._function, arguments, None, flags, {}, library
            )
        return self._translations[arguments]


class _Helper(Kernel):
    def __init__(self, function: Callable[..., Any], allocates: bool, in_python: Callable[..., Any]) -> None:
        super().__init__(function, allocates)
        self._in_python = in_python

    def __call__(self, *arguments: Any) -> Any:
        return self._in_python(*arguments)
