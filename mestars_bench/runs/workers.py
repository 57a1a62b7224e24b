"""Solving on this machine: in joblib's worker processes, or in the calling one."""

import pickle
import threading
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from typing import Any

import cloudpickle
from joblib.externals.loky import BrokenProcessPool
from threadpoolctl import threadpool_limits

from mestars_bench.runs.process import DIED_TWICE, new_process
from mestars_bench.runs.store import Record
from mestars_bench.runs.tasks import Task, execute
from mestars_env import InputError

Finished = Generator[tuple[Task, Record], None, None]


def pack(task: Task) -> bytes:
    """Lambdas, closures and whatever a notebook or script defines go by value."""
    try:
        return cloudpickle.dumps(task)
    except Exception as error:  # pickling runs the user's code
        raise InputError(f"cannot send {task.contestant.label} to a worker: {type(error).__name__}: {error}") from None


def unpack(task: bytes) -> Task:
    try:
        return pickle.loads(task)
    except Exception as error:
        raise InputError(f"a worker cannot load a method or agent: {type(error).__name__}: {error}") from None


def _execute_packed(task: bytes) -> Record:
    return execute(unpack(task))


def run_here(tasks: Sequence[Task]) -> Finished:
    """On one thread, as in a worker, so that times compare."""
    for task in tasks:
        with threadpool_limits(1):
            record = execute(task)
        yield task, record


def run_locally(tasks: Sequence[Task], jobs: int, abandoned: threading.Event | None = None) -> Finished:
    """A task whose worker dies gets a second try. Once `abandoned` is set, whatever is running is dropped."""
    waiting, retried = deque(tasks), set()
    workers = [new_process() for _ in range(min(jobs, len(tasks)))]
    running: dict[Any, tuple[int, Task]] = {}

    def feed(slot: int) -> None:
        if waiting:
            task = waiting.popleft()
            try:
                future = workers[slot].submit(_execute_packed, pack(task))
            except BrokenProcessPool:
                workers[slot] = new_process()
                future = workers[slot].submit(_execute_packed, pack(task))
            running[future] = slot, task

    try:
        for slot in range(len(workers)):
            feed(slot)
        while running and not (abandoned and abandoned.is_set()):
            for future in wait(
                running, timeout=1, return_when=FIRST_COMPLETED
            ).done:  # Windows needs the timeout for Ctrl-C
                slot, task = running.pop(future)
                try:
                    record = future.result()
                except BrokenProcessPool:
                    workers[slot] = new_process()
                    record = Record(task.instance, error=DIED_TWICE)
                    if task.key not in retried:
                        retried.add(task.key)
                        waiting.appendleft(task)
                        record = None
                feed(slot)
                if record is not None:
                    yield task, record
    finally:
        for worker in workers:
            worker.shutdown(wait=True, kill_workers=True)
