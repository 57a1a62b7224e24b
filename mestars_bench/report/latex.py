"""What the tables for a paper hold. typesetting.py lays them out."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from baselines.optimisers import UNAWARE
from mestars_bench.report.digits import Digits, digits_in, to_significant
from mestars_bench.report.figures import axis_label
from mestars_bench.report.notes import assumed_scenario_note, infeasible_designs_note, missed_floors_note
from mestars_bench.report.reading import uncertainty_sentences
from mestars_bench.report.scores import (
    count_channels,
    count_feasible,
    count_seeds,
    estimate_of,
    ranked,
    score_matrix,
    shown_name,
)
from mestars_bench.report.study_labels import field_label, readable_names
from mestars_bench.report.typesetting import Cell, number_cell, table, text_cell
from mestars_bench.report.under_errors import excess_outage_note
from mestars_bench.runs.rows import Row, measures_in, on_distinct_channels, quantity_in, rows_by
from mestars_bench.statistics import Interval, interval, mean_of_known
from mestars_bench.studies.results import StudyResults
from mestars_env.problem.objective import capitalised

FIRST_LINE = "% Written by mestars, and replaced whenever the report is rebuilt.\n"
_Methods = Sequence[Mapping[str, Any]]  # the stored descriptions of the contestants


def as_comments(paragraphs: Iterable[str]) -> str:
    """Return each paragraph as one line of LaTeX comment."""
    comments = ""
    for paragraph in paragraphs:
        one_line = " ".join(paragraph.split())
        comments += f"% {one_line}\n"
    return comments


def benchmark_table(rows: Sequence[Row], methods: _Methods, reference: str) -> str:
    """Return a table with a line for each method, the best first."""
    rows = on_distinct_channels(rows)
    groups = ranked(rows)
    digits = digits_in(rows)
    measure_digits = _measure_digits(rows)
    shows_feasible = not all(row.feasible for row in rows)
    reference_scores = score_matrix(groups[reference])

    lines = []
    for group, group_rows in groups.items():
        gap = interval(score_matrix(group_rows), reference_scores)
        cells = {
            "Method": _method_cell(shown_name(group, group_rows), group_rows, methods),
            "Score": number_cell(estimate_of(group_rows), digits),
            f"Minus {reference}": text_cell("") if group == reference else number_cell(gap, digits, "+"),
            **_measure_cells(group_rows, measure_digits),
        }
        if shows_feasible:
            cells["Feasible"] = _feasible_cell(group_rows)
        cells["Time (s)"] = _time_cell(group_rows)
        lines.append(cells)

    caption = _caption(rows, {group: group for group in groups})
    header = list(lines[0])
    only_section = [list(cells.values()) for cells in lines]
    return table(caption, header, [only_section], label_columns=1)


def study_table(results: StudyResults) -> str:
    """Return a table with a line for each point and method. They have the names that the figure gives them."""
    names = readable_names(results)
    sections = [_lines_at_point(results, names, labels, rows) for labels, rows in results.labelled_points()]
    fields = [field_label(field) for field in results.study.fields]
    measures = [capitalised(quantity.name) for quantity in measures_in(results.rows).values()]
    header = [*fields, "Method", "Score", *measures, "Feasible"]
    return table(_caption(results.rows, names), header, sections, label_columns=len(fields) + 1)


def _lines_at_point(
    results: StudyResults, names: Mapping[str, str], point_labels: Sequence[str], rows: Sequence[Row]
) -> list[list[Cell]]:
    """Return a line for each method at one point of a study. Only the first names the point."""
    groups = rows_by(on_distinct_channels(rows), "group")
    digits = digits_in(rows)
    measure_digits = _measure_digits(rows)
    lines = []
    for index, group in enumerate(results.groups):
        group_rows = groups[group]
        labels = point_labels if index == 0 else [""] * len(point_labels)
        line = [text_cell(label) for label in labels]
        line.append(_method_cell(names[group], group_rows, results.methods))
        line.append(number_cell(estimate_of(group_rows), digits))
        line += _measure_cells(group_rows, measure_digits).values()
        line.append(_feasible_cell(group_rows))
        lines.append(line)
    return lines


def _caption(rows: Sequence[Row], names: Mapping[str, str]) -> str:
    """Return what a reader needs who sees only the table. `names` holds the name that it shows for each group."""
    score = axis_label(quantity_in(rows))
    channels = count_channels(rows)
    if channels == 1:
        sentences = [f"{score} on one channel."]
    else:
        sentences = [f"{score}: means over {channels} channels, with 95% intervals."]
    sentences += uncertainty_sentences(rows)

    infeasible_scores = {row.score for row in rows if not row.feasible}
    if infeasible_scores:
        down_to = "down to " if len(infeasible_scores) > 1 else ""
        sentences.append(f"An infeasible solve counts as {down_to}{min(infeasible_scores):.4g}.")

    digits = digits_in(rows)
    for group, group_rows in rows_by(rows, "group").items():
        name = names[group]
        sentences.append(assumed_scenario_note(name, group_rows))
        sentences.append(missed_floors_note(name, group_rows))
        sentences.append(excess_outage_note(name, group_rows))
        on_infeasible = infeasible_designs_note(group_rows, digits)
        if on_infeasible:
            sentences.append(f"{name}: {on_infeasible}")
    return " ".join(sentence for sentence in sentences if sentence)


def _method_cell(name: str, rows: Sequence[Row], methods: _Methods) -> Cell:
    seeds = count_seeds(rows)
    if seeds > 1:
        name += f" ({seeds} seeds)"
    group = rows[0].cell["group"]
    members = [method for method in methods if method["group"] == group]
    if any(UNAWARE in method.get("knows", "") for method in members):
        name += " (ignores the problem)"
    return text_cell(name)


def _measure_digits(rows: Sequence[Row]) -> dict[str, Digits]:
    return {name: digits_in(rows, name) for name in measures_in(rows)}


def _measure_cells(rows: Sequence[Row], digits: Mapping[str, Digits]) -> dict[str, Cell]:
    """Return one method's mean of each measure, by its heading. The intervals are left out."""
    cells = {}
    for name, quantity in measures_in(rows).items():
        mean_only = Interval(estimate_of(rows, name).mean, math.nan, math.nan)
        cells[capitalised(quantity.name)] = number_cell(mean_only, digits[name])
    return cells


def _feasible_cell(rows: Sequence[Row]) -> Cell:
    return text_cell(f"{count_feasible(rows)}/{len(rows)}")


def _time_cell(rows: Sequence[Row]) -> Cell:
    seconds = mean_of_known(row.record.seconds for row in rows)
    if math.isnan(seconds):
        return text_cell("")
    return text_cell(f"{to_significant(seconds, 2):g}")
