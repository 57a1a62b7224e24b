"""Solving in joblib's worker processes, or in the calling one."""

import functools
import hashlib
import pickle
import threading
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from pathlib import Path

import cloudpickle
from joblib.externals.loky import BrokenProcessPool
from threadpoolctl import threadpool_limits

from mestars_bench.contestants.kinds import UserFunction
from mestars_bench.runs.process import DIED_TWICE, end_process, new_process
from mestars_bench.runs.store import Record
from mestars_bench.runs.tasks import Task, execute
from mestars_bench.runs.versions import worker_versions
from mestars_env import InputError
from mestars_env.host.modules import imported_files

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


@functools.cache
def _file_digest(file: str) -> bytes | None:
    return hashlib.sha256(Path(file).read_bytes()).digest() if Path(file).is_file() else None


def answer(versions: dict[str, str], packed: bytes) -> bytes:
    """Runs on a cluster. Gives the record, and a digest of each of the user's modules that may have shaped it."""
    own = worker_versions(learning=True)
    if differing := [name for name in versions if own.get(name) != versions[name]]:
        raise InputError("it has " + "; ".join(f"{name} {own.get(name)}, not {versions[name]}" for name in differing))
    task = unpack(packed)
    record = execute(task)
    package = task.contestant.module.partition(".")[0] if isinstance(task.contestant, UserFunction) else None
    return pickle.dumps((record, {name: _file_digest(file) for name, file in imported_files(package).items()}))


def run_here(tasks: Sequence[Task]) -> Finished:
    """On one thread, as in a worker, so that times compare."""
    with threadpool_limits(1):
        yield from ((task, execute(task)) for task in tasks)


def run_locally(tasks: Sequence[Task], jobs: int, abandoned: threading.Event | None = None) -> Finished:
    """A task whose worker dies gets a second try. Once `abandoned` is set, whatever is running is dropped."""
    waiting, retried = deque(tasks), set()
    workers = [new_process() for _ in range(min(jobs, len(tasks)))]
    running: dict[Future[Record], tuple[int, Task]] = {}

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
            for future in wait(running, 1, FIRST_COMPLETED).done:  # Windows needs the timeout for Ctrl-C
                slot, task = running.pop(future)
                try:
                    record = future.result()
                except BrokenProcessPool:
                    workers[slot], record = new_process(), Record(task.instance, error=DIED_TWICE)
                    if task.key not in retried:
                        retried.add(task.key)
                        waiting.appendleft(task)
                        feed(slot)
                        continue
                feed(slot)
                yield task, record
    finally:
        for worker in workers:
            end_process(worker)
