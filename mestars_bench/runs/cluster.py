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

from mestars_bench.contestants.built_in import BuiltIn
from mestars_bench.contestants.functions import UserFunction
from mestars_bench.contestants.user_code import content_of
from mestars_bench.runs.process import DIED_TWICE
from mestars_bench.runs.store import Record
from mestars_bench.runs.tasks import Task
from mestars_bench.runs.versions import worker_versions
from mestars_bench.runs.workers import Finished, pack
from mestars_env import InputError

# What `workers.solve_for_cluster` returned, or why the worker cannot serve, or None if its process died twice.
_Reply = bytes | Exception | None


def _remote_solve_function() -> Callable[..., tuple[str, _Reply]]:
    """Return the function that a Dask worker calls for each task. It returns the worker's address and its reply.

    A nested function is pickled by value, so a worker with another mestars, or none, can still say what is wrong.
    """

    def solve(run_id: str, versions: dict[str, str], packed_task: bytes) -> tuple[str, _Reply]:
        from distributed import get_worker

        worker = get_worker()
        try:
            from mestars_bench.runs.relay import relay

            return worker.address, relay(run_id, versions, packed_task, worker.local_directory)
        except Exception as error:
            return worker.address, RuntimeError(str(error))

    return solve


def _required_versions(task: Task) -> dict[str, str]:
    contestant = task.contestant
    needs_learning_libraries = bool(contestant.rules.problem) or not isinstance(contestant, BuiltIn)
    return worker_versions(learning=needs_learning_libraries)


class _ClusterRun:
    """One run's tasks on a connected Dask client."""

    def __init__(self, client: Any, address: str, tasks: Sequence[Task]) -> None:
        self._client = client
        self._address = address
        self._run_id = uuid.uuid4().hex
        self._pending: dict[Any, Task] = {}  # by Dask's future
        self._had_workers = True
        self._local_sources: dict[str, bytes | None] = {}  # by module
        for task in tasks:
            if isinstance(task.contestant, UserFunction):
                for source in task.contestant.sources:
                    self._local_sources[source.module] = source.content

    def solve(self, tasks: Sequence[Task]) -> Iterator[tuple[Task, Record | None]]:
        """Yield each task with its record, as they finish.

        The record is None if Dask gave the task up, because whole workers died while they held it.
        """
        finished = self._submit(tasks)
        while self._pending:
            try:
                future = finished.get(timeout=1)
            except queue.Empty:
                self._look_for_workers()
                continue
            task = self._pending.pop(future)
            yield task, self._record_of_future(task, future)
            future.release()

    def close(self) -> None:
        """Cancel the pending tasks, and end this run's processes on all workers."""

        def end_processes(run_id: str) -> None:  # nested, so that it is pickled by value
            relay = sys.modules.get("mestars_bench.runs.relay")
            if relay:
                relay.end_relays(run_id)

        with suppress(Exception):  # with the scheduler gone, the processes end once they are idle
            if self._client.status == "running":
                self._client.cancel(list(self._pending))
                self._client.run(end_processes, self._run_id, on_error="ignore")

    def _submit(self, tasks: Sequence[Task]) -> queue.SimpleQueue[Any]:
        """Send the tasks to the scheduler. Return a queue that gets each one's future once that is done."""
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        remote_solve = _remote_solve_function()
        for position, task in enumerate(tasks):
            versions = _required_versions(task)
            packed_task = pack(task)  # as bytes, because Dask takes dataclass arguments apart
            future = self._client.submit(
                remote_solve, self._run_id, versions, packed_task, pure=False, priority=-position
            )
            self._pending[future] = task
            future.add_done_callback(finished.put)
        return finished

    def _record_of_future(self, task: Task, future: Any) -> Record | None:
        from distributed import KilledWorker

        try:
            worker_address, reply = future.result()
        except KilledWorker:
            return None
        except Exception as error:
            self._check_connection()
            return Record(task.instance, error=f"{type(error).__name__}: {error}")
        return self._record_of_reply(task, worker_address, reply)

    def _record_of_reply(self, task: Task, worker_address: str, reply: _Reply) -> Record:
        """Return the record in a worker's reply. Refuse a worker whose software differs from that here."""
        if reply is None:
            return Record(task.instance, error=DIED_TWICE)
        if isinstance(reply, bytes):
            record, module_digests = pickle.loads(reply)
            differing = [module for module, digest in module_digests.items() if self._differs(module, digest)]
            if not differing:
                return record
            reason = f"its copy of the module {differing[0]} differs from the one here"
        else:
            reason = str(reply)
        raise InputError(
            f"refused the Dask worker at {worker_address}: {reason}. "
            "Give it the software that is installed here, or stop it. Finished work is saved"
        )

    def _differs(self, module: str, remote_digest: bytes | None) -> bool:
        """Return whether the module exists here too, with another content than on the worker."""
        if module not in self._local_sources:
            self._local_sources[module] = content_of(module)
        content = self._local_sources[module]
        if content is None:
            return False
        return hashlib.sha256(content).digest() != remote_digest

    def _check_connection(self) -> None:
        if self._client.status != "running":
            raise ConnectionError(f"lost the scheduler at {self._address}") from None

    def _look_for_workers(self) -> None:
        """Tell the user if the scheduler has no workers, once each time that happens."""
        self._check_connection()
        has_workers = bool(self._client.nthreads())
        if self._had_workers and not has_workers:
            advice = f"Waiting for one; start it with: dask worker {self._address}"
            tqdm.write(f"the Dask scheduler has no workers. {advice}", file=sys.stderr)
        self._had_workers = has_workers


def _connect(address: str) -> Any:
    """Return a Dask client for the scheduler at this address."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask: install mestars with its extra, pip install ".[cluster]"') from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None


def run_on_cluster(tasks: Sequence[Task], address: str) -> Finished:
    """Yield each task with its record, as the cluster finishes them."""
    client = _connect(address)
    with client, closing(_ClusterRun(client, address, tasks)) as run:
        given_up = []
        for task, record in run.solve(tasks):
            if record is None:
                given_up.append(task)
            else:
                yield task, record

        # Dask also gives up the tasks that were queued behind one that kills workers, so each gets a try alone.
        for suspect in given_up:
            for task, record in run.solve([suspect]):
                yield task, record or Record(task.instance, error="it killed every Dask worker that tried it")
