"""Pickling a problem or an estimator for a worker process, with all of the user's code that it reaches."""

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
    """Let cloudpickle store the code of the user's modules, where it would otherwise store their names."""
    unregistered_names = imported_files(None).keys() - cloudpickle.list_registry_pickle_by_value()
    modules = [sys.modules[name] for name in unregistered_names]
    added = [module for module in modules if sys.modules.get(module.__name__) is module]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added:
            with suppress(ValueError):  # it may be known under two names
                cloudpickle.unregister_pickle_by_value(module)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    """Wrap the function in an empty cache again, when it is unpickled."""
    return functools.lru_cache(**parameters)(function)


class _ByValue(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """Say how to rebuild the cached functions and properties that cloudpickle cannot send by value."""
        # A function behind `functools.cache` would go by its name, which a worker cannot find in a notebook.
        if isinstance(value, functools._lru_cache_wrapper):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if isinstance(value, functools.cached_property):  # it holds a lock
            return functools.cached_property, (value.func,), {"attrname": value.attrname}
        return super().reducer_override(value)


def pickled(value: object) -> bytes:
    """Return the value as bytes that `pickle.loads` can open without the user's files."""
    buffer = io.BytesIO()
    with _users_modules_by_value():
        _ByValue(buffer).dump(value)
    return buffer.getvalue()
