"""What a report adds under drawn errors or pilots: the measures, and the distribution of the rates."""

import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mestars_bench.report.curves import estimate_of
from mestars_bench.report.digits import digits_in
from mestars_bench.report.document import Table
from mestars_bench.report.figures import axis_label, line_styles, saved_figure
from mestars_bench.runs.cells import point_of
from mestars_bench.runs.rows import Row, measures_in, objective_in, rows_by
from mestars_bench.statistics import Interval

READING = (
    "Every method meets the same draws, and sends at the rates that its scenario promised. Delivered is the mean of "
    "what the users get, and outage the share of draws in which some user does not get its promise. Goodput is what "
    "they get if the rates are chosen anew for the target outage, on other draws and whatever the floors. Ergodic is "
    "what long codes achieve, and floor outage the share of draws in which no rates would meet all floors. Only a "
    "broken limit of the hardware, or of a problem, voids a design, which then has no rate and an outage in every "
    "draw. Settings are tuned for the score, but an optimiser maximises its promise, so tell it a fitting csi_model."
)
PILOT_READING = (
    "Every method gets the same estimate, and never the true channel. Its rates are chosen on channels that are "
    "plausible given the pilots, whatever the floors. Promised is what is sent, and goodput what arrives on the true "
    "channel. The net goodput is that, less the time of the pilots. Outage is the share of true channels on which "
    "some user misses its rate, and floor outage the share on which no rates would meet all floors. The NMSE is that "
    "of the users' channels with the final design. Only a broken limit of the hardware, or of a problem, voids a "
    "design. The time to estimate, and to move between the pilots' layouts, is not charged."
)
CDF_CAPTION = (
    "The distribution over all channels and draws. The achievable rate is that of rates chosen for the true channel."
)
_CDF_POINTS = 400
_TOO_MUCH_OUTAGE = 2  # times the target


def measures_of(rows: Sequence[Row]) -> dict[str, Interval]:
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


def cautions_on_measures(rows: Sequence[Row]) -> list[str]:
    """Return what a reader must know before trusting the scores, for a benchmark or for all points of all studies."""
    cautions = []
    for study, in_study in _by(rows, lambda row: row.cell.get("study")).items():
        points = list(_by(in_study, lambda row: tuple(point_of(row.cell).values())).values())
        found: dict[str, list[str]] = {}
        for here in points:
            for kind, sentence in (*_excess_outages(here), *_other_ranking(here)):
                found.setdefault(kind, []).append(sentence)
        for first, *others in found.values():
            where = f"In {study}, at {1 + len(others)} of {len(points)} points. At the first: " if study else ""
            cautions.append(where + first)
    return cautions


def _by(rows: Sequence[Row], key: Callable[[Row], Any]) -> dict[Any, list[Row]]:
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return groups


def excess_outage(name: str, rows: Sequence[Row]) -> str:
    """Return a sentence if one method's true outage with pilots is far over its target, and otherwise none."""
    feasible = [row for row in rows if row.feasible and row.task.knowledge.pilots]
    if not feasible:
        return ""
    outage = np.mean([row.scored.measures["outage"] for row in feasible])
    target = np.mean([row.task.knowledge.target_outage for row in feasible])
    if round(outage / target, 9) <= _TOO_MUCH_OUTAGE:
        return ""
    return (
        f"{name} has a true outage of {100 * outage:.3g}%, over twice its target of {100 * target:g}%, so the estimate "
        "was worse than it seemed. More pilot_symbols may help, and on path lists more pilot_layouts."
    )


def _excess_outages(rows: Sequence[Row]) -> list[tuple[str, str]]:
    """Return each such method at one point, with its sentence."""
    sentences = {name: excess_outage(name, own) for name, own in rows_by(rows, "group").items()}
    return [(name, sentence) for name, sentence in sentences.items() if sentence]


def _other_ranking(rows: Sequence[Row]) -> list[tuple[str, str]]:
    """Return a sentence on the pair of methods at one point that delivered and goodput rank most differently."""
    if "delivered" not in measures_in(rows) or rows[0].task.knowledge.measure not in ("delivered", "goodput"):
        return []
    groups = rows_by(rows, "group")
    delivered = {name: estimate_of(own, "delivered").mean for name, own in groups.items()}
    goodput = {name: estimate_of(own, "goodput").mean for name, own in groups.items()}
    reversals = {
        (ahead, behind): min(delivered[ahead] - delivered[behind], goodput[behind] - goodput[ahead])
        for ahead, behind in itertools.product(groups, repeat=2)
    }
    ahead, behind = max(reversals, key=reversals.__getitem__)
    digits = digits_in(rows, "goodput")
    if not reversals[ahead, behind] >= digits.resolution:
        return []
    sentence = (
        f"Delivered and goodput rank the methods differently. {ahead} delivers {digits.of(delivered[ahead])} and "
        f"{behind} {digits.of(delivered[behind])}, but their goodputs are {digits.of(goodput[ahead])} and "
        f"{digits.of(goodput[behind])}. Delivered depends on the margin that a design happens to leave, and goodput "
        "does not."
    )
    return [("", sentence)]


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
    is_goodput = rate == "delivered" and own[0].task.knowledge.pilots is not None  # its rates are always chosen
    name = own[0].task.goodput_name(objective) if is_goodput else f"{rate} {objective.name}"
    axes.set(xlabel=axis_label(objective._replace(name=name)), ylim=(-0.02, 1.02))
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
