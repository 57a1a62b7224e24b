"""The numbers behind a study's figures, for the CSV file beside them."""

from typing import Any

import numpy as np

from mestars_bench.report.study_labels import x_name, x_values
from mestars_bench.runs.rows import measured_in, measures_in
from mestars_bench.studies.results import StudyResults
from mestars_bench.studies.study import value_labels


def figure_data(results: StudyResults) -> list[dict[str, Any]]:
    """Return a line for each method, series and x."""
    x_column = x_name(results)
    lines = []
    for group in results.groups:
        columns = _columns(results, group)
        _, x_count = columns["feasible_share"].shape
        for series_index, series_cell in enumerate(_series_cells(results)):
            for x_index, x in enumerate(x_values(results, x_count)):
                line = {"method": group, **series_cell, x_column: x}
                for name, values in columns.items():
                    line[name] = values[series_index, x_index]
                lines.append(line)
    return lines


def _series_cells(results: StudyResults) -> list[dict[str, Any]]:
    """Return {field: value} for each series. A study without series has one, which needs no column."""
    series = results.study.series
    if not series:
        return [{}]
    values = series["values"]
    cells = []
    for value, label in zip(values, value_labels(values), strict=True):
        shown = label if isinstance(value, list) else value
        cells.append({series["field"]: shown})
    return cells


def _columns(results: StudyResults, group: str) -> dict[str, np.ndarray]:
    """Return one group's (series, x) values for each column."""
    scores, feasible_share = results.curves(group)
    with_failures = results.intervals(group, scores.with_failures())
    when_feasible = results.intervals(group, scores)

    columns = _interval_columns(with_failures, _score_column(results), "low", "high")
    columns["feasible_share"] = feasible_share
    columns |= _interval_columns(when_feasible, "rate_when_feasible", "rate_low", "rate_high")
    if results.study.x:
        for name in measures_in(results.rows):
            estimates = results.measured(group, name).estimates()
            columns[name] = estimates[..., 0]  # only the mean
    gains = results.gains(group)
    if gains is not None:
        columns |= _interval_columns(gains.estimates(), "gain_over_fixed", "gain_low", "gain_high")
        columns["gain_channels"] = gains.feasible.sum(axis=-1)
    return columns


def _interval_columns(estimates: np.ndarray, mean: str, low: str, high: str) -> dict[str, np.ndarray]:
    """Return the (series, x, 3) estimates as three columns with these names."""
    return {mean: estimates[..., 0], low: estimates[..., 1], high: estimates[..., 2]}


def _score_column(results: StudyResults) -> str:
    """Return the name of the score's column: that of the objective, unless a user's name for it is another column's."""
    name = measured_in(results.rows).name.replace(" ", "_")
    if results.rows[0].task.counts_outage:
        return name
    other_columns = ("method", x_name(results), *results.study.fields, "low", "high", *measures_in(results.rows))
    is_taken = name in other_columns or name.startswith(("feasible_", "rate_", "gain_"))
    return "score" if is_taken else name
