"""A study's rows, arranged on its grid of points. A point is a pair of indices, (series, x)."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from baselines.methods import ALL_METHODS
from baselines.optimisers import UNAWARE
from mestars_bench.report.digits import digits_in
from mestars_bench.report.scores import score_or_measure
from mestars_bench.runs.rows import Row, draws_in, on_distinct_channels, over_time, rows_by
from mestars_bench.statistics import Interval, as_share
from mestars_bench.studies.paired import Paired
from mestars_bench.studies.study import Study, value_label
from mestars_env import Scenario
from mestars_env.problem.attributes import problem_attribute


class Curves(NamedTuple):
    """What a figure shows of one group, at the points (series, x), (series, round) or (series, slot)."""

    scores: Paired
    feasible_share: np.ndarray


def _by_round(row: Row, length: int) -> np.ndarray:
    """Return (2, length): the score after each round, and whether the design is feasible then.

    A solve that has stopped keeps its last values.
    """
    if row.history:
        scores = np.array(row.history)
        shortfalls = np.array(row.record.diagnostics.get("shortfalls", 0.0))
    else:
        scores = np.array([row.score])
        shortfalls = np.array(0.0)
    feasible = np.full(len(scores), row.feasible) & (shortfalls == 0)
    missing_rounds = length - len(scores)
    return np.pad([scores * feasible, feasible], ((0, 0), (0, missing_rounds)), mode="edge")


def _by_slot(row: Row, length: int) -> np.ndarray:
    """Return (2, length): the net rate in each slot, and whether the episode is legal. Past its end the rate is NaN."""
    scores = row.slot_scores if row.feasible else np.full(length, row.score)
    missing_slots = length - len(scores)
    padded_scores = np.pad(scores, (0, missing_slots), constant_values=np.nan)
    legal = np.full(length, row.feasible)
    return np.array([padded_scores, legal])


def _restrictions_of(described: Mapping[str, Any]) -> set[str]:
    """Return what sets a contestant apart, beside whether it moves, from its stored description."""
    assumed_fields = described.get("told", {})
    restrictions = {f"{name}={value}" for name, value in assumed_fields.items()}
    access = described.get("options", {}).get("access", "rsma")
    if access != "rsma":
        restrictions.add(access)
    if UNAWARE in described.get("knows", ""):
        restrictions.add(UNAWARE)
    method = ALL_METHODS.get(described.get("method", ""))
    if method and method.limited_to:
        restrictions.add(method.limited_to)
    return restrictions


def _fixed_groups(groups: Sequence[str], methods: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return the groups that are built-in methods and move no element, the optimisers before the policies."""
    method_names = {described["group"]: described.get("method", "") for described in methods}
    optimisers = []
    policies = []
    for group in groups:
        method = ALL_METHODS.get(method_names[group])
        if method is None or method.movable:
            continue
        if method.is_policy:
            policies.append(group)
        else:
            optimisers.append(group)
    return optimisers + policies


def _objective_key(scenario: Scenario) -> tuple[object, ...]:
    """Return what is equal for scenarios with the same objective. Weights of 1 are alike for any number of users."""
    if set(scenario.weights) == {1}:
        return (scenario.objective,)
    return scenario.objective, tuple(scenario.weights)


class StudyResults:
    """One study's results. `described` is its entry in the run's manifest, and `rows` may hold other studies' too."""

    def __init__(self, described: Mapping[str, Any], rows: Sequence[Row]) -> None:
        self.study = Study(**described["study"])
        self.rows = [row for row in rows if row.cell["study"] == self.study.name]
        self.over_time = over_time(self.rows)
        self.digits = digits_in(self.rows)

        self.methods: list[dict[str, Any]] = described["methods"]  # the description of each contestant
        self.groups: list[str] = []  # the methods, each with its training seeds pooled
        for panel in described["panels"]:
            self.groups += panel
        self.fixed_groups = _fixed_groups(self.groups, self.methods)

        channel_numbers = sorted({row.cell["channel"] for row in self.rows})
        self._channels = {channel: index for index, channel in enumerate(channel_numbers)}
        self.at_points: dict[tuple[int, int], list[Row]] = {}
        for row in self.rows:
            point = (row.cell["series"], row.cell["x"])
            self.at_points.setdefault(point, []).append(row)
        self.distinct = self._distinct_channels()

    def _grid_shape(self) -> tuple[int, int]:
        series_values, x_values = self.study.grid()
        return len(series_values), len(x_values)

    def _distinct_channels(self) -> np.ndarray:
        """Return a (series, x, channel) array, which is false where a channel repeats an earlier one at its point."""
        distinct = np.zeros((*self._grid_shape(), len(self._channels)), bool)
        for (series, x), rows in self.at_points.items():
            for row in on_distinct_channels(rows):
                channel = self._channels[row.cell["channel"]]
                distinct[series, x, channel] = True
        return distinct

    @property
    def baseline(self) -> str | None:
        """What stands for fixed positions: a method that does not move, and is otherwise like the first that does.

        An optimiser comes before `stay`. One with a restriction that the moving method lacks would overstate the gain.
        """
        restrictions = {described["group"]: _restrictions_of(described) for described in self.methods}
        moving_groups = [group for group in self.groups if group not in self.fixed_groups]
        allowed = restrictions[moving_groups[0]] if moving_groups else set()
        candidates = [group for group in self.fixed_groups if restrictions[group] <= allowed]
        return max(candidates, key=lambda group: len(restrictions[group]), default=None)

    @functools.cached_property
    def one_measure(self) -> bool:
        """Whether all points are scored alike, so that a mean over them means something."""
        if any(problem_attribute(field) for field in self.study.fields):
            return False
        scenarios = {row.record.instance.scenario for row in self.rows}
        objectives = {_objective_key(scenario) for scenario in scenarios}
        return len(objectives) == 1

    def labelled_points(self) -> Iterator[tuple[tuple[str, ...], list[Row]]]:
        """Yield each point's labels, one for each varied field, with its rows."""
        for (series, x), rows in self.at_points.items():
            yield self._labels_at(series, x), rows

    def _labels_at(self, series: int, x: int) -> tuple[str, ...]:
        labels = []
        if self.study.series:
            labels.append(value_label(self.study.series["values"], series))
        if self.study.x:
            labels.append(value_label(self.study.x["values"], x))
        return tuple(labels)

    def point_name(self, series: int, x: int) -> str:
        """Return a name such as "n_elements = 8, csi_error = 0.05"."""
        labels = self._labels_at(series, x)
        return ", ".join(f"{field} = {label}" for field, label in zip(self.study.fields, labels, strict=True))

    def intervals(self, group: str, values: Paired, measure: str | None = None) -> np.ndarray:
        """Return the (series, x, 3) `estimates` of `values`, which are the group's scores or one of its measures.

        An outage gets the interval of a share. Another measure's is cut to the values that it can take.
        """
        quantity = score_or_measure(self.rows, measure)
        estimates = values.estimates()
        is_outage = quantity.sign < 0
        if is_outage and self.study.x:
            for point, rows in self.at_points.items():
                groups = rows_by(on_distinct_channels(rows), "group")
                estimates[point] = as_share(Interval(*estimates[point]), draws_in(groups[group]))
        elif measure is not None:
            estimates = estimates.clip(*quantity.limits)
        return estimates

    def rows_of(self, group: str) -> list[Row]:
        return [row for row in self.rows if row.cell["group"] == group]

    def by_seed(self, group: str, value: Callable[[Row], float | np.ndarray]) -> np.ndarray:
        """Return the `value` of each of the group's rows, as a (series, x, *value's shape, seed, channel) array."""
        rows = self.rows_of(group)
        seeds = rows_by(rows, "method")
        value_shape = np.shape(value(rows[0]))
        values = np.zeros((*self._grid_shape(), *value_shape, len(seeds), len(self._channels)))
        for seed, seed_rows in enumerate(seeds.values()):
            for row in seed_rows:
                cell = row.cell
                channel = self._channels[cell["channel"]]
                values[cell["series"], cell["x"], ..., seed, channel] = value(row)
        return values

    def scores(self, group: str) -> Paired:
        """Return the group's scores at the points (series, x)."""
        scores = self.by_seed(group, lambda row: row.score)
        feasible = self.by_seed(group, lambda row: row.feasible)
        feasible_for_all_seeds = np.all(feasible, axis=-2)
        return Paired((scores,), feasible_for_all_seeds, self.distinct)

    def measured(self, group: str, measure: str) -> Paired:
        """Return one of the measures under drawn errors at the points (series, x). Infeasible designs count too."""
        values = self.by_seed(group, lambda row: row.scored.measures[measure])
        return Paired((values,), np.ones_like(self.distinct), self.distinct)

    def histories(self, group: str, min_rounds: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return the scores and the feasibility, each as a (series, x, round or slot, seed, channel) array."""
        longest = max(len(row.record.schedule or row.history) for row in self.rows)
        length = max(min_rounds + 1, longest)  # round 0 is the start
        history_of = _by_slot if self.over_time else _by_round
        both = self.by_seed(group, lambda row: history_of(row, length))
        scores = both[:, :, 0]
        feasible = both[:, :, 1] > 0
        return scores, feasible

    def paired_histories(self, scores: np.ndarray, feasible: np.ndarray) -> Paired:
        """Return the result of `histories` as values at the points (series, x, round or slot)."""
        feasible_for_all_seeds = np.all(feasible, axis=-2)
        distinct = np.broadcast_to(self.distinct[:, :, None], feasible_for_all_seeds.shape)
        return Paired((scores,), feasible_for_all_seeds, distinct)

    def curves(self, group: str) -> Curves:
        """Return what a figure shows of the group: its scores against x, or without an x against rounds or slots."""
        if self.study.x:
            scores = self.scores(group)
            feasible = self.by_seed(group, lambda row: row.feasible)
        else:
            score_history, feasible_history = self.histories(group)
            scores = self.paired_histories(score_history, feasible_history)[:, 0]  # the x axis has one entry
            feasible = feasible_history[:, 0]
        return Curves(scores, feasible_share=feasible.mean(axis=(-2, -1)))

    def gains(self, group: str) -> Paired | None:
        """Return the group's `curves` less the baseline's, or None for the baseline itself or if there is none."""
        baseline = self.baseline
        if baseline is None or group == baseline:
            return None
        return self.curves(group).scores - self.curves(baseline).scores

    def along(self, field: str, values: Paired) -> Paired:
        """Return the values at (series, x), with the axis that varies `field` first."""
        if self.study.x and self.study.x["field"] == field:
            return values.transposed()
        return values
