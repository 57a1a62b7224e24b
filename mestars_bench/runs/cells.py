"""A *cell* is a run's entry for one row of its results: who solved which channel, and how that is scored.

Cells are stored in `run.json`, with these keys:

- "method" and "group": the contestant's label and group.
- "channel" and "instance_digest": the instance's number in the run, and its digest.
- "key": the task's key, which names the stored solve.
- "rules": the rules by which the solve is scored.
- "told", if the method assumes another scenario: the fields that differ.
- "study", "series" and "x", in a study: the point.
- "handed_in", for a design that another program made.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

from mestars_bench.runs.store import Record
from mestars_bench.runs.tasks import Task
from mestars_env import MOBILE_ID
from mestars_env.scoring.knowledge import assumed_scenario
from mestars_env.scoring.score import Score, combine_slots, score
from mestars_env.scoring.slot import SlotScore
from mestars_env.scoring.task import ScoringTask
from mestars_env.tasks.rules import Rules, rules_for

Cell = Mapping[str, Any]


def cell_of(task: Task, channel: int, rules: Rules, **extra_keys: Any) -> dict[str, Any]:
    """Return the cell for a task.

    `rules` are those of the comparison. The contestant's own lack whatever cannot change its solve.
    """
    contestant = task.contestant
    cell = {
        **extra_keys,
        "method": contestant.label,
        "group": contestant.group,
        "channel": channel,
        "instance_digest": task.digest,
        "key": task.key,
        "rules": rules.to_dict(),
    }
    if contestant.assumed_fields:
        cell["told"] = dict(contestant.assumed_fields)
    return cell


def point_of(cell: Cell) -> dict[str, Any]:
    """Return where the cell lies in a study. In a benchmark, that is an empty dict."""
    return {name: cell[name] for name in ("study", "series", "x") if name in cell}


def has_stored_score(cell: Cell) -> bool:
    """Return whether the cell's score is stored, because it needs a user's code or the very same estimator."""
    return "problem" in cell["rules"] or "pilot_symbols" in cell["rules"]


def scoring_task(cell: Cell, record: Record, solved: Task | None = None) -> ScoringTask:
    """Return the task by which the cell's record is scored.

    A cell names a user's problem and estimator, but holds no code. That comes with the task that was `solved`.
    """
    task = rules_for(**cell["rules"]).task
    if solved is not None:
        knowledge = dataclasses.replace(task.knowledge, pilots=solved.pilots)
        task = dataclasses.replace(task, problem=solved.contestant.rules.problem, knowledge=knowledge)
    if "told" in cell:
        scenario = assumed_scenario(record.instance.scenario, cell["told"])
        task = task.assuming(scenario)
    if record.diagnostics.get("free_moves"):
        task = task.with_free_moves()
    return task


def score_of(cell: Cell, record: Record, solved: Task | None = None) -> Score:
    """Return the score of the record's designs.

    The channel's number is the seed, so all methods and all points of a study meet the same pilots and draws.
    """
    task = scoring_task(cell, record, solved)
    return score(task, record.instance, record.designs, seed=cell["channel"])


def rules_of_drawn(drawn: Mapping[str, Any]) -> dict[str, Any]:
    """Return the rules for the entry "drawn" of an earlier format.

    That kept the drawn errors apart from the rules, and named their kind even if they had no size.
    """
    rules = dict(drawn)
    if drawn.get("drawn_nmse_db") is None:
        rules.pop("drawn_error", None)
    return rules


def score_of_earlier_cell(cell: Cell, record: Record, run_rules: Mapping[str, Any]) -> Score:
    """Return the score in a run of an earlier format, whose cells hold no rules."""
    rules = dict(record.rules or run_rules)
    rules |= rules_of_drawn(cell.get("drawn", {}))
    if "failure_score" in cell:
        rules.setdefault("env", MOBILE_ID)
    if "problem" in cell:
        return _earlier_score_under_problem(cell, record, rules)

    scored = score_of({**cell, "rules": rules}, record)
    if not scored.task.timeline.over_time:
        return scored
    # Release 0.2 stored no such score, and counted a failed episode as zero.
    return scored.with_worst(cell.get("failure_score", 0.0))


def _earlier_score_under_problem(cell: Cell, record: Record, rules: Mapping[str, Any]) -> Score:
    """Return a score that is built from the record's stored evaluation, since the problem's code is not at hand."""
    problem = cell["problem"]
    problem_rule = {"name": problem["name"], "unit": problem["unit"], "code": "", "answers": "", "actions": 0}
    cell_with_rules = {**cell, "rules": {**rules, "problem": problem_rule}}

    slots = []
    evaluation = record.evaluation
    if record.design is not None and evaluation is not None:
        slots.append(SlotScore(record.design, evaluation, evaluation.violations, evaluation.objective))
    infeasible_score = problem["void"]
    task = scoring_task(cell_with_rules, record)
    return combine_slots(task, record.instance, slots, infeasible_score, infeasible_score)
