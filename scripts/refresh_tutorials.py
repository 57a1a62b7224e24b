"""Run the tutorials, and store their results in them, without the progress bars.

Usage: python scripts/refresh_tutorials.py [NOTEBOOK ...]
"""

import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

tutorials = sorted(Path(__file__).parents[1].glob("docs/tutorials/*.ipynb"))
for path in [*map(Path, sys.argv[1:])] or tutorials:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=None, record_timing=False, coalesce_streams=True).execute(cwd=folder)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)
