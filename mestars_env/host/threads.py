"""Sharing the environments of a batch between the calling thread and its helper threads."""

import functools
import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

_IMPORTING_PROCESS = os.getpid()

Work = Callable[[np.ndarray], None]  # takes the counter from which each thread claims its next environment


class Job:
    """Work that the helpers begin at once, and that the caller joins in `finish`."""

    def __init__(self, work: Work, helpers: "Helpers") -> None:
        self._work = work
        self._next_env_index = np.zeros(1, np.int64)
        self._process = os.getpid()
        self._futures = helpers.submit(work, self._next_env_index)

    @property
    def alive(self) -> bool:
        """Whether the helpers are in this process. A fork leaves them behind, perhaps in the middle of a step."""
        return os.getpid() == self._process

    def finish(self) -> None:
        """Work along until every environment is claimed, and then wait for the helpers."""
        try:
            self._work(self._next_env_index)
        finally:
            self.abandon()

    def abandon(self) -> None:
        """Let no thread claim another environment, and wait for those that have been claimed."""
        self._next_env_index[0] = 2**62  # past every environment
        if not self.alive:
            return
        for future in self._futures:
            if not future.cancel():  # a helper that is still busy with another job is not waited for
                future.result()


class Helpers:
    """A thread pool that survives pickling and forks, by starting again."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._pools: dict[int, ThreadPoolExecutor] = {}  # by process id

    def __len__(self) -> int:
        return self._count

    def submit(self, work: Work, next_env_index: np.ndarray) -> list[Future[None]]:
        """Start the work on every helper, and return their futures."""
        if not self._count:
            return []
        process = os.getpid()
        if process not in self._pools:
            self._pools = {process: ThreadPoolExecutor(self._count)}
        pool = self._pools[process]
        return [pool.submit(work, next_env_index) for _ in range(self._count)]

    def close(self) -> None:
        pool = self._pools.pop(os.getpid(), None)
        if pool is not None:
            pool.shutdown()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_pools": {}}


def is_forked() -> bool:
    """Return whether this process is a fork of another, as Gymnasium's asynchronous workers are on Linux."""
    if os.getpid() != _IMPORTING_PROCESS:
        return True
    # The fork may have come before this module was imported.
    is_child = multiprocessing.parent_process() is not None
    return is_child and multiprocessing.get_start_method(allow_none=True) == "fork"


def one_blas_thread() -> AbstractContextManager[object]:
    """Return a context in which linear algebra uses one thread.

    More threads slow small matrices down, and may change the last digits from process to process.
    """
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
