"""Sharing a batch's slots between the calling thread and its helpers."""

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

Work = Callable[[np.ndarray], None]  # takes the counter from which threads claim slots


class Job:
    """Work that the helpers begin at once, and that the caller joins in `finish`."""

    def __init__(self, work: Work, helpers: "Helpers") -> None:
        self._work, self._next_slot = work, np.zeros(1, np.int64)
        self._process, self._futures = os.getpid(), helpers.submit(work, self._next_slot)

    @property
    def alive(self) -> bool:
        """A fork leaves the helpers behind, perhaps in the middle of a slot."""
        return os.getpid() == self._process

    def finish(self) -> None:
        try:
            self._work(self._next_slot)
        finally:
            self.abandon()

    def abandon(self) -> None:
        self._next_slot[0] = 2**62  # past every slot, so that no thread claims another
        for future in self._futures if self.alive else ():
            if not future.cancel():  # a helper that is still busy with another job is not waited for
                future.result()


class Helpers:
    """A thread pool that survives pickling and forks, by starting again."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._pools: dict[int, ThreadPoolExecutor] = {}  # by process id

    def __len__(self) -> int:
        return self._count

    def submit(self, work: Work, next_slot: np.ndarray) -> list[Future[None]]:
        if self._count and os.getpid() not in self._pools:
            self._pools = {os.getpid(): ThreadPoolExecutor(self._count)}
        return [self._pools[os.getpid()].submit(work, next_slot) for _ in range(self._count)]

    def close(self) -> None:
        if pool := self._pools.pop(os.getpid(), None):
            pool.shutdown()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_pools": {}}


def is_forked() -> bool:
    """Whether this process is a fork of another, as Gymnasium's asynchronous workers are on Linux."""
    is_child = multiprocessing.parent_process() is not None
    return os.getpid() != _IMPORTING_PROCESS or (is_child and multiprocessing.get_start_method(True) == "fork")


def one_blas_thread() -> AbstractContextManager[object]:
    """For small matrices. More threads slow them down, and may change the last digits from process to process."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
