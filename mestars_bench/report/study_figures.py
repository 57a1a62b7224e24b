"""A study's figures. Each method has a colour and a marker, and each series a line style, so they read in grey."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from mestars_bench.report.figures import (
    COLUMN_WIDTH,
    GREY,
    LEGEND_LINE_HEIGHT,
    axis_label,
    highlighted_groups,
    line_pattern,
    line_styles,
    new_figure,
    score_label_in,
    wrapped,
)
from mestars_bench.report.study_labels import field_label, readable_names, series_names, x_name, x_values
from mestars_bench.runs.rows import measures_in, quantity_in
from mestars_bench.studies.results import StudyResults
from mestars_bench.studies.study import is_numeric, shipped_studies, value_labels

_FURTHER_PANEL_WIDTH = 1.8  # inches
_SHORT_NAME = 22  # characters, up to which two names fit side by side
_MAX_OWN_TICKS = 6  # up to so many x values, each can have its tick
_MARKER_SPACING = 5  # rounds or slots
_HOLLOW = "feasible channels only"  # the legend's entry for hollow markers, and the id of their lines
_ON_LOG_SCALE = ("pilot_symbols", "coherence_symbols", "target_outage")


def rate_figure(results: StudyResults) -> Figure:
    """Return the study's main figure, of each method's score."""
    heights = {score_label_in(results.rows): 2.3}
    with _panels(results, heights, results.groups) as (figure, grid):
        panels = grid[0]
        means = []  # (group, series, x)
        for group in results.groups:
            scores, feasible_share = results.curves(group)
            estimates = results.intervals(group, scores)
            _draw(panels, results, group, estimates, all_feasible=feasible_share == 1)
            means.append(estimates[..., 0])
        if x_name(results) == "round":
            _cut_off_low_starts(panels[0], np.array(means))
    return figure


def _cut_off_low_starts(axes: Axes, means: np.ndarray) -> None:
    """Raise the bottom of the y axis, since round 0 may lie far below the rest. `means` is (..., round)."""
    later_means = means[..., 1:]
    if not np.isfinite(later_means).any():
        return
    margin = 0.12 * np.nanmax(np.abs(later_means))
    bottom, _ = axes.get_ylim()
    axes.set_ylim(bottom=max(np.nanmin(later_means) - margin, bottom))


def measure_figure(results: StudyResults) -> Figure:
    """Return the figure of the measures under drawn errors or pilots, one above the other."""
    measures = {name: quantity for name, quantity in measures_in(results.rows).items() if name != "promised"}
    heights = {axis_label(quantity): 1.4 for quantity in measures.values()}
    with _panels(results, heights, results.groups) as (figure, grid):
        for name, panels in zip(measures, grid, strict=True):
            for group in results.groups:
                estimates = results.intervals(group, results.measured(group, name), name)
                _draw(panels, results, group, estimates)
    return figure


def gain_figure(results: StudyResults) -> Figure | None:
    """Return the figure of each method's paired gain over fixed positions, and of the share of feasible solves.

    A part with nothing to show is left out. Without both, the result is None.
    """
    baseline = results.baseline
    shows_gains = baseline is not None and len(results.groups) > 1
    shows_feasible = _any_infeasible(results)
    heights = {}
    if shows_gains:
        heights[_gain_label(results)] = 2.0
    if shows_feasible:
        heights["Feasible (%)"] = 0.8 if shows_gains else 1.6
    if not heights:
        return None

    legend_groups = [group for group in results.groups if shows_feasible or group != baseline]
    with _panels(results, heights, legend_groups) as (figure, grid):
        if shows_gains:
            _draw_gains(grid[0], results)
        if shows_feasible:
            _draw_feasible_shares(grid[-1], results)
    return figure


def _any_infeasible(results: StudyResults) -> bool:
    return any(np.any(results.curves(group).feasible_share < 1) for group in results.groups)


def _gain_label(results: StudyResults) -> str:
    quantity = quantity_in(results.rows)
    if quantity.sign < 0:
        name = "Change"
    elif results.over_time:
        name = "Net gain"
    else:
        name = "Gain"
    assert results.baseline is not None
    baseline_name = readable_names(results)[results.baseline]
    return f"{quantity.with_unit(name, '{} ({})')} over\n{baseline_name}"


def _draw_gains(panels: Sequence[Axes], results: StudyResults) -> None:
    for group in results.groups:
        gains = results.gains(group)
        if gains is None:
            continue
        estimates = gains.estimates()
        if x_name(results) == "round":  # before the first round, the gap is only between the starts
            estimates[:, 0] = np.nan
        _draw(panels, results, group, estimates, all_feasible=np.all(gains.feasible, axis=-1))
    for axes in panels:
        axes.axhline(0, color=GREY, linewidth=0.6)


def _draw_feasible_shares(panels: Sequence[Axes], results: StudyResults) -> None:
    for group in results.groups:
        percentages = 100 * results.curves(group).feasible_share
        without_band = np.stack([percentages, percentages, percentages], axis=-1)
        _draw(panels, results, group, without_band)
    panels[0].set(ylim=(-12, 112), yticks=[0, 50, 100])


def highlighted_in(results: StudyResults) -> set[str]:
    """Return the groups to draw in bold. The agents in the shipped studies are not the user's, so none there are."""
    if results.study.name in shipped_studies():
        return set()
    return highlighted_groups(results.methods)


def _style(results: StudyResults, group: str, series: int = 0) -> dict[str, Any]:
    """Return a curve's style. Where line patterns need not tell series apart, they differ between the methods too."""
    style = line_styles(results.groups, highlighted_in(results))[group]
    if results.study.series and not results.study.panel_per_series:
        style["linestyle"] = line_pattern(series)
    return style


def _draw(
    panels: Sequence[Axes],
    results: StudyResults,
    group: str,
    estimates: np.ndarray,
    all_feasible: np.ndarray | None = None,
) -> None:
    """Draw one group's curve and band for each series. `panels` has one panel for all series, or one for each.

    estimates: (series, x, 3), each point's mean, low and high, with NaN for a gap.
    all_feasible: (series, x), false where a point lacks some channels. Its marker is then hollow. By default none does.
    """
    series_count, x_count, _ = estimates.shape
    if all_feasible is None:
        all_feasible = np.ones((series_count, x_count), bool)
    xs = np.array(x_values(results, x_count))
    name = readable_names(results)[group]
    marker_spacing = 1 if results.study.x else _MARKER_SPACING
    has_marker = np.arange(x_count) % marker_spacing == 0

    for series in range(series_count):
        axes = panels[series % len(panels)]
        style = _style(results, group, series)
        mean, low, high = estimates[series].T
        is_complete = all_feasible[series]
        is_filled = has_marker & is_complete
        axes.plot(xs, mean, label=name, markevery=is_filled.tolist(), **style)
        # The band of a few remaining channels can be wide enough to hide the plot.
        axes.fill_between(xs, low, high, where=is_complete, color=style["color"], alpha=0.12, linewidth=0)
        is_hollow = has_marker & ~is_complete & np.isfinite(mean)
        if is_hollow.any():
            hollow_style = {"color": style["color"], "markerfacecolor": "white", "gid": _HOLLOW}
            axes.plot(xs[is_hollow], mean[is_hollow], style["marker"], **hollow_style)


def _round_ticks(integer: bool) -> MaxNLocator:
    return MaxNLocator("auto", steps=[1, 2, 5, 10], integer=integer)


def _are_well_apart(values: Sequence[float]) -> bool:
    """Return whether each of these rising values has room for its own tick label."""
    gaps = np.diff(values)
    return bool(np.all(gaps > 0.1 * np.ptp(values)))


def _set_x_axis(axes: Axes, results: StudyResults) -> None:
    """Set the label, the scale and the ticks of the x axis."""
    name = x_name(results)
    if not results.study.x:
        axes.set_xlabel(name.capitalize())
        axes.xaxis.set_major_locator(_round_ticks(integer=True))
        return

    axes.set_xlabel(field_label(name))
    values = results.study.x["values"]
    labels = value_labels(values)
    are_few = len(values) <= _MAX_OWN_TICKS
    if not is_numeric(values):
        if name == "surface":  # its values have long names
            labels = [label.replace("-", "\n") for label in labels]
        axes.set_xticks(range(len(values)), labels)
    elif are_few and name in _ON_LOG_SCALE:
        axes.set_xscale("log")
        axes.set_xticks(values, labels)
        axes.minorticks_off()
    elif are_few and _are_well_apart(values):
        axes.set_xticks(values, labels)
    else:
        are_integers = all(isinstance(value, int) for value in values)  # there are no 2.5 paths
        axes.xaxis.set_major_locator(_round_ticks(integer=are_integers))


def _legend_entries(results: StudyResults, groups: Sequence[str]) -> dict[str, Line2D]:
    """Return a sample line for each of these groups, and for each series that shares a panel, by its label."""
    names = readable_names(results)
    entries = {}
    for group in groups:
        entries[names[group]] = Line2D([], [], **_style(results, group))
    if not results.study.panel_per_series:
        for series, name in enumerate(series_names(results)):
            entries[name] = Line2D([], [], color=GREY, linestyle=line_pattern(series))
    return entries


def _has_hollow_markers(axes: Axes) -> bool:
    return any(line.get_gid() == _HOLLOW for line in axes.lines)


@contextmanager
def _panels(
    results: StudyResults, heights: Mapping[str, float], legend_groups: Sequence[str]
) -> Iterator[tuple[Figure, np.ndarray]]:
    """Yield a figure and its grid of panels to draw in, and then add the labels and, below them, the legend.

    The grid has a row for each y label in `heights`, of that height in inches.
    """
    titles = series_names(results) if results.study.panel_per_series else [""]
    entries = _legend_entries(results, legend_groups)
    legend_columns = len(titles)
    if max(map(len, entries)) <= _SHORT_NAME:
        legend_columns += 1
    width = COLUMN_WIDTH + _FURTHER_PANEL_WIDTH * (len(titles) - 1)
    grid_height = sum(heights.values())

    with new_figure(width, grid_height) as figure:
        grid = figure.subplots(
            len(heights), len(titles), sharex=True, sharey="row", squeeze=False, height_ratios=list(heights.values())
        )
        yield figure, grid

        if any(_has_hollow_markers(axes) for axes in grid.flat):
            entries[_HOLLOW] = Line2D([], [], color=GREY, marker="o", markerfacecolor="white", linestyle="")
        legend_lines = math.ceil(len(entries) / legend_columns)
        figure.set_figheight(0.5 + grid_height + LEGEND_LINE_HEIGHT * legend_lines)
        for column, title in zip(grid.T, titles, strict=True):
            column[0].set_title(title, fontsize=8)
            _set_x_axis(column[-1], results)
        for axes, y_label in zip(grid[:, 0], heights, strict=True):
            axes.set_ylabel(wrapped(y_label, heights[y_label]))
        figure.legend(
            entries.values(),
            entries.keys(),
            loc="outside lower center",
            ncols=legend_columns,
            columnspacing=1,
            labelspacing=0.3,
        )
