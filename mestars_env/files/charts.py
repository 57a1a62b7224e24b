"""What training and reports both need to know of TensorBoard's charts.

TensorBoard draws equal tags of different runs in one chart, sorts the charts by tag, and unfolds the first two groups.
It deals out its few colours in turn, in the order of the runs' first events.
"""

import math

import numpy as np

from mestars_env.problem.objective import SUM_RATE_NAME

CURVE_TAG = "held_out/validation_sum_rate"
FIRST_GROUP = "at_a_glance"
FIRST_TAG = f"{FIRST_GROUP}/agent_vs_baselines"
COLOURS = 7  # how many TensorBoard has

_OUTLIER_SHARE = 0.05  # TensorBoard scales this share of a chart's points out of view, at the top and at the bottom
_MAX_LINE_POINTS = 100


def tag_for_objective(objective: str, tag: str) -> str:
    """Return a tag that was written for the sum rate, changed to name `objective`."""
    if objective == SUM_RATE_NAME:
        return tag
    objective_word = objective.replace(" ", "_")
    if "sum_rate" in tag:
        return tag.replace("sum_rate", objective_word)
    return f"{tag}_in_{objective_word}"


def opening_tag(place: int, tag: str = FIRST_TAG) -> str:
    """Return the tag of the opening chart for a run. `place` counts the runs that started before it.

    Runs that would repeat a colour go on in another chart.
    """
    if place < COLOURS:
        return tag
    return f"{tag}_continued_{place // COLOURS}"


def line_steps(first: int, last: int, lines: int, curve_points: int) -> list[int]:
    """Return the steps at which to write each of a chart's horizontal `lines`, from `first` to `last`."""
    steps = np.linspace(first, last, _points_per_line(lines, curve_points))
    return steps.round().astype(int).tolist()


def _points_per_line(lines: int, curve_points: int) -> int:
    """Return the fewest points with which a horizontal line stays in view.

    It needs more points than TensorBoard takes for outliers. Each further one pushes out more of the agent's curve.
    """
    for line_points in range(2, _MAX_LINE_POINTS):
        chart_points = curve_points + lines * line_points
        if line_points > math.ceil(_OUTLIER_SHARE * chart_points):
            return line_points
    return _MAX_LINE_POINTS
