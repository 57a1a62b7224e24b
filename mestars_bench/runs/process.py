"""A process that solves one task at a time, so that a crash can be traced to that task."""

import os
import signal
import sys
import threading
import time

import psutil
from joblib.externals.loky import ProcessPoolExecutor, process_executor

DIED_TWICE = "the worker died twice: it crashed, or ran out of memory"
_ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    "NUMBA_NUM_THREADS": "1",
}
_STDOUT = 1  # file descriptors
_STDERR = 2


def _exit_with_parent(parent_id: int) -> None:
    """Wait until the parent process has ended, and then end this one."""
    try:
        parent = psutil.Process(parent_id)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(1)
    finally:
        os._exit(1)


def _become_worker(parent_id: int) -> None:
    """Leave Ctrl-C to the parent and stdout to its results, and do not outlive it if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(_STDERR, _STDOUT)
    # Loky takes 300 MB of growth for a leak, and restarts the worker. Importing cvxpy and torch alone is more.
    process_executor._MAX_MEMORY_LEAK_SIZE = sys.maxsize
    threading.Thread(target=_exit_with_parent, args=(parent_id,), daemon=True).start()


def new_process(idle_seconds: float | None = None, **variables: str) -> ProcessPoolExecutor:
    """Return a pool of one process, with these environment `variables`. It ends after `idle_seconds` without work."""
    return ProcessPoolExecutor(
        max_workers=1,
        timeout=idle_seconds,
        initializer=_become_worker,
        initargs=(os.getpid(),),
        env=_ONE_THREAD | variables,
    )


def end_process(process: ProcessPoolExecutor) -> None:
    """End the process at once, whatever it is doing."""
    process._work_ids.queue.clear()  # loky's thread would crash on a task that it has not taken up yet
    process.shutdown(wait=True, kill_workers=True)
