"""Solve what is not stored yet, and store each result as it arrives."""

import math
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import platformdirs
from tqdm import tqdm

from baselines.convex.memory import solves_that_fit
from mestars_bench.contestants.functions import UserFunction
from mestars_bench.runs.cluster import run_on_cluster
from mestars_bench.runs.store import Record, Store
from mestars_bench.runs.tasks import Task, fingerprint
from mestars_bench.runs.versions import numeric_versions
from mestars_bench.runs.workers import Finished, run_in_this_process, run_locally
from mestars_env import InputError
from mestars_env.errors import checked_count
from mestars_env.host.machine import usable_cores
from mestars_env.jit.compiled import check_compiler

_WORKER_START_SECONDS = 1.5

WhenSolved = Callable[[Task, Record], None]


@dataclass(frozen=True)
class Compute:
    """Where and how to work. None of it changes a result."""

    jobs: int = 1
    scheduler: str | None = None  # the address of a Dask scheduler
    use_cache: bool = True
    cache: Path | None = None  # a folder in place of the user's cache

    @classmethod
    def asked_for(cls, jobs: int | None, scheduler: str | None = None, no_cache: bool = False) -> "Compute":
        """Return what a user's options ask for. Without `jobs`, all cores are used."""
        jobs = usable_cores() if jobs is None else checked_count("jobs", jobs)
        return cls(jobs=jobs, scheduler=scheduler, use_cache=not no_cache)


def cache_of(compute: Compute) -> Store:
    """Return the cache that all runs share. It has a folder for each set of library versions."""
    root = compute.cache or os.environ.get("MESTARS_CACHE_DIR") or platformdirs.user_cache_path("mestars")
    return Store(Path(root) / fingerprint(numeric_versions()))


def run_tasks(
    tasks: Sequence[Task],
    store: Store,
    compute: Compute,
    activity: str = "solving",
    when_solved: WhenSolved = lambda *_: None,
) -> None:
    """Make `store` hold a record for every task. Tasks that failed before are tried again.

    Without the cache, so are those that an earlier run took from it. `when_solved` gets each task's record,
    whether it is new or was stored. `activity` is the title of the progress bar.
    """
    cache = cache_of(compute) if compute.use_cache else None
    task_by_key = {task.key: task for task in tasks}
    distinct_tasks = list(task_by_key.values())
    waiting, n_from_cache = _reuse_finished(distinct_tasks, store, cache, when_solved)
    n_tasks = len(distinct_tasks)
    n_done = n_tasks - len(waiting)
    if n_done and activity == "solving":
        print(f"{n_done} of {n_tasks} solves are already done ({n_from_cache} from the cache)", file=sys.stderr)
    if not waiting:
        return

    check_compiler()
    _check_module_names(waiting)
    results = _solve(waiting, compute)
    with (
        closing(results),
        tqdm(total=n_tasks, initial=n_done, desc=activity, unit="task", smoothing=0, mininterval=1) as bar,
    ):
        for task, record in results:
            store.put(task.key, record)
            when_solved(task, record)
            if record.error:
                bar.write(f"{task.contestant.label} failed: {record.error}", file=sys.stderr)
            elif cache and task.contestant.is_shipped:
                with suppress(OSError):  # the run's own store has it
                    cache.put(task.key, record)
            bar.update()


def _reuse_finished(
    tasks: Sequence[Task], store: Store, cache: Store | None, when_solved: WhenSolved
) -> tuple[list[Task], int]:
    """Pass each finished task's record to `when_solved`, and copy it to `store` if only the cache has it.

    Return the tasks that must still be solved, and the number of records that came from the cache.
    """
    waiting = []
    n_from_cache = 0
    for task in tasks:
        stored = _valid_record(store, task)
        if stored and (cache or not stored.diagnostics.get("from_cache")):
            when_solved(task, stored)
            continue

        cached = None
        if cache and task.contestant.is_shipped:
            cached = _valid_record(cache, task)
        if cached is None:
            waiting.append(task)
            continue

        diagnostics = cached.diagnostics | {"from_cache": True}
        store.put(task.key, replace(cached, diagnostics=diagnostics))
        when_solved(task, cached)
        n_from_cache += 1
    return waiting, n_from_cache


def _valid_record(store: Store, task: Task) -> Record | None:
    """Return the task's stored record, or None if it is missing, failed or out of date."""
    record = store.get(task.key, task.digest)
    if record is None or record.error is not None:
        return None
    return record if task.confirms(record) else None


def _check_module_names(tasks: Sequence[Task]) -> None:
    """Refuse two different modules with one name. A worker holds one module of each name, and would mix them up."""
    first_use: dict[str, tuple[bytes, str]] = {}  # by module: its content, and the label of the function that uses it
    for task in tasks:
        function = task.contestant
        if not isinstance(function, UserFunction):
            continue
        for source in function.sources:
            first_content, first_label = first_use.setdefault(source.module, (source.content, function.label))
            if first_content != source.content:
                raise InputError(
                    f"{first_label} and {function.label} use different modules named {source.module}. Rename one"
                )


def _solve(tasks: Sequence[Task], compute: Compute) -> Finished:
    """Yield each task with its record: first those that go to workers, and then those that stay in this process."""
    sendable = []
    unsendable = []
    for task in _tasks_for_workers(tasks, compute):
        if task.why_not_sendable is None:
            sendable.append(task)
        else:
            unsendable.append(task)
    if compute.scheduler or compute.jobs > 1:
        _warn_of_unsendable(unsendable)

    if sendable and compute.scheduler:
        yield from run_on_cluster(sendable, compute.scheduler)
    elif sendable:
        yield from run_locally(sendable, _jobs_that_fit(sendable, compute.jobs))
    sent = set(sendable)
    yield from run_in_this_process([task for task in tasks if task not in sent])


def _tasks_for_workers(tasks: Sequence[Task], compute: Compute) -> list[Task]:
    """Return the tasks that should go to workers.

    A user's code, whose cost is infinite, always should. Built-in work stays in this process if workers would take
    longer to start than they could save.
    """
    known_seconds = sum(task.cost.seconds for task in tasks if math.isfinite(task.cost.seconds))
    saved_seconds = known_seconds * (1 - 1 / compute.jobs)
    if compute.scheduler or saved_seconds > _WORKER_START_SECONDS:
        return list(tasks)
    return [task for task in tasks if math.isinf(task.cost.seconds)]


def _jobs_that_fit(tasks: Sequence[Task], jobs: int) -> int:
    """Return how many workers to start: at most `jobs`, and no more than the memory holds."""
    wanted = min(jobs, len(tasks))
    fitting = solves_that_fit(task.cost.bytes for task in tasks)
    if fitting < wanted:
        tqdm.write(f"note: memory holds {fitting} of these solves at a time, not {wanted}", file=sys.stderr)
    return min(wanted, fitting)


def _warn_of_unsendable(tasks: Sequence[Task]) -> None:
    groups_and_reasons = [(task.contestant.group, task.why_not_sendable) for task in tasks]
    for group, reason in dict.fromkeys(groups_and_reasons):
        warnings.warn(f"{group} cannot be sent to a worker, so it runs here on one core: {reason}", stacklevel=2)
