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
COLOURS = 7


def naming(objective: str, tag: str) -> str:
    """A tag as it stands for the sum rate, made to name another objective."""
    if objective == SUM_RATE_NAME:
        return tag
    word = objective.replace(" ", "_")
    return tag.replace("sum_rate", word) if "sum_rate" in tag else f"{tag}_in_{word}"


def first_tag(place: int, tag: str = FIRST_TAG) -> str:
    """The opening chart of the run that started in `place`. Runs that would repeat a colour go on in another."""
    return tag + (f"_continued_{place // COLOURS}" if place >= COLOURS else "")


def line_steps(first: int, last: int, lines: int, curve_points: int) -> list[int]:
    """Steps for each level line. TensorBoard scales the top and bottom 5% of a chart's points out of view.

    A line needs more points than that to stay in view, and each further one pushes out more of the agent's curve.
    """
    count = next((n for n in range(2, 100) if n > math.ceil(0.05 * (curve_points + lines * n))), 100)
    return np.linspace(first, last, count).round().astype(int).tolist()
