"""Where tasks run: joblib's worker processes on this machine, or a Dask cluster."""

import os
import pickle
import signal
import threading
import time
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from pathlib import Path
from typing import Any

import psutil
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from mestars_bench.contestants import UserFunction
from mestars_bench.runs.store import Record
from mestars_bench.runs.tasks import Task, execute
from mestars_env import InputError

Finished = Generator[tuple[Task, Record], None, None]
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)


def _become_worker(parent_id: int) -> None:
    """Leave Ctrl-C to the parent and stdout to its results, and do not outlive it if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)

    def watch() -> None:
        try:
            parent = psutil.Process(parent_id)
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(1)
        finally:
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _new_worker() -> Any:
    return ProcessPoolExecutor(1, initializer=_become_worker, initargs=(os.getpid(),), env=_ONE_THREAD)


def run_locally(tasks: Sequence[Task], jobs: int) -> Finished:
    """Each worker is a pool of its own, so a death is pinned on one task. That task gets a second try."""
    waiting, retried = deque(tasks), set()
    workers = [_new_worker() for _ in range(min(jobs, len(tasks)))]
    running: dict[Any, tuple[int, Task]] = {}

    def feed(slot: int) -> None:
        if waiting:
            task = waiting.popleft()
            try:
                future = workers[slot].submit(execute, task)
            except BrokenProcessPool:
                workers[slot] = _new_worker()
                future = workers[slot].submit(execute, task)
            running[future] = slot, task

    try:
        for slot in range(len(workers)):
            feed(slot)
        while running:
            for future in wait(
                running, timeout=1, return_when=FIRST_COMPLETED
            ).done:  # Windows needs the timeout for Ctrl-C
                slot, task = running.pop(future)
                try:
                    record = future.result()
                except BrokenProcessPool:
                    workers[slot] = _new_worker()
                    record = Record(task.instance, error="the worker died twice: it crashed, or ran out of memory")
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


def _execute_pickled(task: bytes) -> Record:
    """Dask takes dataclass arguments apart and rebuilds them; bytes pass through whole."""
    return execute(pickle.loads(task))


def run_on_cluster(tasks: Sequence[Task], address: str) -> Finished:
    """Tasks carry their instance and their agent, and records come back, so no files are shared."""
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise InputError('--scheduler needs Dask: install mestars with its extra, pip install ".[cluster]"') from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        functions = [task.contestant for task in tasks if isinstance(task.contestant, UserFunction)]
        for source in {
            one.source_file for one in functions if one.source_file and Path(one.source_file).stem == one.module
        }:
            client.upload_file(source, load=False)
        pending = {
            client.submit(_execute_pickled, pickle.dumps(task), pure=False, priority=-order): task
            for order, task in enumerate(tasks)
        }
        for future in as_completed(list(pending), loop=client.loop):
            task = pending.pop(future)
            try:
                record = future.result()
            except Exception as error:  # a dead worker, or one that cannot unpickle the task
                if client.status != "running":
                    raise ConnectionError(f"lost the scheduler at {address}") from None
                record = Record(task.instance, error=f"{type(error).__name__}: {error}")
            future.release()
            yield task, record
