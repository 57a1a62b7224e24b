"""A real Dask cluster on the loopback interface, whose workers cannot see the user's files."""

import importlib
import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from baselines import methods
from mestars_bench import compare
from mestars_bench.contestants.contestant import Contestant
from mestars_bench.contestants.parsing import parse_method
from mestars_bench.runs.runner import Compute, run_tasks
from mestars_bench.runs.store import Store
from mestars_bench.runs.tasks import Task
from mestars_env import InputError, Instance, Problem, Scenario

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow

# Raising reports which code ran, and loads no kernels.
MINE = """
from kit.parts import PART

def solve(instance):
    import late_helper
    raise ValueError({}, PART, late_helper.VALUE)
"""


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@contextmanager
def launched(folder, module, *arguments, path=None):
    command = [sys.executable, "-m", f"distributed.cli.{module}", "--host", "127.0.0.1", "--no-dashboard"]
    command += ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", "address.json", *arguments]
    search = os.pathsep.join(filter(None, [path and str(path), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": search, "DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
    with subprocess.Popen(command, cwd=folder, env=environment, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            children = psutil.Process(process.pid).children()
            process.kill()
            for child in children:
                child.kill()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("elsewhere")
    with launched(folder, "dask_scheduler", "--port", "0"), ExitStack() as held:
        file = folder / "address.json"
        wait_for(lambda: file.exists() and file.read_text().strip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        client = held.enter_context(distributed.Client(address, set_as_default=False))
        workers = held.enter_context(ExitStack())

        def add_worker(path=None):
            options = ("--nthreads", "1", "--local-directory", ".")
            workers.enter_context(launched(folder, "dask_worker", *options, path=path))
            wait_for(client.nthreads)

        def stop_workers():
            workers.close()
            wait_for(lambda: not client.nthreads())

        yield SimpleNamespace(
            folder=folder, address=address, client=client, add_worker=add_worker, stop_workers=stop_workers
        )


@pytest.fixture
def staffed(cluster, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    if not cluster.client.nthreads():
        cluster.add_worker()
    return cluster


def solve(cluster, *contestants):
    store = Store(Path("solves"))
    tasks = [Task(contestant, Instance.draw(Scenario.from_file("small"))) for contestant in contestants]
    run_tasks(tasks, store, Compute(scheduler=cluster.address))
    return [store.get(task.key, task.digest) for task in tasks]


def live(label, action):
    @dataclass(frozen=True, kw_only=True)
    class Live(Contestant):
        def solver_identity(self):
            return {"kind": label}

        def solve(self, instance):
            raise ValueError(action())

    return Live(label=label, group=label)


def test_a_cluster_gives_the_same_results_as_this_machine(staffed, mestars, results):
    import agents

    agents.load("default").save("mine.safetensors")
    Path("travelling.py").write_text("def policy(observation):\n    return observation[:16] / 9\n")
    line = "benchmark --scenario small --channels 2 --no-cache --methods joint"
    line += " --agent mine.safetensors --agent travelling:policy"
    mestars(f"{line} --out cluster --scheduler {staffed.address}")
    mestars(f"{line} --out local --jobs 1")
    assert results("cluster", without=["seconds"]) == results("local", without=["seconds"])
    assert not list(staffed.folder.rglob("solves"))


def test_edited_code_runs_as_edited_with_its_helpers(staffed):
    for edition, shared in ((1, True), (2, False)):
        Path("code/kit").mkdir(parents=True, exist_ok=True)
        files = {"edited.py": MINE, "late_helper.py": "VALUE = {}", "kit/__init__.py": "", "kit/inner.py": "PART = {}"}
        for name, text in (files | {"kit/parts.py": "from .inner import PART"}).items():
            Path("code", name).write_text(text.format(edition))
        function = parse_method("code/edited.py:solve")
        if not shared:
            shutil.rmtree("code")
        assert solve(staffed, function)[0].error == f"ValueError: {(edition,) * 3}"


def test_a_problem_travels_with_its_helpers(staffed):
    Path("circuit.py").write_text("def watts():\n    return 2.0\n")
    sys.path.insert(0, str(Path.cwd()))
    circuit = importlib.import_module("circuit")

    class Efficiency(Problem):
        def objective(self, x):
            return x.user_rates.sum(-1) / (x.power + circuit.watts())

    (row,) = compare(
        ["joint-fixed"], channels=1, scenario="small", problem=Efficiency(), scheduler=staffed.address
    ).rows
    assert row["score"] == pytest.approx(row["sum_rate"] / (Scenario.from_file("small").max_power_w + 2))


def test_a_module_that_cannot_travel_must_be_the_same_on_the_worker(staffed):
    Path("library").mkdir()
    Path("library/on_the_path.py").write_text("def solve(instance):\n    raise ValueError('new')\n")
    (staffed.folder / "on_the_path.py").write_text("def solve(instance):\n    raise ValueError('old')\n")
    sys.path.append(str(Path("library").resolve()))
    with pytest.raises(InputError, match="its copy of the module on_the_path differs"):
        solve(staffed, replace(parse_method("on_the_path:solve"), folder=str(staffed.folder)))
    assert not Path("solves").exists()


def test_a_crash_fails_only_its_own_solve(staffed):
    workers = staffed.client.nthreads()
    crashed, healthy = solve(staffed, live("crash", lambda: os._exit(3)), live("healthy", lambda: "reached"))
    assert "died twice" in crashed.error
    assert healthy.error == "ValueError: reached"
    assert staffed.client.nthreads() == workers


def test_a_solve_that_takes_its_dask_worker_along_fails_no_other(staffed):
    fatal = live("fatal", lambda: psutil.Process().parent().kill())
    killed, healthy = solve(staffed, fatal, live("healthy", lambda: "reached"))
    assert "killed every Dask worker" in killed.error
    assert healthy.error == "ValueError: reached"


def test_another_solver_version_is_refused(staffed, monkeypatch):
    theirs = methods.SOLVER_VERSION
    monkeypatch.setattr(methods, "SOLVER_VERSION", "other")
    with pytest.raises(InputError, match=f"refused the Dask worker .* solver version {theirs}, not other"):
        solve(staffed, parse_method("stay"))
    assert not list(Path().rglob("*.json"))


def test_a_run_says_that_it_has_no_workers_and_refuses_a_late_one_with_another_library(cluster, capsys):
    cluster.stop_workers()
    Path("other/numpy-2.0.1.dist-info").mkdir(parents=True)
    Path("other/numpy-2.0.1.dist-info/METADATA").write_text("Name: numpy\nVersion: 2.0.1\n")
    with ThreadPoolExecutor(1) as background:
        run = background.submit(solve, cluster, parse_method("stay"))
        try:
            wait_for(lambda: "has no workers" in capsys.readouterr().err)
        finally:
            cluster.add_worker(Path("other").resolve())
        refusal = run.exception()
    cluster.stop_workers()
    assert isinstance(refusal, InputError)
    assert "it has numpy 2.0.1, not" in str(refusal)
    assert not list(Path().rglob("*.json"))
