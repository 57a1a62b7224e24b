"""Tables for a paper. They need no LaTeX package, and labels stay text."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from baselines.optimisers import UNAWARE
from mestars_bench.report.curves import ranked, score_matrix, shown_name
from mestars_bench.report.reading import errors_met
from mestars_bench.report.under_errors import measure_decimals, measures_of
from mestars_bench.runs.rows import Row, decimals_in, measures_in, on_distinct_channels, quantity_in, rows_by
from mestars_bench.statistics import Estimate, interval, mean_of_known
from mestars_bench.studies.results import StudyResults
from mestars_env.problem.objective import capitalised

FIRST_LINE = "% Written by mestars, and replaced whenever the report is rebuilt.\n"
_COLUMN = 80  # characters that fit into one column of a two-column page
_ESCAPES = {
    **{character: "\\" + character for character in "#$%&_{}"},
    **{character: f"{{{character}}}" for character in "[]*`"},  # a row's end would take a bracket or star as its own
    **{character: f"${character}$" for character in "<>|"},
    "\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}", '"': "''", "−": "$-$",
    "≤": r"$\le$", "≥": r"$\ge$", "≈": r"$\approx$", "∞": r"$\infty$",
}  # fmt: skip
_Cell = tuple[str, int]  # LaTeX, and about its width in characters


def _character(character: str) -> str:
    """pdfLaTeX knows Greek letters only in formulas."""
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
    if greek is None:
        return _ESCAPES.get(character, character)
    name = greek[2].lower().replace("lamda", "lambda")
    if greek[1] == "SMALL":
        return "o" if name == "omicron" else f"$\\{name}$"
    if character in "ΓΔΘΛΞΠΣΥΦΨΩ":
        return f"$\\{name.capitalize()}$"
    return {"eta": "H", "rho": "P", "chi": "X"}.get(name, name[0].upper())


def _text(text: str) -> _Cell:
    words = " ".join(unicodedata.normalize("NFC", text).split())
    return re.sub("-(?=-)", "-{}", "".join(map(_character, words))), len(words)


def _number(estimate: Estimate, decimals: int, sign: str = "") -> _Cell:
    margin = "" if math.isnan(estimate.low) else rf" \pm {estimate.high - estimate.mean:.{decimals}f}"
    text = f"{estimate.mean:{sign}.{decimals}f}{margin}"
    return f"${text}$", len(text.replace(r"\pm", ""))


def _table(caption: str, header: Sequence[str], lines: Sequence[Sequence[_Cell]], cautions: Sequence[str]) -> str:
    """One that is too wide for a column spans the page. The `cautions` are comments, for the author to read."""
    cells, labels = [list(map(_text, header)), *lines], header.index("Method") + 1
    width = sum(2 + max(size for _, size in column) for column in zip(*cells, strict=True))
    kind = "table*" if width > _COLUMN else "table"
    top, *body = (" & ".join(text for text, _ in row) + r" \\" for row in cells)
    return "\n".join([
        *(f"% {' '.join(caution.split())}" for caution in cautions),
        rf"\begin{{{kind}}}[t]",
        rf"\caption{{{_text(caption)[0]}}}",
        r"\centering\footnotesize\setlength{\tabcolsep}{4pt}\renewcommand{\arraystretch}{1.15}",
        rf"\begin{{tabular}}{{{'l' * labels}{'r' * (len(header) - labels)}}}",
        r"\hline", top, r"\hline", *body, r"\hline",
        r"\end{tabular}",
        rf"\end{{{kind}}}",
        "",
    ])  # fmt: skip


def _caption(rows: Sequence[Row]) -> str:
    quantity, channels = quantity_in(rows), len(rows_by(rows, "channel"))
    score = quantity.with_unit(capitalised(quantity.name), "{} ({})")
    sample = " on one channel." if channels == 1 else f": means over {channels} channels, with 95% intervals."
    caption = " ".join([score + sample, *errors_met(rows)])
    if voids := {row.score for row in rows if not row.feasible}:
        caption += f" An infeasible solve counts as {'' if len(voids) == 1 else 'down to '}{min(voids):.4g}."
    return caption


def _name(group: str, rows: Sequence[Row], methods: Sequence[Mapping[str, Any]]) -> _Cell:
    seeds = len(rows_by(rows, "method"))
    unaware = any(one["group"] == group and UNAWARE in one.get("knows", "") for one in methods)
    return _text(shown_name(group, rows) + f" ({seeds} seeds)" * (seeds > 1) + " (ignores the problem)" * unaware)


def _measure_cells(own: Sequence[Row], compared: Sequence[Row]) -> dict[str, _Cell]:
    """One method's mean of each measure, by its heading, with as many decimals as the `compared` rows need."""
    quantities, decimals = measures_in(compared), measure_decimals(compared)
    return {
        capitalised(quantities[name].name): _number(Estimate(estimate.mean, math.nan, math.nan), decimals[name])
        for name, estimate in measures_of(own).items()
    }


def benchmark_table(
    rows: Sequence[Row], methods: Sequence[Mapping[str, Any]], reference: str, cautions: Sequence[str]
) -> str:
    """A line for each method, the best first."""
    rows = on_distinct_channels(rows)
    groups, decimals, lines = ranked(rows), decimals_in(rows), []
    for group, own in groups.items():
        gap = _number(interval(score_matrix(own), score_matrix(groups[reference])), decimals, "+")
        seconds = mean_of_known(row.record.seconds for row in own)
        lines.append({
            "Method": _name(group, own, methods),
            "Score": _number(interval(score_matrix(own)), decimals),
            f"Minus {reference}": _text("") if group == reference else gap,
            **_measure_cells(own, rows),
            "Feasible": _text(f"{sum(row.feasible for row in own)}/{len(own)}"),
            "Time (s)": _text("" if math.isnan(seconds) else f"{float(f'{seconds:.2g}'):g}"),
        })  # fmt: skip
    header = [name for name in lines[0] if name != "Feasible" or not all(row.feasible for row in rows)]
    caption = _caption(rows)
    return _table(caption, header, [[line[name] for name in header] for line in lines], cautions)


def study_table(results: StudyResults, cautions: Sequence[str]) -> str:
    """A line for each point and method."""
    lines = []
    for point, here in results.labelled_points():
        groups = rows_by(on_distinct_channels(here), "group")
        for place, group in enumerate(results.groups):
            own, labels = groups[group], [_text("" if place else label) for label in point]
            score = _number(interval(score_matrix(own)), decimals_in(here))
            feasible = _text(f"{sum(row.feasible for row in own)}/{len(own)}")
            lines.append(
                [*labels, _name(group, own, results.methods), score, *_measure_cells(own, here).values(), feasible]
            )
    measures = [capitalised(quantity.name) for quantity in measures_in(results.rows).values()]
    header = [*results.study.fields, "Method", "Score", *measures, "Feasible"]
    return _table(_caption(results.rows), header, lines, cautions)
