"""Solving on a Dask cluster. Tasks carry their instance, agent and code, and records come back: no files are shared.

- Versions. A worker needs the same Python minor version, mestars, solver version, NumPy, SciPy, Numba, CVXPY and
  Clarabel. For agents and your own functions, Gymnasium, Stable-Baselines3 and torch must match too. Every task is
  checked, so this covers workers that join late. A mismatch stops the run with exit code 2 and names the worker;
  nothing of that worker's is stored, and the same command goes on once it is updated or stopped.
- Your code. A `module:callable` travels as it was when the run began, with every module and package that its `import`
  statements reach in the working folder, or beside a `file.py`. Data files do not travel. Other modules must be on
  the workers. A result is refused if the worker's copy differs from yours, for the function's own package and for any
  module outside `site-packages`.
- Crashes. Each of Dask's threads solves in a child process that serves one run, so a crash fails only its own solve.
  Dask's `--memory-limit` does not count those processes: choose `--nworkers` to fit the node's memory.
"""

import hashlib
import pickle
import queue
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from typing import Any

from tqdm import tqdm

from mestars_bench.contestants.kinds import BuiltIn, UserFunction
from mestars_bench.contestants.user_code import content_of
from mestars_bench.runs.process import DIED_TWICE
from mestars_bench.runs.store import Record
from mestars_bench.runs.tasks import Task
from mestars_bench.runs.versions import worker_versions
from mestars_bench.runs.workers import Finished, pack
from mestars_env import InputError


def _entry() -> Callable[..., tuple[str, bytes | Exception | None]]:
    """A nested function travels by value, so a worker with another mestars, or none, can still say what is wrong."""

    def solve(run: str, versions: dict[str, str], packed: bytes) -> tuple[str, bytes | Exception | None]:
        from distributed import get_worker

        worker = get_worker()
        try:
            from mestars_bench.runs.relay import relay

            return worker.address, relay(run, versions, packed, worker.local_directory)
        except Exception as error:
            return worker.address, RuntimeError(str(error))

    return solve


class _Run:
    def __init__(self, client: Any, address: str, tasks: Sequence[Task]) -> None:
        self._client, self._address, self._name = client, address, uuid.uuid4().hex
        self._pending: dict[Any, Task] = {}
        self._had_workers = True
        functions = [task.contestant for task in tasks if isinstance(task.contestant, UserFunction)]
        self._contents: dict[str, bytes | None] = {
            source.module: source.content for function in functions for source in function.sources
        }

    def solve(self, tasks: Sequence[Task]) -> Iterator[tuple[Task, Record | None]]:
        """The record is None if Dask gave the task up, because whole workers died while they held it."""
        from distributed import KilledWorker

        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        entry = _entry()
        for order, task in enumerate(tasks):  # as bytes, because Dask takes dataclass arguments apart
            versions = worker_versions(
                learning=bool(task.contestant.rules.problem) or not isinstance(task.contestant, BuiltIn)
            )
            future = self._client.submit(entry, self._name, versions, pack(task), pure=False, priority=-order)
            self._pending[future] = task
            future.add_done_callback(finished.put)
        while self._pending:
            try:
                future = finished.get(timeout=1)
            except queue.Empty:
                self._look_for_workers()
                continue
            task = self._pending.pop(future)
            try:
                worker, reply = future.result()
            except KilledWorker:
                yield task, None
            except Exception as error:
                self._check_connection()
                yield task, Record(task.instance, error=f"{type(error).__name__}: {error}")
            else:
                yield task, self._accepted(task, worker, reply)
            future.release()

    def close(self) -> None:
        def end(run: str) -> None:  # by value, like the entry
            if relay := sys.modules.get("mestars_bench.runs.relay"):
                relay.end_relays(run)

        with suppress(Exception):  # with the scheduler gone, the processes end once they are idle
            if self._client.status == "running":
                self._client.cancel(list(self._pending))
                self._client.run(end, self._name, on_error="ignore")

    def _accepted(self, task: Task, worker: str, reply: bytes | Exception | None) -> Record:
        if reply is None:
            return Record(task.instance, error=DIED_TWICE)
        if isinstance(reply, bytes):
            record, digests = pickle.loads(reply)
            differing = [module for module, digest in digests.items() if self._differs(module, digest)]
            if not differing:
                return record
            reply = InputError(f"its copy of the module {differing[0]} differs from the one here")
        raise InputError(
            f"refused the Dask worker at {worker}: {reply}. "
            "Give it the software that is installed here, or stop it. Finished work is saved"
        )

    def _differs(self, module: str, digest: bytes | None) -> bool:
        if module not in self._contents:
            self._contents[module] = content_of(module)
        content = self._contents[module]
        return content is not None and hashlib.sha256(content).digest() != digest

    def _check_connection(self) -> None:
        if self._client.status != "running":
            raise ConnectionError(f"lost the scheduler at {self._address}") from None

    def _look_for_workers(self) -> None:
        self._check_connection()
        has_workers = bool(self._client.nthreads())
        if self._had_workers and not has_workers:
            advice = f"Waiting for one; start it with: dask worker {self._address}"
            tqdm.write(f"the Dask scheduler has no workers. {advice}", file=sys.stderr)
        self._had_workers = has_workers


def run_on_cluster(tasks: Sequence[Task], address: str) -> Finished:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask: install mestars with its extra, pip install ".[cluster]"') from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client, closing(_Run(client, address, tasks)) as run:
        suspects = []
        for task, record in run.solve(tasks):
            if record is None:
                suspects.append(task)
            else:
                yield task, record
        for suspect in suspects:  # Dask also blames the tasks that were queued behind the culprit, so each goes alone
            for task, record in run.solve([suspect]):
                yield task, record or Record(task.instance, error="it killed every Dask worker that tried it")
