"""What a report adds under drawn errors: the four measures, and the distribution of the rates."""

import math
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mestars_bench.report.curves import estimate_of
from mestars_bench.report.digits import digits_in
from mestars_bench.report.document import Table
from mestars_bench.report.figures import axis_label, line_styles, saved_figure
from mestars_bench.runs.rows import Row, measures_in, objective_in
from mestars_bench.statistics import Estimate

READING = (
    "Every method meets the same draws, and sends at the rates that its scenario promised. Delivered is the mean of "
    "what the users get, and outage the share of draws in which some user does not get its promise. Ergodic is what "
    "long codes achieve, and floor outage the share of draws in which no rates would meet all floors. Only a broken "
    "limit of the hardware, or of a problem, voids a design, which then has no rate and an outage in every draw. "
    "Settings are tuned for the score, but an optimiser maximises its promise, so tell it a fitting csi_model."
)
CDF_CAPTION = (
    "The distribution over all channels and draws. The achievable rate is that of rates chosen for the true channel."
)
_CDF_POINTS = 400


def measures_of(rows: Sequence[Row]) -> dict[str, Estimate]:
    """Of one method, over its channels and training seeds."""
    return {name: estimate_of(rows, name) for name in measures_in(rows)}


def measure_tables(groups: Mapping[tuple[str, ...], Sequence[Row]], header: Sequence[str]) -> list[Table]:
    """One table if there are measures. It has a line for each of the `groups`, whose keys fill the `header` columns."""
    rows = [row for own in groups.values() for row in own]
    if not (measures := measures_in(rows)):
        return []
    digits = {name: digits_in(rows, name) for name in measures}
    lines = [
        [*key, *(digits[name].with_interval(estimate) for name, estimate in measures_of(own).items())]
        for key, own in groups.items()
    ]
    return [Table([*header, *(quantity.name for quantity in measures.values())], lines)]


def pooled_draws(rows: Sequence[Row], rate: str) -> np.ndarray:
    """The "delivered" or the "achievable" `rate` in evenly spaced draws of all rows, from the least to the most."""
    samples = [row.scored.samples[rate] for row in rows]
    count = max(map(len, samples))  # a void design has one sample, which stands for all its draws
    return np.sort(np.concatenate([np.resize(one, count) for one in samples]))


def cdf(rows: Sequence[Row], rate: str) -> tuple[np.ndarray, np.ndarray]:
    """Values of the "delivered" or the "achievable" `rate`, and the share of draws at or under each."""
    pooled = pooled_draws(rows, rate)
    places = np.unique(np.linspace(0, len(pooled) - 1, _CDF_POINTS).round().astype(int))
    return pooled[places], (places + 1) / len(pooled)


def _draw_cdfs(axes: Axes, groups: Mapping[str, Sequence[Row]], rate: str, bold: Collection[str]) -> list[Any]:
    handles, styles = [], line_styles(list(groups), bold)
    for name, own in groups.items():
        values, shares = cdf(own, rate)
        style: dict[str, Any] = {**styles[name], "marker": ""}
        handles += axes.step([values[0], *values], [0, *shares], where="post", **style)
    objective = objective_in(own)
    axes.set(xlabel=axis_label(objective._replace(name=f"{rate} {objective.name}")), ylim=(-0.02, 1.02))
    return handles


def save_cdfs(path: Path, cases: Mapping[str, Mapping[str, Sequence[Row]]], bold: Collection[str]) -> None:
    """A row of two panels for each case, under its title. Each has the same methods."""
    labels = list(next(iter(cases.values())))
    columns = 4 if max(map(len, labels)) < 16 else 2
    with saved_figure(path, 6.4, 2.1 * len(cases) + 0.3 + 0.17 * math.ceil(len(labels) / columns)) as figure:
        grid = figure.subplots(len(cases), 2, sharey=True, squeeze=False)
        for (left, right), (title, groups) in zip(grid, cases.items(), strict=True):
            _draw_cdfs(left, groups, "delivered", bold)
            handles = _draw_cdfs(right, groups, "achievable", bold)
            left.set_ylabel("CDF")
            left.set_title(title, fontsize=8, loc="left")
        figure.legend(handles, labels, loc="outside lower center", ncols=columns)
