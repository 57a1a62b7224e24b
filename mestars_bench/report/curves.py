"""A benchmark's curves, for its figures and for TensorBoard."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mestars_bench.runs.rows import Row, rows_by
from mestars_env import Scenario
from mestars_env.problem.objective import Quantity
from mestars_env.scoring.task import ScoringTask
from mestars_env.tasks.rules import ERROR_RULES, Rules, rules_for

Curve = Sequence[tuple[int, float]]  # (training step, score) pairs


def padded_mean(histories: Sequence[Sequence[float]], length: int = 0) -> np.ndarray:
    """Return the mean of the histories, with at least `length` entries. One that has stopped keeps its last value."""
    length = max(length, *map(len, histories))
    padded = [np.pad(history, (0, length - len(history)), mode="edge") for history in histories]
    return np.mean(padded, axis=0)


def score_by_round(rows: Sequence[Row], length: int = 0) -> np.ndarray:
    """Return the mean score after each round, which ends at the table's score.

    An infeasible solve is zero throughout, and one without a history is constant.
    """
    histories = []
    for row in rows:
        earlier_rounds = row.history[:-1] if row.feasible else []
        histories.append([*earlier_rounds, row.score])
    return padded_mean(histories, length)


def scores_by_slot(rows: Sequence[Row]) -> np.ndarray:
    """Return the mean score in each slot. As in the table, an illegal or failed episode has its score."""
    return np.mean([row.slot_scores for row in rows], axis=0)


def objectives_by_slot(rows: Sequence[Row]) -> np.ndarray:
    """Return the mean objective in each slot, where an illegal or failed episode has zero."""
    objectives = []
    for row in rows:
        if row.feasible:
            objectives.append(row.scored.objectives)
        else:
            objectives.append(0 * row.slot_scores)
    return np.mean(objectives, axis=0)


def training_curve(record: Mapping[str, Any]) -> Curve:
    """Return the curve in a training record. The stored key is "sum_rate", whatever the score is."""
    return [(point["step"], point["sum_rate"]) for point in record["curve"]]


def aligned(curves: Sequence[Curve]) -> tuple[np.ndarray, np.ndarray]:
    """Return the steps of the curve that ends first, and the (curves, steps) scores of all curves at those steps."""
    columns = [np.transpose(curve) for curve in curves]
    all_steps = [steps for steps, _ in columns]
    common_steps = min(all_steps, key=lambda steps: steps[-1])
    interpolated = [np.interp(common_steps, steps, scores) for steps, scores in columns]
    return common_steps.astype(int), np.array(interpolated)


@dataclass(frozen=True)
class TrainingChart:
    """The learning curves that can share a chart, as they were validated on the same channels of the same task."""

    records: dict[str, Any]  # each agent's stored training record, by its label
    on_this_task: bool  # whether that task is the benchmark's
    task: ScoringTask  # of the curves, which may lack the benchmark's drawn errors
    objective: Quantity

    @property
    def measured(self) -> str:
        """The name of what the curves show."""
        return self.task.measured(self.objective).name

    @property
    def levels(self) -> dict[str, float]:
        """The validation score of each reference method, which is drawn as a horizontal line."""
        levels: dict[str, float] = {}
        for record in self.records.values():
            levels |= record["reference"]
        return levels

    @property
    def last_step(self) -> int:
        return max(record["curve"][-1]["step"] for record in self.records.values())

    @property
    def validation_channels(self) -> int:
        first_record = next(iter(self.records.values()))
        return len(first_record["settings"]["validation"])

    def curve(self, label: str) -> Curve:
        return training_curve(self.records[label])

    def by_group(self, rows: Sequence[Row]) -> dict[str, list[Curve]]:
        """Return each agent's curves, one for each of its training seeds."""
        curves = {}
        for group, group_rows in rows_by(rows, "group").items():
            labels = [label for label in rows_by(group_rows, "method") if label in self.records]
            if labels:
                curves[group] = [self.curve(label) for label in labels]
        return curves


class _TaskKey(NamedTuple):
    """What a training and a benchmark must share to count as the same task."""

    scenario: Scenario
    rules: Rules
    channel_file_digest: str | None


def _task_key(scenario: Mapping[str, Any], rules: Mapping[str, Any], file_digest: str | None) -> _TaskKey:
    compared_rules = rules_for(**rules).without(["observe_gradient", *ERROR_RULES])
    if compared_rules.problem is not None:
        # A problem is recognised by its answers, since the digest of its code differs between releases.
        problem = dataclasses.replace(compared_rules.problem, code="")
        compared_rules = dataclasses.replace(compared_rules, problem=problem)
    return _TaskKey(Scenario(**scenario), compared_rules, file_digest)


def training_charts(manifest: Mapping[str, Any]) -> list[TrainingChart]:
    """Return a run's training charts. Those on the benchmark's own scenario, rules and channel file come first."""
    settings = manifest["settings"]
    benchmark_task = _task_key(settings["scenario"], settings.get("rules", {}), manifest.get("channel_file_digest"))
    charts: dict[object, TrainingChart] = {}
    for label, record in manifest.get("training", {}).items():
        if not record.get("curve"):
            continue
        request = record.get("request") or {}
        scenario = request.get("scenario") or record["settings"]["scenarios"][0]
        rules = request.get("rules", {})
        training_task = _task_key(scenario, rules, request.get("channel_file_digest"))
        scoring = rules_for(**rules).task
        key = (training_task, scoring.knowledge, *record["settings"]["validation"])
        if key not in charts:
            charts[key] = TrainingChart(
                records={},
                on_this_task=training_task == benchmark_task,
                task=scoring,
                objective=scoring.objective(Scenario(**scenario)),
            )
        charts[key].records[label] = record
    return sorted(charts.values(), key=lambda chart: not chart.on_this_task)
