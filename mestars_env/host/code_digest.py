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
# The types whose `repr` says all about a value.
_PLAIN = (type(None), type(...), type(NotImplemented), bool, int, float, complex, str, bytes, range, slice)
_BOOKKEEPING = ("_abc_impl", "__slotnames__")  # which Python adds to a class


def code_digest(value: object, name: str) -> str:
    """Return a digest of the value that is the same in every process, and changes with any edit.

    If there is none, warn and return a random one. `name` is what the warning calls the value.
    """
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
        digest.update(b"%d:%b" % (len(token), token))  # with its length, so that two tokens cannot read as one
    return digest.hexdigest()[:_LENGTH]


class _Walk:
    """One walk through a value and all that it refers to. An object that is met again is named by its number."""

    def __init__(self) -> None:
        self._numbers: dict[int, int] = {}  # by id
        self._visited: list[object] = []  # holding each object keeps its id from being used again

    def tokens(self, value: Any) -> Iterator[bytes]:
        """Yield the pieces of bytes that describe the value."""
        if type(value) in _PLAIN:
            yield repr(value).encode()
        elif type(value) is tuple:
            yield b"tuple of %d" % len(value)
            for item in value:
                yield from self.tokens(item)
        elif type(value) in (set, frozenset):  # its order changes from process to process
            item_digests = sorted(_digest(item, _Walk()) for item in value)
            yield from self.tokens(("set", *item_digests))
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            yield repr((value.dtype, value.shape)).encode()
            yield value.tobytes()
        elif id(value) in self._numbers:
            yield b"again %d" % self._numbers[id(value)]
        else:
            self._numbers[id(value)] = len(self._visited)
            self._visited.append(value)
            yield from self.tokens(_parts(value))


def _parts(value: Any) -> tuple[Any, ...]:
    """Return the parts of the value that decide how it behaves."""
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
    """Return whether the module is the user's own. A script, a notebook and a file that was only run count too."""
    if module is None or module.__name__ == "__main__":
        return True
    return is_users_file(module.__name__, file_of(module))


def _module_parts(module: types.ModuleType) -> tuple[Any, ...]:
    """Return the members of a user's module, but only the name of a library's."""
    if not _is_users(module):
        return "module", module.__name__
    members = [(name, value) for name, value in vars(module).items() if not name.startswith("__")]
    return "module", *members


def _class_parts(cls: type) -> tuple[Any, ...]:
    """Return the bases and members of a user's class, but only the name of a library's."""
    module = sys.modules.get(cls.__module__)
    is_made_by_exec = cls.__module__ == "builtins" and "__module__" in vars(cls)
    if not (_is_users(module) or is_made_by_exec):
        return "class", cls.__module__, cls.__qualname__
    members = []
    for name, value in vars(cls).items():
        is_metadata = name.startswith("__") and not callable(value)  # such as the docstring
        if not is_metadata and name not in _BOOKKEEPING:
            members.append((name, value))
    return "class", cls.__bases__, *members


def _function_parts(function: types.FunctionType) -> tuple[Any, ...]:
    """Return the code of a user's function and all that it reads, but only the name of a library's."""
    code = function.__code__
    namespace = function.__globals__
    enclosed = tuple(cell.cell_contents for cell in function.__closure__ or ())
    captured = (function.__defaults__, function.__kwdefaults__, enclosed)
    module = sys.modules.get(namespace.get("__name__", ""))
    if _is_users(module):
        return code, captured, vars(function), *_reached_by(code, namespace)
    is_made_at_run_time = "<" in code.co_qualname  # as in "decorator.<locals>.wrapper"
    if is_made_at_run_time:  # then it may have captured something of the user's
        return namespace["__name__"], code.co_qualname, captured
    return namespace["__name__"], code.co_qualname, ()


def _reached_by(code: types.CodeType, namespace: dict[str, Any]) -> Iterator[Any]:
    """Yield the globals that the code reads, and the user's modules that it imports."""
    instructions = list(dis.get_instructions(code))
    for index, instruction in enumerate(instructions):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield namespace.get(instruction.argval)
        elif instruction.opname == "IMPORT_NAME":
            # The two instructions before it load the number of leading dots, and the names after `import`.
            level = instructions[index - 2].argval
            members = instructions[index - 1].argval or ()
            if isinstance(level, int):
                module_name = "." * level + instruction.argval
                yield from _imported(module_name, members, namespace.get("__package__"))
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):  # a nested function or class
            yield from _reached_by(constant, namespace)


def _imported(name: str, members: tuple[str, ...], package: str | None) -> Iterator[Any]:
    """Import and yield the module if it is the user's own. A library is not loaded for this."""
    name = importlib.util.resolve_name(name, package)
    top_package = name.partition(".")[0]
    if top_package == "__main__":
        return
    spec = importlib.util.find_spec(top_package)
    if spec is not None and is_users_file(top_package, spec.origin):
        __import__(name, fromlist=members)
        yield sys.modules[name]


def _instance_parts(value: Any) -> tuple[Any, ...]:
    """Return the parts into which pickle would take the object."""
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    reduce = copyreg.dispatch_table.get(type(value))
    reduced = value.__reduce_ex__(pickle.DEFAULT_PROTOCOL) if reduce is None else reduce(value)
    if isinstance(reduced, str):  # a library's object that goes by its name, such as a built-in function
        return getattr(value, "__module__", None), reduced
    parts = []
    for part in reduced:  # the items of a container come as an iterator
        parts.append(tuple(part) if isinstance(part, Iterator) else part)
    return tuple(parts)
