"""A benchmark's figures. A method has the same colour and marker in all of them."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from mestars_bench.report.cdfs import CDF_CAPTION, save_cdfs
from mestars_bench.report.curves import score_by_round, scores_by_slot, training_charts
from mestars_bench.report.digits import digits_in
from mestars_bench.report.document import Picture
from mestars_bench.report.figures import (
    GREY,
    WIDE_FIGURE_WIDTH,
    highlighted_groups,
    line_styles,
    save_figure,
    saved_figure,
    score_label,
    score_label_in,
    wrapped,
)
from mestars_bench.report.learning import curve_figure
from mestars_bench.report.scenes import scene_of
from mestars_bench.report.scores import is_unreachable, ranked
from mestars_bench.report.standings import Standing
from mestars_bench.runs.folder import RunFolder
from mestars_bench.runs.rows import Row, quantity_in
from mestars_env.env.picture import draw_layout, layout_key
from mestars_env.problem.objective import capitalised
from mestars_env.tasks.rules import Rules

_SIZE = (WIDE_FIGURE_WIDTH, 3.0)  # inches
_PLOT_HEIGHT = 2.6  # inches
_LAYOUT_COLUMNS = 4
_MAX_LINEAR_ROUNDS = 40  # a longer axis is logarithmic, since most methods are done within a few rounds
_ROUND_TICKS = (0, 2, 5, 10, 20, 50, 100, 200, 500, 1000)
_UNREACHABLE_STYLE = {"color": "#888888", "marker": "x", "linestyle": ":"}
_Groups = Mapping[str, Sequence[Row]]
_Styles = Mapping[str, dict[str, Any]]


def comparison_figures(
    run: RunFolder, rows: Sequence[Row], standings: Sequence[Standing], rules: Rules
) -> Iterator[Picture]:
    """Save each figure that applies to this benchmark, and yield it with its caption."""
    folder = run.path / "figures"
    groups = ranked(rows)
    y_label = wrapped(score_label_in(rows), _PLOT_HEIGHT)
    highlighted = highlighted_groups(run.manifest["settings"]["methods"])
    highlighted |= {row.cell["group"] for row in rows if row.cell.get("handed_in")}
    styles = _styles(groups, highlighted)

    yield from _training_figures(folder, run.manifest, rows, styles)

    if not rules.knows_true_channel:
        path = folder / "cdf.png"
        save_cdfs(path, {"": groups}, highlighted)
        yield Picture(path, CDF_CAPTION)

    if rules.task_spec.over_time:
        path = folder / "rate-over-time.png"
        _save_over_time(path, groups, styles, rules, y_label)
        score_name = capitalised(quantity_in(rows).name)
        yield Picture(path, f"{score_name} against time: the mean over channels and training seeds.")
    elif any(len(row.history) > 1 for row in rows if row.feasible):
        path = folder / "convergence.png"
        _save_convergence(path, groups, styles, y_label)
        yield Picture(path, "Convergence: the mean over channels. A marker shows where a method stops.")

    time_key = "seconds_per_slot" if rules.task_spec.over_time else "seconds"
    timed = [standing for standing in standings if standing["feasible"] and standing[time_key] > 0]
    if timed:
        path = folder / "rate-against-time.png"
        _save_against_compute(path, styles, timed, rules, y_label)
        yield Picture(path, "Score against compute time, with each method's own 95% interval.")

    first_rows = {name: group_rows[0] for name, group_rows in groups.items()}
    with_design = {name: row for name, row in first_rows.items() if row.record.design is not None}
    if with_design:
        path = folder / "layouts.png"
        _save_layouts(path, styles, with_design)
        caption = f"Final layouts on channel {rows[0].cell['channel']}."
        if rules.task_spec.on_paths and rules.problem is None:
            caption += " The darker the green, the more a place is worth against that layout's mean element."
        yield Picture(path, caption)


def _styles(groups: _Groups, highlighted: Collection[str]) -> _Styles:
    """Return each group's line style, with its label for the legend."""
    styles = {}
    for name, style in line_styles(list(groups), highlighted).items():
        if is_unreachable(groups[name]):
            styles[name] = {**_UNREACHABLE_STYLE, "label": f"{name} (unreachable)"}
        else:
            styles[name] = {**style, "label": name}
    return styles


def _add_legend(figure: Figure, handles: Sequence[Any]) -> None:
    labels = [handle.get_label() for handle in handles]  # unless passed, one that starts with an underscore is hidden
    figure.legend(handles, labels, loc="outside right upper")


def _training_figures(
    folder: Path, manifest: Mapping[str, Any], rows: Sequence[Row], styles: _Styles
) -> Iterator[Picture]:
    """Save and yield the learning curves of the agents that were trained on the benchmark's own task."""
    charts = [chart for chart in training_charts(manifest) if chart.on_this_task]
    for number, chart in enumerate(charts, 1):
        name = "training.png" if number == 1 else f"training-{number}.png"
        y_label = score_label(chart.task, chart.objective)
        figure = curve_figure(chart.by_group(rows), chart.levels, y_label, styles)
        save_figure(figure, folder / name)
        caption = f"Training: the mean on {chart.validation_channels} validation channels, which are not the table's."
        yield Picture(folder / name, caption)


def _save_convergence(path: Path, groups: _Groups, styles: _Styles, y_label: str) -> None:
    curves = {name: score_by_round(rows, length=2) for name, rows in groups.items()}
    length = max(map(len, curves.values()))
    with saved_figure(path, *_SIZE) as figure:
        axes = figure.subplots()
        handles = []
        for name, curve in curves.items():
            padded = np.pad(curve, (0, length - len(curve)), mode="edge")
            stop_round = len(curve) - 1
            handles += axes.plot(padded, markevery=[stop_round], **styles[name])
        _set_round_axis(axes, last_round=length - 1)
        axes.set_ylim(*_convergence_limits(list(curves.values())))
        axes.set_ylabel(y_label)
        _add_legend(figure, handles)


def _set_round_axis(axes: Axes, last_round: int) -> None:
    label = "Round of an optimiser, or move of a policy"
    if last_round > _MAX_LINEAR_ROUNDS:
        axes.set_xscale("symlog", linthresh=10)
        axes.set_xticks([tick for tick in _ROUND_TICKS if tick <= last_round])
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set_xlim(-0.3, 1.15 * last_round)
        label += " (logarithmic above 10)"
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_xlabel(label)


def _convergence_limits(curves: Sequence[np.ndarray]) -> tuple[float, float]:
    """Return the limits of the y axis. They cut off a start far below the final scores, which would flatten gaps."""
    final_scores = [curve[-1] for curve in curves]
    size = max(map(abs, final_scores)) or 1.0
    lowest = min(min(curve) for curve in curves)
    highest = max(max(curve) for curve in curves)
    bottom = max(lowest, min(final_scores) - 0.08 * size)
    margin = 0.05 * (highest - bottom) + 1e-3 * size
    return bottom - margin, highest + margin


def _save_over_time(path: Path, groups: _Groups, styles: _Styles, rules: Rules, y_label: str) -> None:
    slots = rules.episode_steps
    times = rules.slot_seconds * np.arange(1, slots + 1)
    marker_spacing = max(slots // 8, 1)
    with saved_figure(path, *_SIZE) as figure:
        axes = figure.subplots()
        handles = []
        for name, rows in groups.items():
            handles += axes.plot(times, scores_by_slot(rows), markevery=marker_spacing, **styles[name])
        axes.set(xlabel="Time (s)", ylabel=y_label, xlim=(0, None))
        _add_legend(figure, handles)


def _save_against_compute(
    path: Path, styles: _Styles, standings: Sequence[Standing], rules: Rules, y_label: str
) -> None:
    over_time = rules.task_spec.over_time
    with saved_figure(path, *_SIZE) as figure:
        axes = figure.subplots()
        handles = []
        for standing in standings:
            time = 1e3 * standing["seconds_per_slot"] if over_time else standing["seconds"]
            handles.append(_draw_score(axes, time, standing, styles[standing["method"]]))
        axes.set(xscale="log", xlabel="Compute time per channel (s, logarithmic)", ylabel=y_label)
        if over_time:
            slot_ms = 1e3 * rules.slot_seconds
            handles.append(axes.axvline(slot_ms, color=GREY, linestyle="--", label=f"one slot, {slot_ms:g} ms"))
            axes.set(xlabel="Compute time per slot (ms, logarithmic)")
        left, right = axes.get_xlim()
        if right < 100 * left:  # powers of ten alone would be too few ticks
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        _add_legend(figure, handles)


def _draw_score(axes: Axes, time: float, standing: Standing, line_style: Mapping[str, Any]) -> Any:
    """Draw a method's score as one point, and return its handle for the legend."""
    style = {**line_style, "linestyle": ""}
    style["markersize"] = 1.4 * style.get("markersize", 3.6)
    if standing["feasible"] < standing["solves"]:  # its mean score mixes in zeros, which are no rates
        style["label"] += f" (the {standing['feasible']} feasible of {standing['solves']})"
        (point,) = axes.plot(time, standing["score_when_feasible"], markerfacecolor="white", **style)
        return point
    mean, low, high = standing["score"]
    bar_lengths = np.nan_to_num([[mean - low], [high - mean]])
    return axes.errorbar(time, mean, np.maximum(bar_lengths, 0), capsize=2, **style)


def _save_layouts(path: Path, styles: _Styles, row_by_group: Mapping[str, Row]) -> None:
    grid_columns = min(len(row_by_group), _LAYOUT_COLUMNS)
    grid_rows = math.ceil(len(row_by_group) / grid_columns)
    width = max(1.9 * grid_columns, 3.8)
    height = 2.35 * grid_rows + 0.35
    digits = digits_in(list(row_by_group.values()))
    with saved_figure(path, width, height) as figure:
        for panel_number, (name, row) in enumerate(row_by_group.items(), 1):
            axes = figure.add_subplot(grid_rows, grid_columns, panel_number)
            draw_layout(axes, scene_of(row))
            score = "infeasible"
            if row.feasible:
                score = quantity_in([row]).with_unit(digits.of(row.score))
            axes.set_title(f"{styles[name]['label']}\n{score}", fontsize=8)
            axes.set_axis_off()
        figure.legend(handles=layout_key(), loc="outside lower center", ncols=3)
