"""Numba's disk cache, made safe against edits in other files and against damaged entries."""

import hashlib
import inspect
import pickle
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np
from filelock import FileLock
from numba.core import caching, serialize

from mestars_env.host.compile_notice import announce_compiling

_LONGEST_WAIT = 120  # seconds


def attach(dispatcher: Any) -> None:
    """Give a Numba dispatcher our cache, if there is a folder for it."""
    try:
        dispatcher._cache = _Cache(dispatcher.py_func)
    except RuntimeError:  # neither the install folder nor the user's cache folder is writable
        announce_compiling()


@contextmanager
def compile_lock(dispatcher: Any) -> Iterator[None]:
    """Hold a kernel's file lock. Of several processes that start together, one compiles it and the others load it."""
    folder = dispatcher.stats.cache_path
    with ExitStack() as stack:
        if folder:
            lock_file = Path(folder, f"{dispatcher.__name__}.lock")
            with suppress(OSError, NotImplementedError):  # some network file systems have no locks
                stack.enter_context(FileLock(lock_file, timeout=_LONGEST_WAIT))
        yield


def _dependencies(value: Any, seen: set[int]) -> Iterator[object]:
    """Yield all that compiled code takes from `value`: instructions, and the kernels, records and constants it names.

    `seen` holds the ids of the functions that have been visited.
    """
    if callable(value):
        value = inspect.unwrap(value)  # from a kernel to its Python function
    if inspect.isfunction(value):
        if id(value) in seen:
            return
        seen.add(id(value))
        yield from _dependencies(value.__code__, seen)
        for name in value.__code__.co_names:
            yield from _dependencies(value.__globals__.get(name), seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names
        yield from _dependencies(value.co_consts, seen)
    elif isinstance(value, tuple):
        yield getattr(value, "_fields", len(value))
        for item in value:
            yield from _dependencies(item, seen)
    elif isinstance(value, np.ndarray):
        yield value.shape, value.tobytes()
    elif isinstance(value, type | ModuleType):
        yield getattr(value, "_fields", value.__name__)
    elif isinstance(value, int | float | complex | str):
        yield value


def _code_fingerprint(function: Any) -> str:
    """Return a hash that changes with the function, with anything that it uses, and with any file in this folder."""
    dependencies = list(_dependencies(function, seen=set()))
    digest = hashlib.sha256(repr(dependencies).encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):  # intrinsics have no instructions to follow
        digest.update(source.read_bytes())
    return digest.hexdigest()


class _Checksummed(caching.CompileResultCacheImpl):
    """Stores each entry with a checksum. Damaged machine code would crash the process instead of raising."""

    def reduce(self, result: Any) -> tuple[bytes, bytes]:
        content = serialize.dumps(super().reduce(result))
        checksum = hashlib.sha256(content).digest()
        return checksum, content

    def rebuild(self, target_context: Any, payload: tuple[bytes, bytes]) -> Any:
        checksum, content = payload
        if hashlib.sha256(content).digest() != checksum:
            raise ValueError("the checksum does not match")
        return super().rebuild(target_context, pickle.loads(content))


class _Cache(caching.FunctionCache):
    """The cache of one kernel. A damaged entry or a full disk only makes it compile again."""

    _impl_class = _Checksummed

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        """Return an entry's key. Numba's own covers the function's instructions, but no callee or imported constant."""
        field_names = [getattr(argument, "fields", None) for argument in signature]
        argument_types = repr((signature, field_names))
        processor = codegen.magic_tuple()
        return argument_types, processor, _code_fingerprint(self._py_func)

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        try:
            overload = super().load_overload(signature, target_context)
        except Exception:  # unpickling damaged bytes can raise anything
            overload = None
            with suppress(OSError):
                self.flush()
        if overload is None:
            announce_compiling()
        return overload

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk costs only the next run's time
            super().save_overload(signature, data)
