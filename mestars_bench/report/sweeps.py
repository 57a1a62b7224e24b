"""The report of a set of studies."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from mestars_bench.report.document import Block, Heading, Picture, Table, file_name, write_csv
from mestars_bench.report.figures import curves, study_figure, value_labels
from mestars_bench.runs.folder import Row, RunFolder
from mestars_bench.statistics import student
from mestars_bench.studies.results import StudyResults
from mestars_bench.studies.verdicts import RULES, judge


def _figure_data(results: StudyResults) -> list[dict[str, Any]]:
    study, data = results.study, []
    series = study.grid()[0]
    for group in (group for panel in results.panels for group in panel):
        xs, estimates, feasible = curves(results, group)
        for i, value in enumerate(series):
            place = (
                {study.series["field"]: value_labels(series)[i] if isinstance(value, list) else value}
                if study.series
                else {}
            )
            for x, (mean, low, high), share in zip(xs, estimates[i], feasible[i], strict=True):
                point = {study.x["field"] if study.x else "round": x, "sum_rate": mean, "low": low, "high": high}
                data.append({"method": group, **place, **point, "feasible_share": share})
    return data


def _overall(results: StudyResults) -> Table:
    """Each method over the whole grid, against the study's first method."""
    groups = [group for panel in results.panels for group in panel]
    rows = []
    for group in groups:
        own = [row for row in results.rows if row.cell["group"] == group]
        gap = student((results.table(group) - results.table(groups[0])).mean(axis=(0, 1)))
        feasible = f"{sum(row.feasible for row in own)}/{len(own)}"
        rows.append(
            [group, f"{results.table(group).mean():.3f}", gap.text("+") if group != groups[0] else "-", feasible]
        )
    return Table(["method", "mean over all points", f"minus {groups[0]}", "feasible"], rows)


def summarise_studies(run: RunFolder, rows: Sequence[Row]) -> tuple[list[Block], dict[str, Any]]:
    blocks: list[Block] = []
    verdicts: list[dict[str, Any]] = []
    for described in run.manifest["settings"]["studies"]:
        results = StudyResults(described, rows)
        study = results.study
        path = run.path / "figures" / f"{file_name(study.name)}.png"
        study_figure(path, results)
        write_csv(path.with_suffix(".csv"), _figure_data(results))
        judged = [judge(results, claim) for claim in study.claims]
        verdicts += [{"study": study.name, **vars(verdict)} for verdict in judged]
        blocks += [Heading(study.title), Picture(path, study.title), _overall(results)]
        if judged:
            table = [[one.claim, one.verdict, one.effect.text("+"), one.detail] for one in judged]
            blocks.append(Table(["claim", "verdict", "effect", "detail"], table))
    channels, tally = len({row.cell["channel"] for row in rows}), Counter(one["verdict"] for one in verdicts)
    opening: list[Block] = [
        f"{channels} channels per point. An infeasible or failed solve counts as zero. Bands are 95% intervals."
    ]
    if verdicts:
        opening += [RULES, f"Claims: {tally['holds']} hold, {tally['fails']} fail, {tally['undecided']} are undecided."]
    return opening + blocks, {"verdicts": verdicts}
