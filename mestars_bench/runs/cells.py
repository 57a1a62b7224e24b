"""A *cell* is a run's entry for one row of its results: who solved which channel, and how that is scored."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from mestars_bench.runs.store import Record
from mestars_bench.runs.tasks import Task
from mestars_env import MOBILE_ID
from mestars_env.scoring.knowledge import assumed_scenario
from mestars_env.scoring.score import Score, combined, score
from mestars_env.scoring.slot import SlotScore
from mestars_env.scoring.task import ScoringTask
from mestars_env.tasks.rules import Rules, rules_for

Cell = Mapping[str, Any]


def cell_of(task: Task, channel: int, rules: Rules, **place: Any) -> dict[str, Any]:
    """`rules` are those of the comparison. The contestant's own lack whatever cannot change its solve."""
    who = {"method": task.contestant.label, "group": task.contestant.group}
    cell = {**place, **who, "channel": channel, "instance_digest": task.digest, "key": task.key}
    cell["rules"] = rules.to_dict()
    if task.contestant.assumed_fields:
        cell["told"] = dict(task.contestant.assumed_fields)
    return cell


def point_of(cell: Cell) -> dict[str, Any]:
    """Where the cell lies in a study. Empty in a benchmark."""
    return {name: cell[name] for name in ("study", "series", "x") if name in cell}


def keeps_score(cell: Cell) -> bool:
    """Whether its score is stored, as it cannot be found again without a user's code or the very same estimator."""
    return "problem" in cell["rules"] or "pilot_symbols" in cell["rules"]


def scoring_task(cell: Cell, record: Record, solved: Task | None = None) -> ScoringTask:
    """A cell names a user's problem and estimator, but holds no code. That comes with the task that was `solved`."""
    task = rules_for(**cell["rules"]).task
    if solved is not None:
        knowledge = dataclasses.replace(task.knowledge, pilots=solved.pilots)
        task = dataclasses.replace(task, problem=solved.contestant.rules.problem, knowledge=knowledge)
    if "told" in cell:
        task = task.assuming(assumed_scenario(record.instance.scenario, cell["told"]))
    return task.with_free_moves() if record.diagnostics.get("free_moves") else task


def score_of(cell: Cell, record: Record, solved: Task | None = None) -> Score:
    """The channel's number is the seed, so all methods and all points of a study meet the same pilots and draws."""
    return score(scoring_task(cell, record, solved), record.instance, record.designs, seed=cell["channel"])


def rules_of_drawn(drawn: Mapping[str, Any]) -> dict[str, Any]:
    """Earlier formats kept the drawn errors apart from the rules, and named their kind even without a size."""
    is_idle = drawn.get("drawn_nmse_db") is None
    return {name: value for name, value in drawn.items() if not (name == "drawn_error" and is_idle)}


def score_of_earlier_cell(cell: Cell, record: Record, run_rules: Mapping[str, Any]) -> Score:
    """For a run of an earlier format, whose cells hold no rules."""
    rules = {**(record.rules or run_rules), **rules_of_drawn(cell.get("drawn", {}))}
    if "failure_score" in cell:
        rules.setdefault("env", MOBILE_ID)
    if "problem" not in cell:
        scored = score_of({**cell, "rules": rules}, record)
        # Release 0.2 stored no such score, and counted a failed episode as zero.
        return scored.with_worst(cell.get("failure_score", 0.0)) if scored.task.timeline.over_time else scored

    named = cell["problem"]
    rules["problem"] = {"name": named["name"], "unit": named["unit"], "code": "", "answers": "", "actions": 0}
    slots = []
    if record.design is not None and (evaluation := record.evaluation) is not None:
        slots.append(SlotScore(record.design, evaluation, evaluation.violations, evaluation.objective))
    worst = cell["problem"]["void"]
    return combined(scoring_task({**cell, "rules": rules}, record), record.instance, slots, worst, worst)
