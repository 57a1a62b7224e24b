"""A run folder: `run.json` says what was asked, `solves/` holds the answers, and all else is rebuilt from those."""

import itertools
import math
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from baselines.methods import SOLVER_VERSION
from mestars_bench.contestants.kinds import Contestant, SavedAgent
from mestars_bench.runs.runner import Compute, run_tasks
from mestars_bench.runs.store import Record, Store
from mestars_bench.runs.tasks import Task, fingerprint
from mestars_bench.runs.tuning import with_tuning
from mestars_env import Evaluation, InputError, Instance, evaluate
from mestars_env.env.rules import Rules, rules_for
from mestars_env.env.schedule import ScheduleScore, evaluate_schedule, failure_score
from mestars_env.files import storage
from mestars_env.problem.objective import decimals_for, shared_objective_name

MANIFEST = "run.json"
_OUTPUTS = (
    "solves",
    "tuning",
    "figures",
    "tensorboard",
    "results.csv",
    "summary.json",
    "report.html",
    "report.md",
    "design.npz",
    "design.png",
)


def choose_folder(
    out: Path | None, name: str, settings: Mapping[str, Any], contestants: Iterable[Contestant], afresh: bool = False
) -> Path:
    """`out`, else a folder named after the settings, so that the same command resumes.

    A finished run is not reused unasked if it is wanted `afresh`, or if it has a user's function, which may read
    weights that have changed since.
    """
    folder = out or Path("runs", f"{name}-{fingerprint(settings, SOLVER_VERSION)[:8]}")
    if all(one.is_shipped or isinstance(one, SavedAgent) for one in contestants):
        return first_unfinished(folder) if afresh and out is None else folder
    if out is not None and (out / MANIFEST).exists():
        print(f"note: {out} keeps its stored solves. If your function reads new data, use a new --out", file=sys.stderr)
    return out or first_unfinished(folder)


def cell_of(task: Task, channel: int, **place: Any) -> dict[str, Any]:
    """The manifest's entry for one row of the results."""
    who = {"method": task.contestant.label, "group": task.contestant.group}
    cell = {**place, **who, "channel": channel, "instance_digest": task.digest, "key": task.key}
    if lowest := failure_score(task.instance.scenario, task.contestant.rules):
        cell["failure_score"] = lowest
    return cell


@dataclass(frozen=True, eq=False)
class Row:
    """One stored solve, scored afresh. Where users move, `episode` scores every slot, and `evaluation` is the last."""

    cell: Mapping[str, Any]
    record: Record
    evaluation: Evaluation | None = field(init=False)
    episode: ScheduleScore | None = field(init=False)

    def __post_init__(self) -> None:
        record, episode = self.record, None
        if record.schedule:
            free_moves = record.diagnostics.get("free_moves", False)
            episode = evaluate_schedule(record.instance, record.schedule, rules_for(**record.rules), free_moves)
        object.__setattr__(self, "episode", episode)
        object.__setattr__(self, "evaluation", None if record.design is None else evaluate(self.final, record.design))

    @property
    def final(self) -> Instance:
        """The instance at the time of the last design."""
        record = self.record
        if not record.schedule:
            return record.instance
        return record.instance.at(len(record.schedule) * rules_for(**record.rules).slot_seconds)

    @property
    def violations(self) -> tuple[str, ...]:
        judged = self.episode or self.evaluation
        return judged.violations if judged else ()

    @property
    def feasible(self) -> bool:
        """Over time, a missed floor costs its penalty instead."""
        return self.evaluation is not None and not self.violations

    @property
    def sum_rate(self) -> float:
        if self.episode is not None:
            return float(self.episode.sum_rates.mean())
        return self.evaluation.sum_rate if self.evaluation else math.nan

    @property
    def objective(self) -> float:
        if self.episode is not None:
            return float(self.episode.objectives.mean())
        return self.evaluation.objective if self.evaluation else math.nan

    @property
    def score(self) -> float:
        """The rule for all averages: an infeasible or failed solve gets the least that a legal one could."""
        if not self.feasible:
            return self.cell.get("failure_score", 0.0)
        return self.episode.net_rate if self.episode else self.objective

    @property
    def history(self) -> list[float]:
        """What may be drawn: it must end at what `evaluate` found, and a user's own may claim no more than that."""
        history, found = self.record.history, self.evaluation.objective if self.evaluation else math.nan
        if not history or not math.isclose(history[-1], found, rel_tol=1e-4, abs_tol=1e-9):
            return []
        return [*np.fmin(history[:-1], found).tolist(), found] if self.claims_history else history

    @property
    def claims_history(self) -> bool:
        return bool(self.record.diagnostics.get("own_history"))

    @property
    def capped(self) -> bool:
        """Whether AO stopped at its cap on rounds."""
        return self.record.stop_reason == "max_rounds"

    @property
    def seconds_per_slot(self) -> float:
        """Without the tracker's first solve, which comes before the first slot."""
        slots, first_solve = len(self.record.schedule), self.record.diagnostics.get("first_solve_seconds", 0.0)
        return (self.record.seconds - first_solve) / slots if slots else math.nan

    @property
    def resolved_score(self) -> float:
        resolved = self.record.resolved
        evaluation = None if resolved is None else evaluate(self.record.instance, resolved)
        return evaluation.objective if evaluation is not None and evaluation.feasible else 0.0

    @property
    def displacement(self) -> float:
        """From start to end in a straight line, in wavelengths, averaged over elements."""
        if self.record.design is None:
            return math.nan
        return float(np.linalg.norm(self.record.design.positions - self.record.instance.start_positions, axis=1).mean())

    @property
    def distance_travelled(self) -> float:
        """Along a policy's path. An optimiser's elements need only go straight to their final places."""
        if self.episode is not None:
            return float(self.episode.distances.sum())
        return float(self.record.diagnostics.get("path_length", self.displacement))


class RunFolder:
    def __init__(self, path: Path, manifest: dict[str, Any]) -> None:
        self.path, self.manifest, self.store = path, manifest, Store(path / "solves")

    @property
    def rules(self) -> Rules:
        return rules_for(**self.manifest["settings"].get("rules", {}))

    @property
    def policies(self) -> set[str]:
        """The groups that users entered as agents."""
        return {one["group"] for one in self.manifest["settings"]["methods"] if one["kind"] in ("agent", "policy")}

    def save_manifest(self) -> None:
        content = {name: value for name, value in self.manifest.items() if not name.startswith("format")}
        storage.write_marked("path-run" if self.manifest.get("on_paths") else "run", self.path / MANIFEST, content)

    def solve(self, tasks: Sequence[Task], compute: Compute) -> None:
        tasks, tunings = with_tuning(tasks, Store(self.path / "tuning"), compute)
        if tunings:
            self.manifest["tuning"] = tunings
            self.save_manifest()
        run_tasks(tasks, self.store, compute)

    def rows(self) -> list[Row]:
        """The rows of every channel that all methods have finished, so that comparisons stay paired."""
        cells = self.manifest["cells"]
        digests = {cell["key"]: cell["instance_digest"] for cell in cells}
        records = {key: record for key, digest in digests.items() if (record := self.store.get(key, digest))}
        unfinished = {cell["channel"] for cell in cells if cell["key"] not in records}
        rows = [Row(cell, records[cell["key"]]) for cell in cells if cell["channel"] not in unfinished]
        if not rows:
            raise InputError(
                f"no channel in {self.path} is finished by all methods yet. To go on, run: {self.manifest['command']}"
            )
        return rows


@contextmanager
def start_run(
    path: Path, settings: Mapping[str, Any], cells: list[dict[str, Any]], command: str, **extra: Any
) -> Iterator[RunFolder]:
    """Lock a new folder, or an earlier one with the same settings."""
    settings = {**settings, "solver_version": SOLVER_VERSION}
    with storage.claimed(path, MANIFEST, _OUTPUTS):
        if (path / MANIFEST).exists():
            run = RunFolder(path, _read_manifest(path))
            storage.check_same_settings(path, run.manifest["settings"], settings)
        else:
            about = {"command": command, "versions": storage.library_versions()}
            run = RunFolder(path, {**about, "settings": settings, "cells": cells, **extra})
            run.save_manifest()
        yield run


@contextmanager
def open_run(path: Path) -> Iterator[RunFolder]:
    if not (path / MANIFEST).is_file():
        raise InputError(f"{path} is not a run folder: it has no {MANIFEST}")
    with storage.claimed(path, MANIFEST, ()):
        yield RunFolder(path, _read_manifest(path))


def _read_manifest(path: Path) -> dict[str, Any]:
    manifest = storage.read_marked(("run", "path-run"), path / MANIFEST)
    if missing := {"command", "versions", "settings", "cells"} - set(manifest):
        raise InputError(f"{path / MANIFEST} is damaged: it lacks {', '.join(sorted(missing))}")
    return manifest


def first_unfinished(folder: Path) -> Path:
    """`folder`, or the first of `folder-2`, `folder-3`, … that holds no finished run."""
    numbered = (folder.with_name(f"{folder.name}-{number}") for number in itertools.count(2))
    return next(path for path in itertools.chain([folder], numbered) if not (path / "summary.json").exists())


def on_distinct_channels(rows: Sequence[Row]) -> list[Row]:
    """Without the channels that repeat an earlier one, which would narrow an interval and add nothing."""
    first: dict[str, int] = {}
    return [
        row for row in rows if first.setdefault(row.cell["instance_digest"], row.cell["channel"]) == row.cell["channel"]
    ]


def objective_in(rows: Iterable[Row]) -> str:
    """The name of what these rows are scored by."""
    return shared_objective_name(row.record.instance.scenario for row in rows)


def decimals_in(rows: Iterable[Row], usual: int = 3) -> int:
    """How many decimals to print of these rows' scores, and of their differences."""
    return decimals_for(max((row.score for row in rows if row.feasible), default=0.0), usual)


def rows_by(rows: Sequence[Row], key: str) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row.cell[key], []).append(row)
    return groups
