"""Solve what is not stored yet, and store each result as it arrives."""

import os
import sys
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

import platformdirs
from tqdm import tqdm

from mestars_bench.contestants import BuiltIn, numeric_versions
from mestars_bench.runs.store import Record, Store
from mestars_bench.runs.tasks import Task, fingerprint
from mestars_bench.runs.workers import run_locally, run_on_cluster


@dataclass(frozen=True)
class Compute:
    """Where and how to work. None of it changes a result."""

    jobs: int = 1
    scheduler: str | None = None
    use_cache: bool = True


def _cache() -> Store:
    """Shared by all runs, with a folder for each set of library versions."""
    root = Path(os.environ.get("MESTARS_CACHE_DIR") or platformdirs.user_cache_path("mestars"))
    return Store(root / fingerprint(numeric_versions()))


def _finished(store: Store, task: Task) -> Record | None:
    record = store.get(task.key, task.digest)
    return record if record is not None and record.error is None else None


def run_tasks(tasks: Sequence[Task], store: Store, compute: Compute) -> None:
    """Afterwards `store` holds a record for every task. Tasks that failed before are tried again."""
    cache = _cache() if compute.use_cache else None
    unique, waiting, cached = {task.key: task for task in tasks}, [], 0
    for task in unique.values():
        if _finished(store, task):
            continue
        if cache and isinstance(task.contestant, BuiltIn) and (record := _finished(cache, task)):
            store.put(task.key, record)
            cached += 1
        else:
            waiting.append(task)
    done = len(unique) - len(waiting)
    if done:
        print(f"{done} of {len(unique)} solves are already done ({cached} from the cache)", file=sys.stderr)
    if not waiting:
        return
    results = run_on_cluster(waiting, compute.scheduler) if compute.scheduler else run_locally(waiting, compute.jobs)
    with (
        closing(results),
        tqdm(total=len(unique), initial=done, desc="solving", unit="solve", smoothing=0, mininterval=1) as bar,
    ):
        for task, record in results:
            store.put(task.key, record)
            if record.error:
                bar.write(f"{task.contestant.label} failed: {record.error}", file=sys.stderr)
            elif cache and isinstance(task.contestant, BuiltIn):
                with suppress(OSError):  # the run's own store has it
                    cache.put(task.key, record)
            bar.update()
