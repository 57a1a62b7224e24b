"""A problem with all of the user's code that it reaches, as bytes for a worker."""

import functools
import io
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import cloudpickle

from mestars_env.host.modules import imported_files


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
        if isinstance(value, functools.cached_property):  # it holds a lock
            return functools.cached_property, (value.func,), {"attrname": value.attrname}
        return super().reducer_override(value)


def pickled(value: object) -> bytes:
    buffer = io.BytesIO()
    with _users_modules_by_value():
        _ByValue(buffer).dump(value)
    return buffer.getvalue()
