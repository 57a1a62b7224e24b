"""The fingerprint of an object, with all of the user's code and data that it reaches.

A pickle would not do. It names a module's functions instead of holding them, and its bytes depend on file names and on
which equal objects happen to be one. So this walks the object, and uses only pickle's way of taking an instance apart.
"""

import copyreg
import dis
import functools
import hashlib
import importlib
import importlib.util
import pickle
import sys
import types
import uuid
import warnings
from collections.abc import Iterator
from typing import Any

import array_api_compat
import numpy as np

from mestars_env.host.modules import file_of, is_users_file

_LENGTH = 20  # `CheckedProblem.matches` tells an earlier release's digests by their length
_PLAIN = (type(None), type(...), type(NotImplemented), bool, int, float, complex, str, bytes, range, slice)
_BOOKKEEPING = ("_abc_impl", "__slotnames__")  # which Python adds to a class


def code_digest(value: object, name: str) -> str:
    """It is the same in every process, and changes with any edit. `name` is for the warning if there is none."""
    try:
        return _digest(value, _Walk())
    except Exception as error:  # taking an object apart runs the user's code
        warnings.warn(
            f"{name} cannot be fingerprinted ({type(error).__name__}: {error}). So its results are never reused, and "
            "an interrupted run starts anew",
            stacklevel=2,
        )
        return uuid.uuid4().hex[:_LENGTH]


def _digest(value: object, walk: "_Walk") -> str:
    digest = hashlib.sha256()
    for token in walk.tokens(value):
        digest.update(b"%d:%b" % (len(token), token))
    return digest.hexdigest()[:_LENGTH]


class _Walk:
    def __init__(self) -> None:
        self._seen: dict[int, tuple[int, object]] = {}  # holding each object keeps its id from being used again

    def tokens(self, value: Any) -> Iterator[bytes]:
        if type(value) in _PLAIN:
            yield repr(value).encode()
        elif type(value) is tuple:
            yield b"tuple of %d" % len(value)
            for item in value:
                yield from self.tokens(item)
        elif type(value) in (set, frozenset):  # its order changes from process to process
            yield from self.tokens(("set", *sorted(_digest(item, _Walk()) for item in value)))
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            yield repr((value.dtype, value.shape)).encode()
            yield value.tobytes()
        elif id(value) in self._seen:
            yield b"again %d" % self._seen[id(value)][0]
        else:
            self._seen[id(value)] = len(self._seen), value
            yield from self.tokens(_parts(value))


def _parts(value: Any) -> tuple[Any, ...]:
    """What decides how the value behaves."""
    if type(value) is list:
        return "list", *value
    if type(value) in (dict, types.MappingProxyType):
        return "dict", *value.items()
    if array_api_compat.is_torch_array(value):
        return "tensor", value.numpy(force=True)
    if isinstance(value, types.ModuleType):
        return _module_parts(value)
    if isinstance(value, type):
        return _class_parts(value)
    if isinstance(value, types.FunctionType):
        return _function_parts(value)
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_exceptiontable
    if isinstance(value, property):
        return value.fget, value.fset
    if isinstance(value, functools.cached_property):
        return (value.func,)
    if isinstance(value, staticmethod | classmethod | functools._lru_cache_wrapper):
        return type(value), value.__wrapped__
    return _instance_parts(value)


def _is_users(module: types.ModuleType | None) -> bool:
    """A script, a notebook and a file that was only run count as the user's too."""
    return module is None or module.__name__ == "__main__" or is_users_file(module.__name__, file_of(module))


def _module_parts(module: types.ModuleType) -> tuple[Any, ...]:
    if not _is_users(module):
        return "module", module.__name__
    return "module", *((name, value) for name, value in vars(module).items() if not name.startswith("__"))


def _class_parts(kind: type) -> tuple[Any, ...]:
    module = sys.modules.get(kind.__module__)
    is_made_by_exec = kind.__module__ == "builtins" and "__module__" in vars(kind)
    if not (_is_users(module) or is_made_by_exec):
        return "class", kind.__module__, kind.__qualname__
    members = [
        (name, value)
        for name, value in vars(kind).items()
        if name not in _BOOKKEEPING and (callable(value) or not name.startswith("__"))
    ]
    return "class", kind.__bases__, *members


def _function_parts(function: types.FunctionType) -> tuple[Any, ...]:
    enclosed = tuple(cell.cell_contents for cell in function.__closure__ or ())
    own = (function.__defaults__, function.__kwdefaults__, enclosed)
    module = sys.modules.get(function.__globals__.get("__name__", ""))
    if not _is_users(module):
        is_made_at_run_time = "<" in function.__code__.co_qualname
        return function.__globals__["__name__"], function.__code__.co_qualname, own if is_made_at_run_time else ()
    return function.__code__, own, vars(function), *_reached_by(function.__code__, function.__globals__)


def _reached_by(code: types.CodeType, namespace: dict[str, Any]) -> Iterator[Any]:
    """The globals that the code reads, and the user's modules that it imports."""
    instructions = list(dis.get_instructions(code))
    for place, instruction in enumerate(instructions):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield namespace.get(instruction.argval)
        elif instruction.opname == "IMPORT_NAME":
            level, names = (one.argval for one in instructions[place - 2 : place])
            if isinstance(level, int):
                yield from _imported("." * level + instruction.argval, names or (), namespace.get("__package__"))
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _reached_by(constant, namespace)


def _imported(name: str, members: tuple[str, ...], package: str | None) -> Iterator[Any]:
    """A library is not loaded for this."""
    name = importlib.util.resolve_name(name, package)
    top = name.partition(".")[0]
    spec = None if top == "__main__" else importlib.util.find_spec(top)
    if spec is not None and is_users_file(top, spec.origin):
        __import__(name, fromlist=members)
        yield sys.modules[name]


def _instance_parts(value: Any) -> tuple[Any, ...]:
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    reduce = copyreg.dispatch_table.get(type(value))
    reduced = value.__reduce_ex__(pickle.DEFAULT_PROTOCOL) if reduce is None else reduce(value)
    if isinstance(reduced, str):  # a library's object that goes by its name, such as a built-in function
        return getattr(value, "__module__", None), reduced
    return tuple(tuple(part) if isinstance(part, Iterator) else part for part in reduced)
