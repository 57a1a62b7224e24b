"""A run folder: `run.json` says what was asked, `solves/` holds the answers, and all else is rebuilt from those."""

import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from baselines.methods import SOLVER_VERSION
from mestars_bench.contestants.contestant import Contestant
from mestars_bench.contestants.trained_agents import SavedAgent
from mestars_bench.runs.cells import Cell, has_stored_score, point_of, rules_of_drawn, score_of, score_of_earlier_cell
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
_FORMATS = ("run", "path-run", "variant-run", "problem-run")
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
    """Return `out`, or else a folder that is named after the settings, so that the same command resumes.

    Without `out`, a finished run is not reused if it is wanted `afresh`. Nor is it if it has a user's function, which
    may read weights that have changed since.
    """
    has_users_code = not all(contestant.is_shipped or isinstance(contestant, SavedAgent) for contestant in contestants)
    if out is not None:
        if has_users_code and (out / MANIFEST).exists():
            note = f"note: {out} keeps its stored solves. If your function reads new data, use a new --out"
            print(note, file=sys.stderr)
        return out

    settings_digest = fingerprint(settings, SOLVER_VERSION)[:8]
    folder = Path("runs", f"{name}-{settings_digest}")
    if afresh or has_users_code:
        return first_unfinished(folder)
    return folder


def first_unfinished(folder: Path) -> Path:
    """Return the first of `folder`, `folder-2`, `folder-3`, … that holds no finished run."""
    candidate = folder
    number = 1
    while (candidate / "summary.json").exists():
        number += 1
        candidate = folder.with_name(f"{folder.name}-{number}")
    return candidate


class RunFolder:
    """An open run folder. `manifest` is the content of its `run.json`, and `store` holds its solves."""

    def __init__(self, path: Path, manifest: dict[str, Any]) -> None:
        self.path = path
        self.manifest = manifest
        self.store = Store(path / "solves")
        self._scores = ScoreStore(path / "scores")

    @property
    def rules(self) -> Rules:
        settings = self.manifest["settings"]
        rules = settings.get("rules", {})
        earlier_rules = rules_of_drawn(settings.get("drawn", {}))
        return rules_for(**rules, **earlier_rules)

    @property
    def policies(self) -> set[str]:
        """The groups that users entered as agents."""
        methods = self.manifest["settings"]["methods"]
        return {method["group"] for method in methods if method["kind"] in ("agent", "policy")}

    def save_manifest(self) -> None:
        # A manifest that was read holds its format tag, which is written anew.
        content = {name: value for name, value in self.manifest.items() if not name.startswith("format")}
        storage.write_tagged(_format_of(content), self.path / MANIFEST, content)

    def solve(self, cells: Mapping[Task, Cell], compute: Compute) -> None:
        """Tune the contestants, and solve each cell's task.

        A cell whose score is stored is scored as its solve arrives, while the user's code is at hand.
        """
        tasks, tunings = with_tuning(list(cells), Store(self.path / "tuning"), compute)
        if tunings:
            self.manifest["tuning"] = [tuning | point_of(cells[task]) for task, tuning in tunings.items()]
            self.save_manifest()

        cells_by_key: dict[str, list[Cell]] = {}  # one solve can serve several cells
        for cell in cells.values():
            cells_by_key.setdefault(cell["key"], []).append(cell)

        def store_scores(task: Task, record: Record) -> None:
            for cell in cells_by_key[task.key]:
                if has_stored_score(cell):
                    self._scores.put(cell, score_of(cell, record, task))

        run_tasks(tasks, self.store, compute, when_solved=store_scores)

    def _score(self, cell: Cell, record: Record) -> Score | None:
        """Return the cell's score, which is computed afresh unless it is stored. Return None if that one is missing."""
        if "rules" not in cell:
            run_rules = self.manifest["settings"].get("rules", {})
            return score_of_earlier_cell(cell, record, run_rules)
        if has_stored_score(cell):
            return self._scores.get(cell, record)
        return score_of(cell, record)

    def rows(self) -> list[Row]:
        """Return the rows of every channel that all methods have finished, so that comparisons stay paired."""
        cells = self.manifest["cells"]
        digest_by_key = {cell["key"]: cell["instance_digest"] for cell in cells}
        record_by_key = {key: self.store.get(key, digest) for key, digest in digest_by_key.items()}

        rows = []
        unfinished_channels = set()
        for cell in cells:
            record = record_by_key[cell["key"]]
            scored = None if record is None else self._score(cell, record)
            if record is None or scored is None:
                unfinished_channels.add(cell["channel"])
            else:
                rows.append(Row(cell, record, scored))

        rows = [row for row in rows if row.cell["channel"] not in unfinished_channels]
        if not rows:
            raise InputError(
                f"no channel in {self.path} is finished by all methods yet. To go on, run: {self.manifest['command']}"
            )
        return with_failures_last_at_each_point(rows)


@contextmanager
def start_run(
    path: Path, settings: Mapping[str, Any], cells: list[dict[str, Any]], command: str, on_paths: bool
) -> Iterator[RunFolder]:
    """Lock a new folder, or an earlier one with the same settings, and yield it."""
    settings = {**settings, "solver_version": SOLVER_VERSION}
    with storage.locked_output_folder(path, MANIFEST, _OUTPUTS):
        if (path / MANIFEST).exists():
            run = RunFolder(path, _read_manifest(path))
            storage.check_same_settings(path, run.manifest["settings"], settings)
        else:
            manifest = {
                "command": command,
                "versions": storage.library_versions(),
                "settings": settings,
                "cells": cells,
                "on_paths": on_paths,
            }
            run = RunFolder(path, manifest)
            run.save_manifest()
        yield run


@contextmanager
def open_run(path: Path) -> Iterator[RunFolder]:
    """Lock an existing run folder, and yield it."""
    if not (path / MANIFEST).is_file():
        raise InputError(f"{path} is not a run folder: it has no {MANIFEST}")
    with storage.locked_output_folder(path, MANIFEST, ()):
        yield RunFolder(path, _read_manifest(path))


def _read_manifest(path: Path) -> dict[str, Any]:
    manifest = storage.read_tagged(_FORMATS, path / MANIFEST)
    missing = {"command", "versions", "settings", "cells"} - set(manifest)
    if missing:
        raise InputError(f"{path / MANIFEST} is damaged: it lacks {', '.join(sorted(missing))}")
    return manifest


def _format_of(manifest: Mapping[str, Any]) -> str:
    """Return the manifest's format tag. Content that an earlier release would misread has a format of its own."""
    if "problem" in manifest["settings"].get("rules", {}):
        return "problem-run"
    if any(_has_imperfect_knowledge(cell) for cell in manifest["cells"]):
        return "variant-run"
    if manifest.get("on_paths"):
        return "path-run"
    return "run"


def _has_imperfect_knowledge(cell: Cell) -> bool:
    """Return whether the cell has an assumed scenario, drawn errors or pilots."""
    if "told" in cell or "drawn" in cell:
        return True
    return any(name in KNOWLEDGE_RULES for name in cell.get("rules", ()))
