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
from mestars_bench.contestants.kinds import UserFunction
from mestars_bench.runs.cluster import run_on_cluster
from mestars_bench.runs.store import Record, Store
from mestars_bench.runs.tasks import Task, fingerprint
from mestars_bench.runs.versions import numeric_versions
from mestars_bench.runs.workers import Finished, run_here, run_locally
from mestars_env import InputError
from mestars_env.errors import checked_count
from mestars_env.host.machine import usable_cores
from mestars_env.jit.compiled import check_compiler

_WORKER_START = 1.5  # seconds


@dataclass(frozen=True)
class Compute:
    """Where and how to work. None of it changes a result."""

    jobs: int = 1
    scheduler: str | None = None
    use_cache: bool = True
    cache: Path | None = None  # instead of the user's

    @classmethod
    def asked_for(cls, jobs: int | None, scheduler: str | None = None, no_cache: bool = False) -> "Compute":
        return cls(usable_cores() if jobs is None else checked_count("jobs", jobs), scheduler, not no_cache)


def cache_of(compute: Compute) -> Store:
    """Shared by all runs, with a folder for each set of library versions."""
    root = Path(compute.cache or os.environ.get("MESTARS_CACHE_DIR") or platformdirs.user_cache_path("mestars"))
    return Store(root / fingerprint(numeric_versions()))


def _finished(store: Store, task: Task) -> Record | None:
    record = store.get(task.key, task.digest)
    return record if record is not None and record.error is None and task.confirms(record) else None


def _check_module_names(tasks: Sequence[Task]) -> None:
    """A worker holds one module of each name, so two different helpers with one name would be mixed up."""
    first: dict[str, tuple[bytes, str]] = {}
    for function in (task.contestant for task in tasks if isinstance(task.contestant, UserFunction)):
        for source in function.sources:
            content, label = first.setdefault(source.module, (source.content, function.label))
            if content != source.content:
                raise InputError(
                    f"{label} and {function.label} use different modules named {source.module}. Rename one"
                )


def _jobs_that_fit(tasks: Sequence[Task], jobs: int) -> int:
    wanted, fitting = min(jobs, len(tasks)), solves_that_fit(task.cost.bytes for task in tasks)
    if fitting < wanted:
        tqdm.write(f"note: memory holds {fitting} of these solves at a time, not {wanted}", file=sys.stderr)
    return min(wanted, fitting)


def _warn_of_staying(tasks: Sequence[Task]) -> None:
    for label, reason in dict.fromkeys((task.contestant.group, task.why_it_stays) for task in tasks):
        warnings.warn(f"{label} cannot be sent to a worker, so it runs here on one core: {reason}", stacklevel=2)


def _solve(tasks: Sequence[Task], compute: Compute) -> Finished:
    """Built-in work stays in this process if workers would take longer to start than they could save."""
    known = sum(task.cost.seconds for task in tasks if math.isfinite(task.cost.seconds))
    spread = compute.scheduler or known * (1 - 1 / compute.jobs) > _WORKER_START
    worth_sending = [task for task in tasks if spread or math.isinf(task.cost.seconds)]
    sent = dict.fromkeys(task for task in worth_sending if task.why_it_stays is None)
    if compute.scheduler or compute.jobs > 1:
        _warn_of_staying([task for task in worth_sending if task not in sent])
    if sent and compute.scheduler:
        yield from run_on_cluster(list(sent), compute.scheduler)
    elif sent:
        yield from run_locally(list(sent), _jobs_that_fit(list(sent), compute.jobs))
    yield from run_here([task for task in tasks if task not in sent])


def run_tasks(
    tasks: Sequence[Task],
    store: Store,
    compute: Compute,
    doing: str = "solving",
    when_solved: Callable[[Task, Record], None] = lambda *_: None,
) -> None:
    """Afterwards `store` holds a record for every task. Tasks that failed before are tried again.

    Without the cache, so are those that an earlier run took from it. `when_solved` gets each task's record,
    whether it is new or was stored.
    """
    cache = cache_of(compute) if compute.use_cache else None
    unique, waiting, cached = {task.key: task for task in tasks}, [], 0
    for task in unique.values():
        stored = _finished(store, task)
        if stored and (cache or not stored.diagnostics.get("from_cache")):
            when_solved(task, stored)
        elif cache and task.contestant.is_shipped and (record := _finished(cache, task)):
            store.put(task.key, replace(record, diagnostics=record.diagnostics | {"from_cache": True}))
            when_solved(task, record)
            cached += 1
        else:
            waiting.append(task)
    done = len(unique) - len(waiting)
    if done and doing == "solving":
        print(f"{done} of {len(unique)} solves are already done ({cached} from the cache)", file=sys.stderr)
    if not waiting:
        return
    check_compiler()
    _check_module_names(waiting)
    results = _solve(waiting, compute)
    with (
        closing(results),
        tqdm(total=len(unique), initial=done, desc=doing, unit="task", smoothing=0, mininterval=1) as bar,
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
