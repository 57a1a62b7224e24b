"""From contestants at one or more points to a finished run folder. A benchmark is a study of one point."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mestars_bench.contestants.contestant import Contestant
from mestars_bench.contestants.parsing import check_labels
from mestars_bench.report.build import Report, build_report
from mestars_bench.runs.cells import cell_of
from mestars_bench.runs.fairness import not_blind, not_held_out
from mestars_bench.runs.folder import choose_folder, start_run
from mestars_bench.runs.runner import Compute
from mestars_bench.runs.tasks import Task
from mestars_bench.runs.tuning import prepared
from mestars_bench.selection import Selection
from mestars_env import Instance


class StudyPoint:
    """Contestants that are prepared for one selection. `place` says where the point lies in a study."""

    def __init__(self, selection: Selection, contestants: Sequence[Contestant], **place: Any) -> None:
        check_labels(contestants)
        self.selection = selection
        self.place = place
        self.notes: list[str] = []  # what a study's report should say of this point, and cannot work out itself
        self.contestants = [prepared(contestant, selection) for contestant in contestants]
        selection.warn_of_idle_rules(self.contestants)

    def training(self) -> dict[str, Mapping[str, Any]]:
        """Return what is known of each agent's training, by its label."""
        return {contestant.label: contestant.training() for contestant in self.contestants if contestant.training()}

    def describe(self) -> list[dict[str, Any]]:
        """Return the contestants' entries in a run's settings."""
        return [contestant.describe() for contestant in self.contestants]


@dataclass(frozen=True)
class RunPlan:
    """Each point with its instances. With `solve_final_layouts`, those are also solved by `joint-fixed`."""

    points: Mapping[StudyPoint, Sequence[Instance]]
    solve_final_layouts: bool = False

    @functools.cached_property
    def cells(self) -> dict[Task, dict[str, Any]]:
        """The cell of each task. They go channel by channel, so that an unfinished run can already be reported."""
        cells = {}
        instances_by_channel = zip(*self.points.values(), strict=True)
        for channel, instances in enumerate(instances_by_channel):
            for point, instance in zip(self.points, instances, strict=True):
                rules = point.selection.rules
                for contestant in point.contestants:
                    task = Task(contestant, instance, self.solve_final_layouts, pilots=rules.pilots, seed=channel)
                    cells[task] = cell_of(task, channel, rules, **point.place)
        return cells

    def run(
        self, name: str, settings: Mapping[str, Any], out: Path | None, compute: Compute, command: str, **about: Any
    ) -> Report:
        """Solve all tasks into a run folder, and return the report.

        A folder refuses other `settings` than those it was made for. What is said `about` the run goes into the
        manifest too, but may change when the run is repeated.
        """
        tasks = list(self.cells)
        cells = list(self.cells.values())
        not_blind_sentences = self._not_blind()
        afresh = name != "solve" and not compute.use_cache  # `solve` never uses the cache, but keeps its folder
        folder = choose_folder(out, name, settings, self._contestants(), afresh=afresh)
        on_paths = any(point.selection.rules.task_spec.on_paths for point in self.points)
        with start_run(folder, settings, cells, command, on_paths=on_paths) as run:
            run.manifest |= about
            run.manifest["not_held_out"] = not_held_out(tasks)
            run.manifest["not_blind"] = not_blind_sentences
            run.save_manifest()
            run.solve(self.cells, compute)
            return build_report(run)

    def _contestants(self) -> list[Contestant]:
        """Return the contestants of all points."""
        contestants = []
        for point in self.points:
            contestants += point.contestants
        return contestants

    def _not_blind(self) -> list[str]:
        """Return the sentences of `not_blind` for all points, without repeats."""
        sentences = []
        for point in self.points:
            sentences += not_blind(point.contestants, point.selection.rules.task_spec)
        return list(dict.fromkeys(sentences))
