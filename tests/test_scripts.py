"""scripts/run and scripts/check, with stand-ins for the programs in their .venv."""

import functools
import os
import shutil
import subprocess
import sys
import threading
import zipfile
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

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
    assert ("Falling back to the ranges" in finished.stderr) == falls_back
    assert complaint in finished.stderr
    assert (finished.stdout == "ran\n") == (finished.returncode == 0) == Path(".venv/installed").exists() == runs


def test_run_compiles_once_before_the_first_command():
    checkout_with({"python": PYTHON, "mestars": "#!/bin/sh\necho ran >>calls\n"})
    for _ in range(2):
        subprocess.run(["scripts/run"], check=True, capture_output=True)
    calls = [line for line in Path("calls").read_text().splitlines() if line == "ran" or "precompile" in line]
    assert calls == ["-m mestars_bench.precompile", "ran", "ran"]


def test_pips_progress_is_shown_but_kept_out_of_the_commands_output():
    checkout_with(
        {"python": '#!/bin/sh\n[ "$1" = -c ] || echo "Downloading for $*"\n', "mestars": "#!/bin/sh\necho ran\n"}
    )
    finished = subprocess.run(["scripts/run"], capture_output=True, text=True)
    assert finished.stdout == "ran\n"
    assert "Downloading for -m pip install" in finished.stderr
    assert "--quiet" not in finished.stderr


@pytest.fixture
def cpu_index():
    """An index on loopback with a tiny torch 0.1+cpu: its address, and the paths that it has been asked for."""
    asked = []

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            asked.append(self.path)

    Path("index/torch").mkdir(parents=True)
    with zipfile.ZipFile("index/torch/torch-0.1+cpu-py3-none-any.whl", "w") as wheel:
        wheel.writestr("torch-0.1+cpu.dist-info/METADATA", "Metadata-Version: 2.1\nName: torch\nVersion: 0.1+cpu\n")
        wheel.writestr(
            "torch-0.1+cpu.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
        )
        wheel.writestr("torch-0.1+cpu.dist-info/RECORD", "")
    with HTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=Path("index").resolve())) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{server.server_port}", asked
        server.shutdown()


# It has no torch, and hands all but the project's own install to a real pip.
REAL_PIP = f"""#!/bin/sh
case "$*" in
    *--editable*) touch project ;;
    *precompile*) ;;
    *importlib.metadata*) [ -n "$OWN_TORCH" ] ;;
    *) exec "{sys.executable}" "$@" ;;
esac
"""


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, PyPI's torch has no CUDA")
@pytest.mark.parametrize(
    ("variables", "asks", "fetches"),
    [
        ({}, True, True),
        ({"MESTARS_TORCH_INDEX": "{address}/gone"}, True, False),
        ({"MESTARS_TORCH_INDEX": "off"}, False, False),
        ({"PIP_INDEX_URL": "{address}/mirror"}, False, False),
        ({"PIP_FIND_LINKS": "index/torch"}, False, False),
        ({"OWN_TORCH": "yes"}, False, False),
    ],
)
def test_torch_comes_from_the_cpu_index_only_if_the_user_has_chosen_nothing_else(variables, asks, fetches, cpu_index):
    address, asked = cpu_index
    checkout_with({"python": REAL_PIP, "mestars": "#!/bin/sh\necho ran\n"})
    Path("constraints.txt").write_text("torch==0.1\n")
    env = {"PATH": os.environ["PATH"], "MESTARS_TORCH_INDEX": address, "PIP_TARGET": "packages"}
    env |= {"PIP_CONFIG_FILE": os.devnull, "PIP_DISABLE_PIP_VERSION_CHECK": "1", "PIP_NO_CACHE_DIR": "1"}
    env |= {name: value.format(address=address) for name, value in variables.items()}
    finished = subprocess.run(["scripts/run"], capture_output=True, text=True, env=env)
    assert (finished.stdout, Path("project").exists()) == ("ran\n", True)
    assert bool(asked) == asks
    assert Path("packages/torch-0.1+cpu.dist-info").exists() == fetches
    assert ("Taking the CUDA build instead" in finished.stderr) == (asks and not fetches)


@pytest.mark.parametrize(
    ("failing", "said"), [("-m\\ pip*|-m\\ ensurepip*", "python3-venv"), ("*", "no working Python")]
)
def test_a_venv_that_cannot_be_used_is_refused_and_kept(failing, said):
    checkout_with({"python": f'#!/bin/sh\ncase "$*" in {failing}) exit 1 ;; esac\n', "mine": ""})
    finished = subprocess.run(["scripts/run"], capture_output=True, text=True)
    assert finished.returncode
    assert said in finished.stderr
    assert Path(".venv/bin/mine").exists()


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


@pytest.mark.parametrize(
    ("tool", "passes"), [("none", True), ("mypy", True), ("sphinx", True), ("pytest", False), ("ruff", False)]
)
def test_the_quick_check_is_lint_and_the_tests_that_are_not_slow(tool, passes):
    program = FAILING.replace("TOOL", tool) + 'echo "$*" >>calls\n'
    checkout_with(dict.fromkeys(("python", "ruff", "lint-imports", "mypy"), program))
    assert (subprocess.run(["scripts/check", "--quick", "-x"], capture_output=True).returncode == 0) == passes
    assert not passes or Path("calls").read_text().endswith("-m not slow -x\n")
