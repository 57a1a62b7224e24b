"""A study's rows, arranged on its grid."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from baselines.methods import ALL_METHODS
from baselines.optimisers import UNAWARE
from mestars_bench.report.digits import digits_in
from mestars_bench.runs.rows import (
    Row,
    draws_in,
    measures_in,
    on_distinct_channels,
    over_time,
    quantity_in,
    rows_by,
)
from mestars_bench.statistics import Interval, as_share
from mestars_bench.studies.paired import Paired
from mestars_bench.studies.study import Study, value_labels
from mestars_env.problem.attributes import problem_attribute


def _by_round(row: Row, length: int) -> np.ndarray:
    """(2, length): the score, and whether it is feasible. A run that has stopped keeps its last value."""
    rates = np.array(row.history or [row.score])
    shortfalls = row.record.diagnostics.get("shortfalls", 0.0) if row.history else 0.0
    met = np.full(len(rates), row.feasible) & (np.array(shortfalls) == 0)
    return np.pad([rates * met, met], ((0, 0), (0, length - len(rates))), mode="edge")


def _by_slot(row: Row, length: int) -> np.ndarray:
    """(2, length): the net rate, and whether the episode is legal. Past its end there is no rate."""
    rates = row.slot_scores if row.feasible else np.full(length, row.score)
    return np.array([np.pad(rates, (0, length - len(rates)), constant_values=np.nan), np.full(length, row.feasible)])


def _limits_of(described: Mapping[str, Any]) -> set[str]:
    """What sets a contestant apart, beside whether it moves."""
    limits = {f"{name}={value}" for name, value in described.get("told", {}).items()}
    if (access := described.get("options", {}).get("access", "rsma")) != "rsma":
        limits.add(access)
    if UNAWARE in described.get("knows", ""):
        limits.add(UNAWARE)
    if (method := ALL_METHODS.get(described.get("method", ""))) and method.limited_to:
        limits.add(method.limited_to)
    return limits


class StudyResults:
    def __init__(self, described: Mapping[str, Any], rows: Sequence[Row]) -> None:
        self.study = Study(**described["study"])
        self.groups: list[str] = [group for part in described["panels"] for group in part]
        self.rows = [row for row in rows if row.cell["study"] == self.study.name]
        self._channels = {
            channel: place for place, channel in enumerate(sorted({row.cell["channel"] for row in self.rows}))
        }
        self.methods: list[dict[str, Any]] = described["methods"]
        methods = {one["group"]: ALL_METHODS.get(one.get("method", "")) for one in described["methods"]}
        fixed = {group: method for group in self.groups if (method := methods[group]) and not method.movable}
        self.fixed_groups = sorted(fixed, key=lambda group: fixed[group].is_policy)
        self.over_time = over_time(self.rows)
        self.digits = digits_in(self.rows)
        self.distinct = np.zeros((*map(len, self.study.grid()), len(self._channels)), bool)
        self.at_points: dict[tuple[int, int], list[Row]] = {}  # by (series, x)
        for row in self.rows:
            self.at_points.setdefault((row.cell["series"], row.cell["x"]), []).append(row)
        for (series, x), at_point in self.at_points.items():
            for row in on_distinct_channels(at_point):
                self.distinct[series, x, self._channels[row.cell["channel"]]] = True

    @property
    def baseline(self) -> str | None:
        """What stands for fixed positions: a method that does not move, and is otherwise like the first that does.

        An optimiser comes before `stay`. One with a limit that the moving method lacks would overstate the gain.
        """
        limits = {one["group"]: _limits_of(one) for one in self.methods}
        moving = next((limits[group] for group in self.groups if group not in self.fixed_groups), set())
        alike = [group for group in self.fixed_groups if limits[group] <= moving]
        return max(alike, key=lambda group: len(limits[group]), default=None)

    @functools.cached_property
    def one_measure(self) -> bool:
        """Whether all points are scored alike, so that a mean over them means something."""
        if any(map(problem_attribute, self.study.fields)):
            return False
        scenarios = {row.record.instance.scenario for row in self.rows}
        return len({(one.objective, frozenset(one.weights) == {1} or tuple(one.weights)) for one in scenarios}) == 1

    def labelled_points(self) -> Iterator[tuple[tuple[str, ...], list[Row]]]:
        """Each point's labels, one for each varied field, with its rows."""
        series_labels, x_labels = map(value_labels, self.study.grid())
        for (series, x), here in self.at_points.items():
            labelled = (self.study.series, series_labels[series]), (self.study.x, x_labels[x])
            yield tuple(label for axis, label in labelled if axis), here

    def place_of(self, series: int, x: int) -> str:
        """Such as "n_elements = 8, csi_error = 0.05"."""
        axes = (self.study.series, series), (self.study.x, x)
        return ", ".join(f"{axis['field']} = {value_labels(axis['values'])[place]}" for axis, place in axes if axis)

    def intervals(self, group: str, values: Paired, measure: str | None = None) -> np.ndarray:
        """(series, x, 3): the `estimates` of the group's scores or of a measure. An outage's interval is a share's."""
        quantity = quantity_in(self.rows) if measure is None else measures_in(self.rows)[measure]
        estimates = values.estimates()
        if quantity.sign > 0 or not self.study.x:
            return estimates if measure is None else estimates.clip(*quantity.limits)
        for point, here in self.at_points.items():
            own = rows_by(on_distinct_channels(here), "group")[group]
            estimates[point] = as_share(Interval(*estimates[point]), draws_in(own))
        return estimates

    def rows_of(self, group: str) -> list[Row]:
        return [row for row in self.rows if row.cell["group"] == group]

    def by_seed(self, group: str, value: Callable[[Row], float | np.ndarray]) -> np.ndarray:
        """(series, x, ..., training seed, channel) values."""
        series, xs = self.study.grid()
        seeds = rows_by(self.rows_of(group), "method")
        shape = np.shape(value(next(iter(seeds.values()))[0]))
        table = np.zeros((len(series), len(xs), *shape, len(seeds), len(self._channels)))
        for seed, rows in enumerate(seeds.values()):
            for row in rows:
                table[row.cell["series"], row.cell["x"], ..., seed, self._channels[row.cell["channel"]]] = value(row)
        return table

    def scores(self, group: str) -> Paired:
        """At the points (series, x)."""
        feasible = self.by_seed(group, lambda row: row.feasible)
        return Paired((self.by_seed(group, lambda row: row.score),), np.all(feasible, axis=-2), self.distinct)

    def measured(self, group: str, measure: str) -> Paired:
        """`scores` by one of the measures under drawn errors, void designs included."""
        values = self.by_seed(group, lambda row: row.scored.measures[measure])
        return Paired((values,), np.ones_like(self.distinct), self.distinct)

    def histories(self, group: str, at_least: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Scores and feasibility, each (series, x, round or slot, seed, channel)."""
        length = max(at_least + 1, *(len(row.record.schedule or row.history) for row in self.rows))
        both = self.by_seed(group, lambda row: (_by_slot if self.over_time else _by_round)(row, length))
        return both[:, :, 0], both[:, :, 1] > 0

    def paired_histories(self, scores: np.ndarray, feasible: np.ndarray) -> Paired:
        every_seed = np.all(feasible, axis=-2)
        return Paired((scores,), every_seed, np.broadcast_to(self.distinct[:, :, None], every_seed.shape))

    def curves(self, group: str) -> tuple[Paired, np.ndarray]:
        """What a figure shows, at the points (series, x, round or slot): the scores, and the feasible share."""
        if self.study.x:
            return self.scores(group), self.by_seed(group, lambda row: row.feasible).mean(axis=(-2, -1))
        scores, feasible = self.histories(group)
        return self.paired_histories(scores, feasible)[:, 0], feasible[:, 0].mean(axis=(-2, -1))

    def gains(self, group: str) -> Paired | None:
        """`curves` less the baseline's. None for the baseline itself, or if there is none."""
        if self.baseline is None or group == self.baseline:
            return None
        return self.curves(group)[0] - self.curves(self.baseline)[0]

    def along(self, field: str, values: Paired) -> Paired:
        """Values at (series, x), with the axis that varies `field` first."""
        return values.transposed() if self.study.x and self.study.x["field"] == field else values
