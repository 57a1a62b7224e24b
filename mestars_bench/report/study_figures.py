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

from mestars_bench.report.curves import shown_name
from mestars_bench.report.figures import (
    COLUMN,
    LINES,
    axis_label,
    line_styles,
    new_figure,
    own_groups,
    rate_label,
    wrapped,
)
from mestars_bench.runs.rows import measures_in, quantity_in
from mestars_bench.studies.results import StudyResults
from mestars_bench.studies.study import is_numeric, shipped_studies, value_labels

_FURTHER_PANEL, _LEGEND_LINE = 1.8, 0.17  # inches
_SHORT_NAME = 22  # characters, up to which two names fit side by side
_GREY = "#555555"
_HOLLOW = "feasible channels only"
_ON_LOG_SCALE = ("pilot_symbols", "coherence_symbols", "target_outage")
_FIELDS = {  # axis label, legend entry
    "n_elements": ("Number of elements", "{} elements"),
    "n_antennas": ("Number of antennas", "{} antennas"),
    "csi_error": ("CSI error δ", "δ = {}"),
    "csi_nmse_db": ("NMSE allowed for (dB)", "{} dB allowed for"),
    "drawn_nmse_db": ("NMSE of the true error (dB)", "true NMSE {} dB"),
    "drawn_position_error_wavelengths": ("Position error (wavelengths)", "position error {} λ"),
    "target_outage": ("Target outage", "target outage {}"),
    "pilot_symbols": ("Pilot symbols", "{} pilot symbols"),
    "pilot_layouts": ("Layouts with pilots", "layouts with pilots: {}"),
    "pilot_power_dbm": ("Pilot power (dBm)", "pilots at {} dBm"),
    "coherence_symbols": ("Symbols in a coherence block", "block of {} symbols"),
    "estimator": ("Estimator", "{}"),
    "max_power_dbm": ("Transmit power (dBm)", "{} dBm"),
    "region_wavelengths": ("Region side (wavelengths)", "{} λ region"),
    "min_rate": ("Rate floor (bit/s/Hz)", "floor {} bit/s/Hz"),
    "n_users": ("Number of users", "{} users"),
    "inbound_paths": ("Scattered paths to the surface", "{} inbound paths"),
    "outbound_paths": ("Scattered paths to each user", "{} outbound paths"),
    "n_paths": ("Scattered paths on each hop", "{} paths"),
    "user_speed_mps": ("User speed (m/s)", "{} m/s"),
    "phase_bits": ("Phase bits", "phase bits: {}"),
    "surface": ("Surface", "{}"),
    "direct_gain_db": ("Direct link (dB)", "direct link: {} dB"),
    "move_cost": ("Move cost (bit/s/Hz per wavelength)", "move cost {}"),
}
_AO = {"": "AO, movable", "-fixed": "AO, fixed", "-carry": "AO, phases carried", "-converged": "AO, converged"}
_NAMES = {solver + ending: name for solver in ("ao", "ao-fast") for ending, name in _AO.items()} | {
    "joint": "Joint ascent, movable",
    "joint-fixed": "Joint ascent, fixed",
    "joint-free": "Joint ascent, free moves",
    "autodiff": "General ascent, movable",
    "autodiff-fixed": "General ascent, fixed",
    "oma": "OMA, movable",
    "oma-fixed": "OMA, fixed",
    "array": "Half-wavelength array",
    "best-random": "Best random layout",
    "grid": "Selection on a grid",
    "pso": "Particle swarm",
    "random-phases": "Random phases",
    "stay": "No movement",
    "random": "Random moves",
    "gradient": "Gradient following",
    "gradient-slide": "Gradient, sliding",
    "lookahead": "Look-ahead",
    "probe": "Probing",
    "probe-map": "Probing, with map",
    "agent": "Trained agent",
}


def field_label(field: str) -> str:
    return _FIELDS.get(field, [field])[0]


def x_name(results: StudyResults) -> str:
    if results.study.x:
        return results.study.x["field"]
    return "slot" if results.over_time else "round"


def x_values(results: StudyResults, count: int) -> Sequence[Any]:
    """The `count` places along a figure's x axis: rounds, slots, numbers or labels."""
    study = results.study
    if not study.x:
        return range(1, count + 1) if results.over_time else range(count)
    return study.x["values"] if is_numeric(study.x["values"]) else value_labels(study.x["values"])


def readable_names(results: StudyResults) -> dict[str, str]:
    """A user's own label stays as it is. Two methods with one name get their own added."""
    names = {group: _NAMES.get(group, group) for group in results.groups}
    names = {
        group: name if list(names.values()).count(name) == 1 else f"{name} ({group})" for group, name in names.items()
    }
    return {group: shown_name(name, results.rows_of(group)) for group, name in names.items()}


def _series_names(results: StudyResults) -> list[str]:
    if not (series := results.study.series):
        return []
    pattern = _FIELDS.get(series["field"], ("", series["field"] + " = {}"))[1]
    return [pattern.format(label) for label in value_labels(series["values"])]


def bold_groups(results: StudyResults) -> set[str]:
    """The agents in our own studies are not the user's."""
    return set() if results.study.name in shipped_studies() else own_groups(results.methods)


def _style(results: StudyResults, group: str, series: int | None) -> dict[str, Any]:
    """Where line styles need not tell series apart, they differ between the methods too."""
    style, study = line_styles(results.groups, bold_groups(results))[group], results.study
    if study.series and not study.panel_per_series:
        style["linestyle"] = LINES[(series or 0) % len(LINES)]
    return style


def _draw(panels: Sequence[Axes], results: StudyResults, group: str, estimates: np.ndarray, whole: np.ndarray) -> None:
    """`estimates` is (series, x, 3), with NaN for a gap. Points that are not `whole` lack some channels."""
    xs, name = np.array(x_values(results, estimates.shape[1])), readable_names(results)[group]
    marked = np.arange(len(xs)) % (1 if results.study.x else 5) == 0
    for series, (curve, full) in enumerate(zip(estimates, whole, strict=True)):
        axes, style, (mean, low, high) = panels[series % len(panels)], _style(results, group, series), curve.T
        axes.plot(xs, mean, label=name, markevery=(marked & full).tolist(), **style)
        # The band of a few remaining channels can be wide enough to hide the plot.
        axes.fill_between(xs, low, high, where=full, color=style["color"], alpha=0.12, linewidth=0)
        if (hollow := marked & ~full & np.isfinite(mean)).any():
            look = {"color": style["color"], "markerfacecolor": "white", "gid": _HOLLOW}
            axes.plot(xs[hollow], mean[hollow], style["marker"], **look)


def _label_x(axes: Axes, results: StudyResults) -> None:
    study, name = results.study, x_name(results)
    axes.set_xlabel(field_label(name) if study.x else name.capitalize())
    if not study.x:
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    elif not is_numeric(xs := study.x["values"]):
        axes.set_xticks(
            range(len(xs)), [label.replace("-", "\n") if name == "surface" else label for label in value_labels(xs)]
        )
    elif name in _ON_LOG_SCALE and len(xs) <= 6:
        axes.set_xscale("log")
        axes.set_xticks(xs, value_labels(xs))
        axes.minorticks_off()
    elif len(xs) <= 6 and np.all(np.diff(xs) > 0.1 * np.ptp(xs)):
        axes.set_xticks(xs, value_labels(xs))
    else:
        whole = all(isinstance(x, int) for x in xs)  # there are no 2.5 paths
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=whole))


def _legend_entries(results: StudyResults, groups: Sequence[str]) -> dict[str, Line2D]:
    names = readable_names(results)
    entries = {names[group]: Line2D([], [], **_style(results, group, None)) for group in groups}
    if not results.study.panel_per_series:
        for series, name in enumerate(_series_names(results)):
            entries[name] = Line2D([], [], color=_GREY, linestyle=LINES[series % len(LINES)])
    return entries


@contextmanager
def _panels(
    results: StudyResults, rows: Mapping[str, float], groups: Sequence[str]
) -> Iterator[tuple[Figure, np.ndarray]]:
    """A figure with a row of panels for each y label in `rows`, of that height in inches, and the legend below."""
    titles = _series_names(results) if results.study.panel_per_series else [""]
    entries, heights = _legend_entries(results, groups), list(rows.values())
    columns = len(titles) + (max(map(len, entries)) <= _SHORT_NAME)
    with new_figure(COLUMN + _FURTHER_PANEL * (len(titles) - 1), sum(heights)) as figure:
        grid = figure.subplots(len(rows), len(titles), sharex=True, sharey="row", squeeze=False, height_ratios=heights)
        yield figure, grid
        if any(line.get_gid() == _HOLLOW for axes in grid.flat for line in axes.lines):
            entries[_HOLLOW] = Line2D([], [], color=_GREY, marker="o", markerfacecolor="white", linestyle="")
        figure.set_figheight(0.5 + sum(heights) + _LEGEND_LINE * math.ceil(len(entries) / columns))
        for column, title in zip(grid.T, titles, strict=True):
            column[0].set_title(title, fontsize=8)
            _label_x(column[-1], results)
        for axes, (label, height) in zip(grid[:, 0], rows.items(), strict=True):
            axes.set_ylabel(wrapped(label, height))
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=columns, columnspacing=1, labelspacing=0.3
        )


def _any_infeasible(results: StudyResults) -> bool:
    return any((results.curves(group)[1] < 1).any() for group in results.groups)


def rate_figure(results: StudyResults) -> Figure:
    with _panels(results, {rate_label(results.rows): 2.3}, results.groups) as (figure, (row,)):
        means = []
        for group in results.groups:
            scores, feasible = results.curves(group)
            _draw(row, results, group, estimates := results.intervals(group, scores), feasible == 1)
            means.append(estimates[:, 1:, 0])
        if x_name(results) == "round" and np.isfinite(means).any():  # the start may lie far below the rest
            row[0].set_ylim(bottom=max(np.nanmin(means) - 0.12 * np.nanmax(np.abs(means)), row[0].get_ylim()[0]))
    return figure


def measure_figure(results: StudyResults) -> Figure:
    """The measures under drawn errors or pilots, one above the other."""
    quantities = {name: quantity for name, quantity in measures_in(results.rows).items() if name != "promised"}
    labels = list(map(axis_label, quantities.values()))
    with _panels(results, dict.fromkeys(labels, 1.4), results.groups) as (figure, grid):
        for name, panels in zip(quantities, grid, strict=True):
            for group in results.groups:
                estimates = results.intervals(group, results.measured(group, name), name)
                _draw(panels, results, group, estimates, np.ones(estimates.shape[:2], bool))
    return figure


def gain_figure(results: StudyResults) -> Figure | None:
    """Each method's paired gain over fixed positions, and the share of solves that are feasible."""
    rows, baseline = {}, results.baseline
    if has_gains := baseline is not None and len(results.groups) > 1:
        gain = "Net gain" if results.over_time else "Gain"
        quantity = quantity_in(results.rows)
        gain = quantity.with_unit(gain if quantity.sign > 0 else "Change", "{} ({})")
        rows[f"{gain} over\n{readable_names(results)[baseline or '']}"] = 2.0
    if has_misses := _any_infeasible(results):
        rows["Feasible (%)"] = 0.8 if has_gains else 1.6
    if not rows:
        return None
    shown = [group for group in results.groups if has_misses or group != baseline]
    with _panels(results, rows, shown) as (figure, grid):
        for group in results.groups:
            if (gains := results.gains(group)) is not None:
                estimates = gains.estimates()
                if x_name(results) == "round":  # before the first round, the gap is only between the starts
                    estimates[:, 0] = np.nan
                _draw(grid[0], results, group, estimates, np.all(gains.feasible, axis=-1))
            if has_misses:
                feasible = results.curves(group)[1]
                _draw(grid[-1], results, group, np.stack([100 * feasible] * 3, axis=-1), np.ones(feasible.shape, bool))
        for axes in grid[0] if has_gains else ():
            axes.axhline(0, color=_GREY, linewidth=0.6)
        if has_misses:
            grid[-1, 0].set(ylim=(-12, 112), yticks=[0, 50, 100])
    return figure
