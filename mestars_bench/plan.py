"""From contestants at one or more points to a finished run folder. A benchmark is a study of one point."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mestars_bench.contestants.kinds import Contestant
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
    """Contestants that are ready for one selection. `place` says where it lies in a study."""

    def __init__(self, selection: Selection, contestants: Sequence[Contestant], **place: Any) -> None:
        check_labels(contestants)
        self.selection, self.place = selection, place
        self.notes: list[str] = []  # on a study's point, which its report cannot work out
        self.contestants = [prepared(one, selection) for one in contestants]
        selection.check_rules_matter(self.contestants)

    def training(self) -> dict[str, Mapping[str, Any]]:
        """What is known of each agent's training, by its label."""
        return {one.label: one.training() for one in self.contestants if one.training()}

    def describe(self) -> list[dict[str, Any]]:
        return [contestant.describe() for contestant in self.contestants]


@dataclass(frozen=True)
class RunPlan:
    """Each point with its instances. With `resolve`, final layouts are also solved by `joint-fixed`."""

    points: Mapping[StudyPoint, Sequence[Instance]]
    resolve: bool = False

    @functools.cached_property
    def cells(self) -> dict[Task, dict[str, Any]]:
        """Channel by channel, so that an unfinished run can already be reported."""
        cells = {}
        for channel, instances in enumerate(zip(*self.points.values(), strict=True)):
            for point, instance in zip(self.points, instances, strict=True):
                for contestant in point.contestants:
                    task = Task(contestant, instance, self.resolve, point.selection.rules.pilots, seed=channel)
                    cells[task] = cell_of(task, channel, point.selection.rules, **point.place)
        return cells

    def run(
        self, name: str, settings: Mapping[str, Any], out: Path | None, compute: Compute, command: str, **about: Any
    ) -> Report:
        """A folder serves only its own `settings`. What is said `about` the run may change when it is repeated."""
        tasks, kinds = list(self.cells), {point: point.selection.rules.task_spec for point in self.points}
        entered = [contestant for point in self.points for contestant in point.contestants]
        sighted = [
            sentence for point, task_spec in kinds.items() for sentence in not_blind(point.contestants, task_spec)
        ]
        folder = choose_folder(out, name, settings, entered, afresh=name != "solve" and not compute.use_cache)
        on_paths = any(task_spec.on_paths for task_spec in kinds.values())
        with start_run(folder, settings, list(self.cells.values()), command, on_paths=on_paths) as run:
            run.manifest |= {**about, "not_held_out": not_held_out(tasks), "not_blind": list(dict.fromkeys(sighted))}
            run.save_manifest()
            run.solve(self.cells, compute)
            return build_report(run)
