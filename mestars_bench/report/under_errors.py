"""What a report adds under drawn errors or pilots: the table of measures, and cautions on them."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from mestars_bench.report.digits import digits_in
from mestars_bench.report.document import Table
from mestars_bench.report.scores import estimate_of
from mestars_bench.runs.cells import point_of
from mestars_bench.runs.rows import Row, measures_in, rows_by
from mestars_bench.statistics import Interval

_TOO_MUCH_OUTAGE = 2  # times the target


def measures_of(rows: Sequence[Row]) -> dict[str, Interval]:
    """Return one method's mean of each measure, over its channels and training seeds."""
    return {name: estimate_of(rows, name) for name in measures_in(rows)}


def measure_tables(rows_by_line: Mapping[tuple[str, ...], Sequence[Row]], header: Sequence[str]) -> list[Table]:
    """Return one table if there are measures, and otherwise none.

    Each key of `rows_by_line` is a tuple of labels, with which its line fills the `header` columns.
    """
    all_rows = list(itertools.chain.from_iterable(rows_by_line.values()))
    measures = measures_in(all_rows)
    if not measures:
        return []
    digits = {name: digits_in(all_rows, name) for name in measures}
    lines = []
    for labels, rows in rows_by_line.items():
        numbers = [digits[name].with_interval(estimate) for name, estimate in measures_of(rows).items()]
        lines.append([*labels, *numbers])
    measure_names = [quantity.name for quantity in measures.values()]
    return [Table([*header, *measure_names], lines)]


def cautions_on_measures(rows: Sequence[Row]) -> list[str]:
    """Return what a reader must know before trusting the scores, for a benchmark or for all points of all studies."""
    cautions = []
    for study, points in _points_by_study(rows).items():
        by_subject: dict[str | None, list[str]] = {}
        for point_rows in points.values():
            for subject, sentence in _cautions_at_point(point_rows).items():
                by_subject.setdefault(subject, []).append(sentence)
        for sentences in by_subject.values():
            caution = sentences[0]
            if study:
                caution = f"In {study}, at {len(sentences)} of {len(points)} points. At the first: {caution}"
            cautions.append(caution)
    return cautions


def _points_by_study(rows: Sequence[Row]) -> dict[str | None, dict[object, list[Row]]]:
    """Return the rows by study and then by point. A benchmark is the study None, and has one point."""
    studies: dict[str | None, dict[object, list[Row]]] = {}
    for row in rows:
        points = studies.setdefault(row.cell.get("study"), {})
        point = tuple(point_of(row.cell).values())
        points.setdefault(point, []).append(row)
    return studies


def _cautions_at_point(rows: Sequence[Row]) -> dict[str | None, str]:
    """Return the cautions at one point by their subject: a group's name, or None for the ranking of all."""
    notes: dict[str | None, str] = {}
    for name, group_rows in rows_by(rows, "group").items():
        notes[name] = excess_outage_note(name, group_rows)
    notes[None] = _reversed_ranking_note(rows)
    return {subject: note for subject, note in notes.items() if note}


def excess_outage_note(name: str, rows: Sequence[Row]) -> str:
    """Return a note if one method's true outage with pilots is far over its target, or else an empty string."""
    feasible = [row for row in rows if row.feasible and row.task.knowledge.pilots]
    if not feasible:
        return ""
    outage = np.mean([row.scored.measures["outage"] for row in feasible])
    target = np.mean([row.task.knowledge.target_outage for row in feasible])
    if round(outage / target, 9) <= _TOO_MUCH_OUTAGE:
        return ""
    return (
        f"{name} has a true outage of {100 * outage:.3g}%, over twice its target of {100 * target:g}%, so the estimate "
        "was worse than it seemed. More pilot_symbols may help, and on path lists more pilot_layouts."
    )


def _reversed_ranking_note(rows: Sequence[Row]) -> str:
    """Return a note on the pair of methods at one point that delivered and goodput rank most differently, if any."""
    if "delivered" not in measures_in(rows):
        return ""
    if rows[0].task.knowledge.measure not in ("delivered", "goodput"):
        return ""
    delivered = {}
    goodput = {}
    for name, group_rows in rows_by(rows, "group").items():
        delivered[name] = estimate_of(group_rows, "delivered").mean
        goodput[name] = estimate_of(group_rows, "goodput").mean

    reversals = {}  # positive where the first of a pair delivers more, but has less goodput
    for ahead, behind in itertools.product(delivered, repeat=2):
        delivered_lead = delivered[ahead] - delivered[behind]
        goodput_lag = goodput[behind] - goodput[ahead]
        reversals[ahead, behind] = min(delivered_lead, goodput_lag)
    ahead, behind = max(reversals, key=lambda pair: reversals[pair])
    digits = digits_in(rows, "goodput")
    is_visible = reversals[ahead, behind] >= digits.resolution
    if not is_visible:
        return ""
    return (
        f"Delivered and goodput rank the methods differently. {ahead} delivers {digits.of(delivered[ahead])} and "
        f"{behind} {digits.of(delivered[behind])}, but their goodputs are {digits.of(goodput[ahead])} and "
        f"{digits.of(goodput[behind])}. Delivered depends on the margin that a design happens to leave, and goodput "
        "does not."
    )
