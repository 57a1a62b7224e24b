"""Tables for a paper."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from baselines.optimisers import UNAWARE
from mestars_bench.report.curves import estimate_of, ranked, score_matrix, shown_name
from mestars_bench.report.digits import Digits, digits_in
from mestars_bench.report.notes import assumed_scenario_note, infeasible_designs, missed_floors
from mestars_bench.report.reading import errors_met
from mestars_bench.report.study_figures import field_label, readable_names
from mestars_bench.report.typesetting import Cell, number_cell, table, text_cell
from mestars_bench.report.under_errors import excess_outage
from mestars_bench.runs.rows import Row, measures_in, on_distinct_channels, quantity_in, rows_by
from mestars_bench.statistics import Interval, interval, mean_of_known
from mestars_bench.studies.results import StudyResults
from mestars_env.problem.objective import capitalised

FIRST_LINE = "% Written by mestars, and replaced whenever the report is rebuilt.\n"


def as_comments(paragraphs: Iterable[str]) -> str:
    return "".join(f"% {' '.join(paragraph.split())}\n" for paragraph in paragraphs)


def _caption(rows: Sequence[Row], names: Mapping[str, str]) -> str:
    """It holds what a reader needs who sees only the table. `names` are those of the groups in it."""
    quantity, channels, digits = quantity_in(rows), len(rows_by(rows, "channel")), digits_in(rows)
    score = quantity.with_unit(capitalised(quantity.name), "{} ({})")
    sample = " on one channel." if channels == 1 else f": means over {channels} channels, with 95% intervals."
    sentences = [score + sample, *errors_met(rows)]
    if voids := {row.score for row in rows if not row.feasible}:
        sentences.append(f"An infeasible solve counts as {'' if len(voids) == 1 else 'down to '}{min(voids):.4g}.")
    for group, own in rows_by(rows, "group").items():
        sentences += [
            assumed_scenario_note(names[group], own),
            missed_floors(names[group], own),
            excess_outage(names[group], own),
        ]
        if infeasible := infeasible_designs(own, digits):
            sentences.append(f"{names[group]}: {infeasible}")
    return " ".join(filter(None, sentences))


def _name(name: str, rows: Sequence[Row], methods: Sequence[Mapping[str, Any]]) -> Cell:
    seeds, group = len(rows_by(rows, "method")), rows[0].cell["group"]
    unaware = any(one["group"] == group and UNAWARE in one.get("knows", "") for one in methods)
    return text_cell(name + f" ({seeds} seeds)" * (seeds > 1) + " (ignores the problem)" * unaware)


def _measure_digits(rows: Sequence[Row]) -> dict[str, Digits]:
    return {name: digits_in(rows, name) for name in measures_in(rows)}


def _measure_cells(own: Sequence[Row], digits: Mapping[str, Digits]) -> dict[str, Cell]:
    """One method's mean of each measure, by its heading."""
    return {
        capitalised(quantity.name): number_cell(Interval(estimate_of(own, name).mean, math.nan, math.nan), digits[name])
        for name, quantity in measures_in(own).items()
    }


def _feasible(rows: Sequence[Row]) -> Cell:
    return text_cell(f"{sum(row.feasible for row in rows)}/{len(rows)}")


def benchmark_table(rows: Sequence[Row], methods: Sequence[Mapping[str, Any]], reference: str) -> str:
    """A line for each method, the best first."""
    rows = on_distinct_channels(rows)
    groups, digits, measure_digits, lines = ranked(rows), digits_in(rows), _measure_digits(rows), []
    for group, own in groups.items():
        gap = number_cell(interval(score_matrix(own), score_matrix(groups[reference])), digits, "+")
        seconds = mean_of_known(row.record.seconds for row in own)
        lines.append({
            "Method": _name(shown_name(group, own), own, methods),
            "Score": number_cell(estimate_of(own), digits),
            f"Minus {reference}": text_cell("") if group == reference else gap,
            **_measure_cells(own, measure_digits),
            "Feasible": _feasible(own),
            "Time (s)": text_cell("" if math.isnan(seconds) else f"{float(f'{seconds:.2g}'):g}"),
        })  # fmt: skip
    header = [name for name in lines[0] if name != "Feasible" or not all(row.feasible for row in rows)]
    caption = _caption(rows, {group: group for group in groups})
    return table(caption, header, [[[line[name] for name in header] for line in lines]], labels=1)


def study_table(results: StudyResults) -> str:
    """A line for each point and method, which have the names that the figure gives them."""
    names, points = readable_names(results), []
    for point, here in results.labelled_points():
        groups, lines = rows_by(on_distinct_channels(here), "group"), list[list[Cell]]()
        digits, measure_digits = digits_in(here), _measure_digits(here)
        for group in results.groups:
            own, labels = groups[group], [text_cell("" if lines else label) for label in point]
            numbers = number_cell(estimate_of(own), digits), *_measure_cells(own, measure_digits).values()
            lines.append([*labels, _name(names[group], own, results.methods), *numbers, _feasible(own)])
        points.append(lines)
    measures = [capitalised(quantity.name) for quantity in measures_in(results.rows).values()]
    fields = list(map(field_label, results.study.fields))
    header = [*fields, "Method", "Score", *measures, "Feasible"]
    return table(_caption(results.rows, names), header, points, labels=len(fields) + 1)
