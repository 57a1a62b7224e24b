"""Compiling a kernel together with all that it calls, as one program. This builds on private classes of Numba.

Numba optimises and assembles each function anew inside every caller, which would be most of a first run's wait.
Here a *callee*, which another kernel calls, is only translated to LLVM's language. An *entry*, which Python calls,
is linked with each of its callees once. It is then optimised, assembled and cached.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numba
from llvmlite import binding
from numba import extending, types
from numba.core import compiler, cpu
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target

from mestars_env.host import clock
from mestars_env.jit import kernel_cache
from mestars_env.jit.plain_njit import OPTIONS

_ENTRY_OPTIONS: Any = OPTIONS | {"no_cfunc_wrapper": True}
_OVERRIDDEN = ("finalize", "_optimize_functions", "_optimize_final_module")


class _Callee(JITCodeLibrary):
    """The code of one function, neither optimised nor linked with what it calls."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True


class _Entry(JITCodeLibrary):
    """The code of an entry with all its callees."""

    vectorises_loops = False  # most hot loops are vectorised by hand, in `lanes`. This only lengthens their compilation

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._linking_libraries = _callers_first(self._linking_libraries)
        super().finalize()

    def _optimize_final_module(self) -> None:
        # Once the callees are private to this module, their many unused arguments can be dropped.
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr and function.name.startswith("_ZN"):
                function.linkage = "internal"
        tuning = binding.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = self.vectorises_loops
        tuning.loop_unrolling = self.vectorises_loops
        tuning.slp_vectorization = False
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()  # removes reference counts that cancel
        passes.run(self._final_module, builder)


def _callers_first(libraries: list[Any]) -> list[Any]:
    """Return the libraries and all that they call. LLVM links a function only if it has already met a call of it."""
    callees_first: dict[Any, None] = {}

    def visit(library: Any) -> None:
        if library in callees_first:
            return
        if isinstance(library, _Callee):  # Numba's own libraries hold all that they call
            for callee in library._linking_libraries:
                visit(callee)
        callees_first[library] = None

    for library in libraries:
        visit(library)
    return list(reversed(callees_first))


class _EntryCompiler(compiler.Compiler):
    vectorises_loops = False

    def __init__(self, typing_context: Any, target_context: Any, library: Any, *rest: Any) -> None:
        library = _Entry(target_context.codegen(), "entry")
        library.vectorises_loops = self.vectorises_loops
        library.enable_object_caching()
        super().__init__(typing_context, target_context, library, *rest)


class _VectorisingCompiler(_EntryCompiler):
    vectorises_loops = True


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Compiling makes millions of objects, and the garbage collector would scan them again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def entry_for(function: Callable[..., Any], vectorises_loops: bool = False) -> Any:
    """Return the Numba dispatcher through which Python calls the function."""
    pipeline = _VectorisingCompiler if vectorises_loops else _EntryCompiler
    dispatcher = numba.njit(pipeline_class=pipeline, **_ENTRY_OPTIONS)(function)
    kernel_cache.attach(dispatcher)
    compile_for_arguments = dispatcher._compile_for_args

    def compile_once(*arguments: Any) -> Any:
        with clock.paused(), _collector_paused(), kernel_cache.compile_lock(dispatcher):
            return compile_for_arguments(*arguments)

    dispatcher._compile_for_args = compile_once  # Numba calls it for each new set of types
    return dispatcher


def _translate(function: Callable[..., Any], argument_types: tuple[Any, ...], allocates: bool) -> Any:
    flags: Any = compiler.Flags()
    flags.no_compile = True
    flags.no_cpython_wrapper = True
    flags.no_cfunc_wrapper = True
    flags.nrt = allocates  # whether arrays have reference counts
    flags.error_model = OPTIONS["error_model"]
    flags.fastmath = cpu.FastMathOptions(False)
    library = _Callee(cpu_target.target_context.codegen(), function.__qualname__)
    return compiler.compile_extra(
        cpu_target.typing_context, cpu_target.target_context, function, argument_types, None, flags, {}, library
    )


def callee_type(function: Callable[..., Any], allocates: bool) -> Any:
    """Return the Numba type through which kernels call the function."""
    translations: dict[tuple[Any, ...], Any] = {}

    def call(typing_context: Any, *given_types: Any) -> Any:
        argument_types = tuple(map(types.unliteral, given_types))  # or each constant would need a translation
        if argument_types not in translations:
            translations[argument_types] = _translate(function, argument_types, allocates)
        translation = translations[argument_types]

        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            context.add_linking_libs([translation.library])
            arguments = [builder.extract_value(packed[0], index) for index in range(len(given_types))]
            return context.call_internal(builder, translation.fndesc, translation.signature, arguments)

        return translation.signature.return_type(types.StarArgTuple(translation.signature.args)), generate

    registered = extending.intrinsic(call)
    cpu_target.typing_context.refresh()
    return cpu_target.typing_context.resolve_value_type(registered)


_trial_callee: Any = SimpleNamespace()


def _trial_entry() -> int:
    return _trial_callee(1)


def try_out() -> None:
    """Raise an exception unless a tiny entry and its callee work with this release of Numba."""
    for name in _OVERRIDDEN:
        getattr(JITCodeLibrary, name)
    _trial_callee._numba_type_ = callee_type(lambda number: number + 1, allocates=False)
    if entry_for(_trial_entry)() != 2:
        raise RuntimeError("a trial kernel gives a wrong result")
