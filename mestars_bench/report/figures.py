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

from mestars_bench.statistics import student
from mestars_bench.studies.results import StudyResults
from mestars_bench.studies.study import is_numeric

_RATE = "Robust sum rate (bit/s/Hz)"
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
_COLOURS = ("#000000", "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00")
_MARKERS = "os^DvP*X"
_LINES: tuple[Any, ...] = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))
_FIELDS = {  # axis label, legend entry
    "n_elements": ("Number of elements", "{} elements"),
    "n_antennas": ("Number of antennas", "{} antennas"),
    "csi_error": ("CSI error δ", "δ = {}"),
    "max_power_dbm": ("Transmit power (dBm)", "{} dBm"),
    "region_wavelengths": ("Region side (wavelengths)", "{} λ region"),
    "min_rate": ("Rate floor (bit/s/Hz)", "floor {} bit/s/Hz"),
}
_SCHEMES = {"": "ME-STARS", "-fixed": "FP-STARS", "-carry": "ME-STARS, carried phases"}
_NAMES = {ao + variant: name for ao in ("ao", "ao-fast") for variant, name in _SCHEMES.items()} | {
    "oma": "OMA, movable"
}


@contextmanager
def _saved_figure(path: Path, width: float, height: float) -> Iterator[Figure]:
    with matplotlib.rc_context(_STYLE):
        figure = Figure((width, height), layout="constrained")
        yield figure
        path.parent.mkdir(exist_ok=True)
        figure.savefig(path, dpi=170)
        figure.savefig(path.with_suffix(".pdf"), metadata={"CreationDate": None})


def rate_against_time(path: Path, standings: Sequence[Mapping[str, Any]]) -> None:
    with _saved_figure(path, 6.0, 3.2) as figure:
        axes = figure.subplots()
        handles: list[Any] = []
        for entry, colour, marker in zip(standings, itertools.cycle(_COLOURS), itertools.cycle(_MARKERS)):
            mean, low, high = entry["sum_rate"]
            bars = np.maximum(np.nan_to_num([[mean - low], [high - mean]]), 0)
            handles.append(
                axes.errorbar(entry["seconds"], mean, bars, fmt=marker, color=colour, capsize=2, markersize=5)
            )
        axes.set(xscale="log", xlabel="Compute time per channel (s)", ylabel=_RATE)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        figure.legend(handles, [entry["method"] for entry in standings], loc="outside right upper")


def value_labels(values: Sequence[Any]) -> list[str]:
    if is_numeric(values):
        return [f"{value:g}" for value in values]
    return [value if isinstance(value, str) else f"set {number}" for number, value in enumerate(values, 1)]


def curves(results: StudyResults, group: str) -> tuple[Sequence[Any], np.ndarray, np.ndarray]:
    """The x values, (series, x, 3) means with their intervals, and the (series, x) feasible share."""
    feasible = results.table(group, lambda row: row.feasible).mean(axis=2)
    if results.study.x:
        xs, scores = results.study.x["values"], results.table(group)
    else:
        scores = results.histories(group)[:, 0].swapaxes(1, 2)
        xs, feasible = range(scores.shape[1]), (scores > 0).mean(axis=2)
    return (
        xs if is_numeric(xs) else value_labels(xs),
        np.array([list(map(student, curve)) for curve in scores]),
        feasible,
    )


def _draw_panel(axes: Axes, results: StudyResults, groups: Sequence[str]) -> None:
    study, handles = results.study, []
    for group, line in zip(groups, itertools.cycle(_LINES)):
        xs, estimates, feasible = curves(results, group)
        for curve, share, colour, marker in zip(
            estimates, feasible, itertools.cycle(_COLOURS), itertools.cycle(_MARKERS)
        ):
            mean, low, high = curve.T
            # A mean that mixes in zeros has a band wide enough to hide the plot, so it gets a hollow marker instead.
            axes.fill_between(xs, low, high, where=share == 1, color=colour, alpha=0.12, linewidth=0)
            axes.plot(xs, mean, linestyle=line, color=colour)
            marked = np.arange(len(xs)) % (1 if study.x else 5) == 0
            for chosen, face in ((marked & (share == 1), colour), (marked & (share < 1), "white")):
                axes.plot(np.array(xs)[chosen], mean[chosen], marker, color=colour, markerfacecolor=face)
        handles.append(Line2D([], [], color="#555555", linestyle=line))
    names = [f"{_NAMES[group]} ({group})" if group in _NAMES else group for group in groups]
    axes.legend(handles, names, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0.2, labelspacing=0.2)
    axes.set_xlabel(_FIELDS.get(study.x["field"], [study.x["field"]])[0] if study.x else "Round")
    if study.x and is_numeric(xs):
        if study.x["field"] == "csi_error" and len(xs) > 2:  # most of the loss comes with the first per cent
            axes.set_xscale("symlog", linthresh=min(x for x in xs if x > 0), linscale=0.4)
        if len(xs) <= 6:
            axes.set_xticks(xs, value_labels(xs))


def study_figure(path: Path, results: StudyResults) -> None:
    study, panels = results.study, results.panels
    with _saved_figure(path, 3.55 * len(panels), 3.6) as figure:
        all_axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
        for axes, groups in zip(all_axes, panels, strict=True):
            _draw_panel(axes, results, groups)
        all_axes[0].set_ylabel(_RATE)
        if not study.x:  # the first round climbs from a start that may be infeasible; zoom on the rest
            lowest = min(
                results.histories(group, 1)[..., 1].mean(axis=2).min() for groups in panels for group in groups
            )
            all_axes[0].set_ylim(bottom=max(lowest - 1.5, 0))
        entries = {}
        if study.series:
            pattern = _FIELDS.get(study.series["field"], ("", study.series["field"] + " = {}"))[1]
            for label, colour, marker in zip(
                value_labels(study.series["values"]), itertools.cycle(_COLOURS), itertools.cycle(_MARKERS)
            ):
                entries[pattern.format(label)] = Line2D([], [], color=colour, marker=marker, linestyle="")
        if not all(row.feasible for row in results.rows):
            entries["some runs infeasible (scored 0)"] = Line2D(
                [], [], color="#555555", marker="o", markerfacecolor="white", linestyle=""
            )
        if entries:
            figure.legend(
                entries.values(),
                entries,
                loc="outside lower center",
                ncols=3 * len(panels) - 1,
                handletextpad=0,
                columnspacing=0.8,
            )
