"""A run's rows: each stored solve, scored afresh, and what a set of them is scored by."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mestars_bench.runs.drawn import OUTAGES, VOID, Drawn, Simulated
from mestars_bench.runs.store import Record
from mestars_bench.runs.tasks import Task
from mestars_env import Evaluation, Instance, evaluate
from mestars_env.custom.posed import void_score
from mestars_env.env.play.schedule import ScheduleScore, evaluate_schedule, failure_score
from mestars_env.env.rules import rules_for
from mestars_env.evaluation import shared_anew
from mestars_env.problem.objective import Quantity, decimals_for, shared_objective_name
from mestars_env.problem.simulation import hardware_faults
from mestars_env.settings.told import scenario_as_told


def cell_of(task: Task, channel: int, drawn: Drawn | None = None, **place: Any) -> dict[str, Any]:
    """The manifest's entry for one row of the results."""
    who = {"method": task.contestant.label, "group": task.contestant.group}
    cell = {**place, **who, "channel": channel, "instance_digest": task.digest, "key": task.key}
    if lowest := failure_score(task.instance.scenario, task.contestant.rules):
        cell["failure_score"] = lowest
    if task.contestant.told:
        cell["told"] = dict(task.contestant.told)
    if problem := task.contestant.rules.problem:
        cell["problem"] = {"name": problem.name, "unit": problem.unit, "void": problem.void_on(task.instance)}
    return cell | ({"drawn": vars(drawn)} if drawn else {})


def _with_true_shares(record: Record) -> Record:
    """Shares that were chosen for another scenario may claim more common rate than there is, and void the design."""
    if record.design is None:
        return record
    if not record.schedule:
        return replace(record, design=shared_anew(record.instance, record.design))
    slot_seconds = rules_for(**record.rules).slot_seconds
    schedule = [shared_anew(record.instance.at(k * slot_seconds), one) for k, one in enumerate(record.schedule, 1)]
    return replace(record, design=schedule[-1], schedule=tuple(schedule))


@dataclass(frozen=True, eq=False)
class Row:
    """One stored solve, scored afresh. Where users move, `episode` scores every slot, and `evaluation` is the last."""

    cell: Mapping[str, Any]
    record: Record
    evaluation: Evaluation | None = field(init=False)
    episode: ScheduleScore | None = field(init=False)

    def __post_init__(self) -> None:
        if self.told and not (self.drawn or self.problem):
            object.__setattr__(self, "record", _with_true_shares(self.record))
        record, episode = self.record, None
        if record.schedule:
            free_moves = record.diagnostics.get("free_moves", False)
            episode = evaluate_schedule(record.instance, record.schedule, rules_for(**record.rules), free_moves)
        object.__setattr__(self, "episode", episode)
        evaluation = record.evaluation or (record.design and evaluate(self.final, record.design))
        object.__setattr__(self, "evaluation", evaluation)

    @property
    def problem(self) -> Mapping[str, Any]:
        """The name, unit and void score of a user's problem. Empty without one."""
        return self.cell.get("problem", {})

    @property
    def void_score(self) -> float:
        return self.problem.get("void", self.cell.get("failure_score", 0.0))

    @property
    def told(self) -> Mapping[str, Any]:
        """The fields in which the scenario that the method was told differs."""
        return self.cell.get("told", {})

    @functools.cached_property
    def drawn(self) -> Drawn | None:
        return Drawn(**self.cell["drawn"]) if "drawn" in self.cell else None

    @functools.cached_property
    def simulated(self) -> Simulated:
        """Only with drawn errors."""
        instance, design = self.record.instance, self.record.design
        if self.drawn is None or design is None or not self.feasible:
            return VOID
        told = scenario_as_told(instance.scenario, self.told) if self.told else None
        return self.drawn.simulate(instance, design, told, self.cell["channel"])

    @property
    def final(self) -> Instance:
        """The instance at the time of the last design."""
        record = self.record
        if not record.schedule:
            return record.instance
        return record.instance.at(len(record.schedule) * rules_for(**record.rules).slot_seconds)

    @property
    def violations(self) -> tuple[str, ...]:
        if self.drawn and self.evaluation:
            return hardware_faults(self.evaluation)
        judged = self.episode or self.evaluation
        return judged.violations if judged else ()

    @property
    def feasible(self) -> bool:
        """Over time a missed floor costs its penalty instead, and under drawn errors it is a floor outage."""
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
        """The rule for all averages: an infeasible or failed solve gets the worst that a legal one could."""
        if self.drawn:
            return self.simulated.measures[self.drawn.measure]
        if not self.feasible:
            return self.void_score
        return self.episode.net_rate if self.episode else self.objective

    @property
    def history(self) -> list[float]:
        """What may be drawn: it must end at what `evaluate` found, and a user's own may claim no more than that."""
        history, found = self.record.history, self.evaluation.objective if self.evaluation else math.nan
        if not history or self.drawn or not math.isclose(history[-1], found, rel_tol=1e-4, abs_tol=1e-9):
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
        if self.problem:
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
        if self.episode is not None:
            return float(self.episode.distances.sum())
        return float(self.record.diagnostics.get("path_length", self.displacement))


def on_distinct_channels(rows: Sequence[Row]) -> list[Row]:
    """Without the channels that repeat an earlier one, which would narrow an interval and add nothing."""
    first: dict[str, int] = {}
    return [
        row for row in rows if first.setdefault(row.cell["instance_digest"], row.cell["channel"]) == row.cell["channel"]
    ]


def rate_in(rows: Sequence[Row]) -> str:
    """The name of these rows' objective, where they have no problem of a user's."""
    return shared_objective_name(row.record.instance.scenario for row in rows)


def quantity_in(rows: Sequence[Row]) -> Quantity:
    """What these rows are scored by."""
    if problems := {(row.problem["name"], row.problem["unit"]) for row in rows if row.problem}:
        return Quantity(*problems.pop()) if len(problems) == 1 else Quantity("objective")
    if (drawn := rows[0].drawn) is None:
        return Quantity(rate_in(rows))
    if drawn.measure in OUTAGES:
        return Quantity(drawn.measure.replace("_", " "), unit="", sign=-1)
    return Quantity(f"{drawn.measure} {rate_in(rows)}")


def with_void_scores(rows: Sequence[Row]) -> list[Row]:
    """A problem's objective may be negative. At each point, a void design then counts as less than every legal one."""
    if not rows or not rows[0].problem:
        return list(rows)
    points = [tuple(map(row.cell.get, ("study", "series", "x"))) for row in rows]
    voids = dict.fromkeys(points, 0.0)
    for point, row in zip(points, rows, strict=True):
        voids[point] = void_score([row.objective] if row.feasible else [], min(voids[point], row.void_score))
    return [
        Row({**row.cell, "problem": {**row.problem, "void": voids[point]}}, row.record)
        for point, row in zip(points, rows, strict=True)
    ]


def told_text(row: Row) -> str:
    return "/".join(f"{name}={value}" for name, value in row.told.items())


def decimals_in(rows: Sequence[Row], usual: int = 3) -> int:
    """How many decimals to print of these rows' scores, and of their differences."""
    if quantity_in(rows).sign < 0:
        return usual + 1
    return decimals_for(max((abs(row.score) for row in rows if row.feasible), default=0.0), usual)


def rows_by(rows: Sequence[Row], key: str) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row.cell[key], []).append(row)
    return groups
