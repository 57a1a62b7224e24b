"""A run folder: `run.json` says what was asked, `solves/` holds the answers, and all else is rebuilt from those."""

import itertools
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from baselines.methods import SOLVER_VERSION
from mestars_bench.contestants.kinds import Contestant, SavedAgent
from mestars_bench.runs.rows import Row, with_void_scores
from mestars_bench.runs.runner import Compute, run_tasks
from mestars_bench.runs.store import Store
from mestars_bench.runs.tasks import Task, fingerprint
from mestars_bench.runs.tuning import with_tuning
from mestars_env import InputError
from mestars_env.env.rules import Rules, rules_for
from mestars_env.files import storage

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
        kind = "path-run" if self.manifest.get("on_paths") else "run"
        if any("told" in cell or "drawn" in cell for cell in content["cells"]) or "drawn" in content["settings"]:
            kind = "variant-run"
        if "problem" in content["settings"].get("rules", {}):
            kind = "problem-run"
        storage.write_marked(kind, self.path / MANIFEST, content)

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
        return with_void_scores(rows)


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
    manifest = storage.read_marked(("run", "path-run", "variant-run", "problem-run"), path / MANIFEST)
    if missing := {"command", "versions", "settings", "cells"} - set(manifest):
        raise InputError(f"{path / MANIFEST} is damaged: it lacks {', '.join(sorted(missing))}")
    return manifest


def first_unfinished(folder: Path) -> Path:
    """`folder`, or the first of `folder-2`, `folder-3`, … that holds no finished run."""
    numbered = (folder.with_name(f"{folder.name}-{number}") for number in itertools.count(2))
    return next(path for path in itertools.chain([folder], numbered) if not (path / "summary.json").exists())
