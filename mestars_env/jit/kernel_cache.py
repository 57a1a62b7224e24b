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
    try:
        dispatcher._cache = _Cache(dispatcher.py_func)
    except RuntimeError:  # neither the install folder nor the user's cache folder is writable
        announce_compiling()


@contextmanager
def alone(dispatcher: Any) -> Iterator[None]:
    """Of several processes that start together, one compiles a kernel and the others then load it."""
    with ExitStack() as held:
        if folder := dispatcher.stats.cache_path:
            with suppress(OSError, NotImplementedError):  # some network file systems have no locks
                held.enter_context(FileLock(Path(folder, f"{dispatcher.__name__}.lock"), timeout=_LONGEST_WAIT))
        yield


def _parts(value: Any, seen: set[int]) -> Iterator[object]:
    """All that compiled code takes from `value`: its instructions, and the kernels, records and constants it names."""
    value = inspect.unwrap(value) if callable(value) else value
    if inspect.isfunction(value):
        if id(value) not in seen:
            seen.add(id(value))
            yield from _parts(value.__code__, seen)
            for name in value.__code__.co_names:
                yield from _parts(value.__globals__.get(name), seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names
        yield from _parts(value.co_consts, seen)
    elif isinstance(value, tuple):
        yield getattr(value, "_fields", len(value))
        for item in value:
            yield from _parts(item, seen)
    elif isinstance(value, np.ndarray):
        yield value.shape, value.tobytes()
    elif isinstance(value, type | ModuleType):
        yield getattr(value, "_fields", value.__name__)
    elif isinstance(value, int | float | complex | str):
        yield value


class _Checksummed(caching.CompileResultCacheImpl):
    """Damaged machine code would crash the process instead of raising."""

    def reduce(self, result: Any) -> tuple[bytes, bytes]:
        content = serialize.dumps(super().reduce(result))
        return hashlib.sha256(content).digest(), content

    def rebuild(self, target_context: Any, payload: tuple[bytes, bytes]) -> Any:
        checksum, content = payload
        if hashlib.sha256(content).digest() != checksum:
            raise ValueError("the checksum does not match")
        return super().rebuild(target_context, pickle.loads(content))


class _Cache(caching.FunctionCache):
    _impl_class = _Checksummed

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        """Numba's own key covers only the function's instructions, not its callees or imported constants."""
        digest = hashlib.sha256(repr(list(_parts(self._py_func, set()))).encode())
        for source in sorted(Path(__file__).parent.glob("*.py")):  # intrinsics have no instructions to follow
            digest.update(source.read_bytes())
        fields = [getattr(argument, "fields", None) for argument in signature]
        return repr((signature, fields)), codegen.magic_tuple(), digest.hexdigest()

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        try:
            found = super().load_overload(signature, target_context)
        except Exception:  # unpickling damaged bytes can raise anything
            found = None
            with suppress(OSError):
                self.flush()
        if found is None:
            announce_compiling()
        return found

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk costs only the next run's time
            super().save_overload(signature, data)
