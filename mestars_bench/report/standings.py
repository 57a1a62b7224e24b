"""Each method's standing in a benchmark: its entry under `methods` in summary.json."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mestars_bench.report.curves import estimate_of, score_matrix, unreachable
from mestars_bench.report.under_errors import measures_of
from mestars_bench.runs.rows import Row, quantity_in
from mestars_bench.statistics import interval, mean_of_known, win_rate

Standing = dict[str, Any]


def _versus(rows: Sequence[Row], opponent: Sequence[Row]) -> dict[str, Any]:
    ours, theirs = score_matrix(rows), score_matrix(opponent)
    our_time, their_time = (mean_of_known([row.record.seconds for row in side]) for side in (rows, opponent))
    return {
        "opponent": opponent[0].cell["group"],
        "difference": interval(ours, theirs),
        "win_rate": win_rate(quantity_in(rows).sign * ours, quantity_in(rows).sign * theirs),
        "rate_ratio": float(ours.mean() / theirs.mean()) if ours.mean() >= 0 < theirs.mean() else math.nan,
        "speed_ratio": their_time / our_time if our_time > 0 else math.nan,
        "resolved_difference": interval(
            *(score_matrix(side, lambda row: row.resolved_score) for side in (rows, opponent))
        ),
    }


def first_fault(row: Row) -> str:
    cause = row.scored.violations[0] if row.evaluation else row.record.error
    hint = " If that is unexpected, check --position-unit and --conjugate." if row.cell.get("handed_in") else ""
    return f"First, on channel {row.cell['channel']}: {cause}.{hint}"


def objective_when_infeasible(rows: Sequence[Row]) -> float:
    return mean_of_known(row.objective for row in rows if not row.feasible)


def worst_violation(rows: Sequence[Row]) -> str | None:
    violations = (violation for row in rows for violation in row.scored.violations)
    return max(violations, key=lambda violation: violation.size, default=None)


def _over_time(rows: Sequence[Row]) -> dict[str, Any]:
    episodes = [row.scored for row in rows if row.record.schedule]
    if not episodes:
        return {}
    return {
        "gross_sum_rate": mean_of_known([row.sum_rate for row in rows]),
        "missed_share": float(np.mean([episode.misses_floor for episode in episodes])),
        "seconds_per_slot": mean_of_known([row.seconds_per_slot for row in rows]),
        "unreachable": unreachable(rows),
    }


def standing_of(rows: Sequence[Row], opponents: Sequence[Sequence[Row]]) -> Standing:
    scores, sum_rates = score_matrix(rows), score_matrix(rows, lambda row: row.sum_rate if row.feasible else 0.0)
    feasible = score_matrix(rows, lambda row: row.feasible) > 0
    return {
        "method": rows[0].cell["group"],
        "score": estimate_of(rows),
        "sum_rate": interval(sum_rates),
        "seed_means": scores.mean(axis=1).tolist(),
        "solves": len(rows),
        "feasible": sum(row.feasible for row in rows),
        "failed": sum(row.evaluation is None for row in rows),
        "capped": sum(row.capped for row in rows),
        "first_fault": next((first_fault(row) for row in rows if not row.feasible), None),
        "objective_when_infeasible": objective_when_infeasible(rows),
        "worst_violation": worst_violation(rows),
        "score_when_feasible": mean_of_known([row.score for row in rows if row.feasible]),
        "sum_rate_when_feasible": mean_of_known(sum_rates[feasible].tolist()),
        "resolved_sum_rate": mean_of_known([row.resolved_score for row in rows]),
        "distance_travelled": mean_of_known([row.distance_travelled for row in rows]),
        "seconds": mean_of_known([row.record.seconds for row in rows]),
        **_over_time(rows),
        **measures_of(rows),
        **({"told": dict(rows[0].assumed_fields)} if rows[0].assumed_fields else {}),
        "versus": [_versus(rows, opponent) for opponent in opponents if opponent is not rows],
    }


def cap_note(method: str, capped: int, solves: int) -> str:
    return f"{method} stopped at its cap on rounds in {capped} of {solves} solves, where more rounds may score higher."


def against(entry: Standing, opponent: str) -> dict[str, Any]:
    """The paired comparison with one opponent, which is empty if the two were not compared."""
    return next((one for one in entry["versus"] if one["opponent"] == opponent), {})
