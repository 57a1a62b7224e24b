import os
import re
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def output(*command, **options):
    finished = subprocess.run(command, capture_output=True, text=True, **options)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def test_the_wheel_runs_outside_the_checkout(tmp_path):
    """The new environment borrows this one's libraries through a path file, but not its editable mestars."""
    output(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", "dist", ROOT)
    venv.create("clean")
    python = tmp_path / "clean" / "bin" / "python"
    output(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", *Path("dist").glob("*.whl"))
    packages = Path(output(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))").strip())
    (packages / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    clean = {"env": {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}}
    command = python.with_name("mestars")

    code = "import agents; print(agents.__file__, agents.load('default').about['settings']['algo'])"
    assert output(python, "-c", code, **clean).split() == [str(packages / "agents" / "__init__.py"), "ppo"]
    assert all(
        (packages / name / "py.typed").exists() for name in ("mestars_env", "baselines", "agents", "mestars_bench")
    )
    assert len(output(command, "reproduce", "--list", **clean).splitlines()) == 10
    demo = "demo --steps 2048 --channels 1 --jobs 1 --set n_elements=3 --set min_rate=0.2"
    printed = output(command, *demo.split(), **clean)
    assert "minus ao" in printed and "tensorboard --logdir" in printed.splitlines()[-1]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda page: page.name
)
def test_python_examples_run(page, capsys):
    for example in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(example, {})
        assert capsys.readouterr().out


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))]
    assert links and [link for page, link in links if not (page.parent / link).exists()] == []


def test_the_example_scripts_run(mestars):
    scripts = ROOT / "scripts"
    assert "mine against" in output(sys.executable, scripts / "own_agent.py", "512", "1")
    assert (
        "1/1"
        in mestars("benchmark --channels 1 --methods", f"mine={scripts / 'own_optimiser.py'}:best_random_layout").out
    )
    assert "16 frames" in output(sys.executable, scripts / "record_episode.py", "multipath", "episode.mp4")
    assert "RSMA above SDMA" in mestars("reproduce --channels 1 --scenario small", scripts / "own_study.toml").out
