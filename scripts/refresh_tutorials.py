"""Run the tutorials, and store their results in them, without the progress bars.

Usage: python scripts/refresh_tutorials.py [NOTEBOOK ...]
"""

import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

paths = [Path(argument) for argument in sys.argv[1:]]
if not paths:
    repository = Path(__file__).parents[1]
    paths = sorted(repository.glob("docs/tutorials/*.ipynb"))

for path in paths:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(notebook, timeout=None, record_timing=False, coalesce_streams=True)
        client.execute(cwd=folder)
    for cell in notebook.cells:
        if cell.cell_type == "code":  # the progress bars are on stderr
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)
