"""The distribution of the rates under drawn errors or pilots. A `rate_name` is "delivered" or "achievable"."""

import math
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from mestars_bench.report.figures import LEGEND_LINE_HEIGHT, WIDE_FIGURE_WIDTH, axis_label, line_styles, saved_figure
from mestars_bench.runs.rows import Row, objective_in

CDF_CAPTION = (
    "The distribution over all channels and draws. The achievable rate is that of rates chosen for the true channel."
)
_CDF_POINTS = 400
_PANEL_HEIGHT = 2.1  # inches
_LONG_LABEL = 16  # characters, from which four labels do not fit side by side
_Groups = Mapping[str, Sequence[Row]]


def pooled_draws(rows: Sequence[Row], rate_name: str) -> np.ndarray:
    """Return the rate in evenly spaced draws of all rows, from the least to the most."""
    samples = [row.scored.samples[rate_name] for row in rows]
    count = max(map(len, samples))  # an infeasible design has one sample, which stands for all its draws
    full_samples = [np.resize(sample, count) for sample in samples]
    return np.sort(np.concatenate(full_samples))


def cdf(rows: Sequence[Row], rate_name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return values of the rate, and the share of draws at or under each."""
    draws = pooled_draws(rows, rate_name)
    evenly_spaced = np.linspace(0, len(draws) - 1, _CDF_POINTS)
    indices = np.unique(evenly_spaced.round().astype(int))
    shares = (indices + 1) / len(draws)
    return draws[indices], shares


def _x_label(rows: Sequence[Row], rate_name: str) -> str:
    objective = objective_in(rows)
    task = rows[0].task
    name = f"{rate_name} {objective.name}"
    if rate_name == "delivered" and task.knowledge.pilots is not None:  # with pilots, the rates are always chosen
        name = task.goodput_name(objective)
    return axis_label(objective._replace(name=name))


def _draw_cdfs(axes: Axes, groups: _Groups, rate_name: str, highlighted: Collection[str]) -> list[Line2D]:
    """Draw each group's CDF, and return the lines."""
    styles = line_styles(list(groups), highlighted)
    lines = []
    for name, rows in groups.items():
        values, shares = cdf(rows, rate_name)
        style: dict[str, Any] = {**styles[name], "marker": ""}
        lines += axes.step([values[0], *values], [0, *shares], where="post", **style)
    last_rows = list(groups.values())[-1]
    axes.set(xlabel=_x_label(last_rows, rate_name), ylim=(-0.02, 1.02))
    return lines


def save_cdfs(path: Path, cases: Mapping[str, _Groups], highlighted: Collection[str]) -> None:
    """Save a figure with a row of two panels for each case, under its title. Each case has the same methods."""
    first_case = next(iter(cases.values()))
    labels = list(first_case)
    legend_columns = 4 if max(map(len, labels)) < _LONG_LABEL else 2
    legend_lines = math.ceil(len(labels) / legend_columns)
    height = _PANEL_HEIGHT * len(cases) + 0.3 + LEGEND_LINE_HEIGHT * legend_lines
    with saved_figure(path, WIDE_FIGURE_WIDTH, height) as figure:
        grid = figure.subplots(len(cases), 2, sharey=True, squeeze=False)
        for (left, right), title in zip(grid, cases, strict=True):
            _draw_cdfs(left, cases[title], "delivered", highlighted)
            handles = _draw_cdfs(right, cases[title], "achievable", highlighted)
            left.set_ylabel("CDF")
            left.set_title(title, fontsize=8, loc="left")
        figure.legend(handles, labels, loc="outside lower center", ncols=legend_columns)
