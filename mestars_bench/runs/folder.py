"""A run folder: `run.json` says what was asked, `solves/` holds the answers, and all else is rebuilt from those."""

import itertools
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from baselines.methods import SOLVER_VERSION
from mestars_bench.contestants.kinds import Contestant, SavedAgent
from mestars_bench.runs.cells import Cell, keeps_score, point_of, rules_of_drawn, score_of, score_of_earlier_cell
from mestars_bench.runs.rows import Row, with_failures_last_at_each_point
from mestars_bench.runs.runner import Compute, run_tasks
from mestars_bench.runs.score_store import ScoreStore
from mestars_bench.runs.store import Record, Store
from mestars_bench.runs.tasks import Task, fingerprint
from mestars_bench.runs.tuning import with_tuning
from mestars_env import InputError
from mestars_env.files import storage
from mestars_env.scoring.score import Score
from mestars_env.tasks.rules import KNOWLEDGE_RULES, Rules, rules_for

MANIFEST = "run.json"
_OUTPUTS = (
    "solves",
    "scores",
    "tuning",
    "figures",
    "tensorboard",
    "results.csv",
    "summary.json",
    "report.html",
    "report.md",
    "table.tex",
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


def _is_uncertain(cell: Cell) -> bool:
    return any(name in KNOWLEDGE_RULES for name in cell.get("rules", ()))


class RunFolder:
    def __init__(self, path: Path, manifest: dict[str, Any]) -> None:
        self.path, self.manifest, self.store = path, manifest, Store(path / "solves")
        self._scores = ScoreStore(path / "scores")

    @property
    def rules(self) -> Rules:
        settings = self.manifest["settings"]
        return rules_for(**settings.get("rules", {}), **rules_of_drawn(settings.get("drawn", {})))

    @property
    def policies(self) -> set[str]:
        """The groups that users entered as agents."""
        return {one["group"] for one in self.manifest["settings"]["methods"] if one["kind"] in ("agent", "policy")}

    def save_manifest(self) -> None:
        content = {name: value for name, value in self.manifest.items() if not name.startswith("format")}
        kind = "path-run" if self.manifest.get("on_paths") else "run"
        if any("told" in cell or "drawn" in cell or _is_uncertain(cell) for cell in content["cells"]):
            kind = "variant-run"
        if "problem" in content["settings"].get("rules", {}):
            kind = "problem-run"
        storage.write_tagged(kind, self.path / MANIFEST, content)

    def solve(self, cells: Mapping[Task, Cell], compute: Compute) -> None:
        """Solve each cell's task. A cell that `keeps_score` is scored as its solve arrives, while the code is here."""
        tasks, tunings = with_tuning(list(cells), Store(self.path / "tuning"), compute)
        if tunings:
            self.manifest["tuning"] = [tuning | point_of(cells[task]) for task, tuning in tunings.items()]
            self.save_manifest()
        cells_by_key: dict[str, list[Cell]] = {}
        for cell in cells.values():
            cells_by_key.setdefault(cell["key"], []).append(cell)

        def store_scores(task: Task, record: Record) -> None:
            for cell in filter(keeps_score, cells_by_key[task.key]):
                self._scores.put(cell, score_of(cell, record, task))

        run_tasks(tasks, self.store, compute, when_solved=store_scores)

    def _score(self, cell: Cell, record: Record) -> Score | None:
        """Designs are scored afresh, unless their score is kept."""
        if "rules" not in cell:
            return score_of_earlier_cell(cell, record, self.manifest["settings"].get("rules", {}))
        return self._scores.get(cell, record) if keeps_score(cell) else score_of(cell, record)

    def rows(self) -> list[Row]:
        """The rows of every channel that all methods have finished, so that comparisons stay paired."""
        cells = self.manifest["cells"]
        digests = {cell["key"]: cell["instance_digest"] for cell in cells}
        records = {key: self.store.get(key, digest) for key, digest in digests.items()}
        rows, unfinished = [], set()
        for cell in cells:
            record = records[cell["key"]]
            if record is not None and (scored := self._score(cell, record)) is not None:
                rows.append(Row(cell, record, scored))
            else:
                unfinished.add(cell["channel"])
        rows = [row for row in rows if row.cell["channel"] not in unfinished]
        if not rows:
            raise InputError(
                f"no channel in {self.path} is finished by all methods yet. To go on, run: {self.manifest['command']}"
            )
        return with_failures_last_at_each_point(rows)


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
    manifest = storage.read_tagged(("run", "path-run", "variant-run", "problem-run"), path / MANIFEST)
    if missing := {"command", "versions", "settings", "cells"} - set(manifest):
        raise InputError(f"{path / MANIFEST} is damaged: it lacks {', '.join(sorted(missing))}")
    return manifest


def first_unfinished(folder: Path) -> Path:
    """`folder`, or the first of `folder-2`, `folder-3`, … that holds no finished run."""
    numbered = (folder.with_name(f"{folder.name}-{number}") for number in itertools.count(2))
    return next(path for path in itertools.chain([folder], numbered) if not (path / "summary.json").exists())
