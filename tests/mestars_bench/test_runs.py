"""Runs that lose nothing, tested with real processes."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil
import pytest

from mestars_bench.contestants.parsing import parse_method
from mestars_bench.runs import runner
from mestars_bench.runs.process import end_process, new_process
from mestars_bench.runs.store import Store
from mestars_bench.runs.tasks import Task
from mestars_env import InputError, Instance, Scenario

LINE = "benchmark --scenario small --channels 6 --no-cache --set episode_steps=3000 --methods joint,random"
FRAGILE = """
import os, baselines
from mestars_env import Instance

def solve(instance):
    channel = [Instance.draw(instance.scenario, index=i).digest for i in range(4)].index(instance.digest)
    if not os.path.exists("repaired"):
        if channel == 1:
            os._exit(3)
        if channel == 2:
            raise RuntimeError("no luck")
    return baselines.solve(instance, "stay")
"""
UNGUARDED = """
import dataclasses, os, pathlib, threading
from mestars_bench.contestants.contestant import Contestant
from mestars_bench.runs.runner import Compute, run_tasks
from mestars_bench.runs.store import Store
from mestars_bench.runs.tasks import Task
from mestars_env import InputError, Instance, Scenario

@dataclasses.dataclass(frozen=True, kw_only=True)
class Live(Contestant):
    held: object
    def solver_identity(self):
        return {"kind": self.label}
    def solve(self, instance):
        raise ValueError(self.held())

class Rooted(Live):

    def why_not_sendable(self):
        return "it is a test's"

def run(contestant):
    task, store = Task(contestant, Instance.draw(Scenario())), Store(pathlib.Path("solves"))
    run_tasks([task], store, Compute())
    print(store.get(task.key, task.digest).error)

print("started")
caller, number, lock = os.getpid(), 7, threading.Lock()
where = lambda: f"{'here' if os.getpid() == caller else 'elsewhere'} {number}"
run(Live(label="sent", group="sent", held=where))
run(Rooted(label="kept", group="kept", held=lambda: lock and where()))
try:
    run(Live(label="stuck", group="stuck", held=lambda: lock and where()))
except InputError as error:
    print(error)
"""


def hear_ctrl_c():
    """A suite that a shell started in the background inherits SIGINT as ignored."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def start(line, **options):
    command = [sys.executable, "-m", "mestars_bench", *line.split()]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, **options)


def stored():
    return {path: path.read_bytes() for path in Path("run/solves").glob("[!.]*.json")}


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.slow
def test_ctrl_c_kill_and_a_full_disk_lose_nothing_and_jobs_change_nothing(mestars, results):
    import resource

    line = f"{LINE} --jobs 2 --out run"
    interrupted = start(line, start_new_session=True, preexec_fn=hear_ctrl_c)
    wait_for(stored)
    os.killpg(interrupted.pid, signal.SIGINT)  # as a terminal does: to the workers too
    assert "Traceback" not in interrupted.communicate()[1]
    assert interrupted.returncode == 130
    first = stored()

    killed = start(line)
    wait_for(lambda: len(stored()) > len(first))
    killed.send_signal(signal.SIGSTOP)
    assert "another run is using" in mestars(line, code=2).err
    workers = psutil.Process(killed.pid).children()
    killed.kill()
    killed.communicate()  # returns once the orphaned workers have closed the pipe too
    assert workers

    # Writes beyond this size fail half-way, as on a full disk. The manifest fits, and a solve does not.
    limit = Path("run/run.json").stat().st_size + 100
    assert limit < min(map(len, first.values()))
    kept = stored()
    full = start(line, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)))
    assert "Finished work is saved" in full.communicate()[1]
    assert full.returncode == 1
    assert stored() == kept
    assert len(kept) < 12

    damaged, _ = kept.popitem()
    damaged.write_bytes(b'{"format": "mesta')
    mestars(line)
    assert kept.items() <= stored().items()
    mestars(f"{LINE} --jobs 1 --out clean")
    assert results("run", without=["seconds"]) == results("clean", without=["seconds"])


@pytest.mark.slow
def test_a_failed_solve_and_a_dead_worker_are_recorded_and_tried_again(mestars, results):
    Path("fragile.py").write_text(FRAGILE)
    line = "benchmark --scenario small --channels 4 --methods fragile:solve --jobs 1 --out run"
    assert "2 solves failed" in mestars(line, code=1).out
    errors = [row["error"] for row in results("run")]
    assert errors[0] == errors[3] == ""
    assert "died" in errors[1]
    assert "no luck" in errors[2]
    Path("repaired").touch()
    assert "2 of 4 solves are already done" in mestars(line).err
    assert [row["feasible"] for row in results("run")] == ["True"] * 4


def test_other_settings_other_files_and_newer_formats_are_never_overwritten(mestars, results):
    line = "benchmark --scenario small --channels 2 --methods stay --jobs 1 --out run"
    mestars(line)
    before = stored(), results("run")
    assert "different settings (scenario, channels)" in mestars(f"{line} --set csi_error=0.1", code=2).err
    assert "different settings (channels, seed)" in mestars(f"{line} --seed 1", code=2).err
    assert (stored(), results("run")) == before

    path, content = stored().popitem()
    path.unlink()
    assert "Unfinished: 1 of 2 channels" in mestars("report run").out
    path.write_text(json.dumps(json.loads(content) | {"format_version": 2}))
    assert "newer than this release" in mestars(line, code=2).err
    Path("run/run.json").unlink()
    assert "from other work" in mestars(line, code=2).err


@pytest.mark.slow
def test_an_unguarded_script_may_enter_live_objects_and_ones_that_cannot_be_pickled():
    Path("script.py").write_text(UNGUARDED)
    finished = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert finished.stdout.splitlines() == [
        "started",
        "ValueError: elsewhere 7",
        "ValueError: here 7",
        "cannot send stuck to a worker: TypeError: cannot pickle '_thread.lock' object",
    ], finished.stderr


def test_no_more_solves_run_at_once_than_memory_holds(monkeypatch, capsys):
    started = []
    monkeypatch.setattr(runner, "run_locally", lambda tasks, jobs: started.append(jobs) or ())
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "3000")
    scenario = Scenario(n_elements=28)  # 0.8 GB for Clarabel
    for method in ("ao", "ao-fast"):
        tasks = [Task(parse_method(method), Instance.draw(scenario, index=index)) for index in range(6)]
        runner.run_tasks(tasks, Store(Path("solves")), runner.Compute(jobs=4))
    assert started == [2, 4]
    assert capsys.readouterr().err.count("memory holds 2 of these solves at a time, not 4") == 1


def test_helpers_count_as_part_of_a_function_and_two_with_one_name_are_refused(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name in ("left", "right"):
        Path(name).mkdir()
        Path(name, f"{name}_entry.py").write_text("def solve(instance):\n    import twin\n")
        Path(name, "twin.py").write_text(f"SIDE = {name!r}")
    left, right = (parse_method(f"{name}/{name}_entry.py:solve") for name in ("left", "right"))
    tasks = [Task(one, Instance.draw(Scenario())) for one in (left, right)]
    with pytest.raises(InputError, match="different modules named twin"):
        runner.run_tasks(tasks, Store(Path("solves")), runner.Compute())
    Path("left/twin.py").write_text("SIDE = None")
    assert parse_method("left/left_entry.py:solve").identity() != left.identity()


@pytest.mark.slow
def test_a_worker_that_loads_large_libraries_is_not_restarted():
    def grow():
        sys.ballast = b"x" * 400_000_000
        time.sleep(1.1)  # loky looks at the memory once a second
        return os.getpid()

    with new_process() as worker:
        assert len({worker.submit(task).result() for task in (os.getpid, grow, os.getpid)}) == 1


def test_a_small_run_starts_no_worker_and_a_large_one_does(monkeypatch):
    sent = []
    monkeypatch.setattr(runner, "run_locally", lambda tasks, jobs: sent.extend(tasks) or ())
    store, scenario = Store(Path("solves")), Scenario.from_file("small")
    for method, count in (("stay", 3), ("joint", 60)):
        tasks = [Task(parse_method(method), Instance.draw(scenario, index=index)) for index in range(count)]
        runner.run_tasks(tasks, store, runner.Compute(jobs=2))
    assert len(list(store.folder.iterdir())) == 3
    assert len(sent) == 60


@pytest.mark.slow
def test_a_worker_ends_quietly_while_a_task_is_on_its_way(monkeypatch):
    """Ctrl-C can come just after a task is handed over. Here the task is held back until that moment."""
    crashes, process = [], new_process()
    monkeypatch.setattr(threading, "excepthook", crashes.append)
    assert process.submit(abs, -1).result() == 1
    time.sleep(0.1)  # so that loky's thread is asleep again
    with monkeypatch.context() as held:
        held.setattr(process._executor_manager_thread_wakeup, "wakeup", lambda: None)
        process.submit(abs, -2)
    end_process(process)
    assert crashes == []
