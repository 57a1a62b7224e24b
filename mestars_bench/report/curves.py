"""A benchmark's curves, for its figures and for TensorBoard."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mestars_bench.runs.rows import Row, draws_in, measures_in, quantity_in, rows_by
from mestars_bench.statistics import Interval, as_share, interval
from mestars_env import Scenario
from mestars_env.problem.objective import Quantity
from mestars_env.scoring.task import ScoringTask
from mestars_env.tasks.rules import ERROR_RULES, rules_for

Curve = Sequence[tuple[int, float]]  # steps and scores


def unreachable(rows: Sequence[Row]) -> bool:
    return any(row.record.diagnostics.get("free_moves") for row in rows)


def shown_name(name: str, rows: Sequence[Row]) -> str:
    return f"{name} (unreachable)" if unreachable(rows) else name


def score_matrix(rows: Sequence[Row], value: Callable[[Row], float] = lambda row: row.score) -> np.ndarray:
    """(training seeds, channels)."""
    return np.array([[value(row) for row in seed] for seed in rows_by(rows, "method").values()], float)


def estimate_of(rows: Sequence[Row], measure: str | None = None) -> Interval:
    """One method's mean score, or mean of a measure, over its channels and training seeds."""
    quantity = quantity_in(rows) if measure is None else measures_in(rows)[measure]
    estimate = interval(score_matrix(rows, lambda row: row.score if measure is None else row.scored.measures[measure]))
    if quantity.sign < 0:
        return as_share(estimate, draws_in(rows))
    return estimate if measure is None else Interval(estimate.mean, *np.clip(estimate[1:], *quantity.limits).tolist())


def ranked(rows: Sequence[Row]) -> dict[str, list[Row]]:
    """Each method's rows with its training seeds pooled, the best method first."""
    groups, sign = rows_by(rows, "group"), quantity_in(rows).sign
    return dict(sorted(groups.items(), key=lambda item: -sign * np.mean([row.score for row in item[1]])))


def padded_mean(histories: Sequence[Sequence[float]], length: int = 0) -> np.ndarray:
    """A history that has stopped keeps its last value."""
    length = max(length, *map(len, histories))
    return np.mean([np.pad(history, (0, length - len(history)), mode="edge") for history in histories], axis=0)


def score_by_round(rows: Sequence[Row], length: int = 0) -> np.ndarray:
    """Ends at the table's score: an infeasible solve is zero throughout, and one without a history is level."""
    return padded_mean([[*(row.history[:-1] if row.feasible else ()), row.score] for row in rows], length)


def scores_by_slot(rows: Sequence[Row]) -> np.ndarray:
    """The mean score in each slot. As in the table, an illegal or failed episode has its score."""
    return np.mean([row.slot_scores for row in rows], axis=0)


def objectives_by_slot(rows: Sequence[Row]) -> np.ndarray:
    """The mean objective in each slot, where an illegal or failed episode has zero."""
    return np.mean([row.scored.objectives if row.feasible else 0 * row.slot_scores for row in rows], axis=0)


@dataclass(frozen=True)
class TrainingChart:
    """Agents' stored records by label, all validated on the same channels of the same task."""

    records: dict[str, Any]
    on_this_task: bool
    task: ScoringTask  # of the curves, which may lack the benchmark's drawn errors
    objective: Quantity

    @property
    def measured(self) -> str:
        return self.task.measured(self.objective).name

    @property
    def lines(self) -> dict[str, float]:
        return {name: rate for about in self.records.values() for name, rate in about["reference"].items()}

    @property
    def last_step(self) -> int:
        return max(about["curve"][-1]["step"] for about in self.records.values())

    def points(self, label: str) -> Curve:
        return [(point["step"], point["sum_rate"]) for point in self.records[label]["curve"]]

    def by_group(self, rows: Sequence[Row]) -> dict[str, list[Curve]]:
        """Each agent's curve for each of its training seeds."""
        labels = {group: rows_by(own, "method") for group, own in rows_by(rows, "group").items()}
        seeds = {group: [self.points(one) for one in own if one in self.records] for group, own in labels.items()}
        return {group: curves for group, curves in seeds.items() if curves}


def aligned(seeds: Sequence[Curve]) -> tuple[np.ndarray, np.ndarray]:
    """The steps of the shortest of these curves, and the (seeds, steps) scores of all there."""
    curves = [np.transpose(seed) for seed in seeds]
    steps = min((curve[0] for curve in curves), key=lambda steps: steps[-1])
    return steps.astype(int), np.array([np.interp(steps, *curve) for curve in curves])


def _task(scenario: Mapping[str, Any], rules: Mapping[str, Any], file_digest: str | None) -> tuple[object, ...]:
    """A problem is told by its answers, since an earlier release's digest of its code is another."""
    played = rules_for(**rules).without(["observe_gradient", *ERROR_RULES])
    if played.problem is not None:
        played = dataclasses.replace(played, problem=dataclasses.replace(played.problem, code=""))
    return Scenario(**scenario), played, file_digest


def training_charts(manifest: Mapping[str, Any]) -> list[TrainingChart]:
    """Those on the benchmark's own scenario, rules and channel file come first."""
    settings = manifest["settings"]
    here = _task(settings["scenario"], settings.get("rules", {}), manifest.get("channel_file_digest"))
    charts: dict[object, TrainingChart] = {}
    for label, about in manifest.get("training", {}).items():
        if about.get("curve"):
            request = about.get("request") or {}
            scenario = request.get("scenario") or about["settings"]["scenarios"][0]
            task = _task(scenario, request.get("rules", {}), request.get("channel_file_digest"))
            scoring = rules_for(**request.get("rules", {})).task
            chart = TrainingChart({}, task == here, scoring, scoring.objective(Scenario(**scenario)))
            key = (task, scoring.knowledge, *about["settings"]["validation"])
            charts.setdefault(key, chart).records[label] = about
    return sorted(charts.values(), key=lambda chart: not chart.on_this_task)
