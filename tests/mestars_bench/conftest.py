import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imsave


@pytest.fixture(autouse=True)
def _blank_pictures(request, monkeypatch):
    """Rendering takes most of a small run's time. Figures are still built, and tests marked `renders` render them."""
    if request.node.get_closest_marker("renders"):
        return
    dot = np.zeros((1, 1, 3))
    monkeypatch.setattr("mestars_bench.report.comparison_board.picture_of", lambda _: dot)
    monkeypatch.setattr(Figure, "savefig", lambda _, path, **__: imsave(path, dot, format="png"))
