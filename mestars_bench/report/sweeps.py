"""The report of a set of studies."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mestars_bench.report.cdfs import CDF_CAPTION, save_cdfs
from mestars_bench.report.claims import claim_summary, distinct_claims, verdict_table
from mestars_bench.report.digits import Digits, digits_in
from mestars_bench.report.document import Block, Heading, Picture, Table, write_csv
from mestars_bench.report.figures import agent_groups, save_figure
from mestars_bench.report.notes import floor_note, notes_on, tuning_note
from mestars_bench.report.reading import ASSUMED_SCENARIO_READING, how_scored
from mestars_bench.report.scores import count_channels, count_feasible, mean_score
from mestars_bench.report.study_data import figure_data
from mestars_bench.report.study_figures import gain_figure, highlighted_in, measure_figure, rate_figure
from mestars_bench.report.under_errors import measure_tables
from mestars_bench.runs.folder import RunFolder
from mestars_bench.runs.rows import Row, measures_in, on_distinct_channels, quantity_in, rows_by
from mestars_bench.statistics import Interval
from mestars_bench.studies.results import StudyResults
from mestars_bench.studies.study import heading_of, value_labels
from mestars_bench.studies.verdicts import VERDICT_RULES, judge
from mestars_env.files.storage import file_name
from mestars_env.problem.objective import SUM_RATE_NAME

_FIELDS_AGAINST_MOVING = ("user_speed_mps", "move_cost")  # the larger they are, the less moving pays
_MAX_CDFS = 8  # points of a study that get one, evenly spread
_FIGURE_READING = (
    "The figures leave such solves out: a point is the mean over the channels that are "
    "feasible (for every seed), and a gain is the mean over those where both methods are. These tend to be the easier "
    "channels, so such points are hollow, and a second figure shows the feasible share. In each figure's CSV, "
    "the column named after the objective is the score, and rate_when_feasible is what is drawn. Bands and brackets "
    "are 95% intervals over channels and training seeds."
)


def summarise_studies(run: RunFolder, rows: Sequence[Row]) -> tuple[list[Block], dict[str, Any]]:
    """Save each study's figures and their data, and return the report's blocks and the content of summary.json."""
    sections: list[Block] = []
    all_verdicts: list[dict[str, Any]] = []
    for described in run.manifest["settings"]["studies"]:
        results = StudyResults(described, rows)
        study = results.study
        sections += _study_section(run, results)
        verdicts = [judge(results, claim) for claim in study.claims]
        if verdicts:
            sections.append(verdict_table(verdicts, results.digits))
        all_verdicts += [{"study": study.name, **vars(verdict)} for verdict in verdicts]

    claims = distinct_claims(all_verdicts)
    opening = _method_section(rows)
    if claims:
        opening = [*claim_summary(claims), *opening, *VERDICT_RULES]
    summary = {"verdicts": all_verdicts, "claims": claims, "tuning": run.manifest.get("tuning", [])}
    return opening + sections, summary


def _method_section(rows: Sequence[Row]) -> list[Block]:
    """Return the section that says how all studies are scored and drawn."""
    sentences = []
    for study_rows in rows_by(rows, "study").values():
        sentences += how_scored(study_rows)
    scoring = " ".join(dict.fromkeys(sentences))  # each sentence once
    blocks: list[Block] = [Heading("Method"), f"{count_channels(rows)} channels per point. {scoring} {_FIGURE_READING}"]
    if any(row.assumed_fields for row in rows):
        blocks.append(ASSUMED_SCENARIO_READING)
    return blocks


def _study_section(run: RunFolder, results: StudyResults) -> list[Block]:
    """Save one study's figures and their data, and return its section of the report, up to the verdicts."""
    study = results.study
    stem = file_name(study.name, beside=())  # no two studies get one stem, even where case is folded
    figure_path = run.path / "figures" / f"{stem}.png"
    blocks: list[Block] = [Heading(heading_of(study))]
    blocks += _save_main_figures(results, figure_path)
    write_csv(figure_path.with_suffix(".csv"), figure_data(results))
    blocks += _where_moving_pays(results)
    if study.fields:
        blocks.append(_table_by_point(results))
    if results.one_measure:
        blocks.append(_overall_table(results))
    if measures_in(results.rows):
        blocks += _measures_and_cdfs(results, figure_path)

    infeasible = len(results.rows) - count_feasible(results.rows)
    if infeasible:
        blocks.append(f"{infeasible} of {len(results.rows)} solves are infeasible or failed.{floor_note(results.rows)}")
    blocks += _notes(run, results)
    repeated = np.count_nonzero(~results.distinct)
    if repeated:
        blocks.append(
            f"{repeated} channels are identical to an earlier one at their point, and the intervals leave them out."
        )
    return blocks


def _save_main_figures(results: StudyResults, path: Path) -> list[Picture]:
    """Save and return the figure of the scores at `path`, and that of the gains beside it if there is one."""
    save_figure(rate_figure(results), path)
    pictures = [Picture(path, results.study.title)]
    gains = gain_figure(results)
    if gains is not None:
        gains_path = path.with_suffix(".gains.png")
        save_figure(gains, gains_path)
        pictures.append(Picture(gains_path, "Gains and feasibility"))
    return pictures


def _table_by_point(results: StudyResults) -> Table:
    """Return the table of each method's score at each point."""
    header = list(results.study.fields)
    if not results.one_measure:
        header.append("scored by")
    header += results.groups
    lines = []
    for labels, rows in results.labelled_points():
        line = list(labels)
        if not results.one_measure:
            line.append(quantity_in(rows).name)
        groups = rows_by(on_distinct_channels(rows), "group")
        digits = digits_in(rows)
        line += [_score_cell(groups[group], digits) for group in results.groups]
        lines.append(line)
    return Table(header, lines)


def _score_cell(rows: Sequence[Row], digits: Digits) -> str:
    """Return the mean score, and how many solves are feasible if not all are."""
    cell = digits.of(mean_score(rows))
    feasible = count_feasible(rows)
    if feasible < len(rows):
        cell += f" ({feasible}/{len(rows)} feasible)"
    return cell


def _overall_table(results: StudyResults) -> Table:
    """Return the table of each method's mean over the whole grid, and of its gaps to the first and the baseline."""
    first = results.groups[0]
    baseline = results.baseline
    digits = results.digits
    score_name = quantity_in(results.rows).name
    if score_name == SUM_RATE_NAME:
        score_name = "score"
    header = ["method", f"mean {score_name}", "feasible", f"{score_name} minus {first}"]
    if baseline:
        header.append(f"gain over {baseline}, both feasible")

    lines = []
    for group in results.groups:
        rows = results.rows_of(group)
        scores = results.scores(group)
        mean = scores.with_failures().estimate().mean
        line = [group, digits.of(mean), f"{count_feasible(rows)}/{len(rows)}"]
        gaps = scores - results.scores(first)
        gap = gaps.with_failures().estimate()
        line.append("-" if group == first else digits.with_interval(gap, "+"))
        if baseline:
            gains = scores - results.scores(baseline)
            line.append("-" if group == baseline else digits.with_interval(gains.estimate(), "+"))
        lines.append(line)
    return Table(header, lines)


def _measures_and_cdfs(results: StudyResults, main_figure: Path) -> list[Block]:
    """Return the table and the figures for drawn errors or pilots. The figures are saved beside `main_figure`."""
    study = results.study
    groups_by_point = {}
    rows_by_line = {}
    for labels, rows in results.labelled_points():
        groups = rows_by(on_distinct_channels(rows), "group")
        groups_by_point[labels] = groups
        for name, group_rows in groups.items():
            rows_by_line[(*labels, name)] = group_rows
    blocks: list[Block] = [*measure_tables(rows_by_line, [*study.fields, "method"])]

    if study.x:
        measures_path = main_figure.with_suffix(".measures.png")
        save_figure(measure_figure(results), measures_path)
        blocks.append(Picture(measures_path, "The measures"))

    stride = math.ceil(len(groups_by_point) / _MAX_CDFS)
    cases = {}
    for labels in list(groups_by_point)[::stride]:
        settings = [f"{field} = {label}" for field, label in zip(study.fields, labels, strict=True)]
        cases[", ".join(settings)] = groups_by_point[labels]
    cdf_path = main_figure.with_suffix(".cdf.png")
    save_cdfs(cdf_path, cases, highlighted_in(results))
    blocks.append(Picture(cdf_path, CDF_CAPTION))
    return blocks


def _notes(run: RunFolder, results: StudyResults) -> Iterator[str]:
    """Yield what a benchmark at each point would note. A note that holds at every point is given once."""
    agents = agent_groups(results.methods)
    points_by_note: dict[str, list[str]] = {}
    for (series, x), rows in results.at_points.items():
        notes = notes_on(on_distinct_channels(rows), agents)
        notes += _stored_notes(run.manifest, results.study.name, series, x)
        for note in dict.fromkeys(notes):
            points_by_note.setdefault(note, []).append(results.point_name(series, x))
    for note, points in points_by_note.items():
        if len(points) == len(results.at_points):
            yield note
        else:
            yield f"At {'; '.join(points)}: {note}"


def _stored_notes(manifest: Mapping[str, Any], study: str, series: int, x: int) -> list[str]:
    """Return the manifest's notes on one point, beginning with those on tuning."""

    def is_at_point(entry: Mapping[str, Any]) -> bool:
        return entry.get("study") == study and entry.get("series") == series and entry.get("x") == x

    notes = [tuning_note(tuning) for tuning in manifest.get("tuning", []) if is_at_point(tuning)]
    for entry in manifest.get("notes", []):
        if is_at_point(entry):
            notes += entry["notes"]
    return notes


def _where_moving_pays(results: StudyResults) -> Iterator[str]:
    """Yield a sentence for each method that moves, if the study varies the users' speed or the cost of moving."""
    study = results.study
    if study.x and study.x["field"] in _FIELDS_AGAINST_MOVING:
        axis = study.x
        other_axis = study.series
    elif study.series and study.series["field"] in _FIELDS_AGAINST_MOVING:
        axis = study.series
        other_axis = study.x
    else:
        return
    baseline = results.baseline
    if baseline is None:
        yield "To see where moving stops paying, add stay or a -fixed method to the study."
        return

    cases = [""]
    if other_axis:
        cases = [f" with {other_axis['field']} = {label}" for label in value_labels(other_axis["values"])]
    for group in results.groups:
        if group in results.fixed_groups:
            continue
        gains = results.scores(group) - results.scores(baseline)
        estimates = results.along(axis["field"], gains).estimates()  # (value, case, 3)
        for index, case in enumerate(cases):
            phrase = _how_long_it_pays(results, axis, estimates[:, index])
            yield f"For {group} against {baseline}{case}, moving {phrase}."


def _how_long_it_pays(results: StudyResults, axis: Mapping[str, Any], gains: np.ndarray) -> str:
    """Return a phrase on the first value of `axis` at which the gain is not significant. `gains` is (value, 3)."""
    field = axis["field"]
    labels = value_labels(axis["values"])
    gain_name = "gain in net rate" if results.over_time else "gain"
    for label, estimate in zip(labels, gains, strict=True):
        gain = Interval(*estimate)
        if np.isnan(gain.low):
            return f"cannot be judged at {field} = {label}, where fewer than two channels are feasible for both"
        if gain.low <= 0:
            reason = f"the {gain_name} of {results.digits.with_interval(gain, '+')} is not significantly above zero"
            return f"stops paying at {field} = {label}, where {reason}"
    return f"pays throughout, up to {field} = {labels[-1]}"
