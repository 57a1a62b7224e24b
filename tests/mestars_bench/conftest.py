import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imsave

from mestars_bench.runs.rows import Row
from mestars_bench.runs.store import Record
from mestars_env import Design, Evaluation, Instance, Scenario
from mestars_env.scoring.score import Score
from mestars_env.scoring.task import ScoringTask
from mestars_env.violations import Limit, Violation


@pytest.fixture(autouse=True)
def _blank_pictures(request, monkeypatch):
    """Rendering takes most of a small run's time. Figures are still built, and tests marked `renders` render them."""
    if request.node.get_closest_marker("renders"):
        return
    dot = np.zeros((1, 1, 3))
    monkeypatch.setattr("mestars_bench.report.comparison_board.picture_of", lambda _: dot)
    monkeypatch.setattr(Figure, "savefig", lambda _, path, **__: imsave(path, dot, format="png"))


@pytest.fixture(scope="session")
def row_with():
    """Makes a row with a given score. A score of zero stands for a missed floor."""
    instance, task = Instance.draw(Scenario()), ScoringTask()
    design, rates = Design(instance.start_positions, np.zeros(16), np.zeros(16), np.zeros((5, 8))), np.zeros(4)

    def make(score, cell, **record):
        short = () if score else (0,)
        violations = tuple(Violation(Limit.FLOOR, "min_rate", f"user {user}") for user in short)
        objective = record["history"][-1] if record.get("history") else score
        scored = Score(
            task=task,
            objective=task.objective(instance.scenario),
            value=score,
            worst=0.0,
            violations=violations,
            designs=(design,),
            evaluation=Evaluation(objective, rates, rates, rates, violations, short),
        )
        return Row(cell, Record(instance, design, **record), scored)

    return make
