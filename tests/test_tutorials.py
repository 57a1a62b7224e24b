"""The tutorials, each in a real notebook kernel and at a small size."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

pytestmark = pytest.mark.slow

TUTORIALS = sorted((Path(__file__).parents[1] / "docs" / "tutorials").glob("*.ipynb"))
CASES = {  # the smaller parameters, and what must hold afterwards
    "first-agent": (
        "STEPS, CHANNELS = 1024, 2",
        """
means = {one["method"]: one["score"]["mean"] for one in comparison.summary["methods"]}
assert means["gradient-slide"] > means["mine"] > means["stay"] + 0.2 > 12.5
assert callback.curve[-1][1] > callback.curve[0][1] + 0.2
""",
    ),
    "next-paper": (
        "POWERS_DBM, CHANNELS = [30, 35], 1",
        """
scores = {row["method"]: row["score"] for row in found.rows if row["max_power_dbm"] == 35}
assert 3 > scores["joint"] > scores["agent"] > scores["joint-fixed"] > 2
assert evaluate(instance, ideal).violations[0].startswith("phase_bits")
""",
    ),
    "own-idea": (
        'STEPS, CHANNELS, CONTROL = 0, 1, "gradient-slide/first_step=128"',
        """
means = {one["method"]: one["score"]["mean"] for one in comparison.summary["methods"]}
assert means["autodiff"] > means[CONTROL] > means["stay"] > 1.2 * means["joint"] > 2
assert not crowded.feasible and found.evaluation.feasible
""",
    ),
}


def shown(notebook):
    """For each code cell, whether it shows a figure."""
    return [
        any("image/png" in str(output.get("data")) for output in cell.outputs)
        for cell in notebook.cells
        if cell.cell_type == "code"
    ]


@pytest.mark.parametrize("path", TUTORIALS, ids=lambda path: path.stem)
def test_a_tutorial_runs_and_shows_the_figures_that_it_stores(path, tmp_path, one_worker):
    notebook, (parameters, checks) = nbformat.read(path, as_version=4), CASES[path.stem]
    stored = shown(notebook)
    next(cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ())).source += f"\n{parameters}"
    notebook.cells.append(nbformat.v4.new_code_cell(checks))
    NotebookClient(notebook, timeout=None).execute(cwd=str(tmp_path))
    assert any(stored)
    assert shown(notebook)[:-1] == stored
