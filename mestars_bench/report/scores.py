"""The scores of the methods at one point: a benchmark, or one point of a study.

Throughout the report, a *group* is a method with all its training seeds. A row's cell names its group under "group",
and its single seed under "method".
"""

from collections.abc import Callable, Sequence

import numpy as np

from mestars_bench.runs.rows import Row, draws_in, measures_in, quantity_in, rows_by
from mestars_bench.statistics import Interval, as_share, interval
from mestars_env.problem.objective import Quantity


def is_unreachable(rows: Sequence[Row]) -> bool:
    """Return whether the method moves its elements instantly and for free, which no real surface can."""
    return any(row.record.diagnostics.get("free_moves") for row in rows)


def shown_name(name: str, rows: Sequence[Row]) -> str:
    """Return a method's name, with a warning if it is unreachable."""
    return f"{name} (unreachable)" if is_unreachable(rows) else name


def count_feasible(rows: Sequence[Row]) -> int:
    return sum(row.feasible for row in rows)


def count_seeds(rows: Sequence[Row]) -> int:
    """Return the number of training seeds in one group's rows. A method that is not trained has one."""
    return len(rows_by(rows, "method"))


def count_channels(rows: Sequence[Row]) -> int:
    return len(rows_by(rows, "channel"))


def mean_score(rows: Sequence[Row]) -> float:
    return float(np.mean([row.score for row in rows]))


def score_matrix(rows: Sequence[Row], value: Callable[[Row], float] = lambda row: row.score) -> np.ndarray:
    """Return one group's scores, or another `value` of each row, as a (training seeds, channels) array."""
    matrix = []
    for seed_rows in rows_by(rows, "method").values():
        matrix.append([value(row) for row in seed_rows])
    return np.array(matrix, float)


def score_or_measure(rows: Sequence[Row], measure: str | None) -> Quantity:
    """Return the name, unit and direction of the `measure`, or of the score if that is None."""
    if measure is None:
        return quantity_in(rows)
    return measures_in(rows)[measure]


def estimate_of(rows: Sequence[Row], measure: str | None = None) -> Interval:
    """Return one group's mean score, or mean of a measure, over its channels and training seeds."""
    quantity = score_or_measure(rows, measure)

    def value(row: Row) -> float:
        return row.score if measure is None else row.scored.measures[measure]

    estimate = interval(score_matrix(rows, value))
    if quantity.sign < 0:  # an outage, which is a share of the draws
        return as_share(estimate, draws_in(rows))
    if measure is None:
        return estimate
    low, high = np.clip([estimate.low, estimate.high], *quantity.limits).tolist()
    return Interval(estimate.mean, low, high)


def ranked(rows: Sequence[Row]) -> dict[str, list[Row]]:
    """Return each group's rows by its name, the best group first."""
    groups = rows_by(rows, "group")
    sign = quantity_in(rows).sign
    best_first = sorted(groups, key=lambda name: -sign * mean_score(groups[name]))
    return {name: groups[name] for name in best_first}
