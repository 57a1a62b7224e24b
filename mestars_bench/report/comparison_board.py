"""A benchmark's TensorBoard pages."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mestars_bench.report.board import Board
from mestars_bench.report.cdfs import pooled_draws
from mestars_bench.report.curves import (
    Curve,
    TrainingChart,
    aligned,
    objectives_by_slot,
    padded_mean,
    score_by_round,
    scores_by_slot,
    training_charts,
)
from mestars_bench.report.scenes import scene_of
from mestars_bench.report.scores import is_unreachable, ranked
from mestars_bench.report.under_errors import measures_of
from mestars_bench.runs.folder import RunFolder
from mestars_bench.runs.rows import Row, assumed_fields_text, measured_in, objective_in, over_time, rows_by
from mestars_env.env.picture import picture_of
from mestars_env.files.charts import CURVE_TAG, FIRST_GROUP, line_steps, opening_tag, tag_for_objective
from mestars_env.tasks.rules import KNOWLEDGE_RULES

# TensorBoard smooths each point with 0.6 of those before. A value that is held for so many points shows as it is.
_HELD_POINTS = 12
_LARGE_JUMP = 0.02  # of a CDF
_CDF_QUANTILES = 300
_RowsByRun = Mapping[str, Sequence[Row]]


def log_comparison(board: Board, run: RunFolder, rows: Sequence[Row]) -> None:
    """Write all charts of a benchmark. The opening charts come first, so that their runs get different colours."""
    rules = run.rules
    charts = training_charts(run.manifest)
    if run.manifest.get("descriptions"):  # other tasks' lines would give the demo more runs than there are colours
        charts = [chart for chart in charts if chart.on_this_task]
    opens_on_training = bool(charts) and charts[0].on_this_task
    if opens_on_training:
        _log_opening_training(board, charts[0], rows)

    rows_by_run = _rows_by_run(run, rows)
    for run_name in rows_by_run:
        board.place(run_name)
    rounds = max(len(row.history) for row in rows) + _HELD_POINTS
    if rules.task_spec.over_time:
        _log_slots(board, rows_by_run)
    if not rules.knows_true_channel:
        _log_cdfs(board, rows_by_run)
    elif not rules.task_spec.over_time and not opens_on_training:
        _log_rounds(board, rows_by_run, rounds)

    for label, method_rows in rows_by(rows, "method").items():
        _log_method(board, run, label, method_rows, rounds)
    for number, chart in enumerate(charts, 1):
        _log_training(board, chart, number, rows)


def _rows_by_run(run: RunFolder, rows: Sequence[Row]) -> _RowsByRun:
    """Return each group's rows by the name of its TensorBoard run: the agents, the reference, and then the rest."""
    groups = ranked(rows)
    agents = run.policies
    reference = run.manifest.get("reference")
    order = sorted(groups, key=lambda name: (name not in agents, name != reference))
    return {_run_name(name, groups[name]): groups[name] for name in order}


def _run_name(label: str, rows: Sequence[Row]) -> str:
    return f"{label}-unreachable" if is_unreachable(rows) else label


def _level_run_name(name: str, chart: TrainingChart, rows: Sequence[Row]) -> str:
    """Return the run for a reference method's level. It must differ from that of an agent with the same name."""
    group_rows = [row for row in rows if row.cell["group"] == name]
    if any(row.cell["method"] in chart.records for row in group_rows):
        return f"{name}-reference"
    return _run_name(name, group_rows)


def _level_line(level: float, chart: TrainingChart) -> Curve:
    """Return the points of a horizontal line across the chart."""
    curve_points = sum(len(chart.curve(label)) for label in chart.records)
    steps = line_steps(0, chart.last_step, len(chart.levels), curve_points)
    return [(step, level) for step in steps]


def _log_opening_training(board: Board, chart: TrainingChart, rows: Sequence[Row]) -> None:
    """Log each agent's mean curve over its seeds, and the levels, in the chart on which TensorBoard opens."""
    level_lines = {}
    for name, level in chart.levels.items():
        level_lines[_level_run_name(name, chart, rows)] = _level_line(level, chart)
    mean_curves: dict[str, Curve] = {}
    for name, seed_curves in chart.by_group(rows).items():
        steps, scores = aligned(seed_curves)
        means = scores.mean(axis=0)
        mean_curves[name] = list(zip(steps.tolist(), means.tolist(), strict=True))
    first_agent, *other_agents = mean_curves.items()
    for run_name, points in (first_agent, *level_lines.items(), *other_agents):
        tag = opening_tag(board.place(run_name))
        board.curve(run_name, tag_for_objective(chart.measured, tag), points)


def _log_training(board: Board, chart: TrainingChart, number: int, rows: Sequence[Row]) -> None:
    """Log the curve of each single seed, and the levels. `number` counts the charts from 1."""
    tag = tag_for_objective(chart.measured, CURVE_TAG)
    if number > 1:
        tag += f"_{number}"
    for label in chart.records:
        board.curve(label, tag, chart.curve(label))
    for name, level in chart.levels.items():
        board.curve(_level_run_name(name, chart, rows), tag, _level_line(level, chart))


def _opening_tag(board: Board, run_name: str, chart_name: str) -> str:
    """Return the run's tag for a chart in the group on which TensorBoard opens."""
    return opening_tag(board.place(run_name), f"{FIRST_GROUP}/{chart_name}")


def _log_rounds(board: Board, rows_by_run: _RowsByRun, rounds: int) -> None:
    for run_name, rows in rows_by_run.items():
        tag = _opening_tag(board, run_name, "test_rate_by_round")
        scores = score_by_round(rows, rounds)
        board.curve(run_name, tag_for_objective(measured_in(rows).name, tag), enumerate(scores))


def _log_slots(board: Board, rows_by_run: _RowsByRun) -> None:
    for run_name, rows in rows_by_run.items():
        score_name = measured_in(rows).name
        scores = scores_by_slot(rows)
        for tag in (_opening_tag(board, run_name, "net_rate_by_slot"), "over_time/net_rate"):
            board.curve(run_name, tag_for_objective(score_name, tag), enumerate(scores, 1))
        objective_tag = tag_for_objective(objective_in(rows).name, "over_time/sum_rate")
        board.curve(run_name, objective_tag, enumerate(objectives_by_slot(rows), 1))


def _log_cdfs(board: Board, rows_by_run: _RowsByRun) -> None:
    """Log the CDFs of the rates.

    A chart's steps are whole numbers, so they are the rate times a power of ten, which the tag names.
    """
    exponent = _cdf_exponent(rows_by_run)
    for run_name, rows in rows_by_run.items():
        for rate_name in ("delivered", "achievable"):
            tag = _opening_tag(board, run_name, f"cdf_of_{rate_name}_e{exponent}")
            rates = pooled_draws(rows, rate_name).astype(float)
            scaled_rates = np.round(10.0**exponent * rates)
            board.curve(run_name, tag, _cdf_points(scaled_rates))


def _cdf_exponent(rows_by_run: _RowsByRun) -> int:
    """Return a power of ten that gives the largest predicted rate at least four digits before the point."""
    predicted_rates = []
    for rows in rows_by_run.values():
        predicted_rates += [abs(row.scored.measures["promised"]) for row in rows]
    largest = max(predicted_rates) or 1.0
    if 1 <= largest < 1000:
        return 3
    return 3 - math.floor(math.log10(largest))


def _cdf_points(draws: np.ndarray) -> Curve:
    """Return points of the CDF of these sorted whole numbers.

    TensorBoard joins the points by straight lines, and smooths them. So a large jump has a point just before it, and
    its value is held for some steps after it.
    """
    values, counts = np.unique(draws, return_counts=True)
    is_large_jump = counts >= _LARGE_JUMP * len(draws)
    jumps = [values[0], *values[is_large_jump], values[-1]]
    around_jumps = np.add.outer(jumps, np.arange(-1, _HELD_POINTS))
    quantile_indices = np.linspace(0, len(draws) - 1, _CDF_QUANTILES).astype(int)
    steps = np.union1d(around_jumps, draws[quantile_indices])
    shares = np.searchsorted(draws, steps, side="right") / len(draws)
    return list(zip(steps.astype(int).tolist(), shares.tolist(), strict=True))


def _log_method(board: Board, run: RunFolder, label: str, rows: Sequence[Row], rounds: int) -> None:
    """Log the convergence, the first layout and the hyperparameters of one method, or one seed of an agent."""
    run_name = _run_name(label, rows)
    histories = [row.history for row in rows if row.feasible and row.history]
    if histories and not over_time(rows):
        tag = tag_for_objective(measured_in(rows).name, "convergence/sum_rate")
        board.curve(run_name, tag, enumerate(padded_mean(histories, rounds)))
    first_row = rows[0]
    if first_row.record.design is not None:
        picture = picture_of(scene_of(first_row))
        board.image(run_name, f"layout/channel_{first_row.cell['channel']}", picture)
    board.hyperparameters(run_name, _hyperparameters(run, label, first_row), _metrics(rows))


def _hyperparameters(run: RunFolder, label: str, row: Row) -> dict[str, Any]:
    """Return how a method was trained, its options, and the scenario and rules that it met."""
    settings = run.manifest["settings"]
    training_record = run.manifest.get("training", {}).get(label, {})
    training = training_record.get("settings", {})
    options_by_label = {method["label"]: method.get("options", {}) for method in settings["methods"]}

    values: dict[str, Any] = {"method": label}
    values |= {name: training[name] for name in ("algo", "policy", "seed") if name in training}
    values |= training.get("hyperparameters", {})
    values |= options_by_label.get(label, {})
    values |= {name: value for name, value in settings["scenario"].items() if name != "users"}
    values |= {name: value for name, value in run.rules.changes().items() if name in KNOWLEDGE_RULES}
    if row.assumed_fields:
        values["told"] = assumed_fields_text(row)
    return values


def _metrics(rows: Sequence[Row]) -> dict[str, float]:
    """Return a method's mean score, time and measures, by their tags."""
    scores_and_seconds = [(row.score, row.record.seconds) for row in rows]
    score, seconds = np.mean(scores_and_seconds, axis=0).tolist()
    score_tag = "test/net_rate" if over_time(rows) else "test/sum_rate"
    metrics = {tag_for_objective(measured_in(rows).name, score_tag): score, "test/seconds": seconds}
    for name, estimate in measures_of(rows).items():
        metrics[f"test/{name}"] = estimate.mean
    return metrics
