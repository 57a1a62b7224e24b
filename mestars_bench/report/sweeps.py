"""The report of a set of studies."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mestars_bench.report.digits import Digits, digits_in
from mestars_bench.report.document import Block, Heading, Picture, Table, write_csv
from mestars_bench.report.figures import save_figure
from mestars_bench.report.notes import floor_note, notes_on, tuning_note
from mestars_bench.report.reading import ASSUMED_SCENARIO_READING, how_scored
from mestars_bench.report.study_figures import bold_groups, gain_figure, measure_figure, rate_figure, x_name, x_values
from mestars_bench.report.under_errors import CDF_CAPTION, measure_tables, save_cdfs
from mestars_bench.runs.folder import RunFolder
from mestars_bench.runs.rows import (
    Row,
    measured_in,
    measures_in,
    on_distinct_channels,
    quantity_in,
    rows_by,
)
from mestars_bench.statistics import Interval
from mestars_bench.studies.results import StudyResults
from mestars_bench.studies.study import heading_of, value_labels
from mestars_bench.studies.verdicts import RULES, Verdict, combined, judge
from mestars_env.files.storage import file_name
from mestars_env.problem.objective import SUM_RATE_NAME

_AGAINST_MOVING = ("user_speed_mps", "move_cost")
_MOST_CDFS = 8  # points of a study that get one, evenly spread
_READING = (
    "The figures leave such solves out: a point is the mean over the channels that are "
    "feasible (for every seed), and a gain is the mean over those where both methods are. These tend to be the easier "
    "channels, so such points are hollow, and a second figure shows the feasible share. In each figure's CSV, "
    "the column named after the objective is the score, and rate_when_feasible is what is drawn. Bands and brackets "
    "are 95% intervals over channels and training seeds."
)


def _score_column(results: StudyResults) -> str:
    """It is named after the objective, unless a user's name for that is another column's."""
    name = measured_in(results.rows).name.replace(" ", "_")
    others = ("method", x_name(results), *results.study.fields, "low", "high", *measures_in(results.rows))
    is_taken = name in others or name.startswith(("feasible_", "rate_", "gain_"))
    return "score" if is_taken and not results.rows[0].task.counts_outage else name


def _figure_data(results: StudyResults) -> list[dict[str, Any]]:
    study, data = results.study, []
    series, score = study.grid()[0], _score_column(results)
    for group in results.groups:
        (scores, feasible), gains = results.curves(group), results.gains(group)
        columns = {
            (score, "low", "high"): results.intervals(group, scores.with_failures()),
            ("feasible_share",): feasible[..., None],
            ("rate_when_feasible", "rate_low", "rate_high"): results.intervals(group, scores),
        }
        for name in measures_in(results.rows) if study.x else ():
            columns[name,] = results.measured(group, name).estimates()[..., :1]
        if gains is not None:
            columns["gain_over_fixed", "gain_low", "gain_high"] = gains.estimates()
            columns["gain_channels",] = gains.feasible.sum(axis=-1, keepdims=True)
        for i, value in enumerate(series):
            label = value_labels(series)[i] if isinstance(value, list) else value
            place = {study.series["field"]: label} if study.series else {}
            for j, x in enumerate(x_values(results, feasible.shape[1])):
                point = {"method": group, **place, x_name(results): x}
                for names, table in columns.items():
                    point.update(zip(names, table[i, j], strict=True))
                data.append(point)
    return data


def _by_point(results: StudyResults) -> Table:
    """Each method's score at each point, and how many solves are feasible if not all."""
    study, lines = results.study, []
    for point, here in results.labelled_points():
        line = list(point)
        if not results.one_measure:
            line.append(quantity_in(here).name)
        groups, digits = rows_by(on_distinct_channels(here), "group"), digits_in(here)
        for own in (groups[group] for group in results.groups):
            feasible = sum(row.feasible for row in own)
            share = f" ({feasible}/{len(own)} feasible)" if feasible < len(own) else ""
            line.append(digits.of(float(np.mean([row.score for row in own]))) + share)
        lines.append(line)
    return Table([*study.fields, *([] if results.one_measure else ["scored by"]), *results.groups], lines)


def _overall(results: StudyResults) -> Table:
    """Each method over the whole grid."""
    first, baseline, digits, rows = results.groups[0], results.baseline, results.digits, []
    for group in results.groups:
        own, scores = results.rows_of(group), results.scores(group)
        gap = (scores - results.scores(first)).with_failures().estimate()
        rows.append([
            group,
            digits.of(scores.with_failures().estimate().mean),
            f"{sum(row.feasible for row in own)}/{len(own)}",
            digits.with_interval(gap, "+") if group != first else "-",
        ])  # fmt: skip
        if baseline:
            over_fixed = (scores - results.scores(baseline)).estimate()
            rows[-1].append(digits.with_interval(over_fixed, "+") if group != baseline else "-")
    gain = [f"gain over {baseline}, both feasible"] if baseline else []
    score = quantity_in(results.rows).name
    score = "score" if score == SUM_RATE_NAME else score
    return Table(["method", f"mean {score}", "feasible", f"{score} minus {first}", *gain], rows)


def _under_errors(results: StudyResults, path: Path) -> list[Block]:
    """`path` is that of the study's main figure."""
    study = results.study
    cases = {point: rows_by(on_distinct_channels(here), "group") for point, here in results.labelled_points()}
    lines = {(*point, name): own for point, groups in cases.items() for name, own in groups.items()}
    blocks: list[Block] = [*measure_tables(lines, [*study.fields, "method"])]
    if study.x:
        save_figure(measure_figure(results), measures := path.with_suffix(".measures.png"))
        blocks.append(Picture(measures, "The measures"))
    shown = list(cases)[:: math.ceil(len(cases) / _MOST_CDFS)]
    titled = {", ".join(map("{} = {}".format, study.fields, point)): cases[point] for point in shown}
    save_cdfs(cdfs := path.with_suffix(".cdf.png"), titled, bold_groups(results))
    return [*blocks, Picture(cdfs, CDF_CAPTION)]


def _infeasibility(results: StudyResults) -> list[str]:
    missed = sum(not row.feasible for row in results.rows)
    if not missed:
        return []
    return [f"{missed} of {len(results.rows)} solves are infeasible or failed.{floor_note(results.rows)}"]


def _notes(run: RunFolder, results: StudyResults) -> Iterator[str]:
    """What a benchmark at each point would note. A note that holds at every point is given once."""
    agents = {one["group"] for one in results.methods if one["kind"] in ("agent", "policy")}
    stored = [{**tuning, "notes": [tuning_note(tuning)]} for tuning in run.manifest.get("tuning", [])]
    stored += run.manifest.get("notes", [])
    places: dict[str, list[str]] = {}
    for (series, x), here in results.at_points.items():
        notes = notes_on(on_distinct_channels(here), agents)
        for entry in stored:
            if (entry.get("study"), entry.get("series"), entry.get("x")) == (results.study.name, series, x):
                notes += entry["notes"]
        for note in dict.fromkeys(notes):
            places.setdefault(note, []).append(results.place_of(series, x))
    for note, own in places.items():
        yield note if len(own) == len(results.at_points) else f"At {'; '.join(own)}: {note}"


def _repeats(results: StudyResults) -> list[str]:
    if repeats := np.count_nonzero(~results.distinct):
        return [f"{repeats} channels are identical to an earlier one at their point, and the intervals leave them out."]
    return []


def _last_gain(field: str, labels: Sequence[str], gains: np.ndarray, gain_name: str, digits: Digits) -> str:
    """`gains` is (value, 3)."""
    for label, gain in zip(labels, map(Interval._make, gains), strict=True):
        if np.isnan(gain.low):
            return f"cannot be judged at {field} = {label}, where fewer than two channels are feasible for both"
        if gain.low <= 0:
            verdict = f"the {gain_name} of {digits.with_interval(gain, '+')} is not significantly above zero"
            return f"stops paying at {field} = {label}, where {verdict}"
    return f"pays throughout, up to {field} = {labels[-1]}"


def _where_moving_pays(results: StudyResults) -> Iterator[str]:
    study, baseline = results.study, results.baseline
    gain_name = "gain in net rate" if results.over_time else "gain"
    for axis, other in ((study.x, study.series), (study.series, study.x)):
        if not axis or axis["field"] not in _AGAINST_MOVING:
            continue
        if baseline is None:
            yield "To see where moving stops paying, add stay or a -fixed method to the study."
            return
        field, labels = axis["field"], value_labels(axis["values"])
        cases = [f" with {other['field']} = {label}" for label in value_labels(other["values"])] if other else [""]
        for group in (group for group in results.groups if group not in results.fixed_groups):
            gains = results.along(field, results.scores(group) - results.scores(baseline)).estimates()
            for index, case in enumerate(cases):
                verdict = _last_gain(field, labels, gains[:, index], gain_name, results.digits)
                yield f"For {group} against {baseline}{case}, moving {verdict}."
        return


def _with_reason(verdict: Verdict) -> str:
    return f"{verdict.verdict}: {verdict.reason}" if verdict.reason else verdict.verdict


def _distinct(verdicts: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    repeats: dict[str, dict[str, str]] = {}
    for one in verdicts:
        repeats.setdefault(one["claim"], {})[one["study"]] = one["verdict"]
    return [{"claim": claim, "verdict": combined(by.values()), "studies": by} for claim, by in repeats.items()]


def _claim_summary(claims: Sequence[dict[str, Any]]) -> list[Block]:
    tally, rows = Counter(one["verdict"] for one in claims), []
    for one in claims:
        studies = one["studies"]
        where = {kind: [name for name in studies if studies[name] == kind] for kind in ("fails", "undecided")}
        others = "; ".join(f"{kind} in {', '.join(names)}" for kind, names in where.items() if names)
        held = f"{list(studies.values()).count('holds')} of {len(studies)}"
        rows.append([one["claim"], one["verdict"], held, others or "-"])
    return [
        Heading("Claims"),
        f"Distinct claims: {len(claims)}. Holding: {tally['holds']}, failing: {tally['fails']}, "
        f"undecided: {tally['undecided']}.",
        Table(["claim", "verdict", "studies where it holds", "elsewhere"], rows),
    ]


def summarise_studies(run: RunFolder, rows: Sequence[Row]) -> tuple[list[Block], dict[str, Any]]:
    blocks: list[Block] = []
    verdicts: list[dict[str, Any]] = []
    for described in run.manifest["settings"]["studies"]:
        results = StudyResults(described, rows)
        study = results.study
        path = run.path / "figures" / f"{file_name(study.name, beside=())}.png"  # no two names fold together
        save_figure(rate_figure(results), path)
        pictures = [Picture(path, study.title)]
        if (gains := gain_figure(results)) is not None:
            pictures.append(Picture(path.with_suffix(".gains.png"), "Gains and feasibility"))
            save_figure(gains, pictures[-1].path)
        write_csv(path.with_suffix(".csv"), _figure_data(results))
        judged = [judge(results, claim) for claim in study.claims]
        verdicts += [{"study": study.name, **vars(verdict)} for verdict in judged]
        blocks += [Heading(heading_of(study)), *pictures, *_where_moving_pays(results)]
        blocks += [_by_point(results)] if study.fields else []
        blocks += [_overall(results)] if results.one_measure else []
        blocks += _under_errors(results, path) if measures_in(results.rows) else []
        blocks += [*_infeasibility(results), *_notes(run, results), *_repeats(results)]
        if judged:
            table = [
                [one.claim, _with_reason(one), results.digits.with_interval(one.effect, "+"), one.detail]
                for one in judged
            ]
            blocks.append(Table(["claim", "verdict", "mean effect", "detail"], table))
    claims, channels = _distinct(verdicts), len({row.cell["channel"] for row in rows})
    scoring = " ".join(
        dict.fromkeys(sentence for own in rows_by(rows, "study").values() for sentence in how_scored(own))
    )
    method: list[Block] = [Heading("Method"), f"{channels} channels per point. {scoring} {_READING}"]
    if any(row.assumed_fields for row in rows):
        method.append(ASSUMED_SCENARIO_READING)
    opening = [*_claim_summary(claims), *method, *RULES] if claims else method
    return [*opening, *blocks], {"verdicts": verdicts, "claims": claims, "tuning": run.manifest.get("tuning", [])}
