"""Rebuild every output of a run folder from its stored designs."""

import json
import math
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.image import imsave

from baselines.optimisers import UNAWARE
from mestars_bench.contestants.wrapped import OWN_ACTION, OWN_OBSERVATION
from mestars_bench.report.answer import listed, named_score
from mestars_bench.report.comparison import summarise_benchmark
from mestars_bench.report.digits import Digits, digits_in
from mestars_bench.report.document import Block, Heading, Picture, Table, as_html, as_markdown, as_text, write_csv
from mestars_bench.report.latex import FIRST_LINE, as_comments, benchmark_table, study_table
from mestars_bench.report.notes import walk_note
from mestars_bench.report.reading import ASSUMED_SCENARIO_READING, how_scored
from mestars_bench.report.scenes import scene_of
from mestars_bench.report.sweeps import summarise_studies
from mestars_bench.report.under_errors import cautions_on_measures, measure_tables
from mestars_bench.runs.folder import RunFolder
from mestars_bench.runs.rows import Row, assumed_fields_text, on_distinct_channels
from mestars_bench.statistics import Interval
from mestars_bench.studies.results import StudyResults
from mestars_bench.studies.study import value_labels
from mestars_env import Evaluation
from mestars_env.env.picture import picture_of
from mestars_env.estimation.plan import LEAST_SQUARES
from mestars_env.files.design_set import write_design
from mestars_env.files.storage import format_tag, write_bytes
from mestars_env.problem.objective import SUM_RATE_NAME, capitalised, decimals_for


@dataclass(frozen=True)
class Report:
    folder: Path
    text: str
    summary: dict[str, Any]
    failures: int = 0
    rows: list[dict[str, Any]] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    solves: Sequence[Row] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    latex: str = ""


def _plain(value: Any) -> Any:
    """Strict JSON: intervals get names, and NaN becomes null."""
    if isinstance(value, Interval):
        value = value._asdict()
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _result_row(row: Row, settings: Mapping[str, Any]) -> dict[str, Any]:
    cell, record, scored = row.cell, row.record, row.scored
    columns = {name: cell[name] for name in ("method", "channel", "instance_digest")}
    columns |= {"sum_rate": row.sum_rate, "feasible": row.feasible, "seconds": record.seconds, "score": row.score}
    columns |= scored.measures
    if row.assumed_fields:
        columns["told"] = assumed_fields_text(row)
    if settings["kind"] == "benchmark":
        if not (record.schedule or row.task.problem or row.task.knowledge.pilots):
            columns["resolved_sum_rate"] = row.resolved_score
        columns["group"] = cell["group"]
    if record.schedule:
        columns |= {} if row.task.counts_outage else {"net_rate": row.score}
        columns |= {"missed_share": float(scored.misses_floor.mean()), "seconds_per_slot": row.seconds_per_slot}
    columns |= {"distance_travelled": row.distance_travelled, "displacement": row.displacement}
    columns |= {"stop_reason": record.stop_reason}
    columns |= {name: record.diagnostics.get(name, "") for name in ("rounds", "fallbacks", "solver_failures")}
    columns |= {"violations": "; ".join(scored.violations), "error": record.error or ""}
    if settings["kind"] == "study":
        study = next(one["study"] for one in settings["studies"] if one["study"]["name"] == cell["study"])
        point = {
            study[key]["field"]: value_labels(study[key]["values"])[cell[key]] for key in ("series", "x") if study[key]
        }
        columns |= {"study": cell["study"], "point": " ".join(f"{name}={value}" for name, value in point.items())}
        for key in filter(study.get, ("series", "x")):
            columns.setdefault(study[key]["field"], study[key]["values"][cell[key]])
    if (name := scored.objective.name) != SUM_RATE_NAME or row.task.problem:
        columns |= {"objective_value": row.objective, "objective_name": name}
    return columns


def _describe_solve(run: RunFolder, rows: Sequence[Row]) -> tuple[list[Block], dict[str, Any]]:
    row = rows[0]
    record, evaluation, method = row.record, row.evaluation, row.cell["method"]
    summary = _result_row(row, run.manifest["settings"])
    if record.design is None or evaluation is None:
        return [f"{method} failed: {record.error}"], summary
    write_design(run.path / "design.npz", row.final, row.scored.designs[-1])
    imsave(run.path / "design.png", picture_of(scene_of(row)))
    blocks = _rates_of_solve(row, evaluation) if row.task.knowledge.pilots is None else _score_of_solve(row)
    if row.assumed_fields:
        blocks.append(f"It was told {assumed_fields_text(row)}. {ASSUMED_SCENARIO_READING}")
    if walked := walk_note(method, rows):
        blocks.append(walked)
    if row.scored.measures:
        blocks += [*measure_tables({(method,): rows}, ["method"]), " ".join(how_scored(rows))]
    blocks.append(Picture(run.path / "design.png", "The design"))
    user_rates = evaluation.user_rates.tolist()
    return blocks, summary | {
        "user_rates": user_rates,
        "short_users": evaluation.short_users,
        "history": record.history,
    }


def _solve_heading(row: Row, score: str, feasible: bool) -> Heading:
    verdict = "feasible" if feasible else "INFEASIBLE"
    return Heading(
        f"{row.cell['method']}: {score}, {verdict}, in {row.record.seconds:.3g} s ({row.record.stop_reason})"
    )


def _score_of_solve(row: Row) -> list[Block]:
    """With pilots, the design's own rates are never sent. So they, and the floors that they miss, are left out."""
    quantity = row.scored.quantity
    score = named_score(quantity.name, quantity.with_unit(digits_in([row]).of(row.score)))
    return [_solve_heading(row, score, row.feasible), *row.scored.violations]


def _rates_of_solve(row: Row, evaluation: Evaluation) -> list[Block]:
    record = row.record
    scenario, private, total = record.instance.scenario, evaluation.private_rates, evaluation.user_rates
    columns = total - private, private, total, scenario.rate_floors
    decimals = decimals_for(evaluation.sum_rate if row.task.problem else evaluation.objective * row.feasible)
    users = [
        [str(index), user.side, *(f"{column[index]:.{decimals}f}" for column in columns)]
        for index, user in enumerate(scenario.users)
    ]
    objective = row.scored.objective
    digits = digits_in([row]) if row.task.problem else Digits(decimals_for(evaluation.objective * row.feasible, 4))
    rate = named_score(objective.name, objective.with_unit(digits.of(evaluation.objective)))
    blocks: list[Block] = []
    if record.schedule:
        slots, missed, quantity = len(record.schedule), int(row.scored.misses_floor.sum()), row.scored.quantity
        net = quantity.with_unit(digits.of(row.score))
        blocks.append(f"{capitalised(quantity.name)} {net} over {slots} slots, {missed} under a floor. The last slot:")
    return [
        *blocks,
        _solve_heading(row, rate, evaluation.feasible),
        Table(["user", "side", "common share", "private", "total", "floor"], users),
        *evaluation.violations,
    ]


def _setting(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_setting, value))
    if isinstance(value, Mapping):
        return ", ".join(f"{name}: {item}" for name, item in value.items())
    return "-" if value is None else str(value)


def _provenance(run: RunFolder) -> list[Block]:
    manifest = run.manifest
    settings = {
        "command": manifest["command"],
        **{name: manifest["settings"][name] for name in ("seed", "split") if name in manifest["settings"]},
        **manifest["settings"].get("rules", {}),
        **manifest["settings"].get("drawn", {}),
        **manifest["settings"]["scenario"],
        **manifest["versions"],
    }
    users = [{"user": index, **user} for index, user in enumerate(settings.pop("users"))]
    columns = list({name: None for user in users for name in user})
    return [
        Heading("Users"),
        Table(columns, [[_setting(user.get(name)) for name in columns] for user in users]),
        Heading("Settings"),
        Table(["name", "value"], [[name, _setting(value)] for name, value in settings.items()]),
    ]


def _failures_outrank(rows: Sequence[Row]) -> bool:
    """Only in a folder of release 0.2, where a failed episode counts as zero."""
    worst: dict[str, float] = {}
    for row in (row for row in rows if row.feasible):
        worst[row.cell["instance_digest"]] = min(row.score, worst.get(row.cell["instance_digest"], math.inf))
    failed = (row for row in rows if not row.feasible and row.scored.worst == 0)
    return any(worst.get(row.cell["instance_digest"], 0) < 0 for row in failed)


def _cautions(run: RunFolder, rows: Sequence[Row]) -> list[str]:
    """What must be read before any number. A benchmark's table shows what each method knows."""
    settings, cautions = run.manifest["settings"], list(run.manifest.get("not_held_out", ()))
    if settings["kind"] != "benchmark":
        cautions += run.manifest.get("not_blind", ())
    entered = settings.get("methods") or [one for study in settings.get("studies", ()) for one in study["methods"]]
    for name, knows in {one["group"]: one.get("knows", "") for one in entered}.items():
        if own := [part for part in (OWN_OBSERVATION, OWN_ACTION) if part in knows]:
            cautions.append(
                f"{name} has {' and '.join(own)}, from its wrappers, and may know more than the other policies."
            )
    if unaware := list(dict.fromkeys(one["group"] for one in entered if UNAWARE in one.get("knows", ""))):
        cautions.append(
            f"{listed(unaware)} {'do' if unaware[1:] else 'does'} not know the problem. Such a method solves the "
            "scenario as if there were none, and gets the best common shares, or where it moves over time, the "
            "environment's solver. Measure a new method against autodiff."
        )
    for name in dict.fromkeys(row.cell["group"] for row in rows if row.claims_history):
        cautions.append(
            f"{name} reports its own history. Only its final design is checked, so a curve shows no more than that "
            "design's score, and a history that ends elsewhere is left out."
        )
    if any(row.record.instance.matrices is not None for row in rows):
        unless = ", unless the problem itself depends on the positions" if rows[0].task.problem else ""
        cautions.append(
            f"These channels are given matrices, bound to the elements, so moving gains nothing on them{unless}."
        )
    if any(row.cell.get("rules", {}).get("estimator") == LEAST_SQUARES for row in rows):
        cautions.append(
            f"The estimator {LEAST_SQUARES} knows only the start layout, so with it no built-in method moves."
        )
    cautions += cautions_on_measures(rows)
    if _failures_outrank(rows):
        cautions.append(
            "In this run a failed episode counts as zero, above some legal ones. Run it anew to rank by it."
        )
    return cautions


def _latex(run: RunFolder, rows: Sequence[Row], summary: Mapping[str, Any], blocks: Sequence[Block]) -> str:
    """The tables, after all of the report's prose as comments."""
    settings = run.manifest["settings"]
    if settings["kind"] == "study":
        tables = [study_table(StudyResults(one, rows)) for one in settings["studies"]]
    else:
        tables = [benchmark_table(rows, settings["methods"], summary.get("reference", rows[0].cell["group"]))]
    return FIRST_LINE + as_comments(block for block in blocks if isinstance(block, str)) + "\n".join(tables)


def build_report(run: RunFolder) -> Report:
    settings, rows = run.manifest["settings"], run.rows()
    results = [_result_row(row, settings) for row in rows]
    columns: dict[str, Any] = dict.fromkeys((name for result in results for name in result), math.nan)
    if "told" in columns:
        columns["told"] = ""
    results = [columns | result for result in results]
    write_csv(run.path / "results.csv", results)
    kind = settings["kind"]
    summarise = {"solve": _describe_solve, "benchmark": summarise_benchmark, "study": summarise_studies}[kind]
    blocks, summary = summarise(run, rows)
    summary["cautions"] = _cautions(run, rows)
    blocks = [*summary["cautions"], *blocks]
    channels, planned = len({row.cell["channel"] for row in rows}), settings["channels"]["count"]
    if channels < planned:
        blocks.insert(0, f"Unfinished: {channels} of {planned} channels. To go on, run: {run.manifest['command']}")
    if failures := len({row.cell["key"] for row in rows if row.record.error and not row.cell.get("handed_in")}):
        blocks.append(f"{failures} solves failed; results.csv has each error. The same command tries them again.")

    summary = _plain(
        {**format_tag("summary"), "folder": str(run.path), "channels": channels, "failures": failures, **summary}
    )
    write_bytes(run.path / "summary.json", json.dumps(summary, indent=1).encode())
    write_bytes(run.path / "report.html", as_html(blocks + _provenance(run)).encode())
    write_bytes(run.path / "report.md", as_markdown(blocks, run.path).encode())
    latex, table = _latex(run, rows, summary, blocks), run.path / "table.tex"
    if not table.exists() or table.read_bytes().startswith(FIRST_LINE.encode()):  # an older folder may hold a user's
        write_bytes(table, latex.encode())
    if kind != "solve":
        from mestars_bench.report.board import Board
        from mestars_bench.report.comparison_board import log_comparison

        with closing(Board(run.path / "tensorboard")) as board:
            if kind == "benchmark":
                log_comparison(board, run, on_distinct_channels(rows))
            board.document(blocks + _provenance(run))
    return Report(run.path, as_text(blocks), summary, failures, results, blocks, rows, settings, latex)
