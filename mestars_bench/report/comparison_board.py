"""A benchmark's TensorBoard pages."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from mestars_bench.report.board import Board
from mestars_bench.report.curves import (
    TrainingChart,
    aligned,
    objectives_by_slot,
    padded_mean,
    ranked,
    score_by_round,
    scores_by_slot,
    training_charts,
    unreachable,
)
from mestars_bench.report.scenes import scene_of
from mestars_bench.report.under_errors import measures_of, pooled_draws
from mestars_bench.runs.folder import RunFolder
from mestars_bench.runs.rows import Row, assumed_fields_text, measured_in, objective_in, over_time, rows_by
from mestars_env.env.picture import picture_of
from mestars_env.files.charts import CURVE_TAG, FIRST_GROUP, first_tag, line_steps, naming
from mestars_env.tasks.rules import KNOWLEDGE_RULES

# TensorBoard smooths each point with 0.6 of those before. A value that is held for so many points shows as it is.
_SETTLING = 12
_LARGE_JUMP = 0.02  # of a CDF


def log_comparison(board: Board, run: RunFolder, rows: Sequence[Row]) -> None:
    """The opening charts are written first, so that their runs get different colours."""
    charts, rules = training_charts(run.manifest), run.rules
    if run.manifest.get("descriptions"):  # other tasks' lines would take the demo's runs beyond the colours
        charts = [chart for chart in charts if chart.on_this_task]
    opens_on_training = bool(charts) and charts[0].on_this_task
    if opens_on_training:
        _open_with_training(board, charts[0], rows)
    agents, reference = run.policies, run.manifest.get("reference")
    order = sorted(ranked(rows).items(), key=lambda item: (item[0] not in agents, item[0] != reference))
    groups = {_run_name(name, own): own for name, own in order}
    for name in groups:
        board.place(name)
    if rules.task_spec.over_time:
        _log_slots(board, groups)
    if not rules.knows_true_channel:
        _log_cdfs(board, groups)
    length = max(len(row.history) for row in rows) + _SETTLING
    if rules.knows_true_channel and not (rules.task_spec.over_time or opens_on_training):
        for name, own in groups.items():
            tag = naming(measured_in(own).name, first_tag(board.place(name), f"{FIRST_GROUP}/test_rate_by_round"))
            board.curve(name, tag, enumerate(score_by_round(own, length)))
    for label, own in rows_by(rows, "method").items():
        _log_method(board, run, label, own, length)
    for number, chart in enumerate(charts):
        tag = naming(chart.measured, CURVE_TAG) + (f"_{number + 1}" if number else "")
        for label in chart.records:
            board.curve(label, tag, chart.points(label))
        for name, rate in chart.lines.items():
            board.curve(_line_name(name, chart, rows), tag, _level(rate, chart))


def _run_name(label: str, rows: Sequence[Row]) -> str:
    return f"{label}-unreachable" if unreachable(rows) else label


def _line_name(name: str, chart: TrainingChart, rows: Sequence[Row]) -> str:
    own = [row for row in rows if row.cell["group"] == name]
    return f"{name}-reference" if any(row.cell["method"] in chart.records for row in own) else _run_name(name, own)


def _level(rate: float, chart: TrainingChart) -> list[tuple[int, float]]:
    points = sum(len(chart.points(label)) for label in chart.records)
    return [(step, rate) for step in line_steps(0, chart.last_step, len(chart.lines), points)]


def _open_with_training(board: Board, chart: TrainingChart, rows: Sequence[Row]) -> None:
    lines = {_line_name(name, chart, rows): _level(rate, chart) for name, rate in chart.lines.items()}
    means = {}
    for name, seeds in chart.by_group(rows).items():
        steps, scores = aligned(seeds)
        means[name] = list(zip(steps.tolist(), scores.mean(axis=0).tolist(), strict=True))
    first, *others = means.items()
    for name, points in (first, *lines.items(), *others):
        board.curve(name, naming(chart.measured, first_tag(board.place(name))), points)


def _log_cdfs(board: Board, groups: Mapping[str, Sequence[Row]]) -> None:
    """A chart's steps are whole numbers, so they are the rate times a power of ten, which the tag names."""
    largest = max(abs(row.scored.measures["promised"]) for own in groups.values() for row in own) or 1.0
    power = 3 if 1 <= largest < 1000 else 3 - math.floor(math.log10(largest))
    for name, own in groups.items():
        for rate in ("delivered", "achievable"):
            tag = first_tag(board.place(name), f"{FIRST_GROUP}/cdf_of_{rate}_e{power}")
            board.curve(name, tag, _staircase(np.round(10.0**power * pooled_draws(own, rate).astype(float))))


def _staircase(draws: np.ndarray) -> list[tuple[int, float]]:
    """Points of the CDF of these sorted whole numbers. TensorBoard joins them by straight lines, and smooths them.

    So a large jump has a point just before it, and its value is held for some steps after it.
    """
    values, counts = np.unique(draws, return_counts=True)
    jumps = [values[0], *values[counts >= _LARGE_JUMP * len(draws)], values[-1]]
    around_jumps = np.add.outer(jumps, np.arange(-1, _SETTLING))
    quantiles = draws[np.linspace(0, len(draws) - 1, 300).astype(int)]
    steps = np.union1d(around_jumps, quantiles)
    shares = np.searchsorted(draws, steps, side="right") / len(draws)
    return list(zip(steps.astype(int).tolist(), shares.tolist(), strict=True))


def _log_slots(board: Board, groups: Mapping[str, Sequence[Row]]) -> None:
    for name, own in groups.items():
        opening = first_tag(board.place(name), f"{FIRST_GROUP}/net_rate_by_slot")
        for tag in (opening, "over_time/net_rate"):
            board.curve(name, naming(measured_in(own).name, tag), enumerate(scores_by_slot(own), 1))
        board.curve(name, naming(objective_in(own).name, "over_time/sum_rate"), enumerate(objectives_by_slot(own), 1))


def _shown(setting: object) -> float | str:
    """TensorBoard takes only numbers and text, and not an estimator or layouts."""
    return setting if isinstance(setting, int | float) else str(setting)


def _log_method(board: Board, run: RunFolder, label: str, own: Sequence[Row], rounds: int) -> None:
    settings, name = run.manifest["settings"], _run_name(label, own)
    objective, measure = measured_in(own).name, "test/net_rate" if over_time(own) else "test/sum_rate"
    if histories := [row.history for row in own if row.feasible and row.history and not over_time(own)]:
        board.curve(name, naming(objective, "convergence/sum_rate"), enumerate(padded_mean(histories, rounds)))
    if own[0].record.design is not None:
        board.image(name, f"layout/channel_{own[0].cell['channel']}", picture_of(scene_of(own[0])))
    scenario = {field: value for field, value in settings["scenario"].items() if field != "users"}
    options = {one["label"]: one.get("options", {}) for one in settings["methods"]}.get(label, {})
    scenario |= {name: _shown(value) for name, value in run.rules.changes().items() if name in KNOWLEDGE_RULES}
    scenario |= {"told": assumed_fields_text(own[0])} if own[0].assumed_fields else {}
    trained = run.manifest.get("training", {}).get(label, {}).get("settings", {})
    chosen = {key: trained[key] for key in ("algo", "policy", "seed") if key in trained}
    score, seconds = np.mean([(row.score, row.record.seconds) for row in own], axis=0).tolist()
    measures = {f"test/{name}": one.mean for name, one in measures_of(own).items()}
    board.hyperparameters(
        name,
        {"method": label, **chosen, **trained.get("hyperparameters", {}), **options, **scenario},
        {naming(objective, measure): score, "test/seconds": seconds, **measures},
    )
