"""Sharing a batch's slots between the calling thread and its helpers."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any


class Helpers:
    """A thread pool that survives pickling and forks, by starting again."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._pools: dict[int, ThreadPoolExecutor] = {}  # by process id

    def share(self, work: Callable[[], None]) -> None:
        """Run `work` here and on each helper. It must return once nothing is left to claim."""
        if self._count and os.getpid() not in self._pools:
            self._pools = {os.getpid(): ThreadPoolExecutor(self._count)}
        futures = [self._pools[os.getpid()].submit(work) for _ in range(self._count)]
        try:
            work()
        finally:
            for future in futures:
                if not future.cancel():  # a helper that has not woken yet is not waited for
                    future.result()

    def close(self) -> None:
        if pool := self._pools.pop(os.getpid(), None):
            pool.shutdown()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_pools": {}}
