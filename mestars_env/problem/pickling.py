"""A problem with all of the user's code that it reaches, as bytes for a worker and as a digest."""

import functools
import hashlib
import io
import sys
import types
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import array_api_compat
import cloudpickle

from mestars_env.host.modules import imported_files

_DIGEST_LENGTH = 20  # `Posed.matches` tells an earlier release's digests by their length


@contextmanager
def _users_modules_by_value() -> Iterator[None]:
    added = [sys.modules[name] for name in imported_files(None).keys() - cloudpickle.list_registry_pickle_by_value()]
    added = [module for module in added if sys.modules.get(module.__name__) is module]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added:
            with suppress(ValueError):  # it may be known under two names
                cloudpickle.unregister_pickle_by_value(module)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


class _ByValue(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """A function behind `functools.cache` would go by its name, which a worker cannot find in a notebook."""
        if isinstance(value, functools._lru_cache_wrapper):
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


class _Content(_ByValue):
    """It leaves out what differs between two runs of the same code: addresses, line numbers and random names."""

    def persistent_id(self, value: Any) -> list[str] | None:
        """A set's order changes from process to process."""
        return sorted(map(repr, value)) if isinstance(value, set | frozenset) else None

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):
            return list, ([value.co_code, value.co_consts, value.co_names],)
        if not isinstance(value, type):
            is_tensor = array_api_compat.is_torch_array(value)
            return (list, ([value.numpy(force=True)],)) if is_tensor else super().reducer_override(value)
        if super().reducer_override(value) is NotImplemented:  # a library's class, which goes by name
            return NotImplemented
        members = [item for item in vars(value).items() if callable(item[1]) or not item[0].startswith("__")]
        return list, (), None, iter([value.__bases__, *members])


def pickled(value: object, pickler: type[_ByValue] = _ByValue) -> bytes:
    buffer = io.BytesIO()
    with _users_modules_by_value():
        pickler(buffer).dump(value)
    return buffer.getvalue()


def code_digest(problem: object) -> str:
    try:
        return hashlib.sha256(pickled(problem, _Content)).hexdigest()[:_DIGEST_LENGTH]
    except Exception:  # pickling runs the user's code. What cannot be told apart is never reused
        return uuid.uuid4().hex[:_DIGEST_LENGTH]
