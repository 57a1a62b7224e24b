"""What a Dask worker runs. It hands each task to a process of its own, and loads none of the solvers itself."""

import multiprocessing
import sys
import threading

from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from mestars_bench.runs.process import end_process, new_process

_IDLE_SECONDS = 300  # ends the processes of a run whose client was killed
_relays: dict[tuple[str, int], ProcessPoolExecutor] = {}  # by run and by Dask's thread


def _answer(versions: dict[str, str], task: bytes) -> bytes:
    from mestars_bench.runs.workers import answer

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
            end_process(process)
