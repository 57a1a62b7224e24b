"""Figures for print. Series differ in marker and lightness, and methods in line style, so they read in grey."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, MaxNLocator

from mestars_bench.report.curves import score_name
from mestars_bench.runs.folder import Row, objective_in
from mestars_bench.studies.results import StudyResults
from mestars_bench.studies.study import Study, is_numeric

_LINEAR_GAIN = 1.0  # bit/s/Hz
_STYLE: Any = {
    "font.size": 8,
    "axes.grid": True,
    "grid.alpha": 0.3,
    "legend.frameon": False,
    "legend.handlelength": 2.6,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # a label with $ in it stays text
}
COLOURS = ("#000000", "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00")
MARKERS = "os^DvP*X"
LINES: tuple[Any, ...] = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))
_FIELDS = {  # axis label, legend entry
    "n_elements": ("Number of elements", "{} elements"),
    "n_antennas": ("Number of antennas", "{} antennas"),
    "csi_error": ("CSI error δ", "δ = {}"),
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
_SCHEMES = {"": "ME-STARS", "-fixed": "FP-STARS", "-carry": "ME-STARS, carried phases"}
_NAMES = {ao + variant: name for ao in ("ao", "ao-fast") for variant, name in _SCHEMES.items()} | {
    "oma": "OMA, movable"
}


@contextmanager
def saved_figure(path: Path, width: float, height: float) -> Iterator[Figure]:
    with matplotlib.rc_context(_STYLE):
        figure = Figure((width, height), layout="constrained")
        yield figure
        path.parent.mkdir(exist_ok=True)
        figure.savefig(path, dpi=170)
        figure.set_layout_engine(None)  # laying it out again would take longer than the drawing
        figure.savefig(path.with_suffix(".pdf"), metadata={"CreationDate": None})


def rate_label(rows: Sequence[Row], over_time: bool) -> str:
    name = score_name(objective_in(rows), over_time)
    return f"{name.capitalize()} (bit/s/Hz)" if over_time else f"Robust {name} (bit/s/Hz)"


def _value_label(value: Any, number: int) -> str:
    if isinstance(value, list | dict):
        return f"set {number}"
    return f"{value:g}" if isinstance(value, int | float) else value or "none"


def value_labels(values: Sequence[Any]) -> list[str]:
    return [_value_label(value, number) for number, value in enumerate(values, 1)]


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


def _draw_curves(axes: Axes, results: StudyResults, estimates: np.ndarray, whole: np.ndarray, line: Any) -> None:
    """`estimates` is (series, x, 3), with NaN for a gap. Points that are not `whole` lack some channels."""
    xs = np.array(x_values(results, estimates.shape[1]))
    marked = np.arange(len(xs)) % (1 if results.study.x else 5) == 0
    for curve, full, colour, marker in zip(estimates, whole, itertools.cycle(COLOURS), itertools.cycle(MARKERS)):
        mean, low, high = curve.T
        # The band of a few remaining channels can be wide enough to hide the plot.
        axes.fill_between(xs, low, high, where=full, color=colour, alpha=0.12, linewidth=0)
        axes.plot(xs, mean, linestyle=line, color=colour)
        for chosen, face in ((marked & full, colour), (marked & ~full, "white")):
            axes.plot(xs[chosen], mean[chosen], marker, color=colour, markerfacecolor=face)


def _draw_column(column: Mapping[str, Axes], results: StudyResults, groups: Sequence[str]) -> None:
    handles, lowest_gain = [], 0.0
    for group, line in zip(groups, itertools.cycle(LINES)):
        (scores, feasible), gains = results.curves(group), results.gains(group)
        _draw_curves(column["rate"], results, scores.estimates(), feasible == 1, line)
        if gains is not None:
            estimates = gains.estimates()
            if x_name(results) == "round":  # before the first round, the gap is only between the starts
                estimates[:, 0] = np.nan
            _draw_curves(column["gain"], results, estimates, np.all(gains.feasible, axis=-1), line)
            lowest_gain = min(lowest_gain, np.nan_to_num(estimates[..., 0]).min())
        if "feasible" in column:
            _draw_curves(column["feasible"], results, np.stack([100 * feasible] * 3, axis=-1), feasible == 1, line)
        handles.append(Line2D([], [], color="#555555", linestyle=line))
    names = [f"{_NAMES[group]} ({group})" if group in _NAMES else group for group in groups]
    column["rate"].legend(handles, names, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0.2, labelspacing=0.2)
    if "gain" in column:
        column["gain"].axhline(0, color="#555555", linewidth=0.6)
        if lowest_gain < -2 * _LINEAR_GAIN:  # a method far behind, such as OMA, would flatten the others
            column["gain"].set_yscale("symlog", linthresh=_LINEAR_GAIN, linscale=1.5)
            column["gain"].yaxis.set_major_locator(FixedLocator([-10, -3, -1, -0.5, 0, 0.5, 1, 3, 10]))
            column["gain"].yaxis.set_major_formatter("{x:g}")
            column["gain"].autoscale(axis="y")
    if "feasible" in column:
        column["feasible"].set(ylim=(-12, 112), yticks=[0, 50, 100])


def _label_x(axes: Axes, results: StudyResults) -> None:
    study, name = results.study, x_name(results)
    axes.set_xlabel(_FIELDS.get(name, [name])[0] if study.x else name.capitalize())
    if study.x and study.x["field"] == "surface":
        axes.set_xticks(range(len(study.x["values"])), [value.replace("-", "\n") for value in study.x["values"]])
    elif not study.x:
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    elif is_numeric(xs := study.x["values"]):
        if study.x["field"] == "csi_error" and len(xs) > 2:  # most of the loss comes with the first per cent
            axes.set_xscale("symlog", linthresh=min(x for x in xs if x > 0), linscale=0.4)
        if len(xs) <= 6 and (axes.get_xscale() != "linear" or np.all(np.diff(xs) > 0.055 * np.ptp(xs))):
            axes.set_xticks(xs, value_labels(xs))


def _zoom_past_the_start(axes: Axes, results: StudyResults) -> None:
    """The first round climbs from a start that may lie far below the rest."""
    later = np.array([results.curves(group)[0].estimates()[:, 1:, 0] for group in results.groups])
    if np.isfinite(later).any():
        axes.set_ylim(bottom=max(np.nanmin(later) - 1.5, axes.get_ylim()[0]))


def _series_legend(figure: Figure, study: Study, hollow: bool, columns: int) -> None:
    entries = {}
    if study.series:
        pattern = _FIELDS.get(study.series["field"], ("", study.series["field"] + " = {}"))[1]
        for label, colour, marker in zip(
            value_labels(study.series["values"]), itertools.cycle(COLOURS), itertools.cycle(MARKERS)
        ):
            entries[pattern.format(label)] = Line2D([], [], color=colour, marker=marker, linestyle="")
    if hollow:
        entries["infeasible channels left out"] = Line2D(
            [], [], color="#555555", marker="o", markerfacecolor="white", linestyle=""
        )
    if entries:
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=columns, handletextpad=0, columnspacing=0.8
        )


def study_figure(path: Path, results: StudyResults) -> None:
    """A column for each panel of methods: their rates, their gains over fixed positions, and the feasible share."""
    study, panels = results.study, results.panels
    net = results.over_time
    kinds = {"rate": (rate_label(results.rows, net), 2.4)}  # axis label, height in inches
    if results.baseline and len(results.groups) > 1:
        kinds["gain"] = (f"{'Net gain' if net else 'Gain'} over {results.baseline}\n(bit/s/Hz)", 1.6)
    if any((results.curves(group)[1] < 1).any() for group in results.groups):
        kinds["feasible"] = ("Feasible (%)", 0.7)
    labels, heights = zip(*kinds.values(), strict=True)
    with saved_figure(path, 3.55 * len(panels), 1.2 + sum(heights)) as figure:
        grid = figure.subplots(len(kinds), len(panels), sharex=True, squeeze=False, height_ratios=heights)
        for axes in grid[0, 1:]:
            axes.sharey(grid[0, 0])
        for column, groups in zip(grid.T, panels, strict=True):
            _draw_column(dict(zip(kinds, column, strict=True)), results, groups)
            _label_x(column[-1], results)
        for axes, label in zip(grid[:, 0], labels, strict=True):
            axes.set_ylabel(label)
        if x_name(results) == "round":
            _zoom_past_the_start(grid[0, 0], results)
        _series_legend(figure, study, "feasible" in kinds, 3 * len(panels) - 1)
