"""Solving in joblib's worker processes, or in the calling one."""

import functools
import hashlib
import pickle
import tempfile
import threading
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing
from pathlib import Path

import cloudpickle
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor
from threadpoolctl import threadpool_limits

from mestars_bench.contestants.functions import UserFunction
from mestars_bench.runs.process import DIED_TWICE, end_process, new_process
from mestars_bench.runs.store import Record
from mestars_bench.runs.tasks import Task, execute
from mestars_bench.runs.versions import worker_versions
from mestars_env import InputError
from mestars_env.host.compile_notice import FLAG_FILE_VARIABLE, announce_compiling
from mestars_env.host.modules import imported_files

Finished = Generator[tuple[Task, Record], None, None]
_POLL_SECONDS = 1  # Windows notices Ctrl-C only between waits


def pack(task: Task) -> bytes:
    """Return the pickled task. Lambdas, closures and whatever a notebook or script defines go by value."""
    try:
        return cloudpickle.dumps(task)
    except Exception as error:  # pickling runs the user's code
        raise InputError(f"cannot send {task.contestant.label} to a worker: {type(error).__name__}: {error}") from None


def unpack(packed_task: bytes) -> Task:
    try:
        return pickle.loads(packed_task)
    except Exception as error:
        raise InputError(f"a worker cannot load a method or agent: {type(error).__name__}: {error}") from None


def _execute_packed(packed_task: bytes) -> Record:
    return execute(unpack(packed_task))


@functools.cache
def _file_digest(file: str) -> bytes | None:
    path = Path(file)
    if not path.is_file():
        return None
    return hashlib.sha256(path.read_bytes()).digest()


def _check_versions(required: dict[str, str]) -> None:
    installed = worker_versions(learning=True)
    mismatches = []
    for name, version in required.items():
        if installed.get(name) != version:
            mismatches.append(f"{name} {installed.get(name)}, not {version}")
    if mismatches:
        raise InputError("it has " + "; ".join(mismatches))


def solve_for_cluster(versions: dict[str, str], packed_task: bytes) -> bytes:
    """Solve a task on a cluster's worker, which must have these `versions`.

    Return a pickled pair: the record, and a digest of each of the user's modules that may have shaped it.
    """
    _check_versions(versions)
    task = unpack(packed_task)
    record = execute(task)
    users_package = None
    if isinstance(task.contestant, UserFunction):
        users_package = task.contestant.module.partition(".")[0]
    module_digests = {module: _file_digest(file) for module, file in imported_files(users_package).items()}
    return pickle.dumps((record, module_digests))


def run_in_this_process(tasks: Sequence[Task]) -> Finished:
    """Yield each task with its record. They are solved on one thread, as in a worker, so that times compare."""
    with threadpool_limits(1):
        for task in tasks:
            yield task, execute(task)


class _Workers:
    """Processes that solve one task each at a time."""

    def __init__(self, count: int, compiling_flag: Path) -> None:
        self._variables = {FLAG_FILE_VARIABLE: str(compiling_flag)}
        self._idle = [self._new_process() for _ in range(count)]
        self.running: dict[Future[Record], tuple[ProcessPoolExecutor, Task]] = {}

    def _new_process(self) -> ProcessPoolExecutor:
        return new_process(None, **self._variables)

    def hand_out(self, waiting: deque[Task]) -> None:
        """Give each idle process one of the waiting tasks."""
        while self._idle and waiting:
            task = waiting.popleft()
            try:  # the process stays among the idle ones until it has the task, so that `close` always finds it
                future = self._idle[-1].submit(_execute_packed, pack(task))
            except BrokenProcessPool:
                self._idle[-1] = self._new_process()
                future = self._idle[-1].submit(_execute_packed, pack(task))
            process = self._idle.pop()
            self.running[future] = (process, task)

    def collect(self, future: Future[Record]) -> tuple[Task, Record | None]:
        """Return a finished task with its record, or with None if its process has died."""
        process, task = self.running.pop(future)
        self._idle.append(process)
        try:
            return task, future.result()
        except BrokenProcessPool:
            self._idle[-1] = self._new_process()
            return task, None

    def close(self) -> None:
        busy = [process for process, _ in self.running.values()]
        for process in (*self._idle, *busy):
            end_process(process)


def run_locally(tasks: Sequence[Task], jobs: int, abandoned: threading.Event | None = None) -> Finished:
    """Solve in `jobs` worker processes, and yield each task with its record. A task whose worker dies is tried twice.

    Once `abandoned` is set, whatever is running is dropped.
    """
    waiting = deque(tasks)
    retried_keys = set()
    with tempfile.TemporaryDirectory() as folder:
        compiling_flag = Path(folder, "compiling")  # a worker makes this file when it starts to compile
        n_workers = min(jobs, len(tasks))
        with closing(_Workers(n_workers, compiling_flag)) as workers:
            workers.hand_out(waiting)
            while workers.running and not (abandoned and abandoned.is_set()):
                finished = wait(workers.running, _POLL_SECONDS, FIRST_COMPLETED).done
                if compiling_flag.exists():
                    announce_compiling()
                for future in finished:
                    task, record = workers.collect(future)
                    gets_second_try = record is None and task.key not in retried_keys
                    if gets_second_try:
                        retried_keys.add(task.key)
                        waiting.appendleft(task)
                    workers.hand_out(waiting)  # before yielding, so that no process waits for the caller
                    if not gets_second_try:
                        yield task, record or Record(task.instance, error=DIED_TWICE)
