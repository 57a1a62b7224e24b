"""Rebuild every output of a run folder from its stored designs."""

import json
import math
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mestars_bench.report.cautions import cautions_for
from mestars_bench.report.comparison import summarise_benchmark
from mestars_bench.report.document import Block, Heading, Table, as_html, as_markdown, as_text, column_names, write_csv
from mestars_bench.report.latex import FIRST_LINE, as_comments, benchmark_table, study_table
from mestars_bench.report.results_table import results_table
from mestars_bench.report.scores import count_channels
from mestars_bench.report.solve import summarise_solve
from mestars_bench.report.sweeps import summarise_studies
from mestars_bench.runs.folder import RunFolder
from mestars_bench.runs.rows import Row, on_distinct_channels
from mestars_bench.statistics import Interval
from mestars_bench.studies.results import StudyResults
from mestars_env.files.storage import format_tag, write_bytes


@dataclass(frozen=True)
class Report:
    """What `build_report` wrote into a run folder."""

    folder: Path
    text: str  # for the terminal
    summary: dict[str, Any]  # the content of summary.json
    failures: int = 0  # the number of solves that raised an error
    rows: list[dict[str, Any]] = field(default_factory=list)  # the lines of results.csv
    blocks: list[Block] = field(default_factory=list)
    solves: Sequence[Row] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)  # as in the run's manifest
    latex: str = ""


def build_report(run: RunFolder) -> Report:
    """Write the run's tables, figures, pages and TensorBoard logs, and return what they say."""
    settings = run.manifest["settings"]
    rows = run.rows()
    results = results_table(rows, settings)
    write_csv(run.path / "results.csv", results)

    summarisers = {"solve": summarise_solve, "benchmark": summarise_benchmark, "study": summarise_studies}
    summarise = summarisers[settings["kind"]]
    body, findings = summarise(run, rows)
    cautions = cautions_for(run, rows)
    channels = count_channels(rows)
    failures = _count_failures(rows)

    blocks: list[Block] = []
    planned_channels = settings["channels"]["count"]
    if channels < planned_channels:
        command = run.manifest["command"]
        blocks.append(f"Unfinished: {channels} of {planned_channels} channels. To go on, run: {command}")
    blocks += cautions
    blocks += body
    if failures:
        blocks.append(f"{failures} solves failed; results.csv has each error. The same command tries them again.")

    summary = _as_strict_json(
        {
            **format_tag("summary"),
            "folder": str(run.path),
            "channels": channels,
            "failures": failures,
            **findings,
            "cautions": cautions,
        }
    )
    full_page = blocks + _provenance(run)
    write_bytes(run.path / "summary.json", json.dumps(summary, indent=1).encode())
    write_bytes(run.path / "report.html", as_html(full_page).encode())
    write_bytes(run.path / "report.md", as_markdown(blocks, run.path).encode())
    latex = _latex(run, rows, summary, blocks)
    _write_latex(run.path / "table.tex", latex)
    if settings["kind"] != "solve":
        _write_tensorboard(run, rows, full_page)
    return Report(
        folder=run.path,
        text=as_text(blocks),
        summary=summary,
        failures=failures,
        rows=results,
        blocks=blocks,
        solves=rows,
        settings=settings,
        latex=latex,
    )


def _count_failures(rows: Sequence[Row]) -> int:
    """Return how many solves raised an error. Several rows may share a solve, and a handed-in design is none."""
    failed_rows = [row for row in rows if row.record.error and not row.cell.get("handed_in")]
    return len({row.cell["key"] for row in failed_rows})


def _as_strict_json(value: Any) -> Any:
    """Return the value with each interval as a dict, and None for each number that is not finite."""
    if isinstance(value, Interval):
        value = value._asdict()
    if isinstance(value, dict):
        return {name: _as_strict_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_strict_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def _setting_text(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, list | tuple):
        return ", ".join(map(_setting_text, value))
    if isinstance(value, Mapping):
        return ", ".join(f"{name}: {item}" for name, item in value.items())
    return str(value)


def _provenance(run: RunFolder) -> list[Block]:
    """Return the tables of the users and of all settings and versions, from which the run can be repeated."""
    settings = run.manifest["settings"]
    shown = {"command": run.manifest["command"]}
    for name in ("seed", "split"):
        if name in settings:
            shown[name] = settings[name]
    shown |= settings.get("rules", {})
    shown |= settings.get("drawn", {})
    shown |= settings["scenario"]
    shown |= run.manifest["versions"]
    user_table = _user_table(shown.pop("users"))
    setting_lines = [[name, _setting_text(value)] for name, value in shown.items()]
    return [Heading("Users"), user_table, Heading("Settings"), Table(["name", "value"], setting_lines)]


def _user_table(users: Sequence[Mapping[str, Any]]) -> Table:
    numbered_users = [{"user": index, **user} for index, user in enumerate(users)]
    header = column_names(numbered_users)
    lines = []
    for user in numbered_users:
        lines.append([_setting_text(user.get(name)) for name in header])
    return Table(header, lines)


def _latex(run: RunFolder, rows: Sequence[Row], summary: Mapping[str, Any], blocks: Sequence[Block]) -> str:
    """Return the content of table.tex: all of the report's prose as comments, and then the tables."""
    settings = run.manifest["settings"]
    if settings["kind"] == "study":
        tables = [study_table(StudyResults(described, rows)) for described in settings["studies"]]
    else:
        reference = summary.get("reference", rows[0].cell["group"])
        tables = [benchmark_table(rows, settings["methods"], reference)]
    paragraphs = [block for block in blocks if isinstance(block, str)]
    return FIRST_LINE + as_comments(paragraphs) + "\n".join(tables)


def _write_latex(path: Path, latex: str) -> None:
    """Write the file, unless a user's own is there, as it may be in a folder of an earlier release."""
    if not path.exists() or path.read_bytes().startswith(FIRST_LINE.encode()):
        write_bytes(path, latex.encode())


def _write_tensorboard(run: RunFolder, rows: Sequence[Row], blocks: list[Block]) -> None:
    # Imported here, so that TensorBoard is loaded only when it is needed.
    from mestars_bench.report.board import Board
    from mestars_bench.report.comparison_board import log_comparison

    with closing(Board(run.path / "tensorboard")) as board:
        if run.manifest["settings"]["kind"] == "benchmark":
            log_comparison(board, run, on_distinct_channels(rows))
        board.document(blocks)
