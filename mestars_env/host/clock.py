"""The clock for solve times. It stands still while this thread compiles or loads code, which only a first run does."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _Pauses(threading.local):
    """The pauses of one thread."""

    depth = 0  # how many are open, since they may be nested
    began = 0.0  # when the outermost open one began
    seconds = 0.0  # the length of all that have ended


_pauses = _Pauses()


def now() -> float:
    """Return the time in seconds. Only the difference between two readings on one thread has a meaning."""
    return time.perf_counter() - _pauses.seconds


def pause() -> None:
    if not _pauses.depth:
        _pauses.began = time.perf_counter()
    _pauses.depth += 1


def resume() -> None:
    _pauses.depth -= 1
    if not _pauses.depth:
        _pauses.seconds += time.perf_counter() - _pauses.began


@contextmanager
def paused() -> Iterator[None]:
    pause()
    try:
        yield
    finally:
        resume()
