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
    cell: Cell
    record: Record
    scored: Score

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A row that an earlier release pickled is scored anew."""
        cell, record = state["cell"], state["record"]
        vars(self).update(
            cell=cell, record=record, scored=state.get("scored") or score_of_earlier_cell(cell, record, {})
        )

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
        """That of the last design. A failed solve has none."""
        return self.scored.evaluation

    @property
    def assumed_fields(self) -> Mapping[str, Any]:
        """The fields in which the scenario that the method was told differs."""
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
        """What each slot adds to the score, which is their mean. An infeasible or failed solve is level."""
        if not self.feasible:
            return np.full(len(self.task.timeline.slots), self.score)
        return self.task.sign * self.scored.rewards

    @property
    def history(self) -> list[float]:
        """What may be drawn: it must end at what `evaluate` found, and a user's own may claim no more than that."""
        history, found = self.record.history, self.evaluation.objective if self.evaluation else math.nan
        is_of_the_score = self.task.knowledge.is_exact
        if not (history and is_of_the_score and math.isclose(history[-1], found, rel_tol=1e-4)):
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
        if self.task.problem or self.task.knowledge.pilots:
            return math.nan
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
        if self.record.schedule:
            return float(self.scored.distances.sum())
        return float(self.record.diagnostics.get("path_length", self.displacement))


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else math.nan


def on_distinct_channels(rows: Sequence[Row]) -> list[Row]:
    """Without the channels that repeat an earlier one, which would narrow an interval and add nothing."""
    first: dict[str, int] = {}
    return [
        row for row in rows if first.setdefault(row.cell["instance_digest"], row.cell["channel"]) == row.cell["channel"]
    ]


def objective_in(rows: Sequence[Row]) -> Quantity:
    """The objective of these rows. Where a study varies it, its name is just "objective"."""
    first, *others = dict.fromkeys(row.scored.objective for row in rows)
    if not others:
        return first
    has_one_unit = all(other.unit == first.unit for other in others)
    return first._replace(name="objective", unit=first.unit if has_one_unit else "")


def measured_in(rows: Sequence[Row]) -> Quantity:
    """What each of these rows' designs is scored by, such as the sum rate."""
    return rows[0].task.measured(objective_in(rows))


def quantity_in(rows: Sequence[Row]) -> Quantity:
    """What these rows' scores are, such as the net rate."""
    return rows[0].task.quantity(objective_in(rows))


def measures_in(rows: Sequence[Row]) -> dict[str, Quantity]:
    """What these rows measure beside the score."""
    return rows[0].task.measures(objective_in(rows))


def over_time(rows: Sequence[Row]) -> bool:
    return any(row.task.timeline.over_time for row in rows)


def with_failures_last_at_each_point(rows: Sequence[Row]) -> list[Row]:
    at_points: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        at_points.setdefault(tuple(point_of(row.cell).values()), []).append(row)
    rescored: dict[Row, Score] = {}
    for here in at_points.values():
        rescored |= zip(here, with_failures_last([row.scored for row in here]), strict=True)
    return [replace(row, scored=rescored[row]) for row in rows]


def assumed_fields_text(row: Row) -> str:
    return "/".join(f"{name}={value}" for name, value in row.assumed_fields.items())


def draws_in(rows: Sequence[Row]) -> int:
    """The draws that one method has met. Its training seeds all meet the same ones."""
    one_seed = next(iter(rows_by(rows, "method").values()))
    return sum(row.task.knowledge.scoring_errors.draws * len(row.task.timeline.slots) for row in one_seed)


def rows_by(rows: Sequence[Row], key: str) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row.cell[key], []).append(row)
    return groups
