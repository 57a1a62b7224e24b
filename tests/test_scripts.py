"""scripts/run, with a stand-in for the Python in its .venv."""

import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PYTHON = """#!/bin/sh
echo "$*" >>calls
case "$*" in *--constraint*) [ ! -s complaint ] || { cat complaint >&2; exit 1; } ;; esac
"""


@pytest.mark.parametrize(
    ("complaint", "falls_back", "runs"),
    [
        ("", False, True),
        ("ERROR: No matching distribution found for torch==2.13.0", True, True),
        ("ERROR: ResolutionImpossible", True, True),
        ("ERROR: No space left on device", False, False),
    ],
)
def test_run_falls_back_to_the_ranges_only_where_the_pins_have_no_wheels(complaint, falls_back, runs):
    shutil.copytree(ROOT / "scripts", "scripts")
    Path(".venv/bin").mkdir(parents=True)
    for name, text in {"pyproject.toml": "", "constraints.txt": "", "complaint": complaint}.items():
        Path(name).write_text(text)
    for name, text in {"python": PYTHON, "mestars": "#!/bin/sh\necho ran\n"}.items():
        Path(".venv/bin", name).write_text(text)
        Path(".venv/bin", name).chmod(0o755)
    finished = subprocess.run(["scripts/run"], capture_output=True, text=True)
    installs = [line for line in Path("calls").read_text().splitlines() if " install " in line]
    assert ["--constraint" in line for line in installs] == [True] + [False] * falls_back
    assert ("Falling back to the ranges" in finished.stderr) == falls_back and complaint in finished.stderr
    assert (finished.stdout == "ran\n") == (finished.returncode == 0) == Path(".venv/installed").exists() == runs
