"""What a Dask worker runs. It hands each task to a process of its own, and loads none of the solvers itself."""

import multiprocessing
import sys
import threading

from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from mestars_bench.runs.process import end_process, new_process

_IDLE_SECONDS = 300  # ends the processes of a run whose client was killed
_TRIES = 2
_processes: dict[tuple[str, int], ProcessPoolExecutor] = {}  # by the run's id and that of Dask's thread


def _solve_in_child(versions: dict[str, str], packed_task: bytes) -> bytes:
    from mestars_bench.runs.workers import solve_for_cluster  # here, so that only the child loads the solvers

    return solve_for_cluster(versions, packed_task)


def _check_loaded_solver(required_version: str) -> None:
    """Refuse to work if this Dask worker has already imported another version of the solvers."""
    methods = sys.modules.get("baselines.methods")
    loaded_version = str(getattr(methods, "SOLVER_VERSION", required_version))
    if loaded_version != required_version:
        raise RuntimeError(f"it has loaded solver version {loaded_version}, not {required_version}")


def relay(run_id: str, versions: dict[str, str], packed_task: bytes, scratch_folder: str) -> bytes | None:
    """Solve a task in a child process, and return its reply, or None if the child dies twice.

    The child serves only one run, and so holds no code of an earlier one.
    """
    _check_loaded_solver(versions["solver version"])
    multiprocessing.current_process().daemon = False  # a daemon may have no children, lest they outlive it; ours do not
    key = (run_id, threading.get_ident())
    for _ in range(_TRIES):
        if key not in _processes:
            _processes[key] = new_process(_IDLE_SECONDS, TMPDIR=scratch_folder)
        try:
            future = _processes[key].submit(_solve_in_child, versions, packed_task)
            return future.result()
        except BrokenProcessPool:
            _processes.pop(key, None)
    return None


def end_relays(run_id: str) -> None:
    """End the child processes that serve this run."""
    for key in list(_processes):
        served_run_id, _ = key
        if served_run_id != run_id:
            continue
        process = _processes.pop(key, None)  # another thread may have removed it meanwhile
        if process is not None:
            end_process(process)
