"""A process that solves one task at a time, so that its death is pinned on that task.

Dask's workers import this to start such processes, so it loads none of the solvers.
"""

import multiprocessing
import os
import signal
import sys
import threading
import time
from typing import Any

import psutil
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor, process_executor

DIED_TWICE = "the worker died twice: it crashed, or ran out of memory"
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
_IDLE_SECONDS = 300  # ends the processes of a run whose client was killed
_relays: dict[tuple[str, int], Any] = {}  # by run and by Dask's thread


def _become_worker(parent_id: int) -> None:
    """Leave Ctrl-C to the parent and stdout to its results, and do not outlive it if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)
    # Loky takes 300 MB of growth for a leak, and restarts the worker. Importing cvxpy and torch alone is more.
    process_executor._MAX_MEMORY_LEAK_SIZE = sys.maxsize

    def watch() -> None:
        try:
            parent = psutil.Process(parent_id)
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(1)
        finally:
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def new_process(idle_seconds: float | None = None, **variables: str) -> Any:
    return ProcessPoolExecutor(
        1, timeout=idle_seconds, initializer=_become_worker, initargs=(os.getpid(),), env=_ONE_THREAD | variables
    )


def _answer(versions: dict[str, str], task: bytes) -> bytes:
    from mestars_bench.runs.cluster import answer

    return answer(versions, task)


def relay(run: str, versions: dict[str, str], task: bytes, scratch: str) -> bytes | None:
    """Solve for a Dask worker, in a process that serves one run and so holds no earlier code. None if it dies twice."""
    loaded = str(getattr(sys.modules.get("baselines.methods"), "SOLVER_VERSION", versions["solver version"]))
    if loaded != versions["solver version"]:
        raise RuntimeError(f"it has loaded solver version {loaded}, not {versions['solver version']}")
    multiprocessing.current_process().daemon = False  # a daemon may have no children, lest they outlive it; ours do not
    key = run, threading.get_ident()
    for _ in range(2):
        if key not in _relays:
            _relays[key] = new_process(_IDLE_SECONDS, TMPDIR=scratch)
        try:
            return _relays[key].submit(_answer, versions, task).result()
        except BrokenProcessPool:
            _relays.pop(key, None)
    return None


def end_relays(run: str) -> None:
    for key in list(_relays):
        if key[0] == run and (process := _relays.pop(key, None)):
            process.shutdown(wait=True, kill_workers=True)
