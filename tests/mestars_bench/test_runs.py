"""Runs that lose nothing, tested with real processes."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest

LINE = "benchmark --scenario small --channels 6 --no-cache --methods joint,random"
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


def test_ctrl_c_kill_and_a_full_disk_lose_nothing_and_jobs_change_nothing(mestars, results):
    import resource

    line = f"{LINE} --jobs 2 --out run"
    interrupted = start(line, start_new_session=True)
    wait_for(stored)
    os.killpg(interrupted.pid, signal.SIGINT)  # as a terminal does: to the workers too
    assert "Traceback" not in interrupted.communicate()[1] and interrupted.returncode == 130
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
    assert "Finished work is saved" in full.communicate()[1] and full.returncode == 1
    assert stored() == kept and len(kept) < 12

    damaged, _ = kept.popitem()
    damaged.write_bytes(b'{"format": "mesta')
    mestars(line)
    assert kept.items() <= stored().items()
    mestars(f"{LINE} --jobs 1 --out clean")
    assert results("run", without=["seconds"]) == results("clean", without=["seconds"])


def test_a_failed_solve_and_a_dead_worker_are_recorded_and_tried_again(mestars, results):
    Path("fragile.py").write_text(FRAGILE)
    line = "benchmark --scenario small --channels 4 --methods fragile:solve --jobs 1 --out run"
    assert "2 solves failed" in mestars(line, code=1).out
    errors = [row["error"] for row in results("run")]
    assert errors[0] == errors[3] == "" and "died" in errors[1] and "no luck" in errors[2]
    Path("repaired").touch()
    assert "2 of 4 solves are already done" in mestars(line).err
    assert [row["feasible"] for row in results("run")] == ["True"] * 4


def test_other_settings_other_files_and_newer_formats_are_never_overwritten(mestars, results):
    line = "benchmark --scenario small --channels 2 --methods stay --jobs 1 --out run"
    mestars(line)
    before = stored(), results("run")
    assert "different settings (scenario, channels)" in mestars(f"{line} --set csi_error=0.1", code=2).err
    assert "different settings (channels)" in mestars(f"{line} --seed 1", code=2).err
    assert (stored(), results("run")) == before

    path, content = stored().popitem()
    path.unlink()
    assert "Unfinished: 1 of 2 channels" in mestars("report run").out
    path.write_text(json.dumps(json.loads(content) | {"format_version": 2}))
    assert "newer than this release" in mestars(line, code=2).err
    Path("run/run.json").unlink()
    assert "from other work" in mestars(line, code=2).err


def test_a_dask_cluster_that_shares_no_files_gives_the_same_results(mestars, results, tmp_path):
    pytest.importorskip("distributed")
    import agents

    elsewhere = tmp_path / "elsewhere"
    elsewhere.mkdir()
    agents.load("default").save("mine.safetensors")
    Path("travelling.py").write_text("def policy(observation):\n    return observation[:16] / 9\n")
    line = "benchmark --scenario small --channels 2 --no-cache --methods joint"
    line += " --agent mine.safetensors --agent travelling:policy"
    with ExitStack() as cleanup:

        def launch(module, *arguments):
            command = [sys.executable, "-m", f"distributed.cli.{module}", "--host", "127.0.0.1", "--no-dashboard"]
            command += ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", "address.json", *arguments]
            process = cleanup.enter_context(subprocess.Popen(command, cwd=elsewhere, stderr=subprocess.DEVNULL))
            cleanup.callback(process.kill)

        launch("dask_scheduler", "--port", "0")
        for _ in range(2):
            launch("dask_worker", "--nthreads", "1", "--no-nanny", "--local-directory", ".")
        address = elsewhere / "address.json"
        wait_for(lambda: address.exists() and address.read_text().strip().endswith("}"))
        mestars(f"{line} --out cluster --scheduler", json.loads(address.read_text())["address"])
    mestars(f"{line} --out local")
    assert results("cluster", without=["seconds"]) == results("local", without=["seconds"])
    assert list(elsewhere.rglob("travelling.py")) and not list(elsewhere.rglob("solves"))
