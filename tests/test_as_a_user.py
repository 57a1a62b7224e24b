import json
import os
import re
import runpy
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import pytest

from mestars_bench import compare
from mestars_env import FULL_CONTROL_ID

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def numbers(text):
    return [float(word) for word in re.findall(r"(?<![\w.])-?\d+\.\d*(?:e[-+]\d+)?", text)]


def means(text):
    """Each method's mean in a printed benchmark."""
    return {name: float(mean) for name, mean in re.findall(r"^(\S+) +(\d+\.\d{3,4}) ", text, re.MULTILINE)}


CHECKS = {  # for each example of a page: a test of what it prints and of its variables
    "README.md": [lambda out, _: means(out)["mine"] > means(out)["ao-fast"] > means(out)["stay"] + 0.2 > 12.5],
    "algorithm.md": [lambda out, _: 9 < numbers(out)[0] < 10.3 and "True" in out and 11.5 < numbers(out)[1] < 12],
    "benchmark.md": [lambda out, v: 6 < means(out)["mine"] < 9 and v.comparison.rows[1]["distance_travelled"] > 0.2],
    "combining.md": [lambda out, _: numbers(out)[1] > 2 * numbers(out)[-1] > 4 and Path("efficiency.pdf").exists()],
    "environment.md": [
        lambda out, _: numbers(out)[1] == numbers(out)[2] > 11,
        lambda out, v: len(v.rewards) == 8 and 7 < numbers(out)[1] < 12,
    ],
    "files.md": [lambda out, _: means(out)["gradient/first_step=1"] > means(out)["stay"] + 0.3 > 12.5],
    "full-control.md": [lambda _, v: v.info["feasible"] and 12.5 < v.reward < 13.3],
    "multistream.md": [
        lambda out, _: numbers(out)[1] > numbers(out)[0] + 2 > 16,
        lambda out, v: len(v.pairs) == 64 and means(out)["joint-walk/budget=0.01"] > means(out)["clone"] + 1 > 15,
    ],
    "own-ideas.md": [
        lambda out, v: 9 < numbers(out)[0] < 10 and v.positions.grad.abs().max() > 0,
        lambda out, _: abs(means(out)["mine"] - means(out)["stay"]) < 0.3 and "its own observation" in out,
    ],
    "paths.md": [lambda out, _: numbers(out)[3] - numbers(out)[2] > 2 * (numbers(out)[1] - numbers(out)[0]) > 0.5],
    "pilots.md": [
        lambda out, _: numbers(out)[0] > numbers(out)[1] > numbers(out)[3] + 2 > 16,
        lambda out, _: numbers(out)[1] > numbers(out)[0] > 10,
    ],
    "problems.md": [lambda out, _: means(out)["autodiff-fixed"] > 5 > 3.3 > means(out)["joint"]],
    "publishing.md": [lambda out, _: out.count(r"\pm") == 4 and Path("elements.pdf").exists()],
    "robustness.md": [
        lambda _, v: v.found.rows[1]["goodput"] > v.found.rows[0]["goodput"] > 5 > v.found.rows[1]["score"]
    ],
    "variants.md": [lambda out, v: v.score.feasible and 2.6 < v.score.objective == v.score.user_rates.min() < 4],
    "training.md": [
        lambda out, _: 13.5 < numbers(out)[0] < numbers(out)[1] < 15,
        lambda out, _: 12 < numbers(out)[0] < 15,
    ],
}


def output(*command, **options):
    finished = subprocess.run(command, capture_output=True, text=True, **options)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def test_the_wheel_runs_outside_the_checkout(tmp_path, package_names):
    """The new environment borrows this one's libraries through a path file, but not its editable mestars."""
    output(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", "dist", ROOT)
    venv.create("clean")
    python = tmp_path / "clean" / "bin" / "python"
    output(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", *Path("dist").glob("*.whl"))
    packages = Path(output(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))").strip())
    (packages / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    clean = {"env": {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}}
    command = python.with_name("mestars")

    code = "import mestars_env; print(mestars_env.__file__)"
    assert output(python, "-c", code, **clean).strip() == str(packages / "mestars_env" / "__init__.py")
    assert all((packages / name / "py.typed").exists() for name in package_names)
    listed = output(command, "reproduce", "--list", **clean).splitlines()
    assert len(listed) == 10
    assert listed[1].endswith("Figure 2)")
    assert listed[-1].endswith("Figure 10)")
    code = "import numpy; from mestars_env.jit.matrices import copied; print(copied(numpy.eye(2) + 0j).sum())"
    assert output(python, "-c", code, **clean).strip() == "(2+0j)"
    # That was one small kernel, and full control compiles none. So for the rest, no file may be missing.
    assert json.loads(output(command, "solve", "--agent", "full-control", "--json", **clean))["sum_rate"] > 12.5
    sources = [path for name in package_names for path in (ROOT / name).rglob("*.*") if "__pycache__" not in path.parts]
    assert len(sources) > 200
    assert [path for path in sources if not (packages / path.relative_to(ROOT)).exists()] == []


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda page: page.name
)
def test_python_examples_print_what_they_should(page, capsys, one_worker):
    examples = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    for example, check in zip(examples, CHECKS[page.name], strict=True):
        exec(example, names := {})
        assert check(capsys.readouterr().out, SimpleNamespace(**names)), example


def test_a_constant_per_user_action_nears_the_joint_solver():
    example = runpy.run_path(str(ROOT / "scripts" / "per_user_action.py"))
    wrap = example["PerUserAction"]
    action = example["best_constant"](wrap(gym.make(FULL_CONTROL_ID)), episodes=150, channels=1)
    found = compare(["joint-fixed"], {"constant": lambda _: action}, 2, env=FULL_CONTROL_ID, wrap=wrap, jobs=1)
    assert means(str(found))["joint-fixed"] > means(str(found))["constant"] > 10


def test_the_example_scripts_run(mestars, monkeypatch, capsys, one_worker):
    scripts = ROOT / "scripts"

    def script(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(scripts / name), run_name="__main__")
        return capsys.readouterr().out

    scores = means(script("own_agent.py", "512", "1"))
    assert scores["gradient"] > scores["ao-fast"] > scores["stay"] > 12
    assert scores["mine"] > 12
    mine = f"joint-fixed,mine={scripts / 'own_optimiser.py'}:best_random_layout"
    scores = means(mestars("benchmark --channels 1 --methods", mine).out)
    assert scores["mine"] > scores["joint-fixed"] > 12
    scores = means(script("energy_efficiency.py", "1"))
    assert scores["autodiff"] > scores["autodiff-fixed"] > 1.5 * scores["joint"] > 4.5
    assert "16 frames" in script("record_episode.py", "multipath", "episode.mp4")
    studied = mestars("reproduce --channels 1 --scenario small --json", scripts / "own_study.toml").out
    verdict = next(one for one in json.loads(studied)["verdicts"] if one["claim"] == "RSMA above SDMA")
    assert verdict["effect"]["mean"] > 0.2
