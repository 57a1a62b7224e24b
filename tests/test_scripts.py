"""scripts/run and scripts/check, with stand-ins for the programs in their .venv."""

import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PYTHON = """#!/bin/sh
echo "$*" >>calls
case "$*" in *--constraint*) [ ! -s complaint ] || { cat complaint >&2; exit 1; } ;; esac
"""
FAILING = """#!/bin/sh
case "$(basename "$0") $2" in TOOL\\ * | *\\ TOOL) exit 1 ;; esac
"""


def checkout_with(programs):
    shutil.copytree(ROOT / "scripts", "scripts")
    Path(".venv/bin").mkdir(parents=True)
    Path("pyproject.toml").touch()
    Path("constraints.txt").touch()
    for name, text in programs.items():
        Path(".venv/bin", name).write_text(text)
        Path(".venv/bin", name).chmod(0o755)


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
    checkout_with({"python": PYTHON, "mestars": "#!/bin/sh\necho ran\n"})
    Path("complaint").write_text(complaint)
    finished = subprocess.run(["scripts/run"], capture_output=True, text=True)
    installs = [line for line in Path("calls").read_text().splitlines() if " install " in line]
    assert ["--constraint" in line for line in installs] == [True] + [False] * falls_back
    assert ("Falling back to the ranges" in finished.stderr) == falls_back and complaint in finished.stderr
    assert (finished.stdout == "ran\n") == (finished.returncode == 0) == Path(".venv/installed").exists() == runs


@pytest.mark.parametrize(
    ("failing", "said"), [("-m\\ pip*|-m\\ ensurepip*", "python3-venv"), ("*", "no working Python")]
)
def test_a_venv_that_cannot_be_used_is_refused_and_kept(failing, said):
    checkout_with({"python": f'#!/bin/sh\ncase "$*" in {failing}) exit 1 ;; esac\n', "mine": ""})
    finished = subprocess.run(["scripts/run"], capture_output=True, text=True)
    assert finished.returncode and said in finished.stderr and Path(".venv/bin/mine").exists()


def test_a_venv_without_pip_is_given_one():
    python = '#!/bin/sh\ncase "$*" in *ensurepip*) touch pip ;; -m\\ pip*) [ -f pip ] ;; esac\n'
    checkout_with({"python": python, "mestars": "#!/bin/sh\necho ran\n"})
    assert subprocess.run(["scripts/run"], capture_output=True, text=True).stdout == "ran\n"


@pytest.mark.parametrize(
    ("tool", "named"), [("none", ""), ("pytest", "tests"), ("mypy", "types"), ("sphinx", "site"), ("ruff", "")]
)
def test_check_fails_with_any_of_its_parts_even_in_the_background(tool, named):
    checkout_with(dict.fromkeys(("python", "ruff", "lint-imports", "mypy"), FAILING.replace("TOOL", tool)))
    finished = subprocess.run(["scripts/check"], capture_output=True, text=True)
    assert (finished.returncode == 0) == (tool == "none")
    assert finished.stderr.partition("These checks failed:")[2].strip() == named
