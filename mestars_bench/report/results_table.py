"""The lines of results.csv, one for each row of a run. The order of the keys is that of the columns."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from mestars_bench.runs.rows import Row, assumed_fields_text
from mestars_bench.studies.study import value_label
from mestars_env.problem.objective import SUM_RATE_NAME


def results_table(rows: Sequence[Row], settings: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return a line for each row. All have the same columns, with a blank where one does not apply."""
    lines = [result_line(row, settings) for row in rows]
    blanks: dict[str, Any] = {}
    for line in lines:
        blanks |= dict.fromkeys(line, math.nan)
    if "told" in blanks:
        blanks["told"] = ""
    return [blanks | line for line in lines]


def result_line(row: Row, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the columns that apply to this row. `settings` are those in the run's manifest."""
    columns = _score_columns(row)
    if settings["kind"] == "benchmark":
        columns |= _benchmark_columns(row)
    if row.record.schedule:
        columns |= _episode_columns(row)
    columns |= _diagnostic_columns(row)
    if settings["kind"] == "study":
        _add_study_columns(columns, row, settings["studies"])
    objective_name = row.scored.objective.name
    if objective_name != SUM_RATE_NAME or row.task.problem:
        columns["objective_value"] = row.objective
        columns["objective_name"] = objective_name
    return columns


def _score_columns(row: Row) -> dict[str, Any]:
    columns = {
        "method": row.cell["method"],
        "channel": row.cell["channel"],
        "instance_digest": row.cell["instance_digest"],
        "sum_rate": row.sum_rate,
        "feasible": row.feasible,
        "seconds": row.record.seconds,
        "score": row.score,
        **row.scored.measures,
    }
    if row.assumed_fields:
        columns["told"] = assumed_fields_text(row)
    return columns


def _benchmark_columns(row: Row) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    if not (row.record.schedule or row.task.problem or row.task.knowledge.pilots):
        columns["resolved_sum_rate"] = row.resolved_score
    columns["group"] = row.cell["group"]
    return columns


def _episode_columns(row: Row) -> dict[str, Any]:
    columns = {}
    if not row.task.counts_outage:
        columns["net_rate"] = row.score
    columns["missed_share"] = float(row.scored.misses_floor.mean())
    columns["seconds_per_slot"] = row.seconds_per_slot
    return columns


def _diagnostic_columns(row: Row) -> dict[str, Any]:
    diagnostics = row.record.diagnostics
    return {
        "distance_travelled": row.distance_travelled,
        "displacement": row.displacement,
        "stop_reason": row.record.stop_reason,
        "rounds": diagnostics.get("rounds", ""),
        "fallbacks": diagnostics.get("fallbacks", ""),
        "solver_failures": diagnostics.get("solver_failures", ""),
        "violations": "; ".join(row.scored.violations),
        "error": row.record.error or "",
    }


def _add_study_columns(columns: dict[str, Any], row: Row, studies: Sequence[Mapping[str, Any]]) -> None:
    """Add the row's study, its point, and a column for each varied field whose name is not taken yet."""
    study_name = row.cell["study"]
    study = next(entry["study"] for entry in studies if entry["study"]["name"] == study_name)
    labels = []
    values = {}
    for axis_name in ("series", "x"):
        axis = study[axis_name]
        if not axis:
            continue
        index = row.cell[axis_name]
        label = value_label(axis["values"], index)
        labels.append(f"{axis['field']}={label}")
        values[axis["field"]] = axis["values"][index]
    columns["study"] = study_name
    columns["point"] = " ".join(labels)
    for field, value in values.items():
        columns.setdefault(field, value)
