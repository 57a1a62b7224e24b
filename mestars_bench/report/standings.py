"""Each method's standing in a benchmark: its entry under `methods` in summary.json."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mestars_bench.report.scores import count_feasible, estimate_of, is_unreachable, score_matrix
from mestars_bench.report.under_errors import measures_of
from mestars_bench.runs.rows import Row, quantity_in
from mestars_bench.statistics import interval, mean_of_known, win_rate

Standing = dict[str, Any]  # its keys are stored, and `standing_of` lists them


def standing_of(rows: Sequence[Row], opponents: Sequence[Sequence[Row]]) -> Standing:
    """Return one group's standing. `opponents` holds the rows of each group to compare it with, and may hold `rows`."""
    scores = score_matrix(rows)
    sum_rates = score_matrix(rows, lambda row: row.sum_rate if row.feasible else 0.0)
    is_feasible = score_matrix(rows, lambda row: row.feasible) > 0
    first_fault = next((fault_note(row) for row in rows if not row.feasible), None)
    standing = {
        "method": rows[0].cell["group"],
        "score": estimate_of(rows),
        "sum_rate": interval(sum_rates),
        "seed_means": scores.mean(axis=1).tolist(),
        "solves": len(rows),
        "feasible": count_feasible(rows),
        "failed": sum(row.evaluation is None for row in rows),
        "capped": sum(row.capped for row in rows),
        "first_fault": first_fault,
        "objective_when_infeasible": objective_when_infeasible(rows),
        "worst_violation": worst_violation(rows),
        "score_when_feasible": mean_of_known(row.score for row in rows if row.feasible),
        "sum_rate_when_feasible": mean_of_known(sum_rates[is_feasible].tolist()),
        "resolved_sum_rate": mean_of_known(row.resolved_score for row in rows),
        "distance_travelled": mean_of_known(row.distance_travelled for row in rows),
        "seconds": mean_of_known(row.record.seconds for row in rows),
        **_episode_entries(rows),
        **measures_of(rows),
    }
    if rows[0].assumed_fields:
        standing["told"] = dict(rows[0].assumed_fields)
    standing["versus"] = [_versus(rows, opponent) for opponent in opponents if opponent is not rows]
    return standing


def _episode_entries(rows: Sequence[Row]) -> dict[str, Any]:
    """Return the entries that a standing has only where time passes."""
    misses_floor = [row.scored.misses_floor for row in rows if row.record.schedule]
    if not misses_floor:
        return {}
    return {
        "gross_sum_rate": mean_of_known(row.sum_rate for row in rows),
        "missed_share": float(np.mean(misses_floor)),
        "seconds_per_slot": mean_of_known(row.seconds_per_slot for row in rows),
        "unreachable": is_unreachable(rows),
    }


def _versus(rows: Sequence[Row], opponent: Sequence[Row]) -> dict[str, Any]:
    """Return the paired comparison of two groups. A ratio is NaN where it would mean nothing."""
    our_scores = score_matrix(rows)
    their_scores = score_matrix(opponent)
    sign = quantity_in(rows).sign
    rate_ratio = math.nan
    if our_scores.mean() >= 0 and their_scores.mean() > 0:
        rate_ratio = float(our_scores.mean() / their_scores.mean())

    our_seconds = mean_of_known(row.record.seconds for row in rows)
    their_seconds = mean_of_known(row.record.seconds for row in opponent)
    speed_ratio = their_seconds / our_seconds if our_seconds > 0 else math.nan

    our_resolved = score_matrix(rows, lambda row: row.resolved_score)
    their_resolved = score_matrix(opponent, lambda row: row.resolved_score)
    return {
        "opponent": opponent[0].cell["group"],
        "difference": interval(our_scores, their_scores),
        "win_rate": win_rate(sign * our_scores, sign * their_scores),
        "rate_ratio": rate_ratio,
        "speed_ratio": speed_ratio,
        "resolved_difference": interval(our_resolved, their_resolved),
    }


def against(standing: Standing, opponent: str) -> dict[str, Any]:
    """Return the paired comparison with one opponent, which is empty if the two were not compared."""
    for versus in standing["versus"]:
        if versus["opponent"] == opponent:
            return versus
    return {}


def fault_note(row: Row) -> str:
    """Return the cause of a method's first infeasible or failed solve, which is this row."""
    cause = row.scored.violations[0] if row.evaluation else row.record.error
    note = f"First, on channel {row.cell['channel']}: {cause}."
    if row.cell.get("handed_in"):
        note += " If that is unexpected, check --position-unit and --conjugate."
    return note


def cap_note(method: str, capped: int, solves: int) -> str:
    return f"{method} stopped at its cap on rounds in {capped} of {solves} solves, where more rounds may score higher."


def objective_when_infeasible(rows: Sequence[Row]) -> float:
    """Return the mean objective of the infeasible designs, or NaN if there are none."""
    return mean_of_known(row.objective for row in rows if not row.feasible)


def worst_violation(rows: Sequence[Row]) -> str | None:
    """Return the largest violation in these rows, or None if there is none."""
    violations = (violation for row in rows for violation in row.scored.violations)
    return max(violations, key=lambda violation: violation.size, default=None)
