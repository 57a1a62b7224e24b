"""A run's rows: each stored solve with its `Score`, and what a set of them is scored by."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mestars_bench.runs.cells import Cell, point_of, score_of_earlier_cell
from mestars_bench.runs.store import Record
from mestars_env import Evaluation, Instance, evaluate
from mestars_env.problem.objective import Quantity
from mestars_env.scoring.score import Score, with_failures_last
from mestars_env.scoring.task import ScoringTask


@dataclass(frozen=True, eq=False)
class Row:
    """One method on one channel: its cell in the manifest, the stored solve, and the score of that."""

    cell: Cell
    record: Record
    scored: Score

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled row. One that an earlier release pickled has no `scored`, and is scored anew."""
        cell = state["cell"]
        record = state["record"]
        scored = state.get("scored") or score_of_earlier_cell(cell, record, {})
        vars(self).update(cell=cell, record=record, scored=scored)

    @property
    def task(self) -> ScoringTask:
        return self.scored.task

    @property
    def score(self) -> float:
        return self.scored.value

    @property
    def feasible(self) -> bool:
        return self.scored.feasible

    @property
    def evaluation(self) -> Evaluation | None:
        """The evaluation of the last design. A failed solve has none."""
        return self.scored.evaluation

    @property
    def assumed_fields(self) -> Mapping[str, Any]:
        """The fields in which the scenario that the method assumed differs from the true one."""
        return self.cell.get("told", {})

    @property
    def final(self) -> Instance:
        """The instance at the time of the last design."""
        timeline = self.task.timeline
        return timeline.instance_in(self.record.instance, timeline.slots[-1])

    @property
    def sum_rate(self) -> float:
        return _mean(self.scored.sum_rates)

    @property
    def objective(self) -> float:
        return _mean(self.scored.objectives)

    @property
    def slot_scores(self) -> np.ndarray:
        """What each slot adds to the score, which is their mean. An infeasible or failed solve has it in each slot."""
        if not self.feasible:
            n_slots = len(self.task.timeline.slots)
            return np.full(n_slots, self.score)
        return self.task.sign * self.scored.rewards

    @property
    def history(self) -> list[float]:
        """The objective after each iteration, for a figure. It is empty unless it ends at what `evaluate` found."""
        history = self.record.history
        if not history or not self.task.knowledge.is_exact:  # without exact knowledge, it is not a history of the score
            return []
        final_objective = self.evaluation.objective if self.evaluation else math.nan
        if not math.isclose(history[-1], final_objective, rel_tol=1e-4):
            return []
        if not self.claims_history:
            return history
        # A user's own history cannot be checked, so it may claim no more than the final objective.
        clipped = np.fmin(history[:-1], final_objective)
        return [*clipped.tolist(), final_objective]

    @property
    def claims_history(self) -> bool:
        """Whether the history is one that a user's function reported."""
        return bool(self.record.diagnostics.get("own_history"))

    @property
    def capped(self) -> bool:
        """Whether AO stopped at its cap on rounds."""
        return self.record.stop_reason == "max_rounds"

    @property
    def seconds_per_slot(self) -> float:
        """The mean time of a slot, without the tracker's first solve, which comes before the first slot."""
        n_slots = len(self.record.schedule)
        if n_slots == 0:
            return math.nan
        first_solve_seconds = self.record.diagnostics.get("first_solve_seconds", 0.0)
        return (self.record.seconds - first_solve_seconds) / n_slots

    @property
    def resolved_score(self) -> float:
        """The objective of the final layout as `joint-fixed` solves it, or 0 if there is no feasible such design."""
        if self.task.problem or self.task.knowledge.pilots:
            return math.nan
        if self.record.resolved is None:
            return 0.0
        evaluation = evaluate(self.record.instance, self.record.resolved)
        return evaluation.objective if evaluation.feasible else 0.0

    @property
    def displacement(self) -> float:
        """The straight distance from start to end, in wavelengths, averaged over the elements."""
        if self.record.design is None:
            return math.nan
        offsets = self.record.design.positions - self.record.instance.start_positions
        distances = np.linalg.norm(offsets, axis=1)
        return float(distances.mean())

    @property
    def distance_travelled(self) -> float:
        """The distance along a policy's path. An optimiser's elements need only go straight to their final places."""
        if self.record.schedule:
            return float(self.scored.distances.sum())
        return float(self.record.diagnostics.get("path_length", self.displacement))


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else math.nan


def on_distinct_channels(rows: Sequence[Row]) -> list[Row]:
    """Return the rows without the channels that repeat an earlier one, which would only narrow an interval."""
    first_channel_by_digest: dict[str, int] = {}
    distinct = []
    for row in rows:
        channel = row.cell["channel"]
        first_channel = first_channel_by_digest.setdefault(row.cell["instance_digest"], channel)
        if channel == first_channel:
            distinct.append(row)
    return distinct


def objective_in(rows: Sequence[Row]) -> Quantity:
    """Return the objective of these rows. Where a study varies it, its name is just "objective"."""
    first, *others = dict.fromkeys(row.scored.objective for row in rows)
    if not others:
        return first
    has_one_unit = all(other.unit == first.unit for other in others)
    unit = first.unit if has_one_unit else ""
    return first._replace(name="objective", unit=unit)


def measured_in(rows: Sequence[Row]) -> Quantity:
    """Return what each of these rows' designs is scored by, such as the sum rate."""
    return rows[0].task.measured(objective_in(rows))


def quantity_in(rows: Sequence[Row]) -> Quantity:
    """Return what these rows' scores are, such as the net rate."""
    return rows[0].task.quantity(objective_in(rows))


def measures_in(rows: Sequence[Row]) -> dict[str, Quantity]:
    """Return what these rows measure beside the score."""
    return rows[0].task.measures(objective_in(rows))


def over_time(rows: Sequence[Row]) -> bool:
    """Return whether any of these rows is scored over time slots."""
    return any(row.task.timeline.over_time for row in rows)


def with_failures_last_at_each_point(rows: Sequence[Row]) -> list[Row]:
    """Return the rows, in their order, with `with_failures_last` applied to the scores at each point of a study."""
    rows_by_point: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        point = tuple(point_of(row.cell).values())
        rows_by_point.setdefault(point, []).append(row)

    new_scores: dict[Row, Score] = {}
    for point_rows in rows_by_point.values():
        scores = with_failures_last([row.scored for row in point_rows])
        new_scores.update(zip(point_rows, scores, strict=True))
    return [replace(row, scored=new_scores[row]) for row in rows]


def assumed_fields_text(row: Row) -> str:
    """Return the assumed fields as a user writes them, such as "csi_error=0/phase_bits=2"."""
    return "/".join(f"{name}={value}" for name, value in row.assumed_fields.items())


def draws_in(rows: Sequence[Row]) -> int:
    """Return the number of error draws that one method is scored on. Its training seeds all get the same ones."""
    rows_by_method = rows_by(rows, "method")
    first_method_rows = next(iter(rows_by_method.values()))
    total = 0
    for row in first_method_rows:
        draws_per_slot = row.task.knowledge.scoring_errors.draws
        total += draws_per_slot * len(row.task.timeline.slots)
    return total


def rows_by(rows: Sequence[Row], key: str) -> dict[str, list[Row]]:
    """Return the rows grouped by this key of their cells, such as "method" or "group"."""
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row.cell[key], []).append(row)
    return groups
