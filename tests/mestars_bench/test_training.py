import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import agents
from mestars_env import Instance, Scenario

TRAIN = "train --scenario small --validation-channels 3 --jobs 1 --out run"


def record():
    return json.loads(Path("run/training.json").read_text())


def curve(run):
    return [
        (event.step, event.value)
        for event in EventAccumulator(f"run/tensorboard/{run}").Reload().Scalars("held_out/validation_sum_rate")
    ]


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["shared", "mlp"])
@pytest.mark.parametrize("algo", ["ppo", "sac", "td3"])
def test_the_saved_agent_is_the_best_one_on_validation_channels(mestars, algo, policy):
    short = "n_steps=8" if algo == "ppo" else "learning_starts=64"
    mestars(f"{TRAIN} --algo {algo} --policy {policy} --steps 256 --hyper {short} --reference none --hide-gradient")
    agent = agents.load("run")
    instances = [Instance.draw(Scenario.from_file("small"), index=i, split="validation") for i in range(3)]
    rate = np.mean([agent.solve(instance).evaluation.sum_rate for instance in instances])
    assert rate == pytest.approx(max(point["sum_rate"] for point in record()["curve"]), abs=0.02)
    assert not agent.observe_gradient
    assert "torch" in agent.about["versions"]
    assert f"--algo {algo}" in agent.about["commands"][0]
    mestars("train --out run --resume --steps 512 --jobs 1")
    assert record()["curve"][-1]["step"] == 512


@pytest.mark.slow
def test_ctrl_c_saves_and_resume_continues_the_curve(mestars):
    command = f"{TRAIN} --steps 100000 --reference stay"
    process = subprocess.Popen(
        [sys.executable, "-m", "mestars_bench", *command.split()],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits it as ignored
    )
    while not (Path("run/checkpoint.zip").exists() and len(record()["curve"]) > 1):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.1)
    process.send_signal(signal.SIGINT)
    errors = process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert "--resume" in errors
    assert "Traceback" not in errors
    before = curve("ppo")

    assert "--resume" in mestars(command, code=2).err
    assert "different settings (seed)" in mestars(f"{command} --resume --seed 1", code=2).err
    mestars(f"train --out run --resume --jobs 1 --steps {before[-1][0] + 8192}")
    after = curve("ppo")
    assert after[: len(before)] == before
    assert after[-1][0] >= before[-1][0] + 8192
    assert [step for step, _ in after] == sorted(step for step, _ in after)
    assert record()["best"]["sum_rate"] > curve("stay")[0][1] + 0.3


@pytest.mark.slow
def test_training_on_own_channels_follows_the_split_and_a_benchmark_on_them_is_flagged(mestars):
    mestars("channels export --scenario small --channels 5 --out set.npz")
    trained = mestars(f"{TRAIN} --channel-file set.npz --steps 256 --hyper n_steps=8 --reference none")
    settings, digests = record()["settings"], list(np.load("set.npz")["instance_digest"])
    assert settings["validation"] == digests[3:4]
    assert "has only 1 channels" in trained.err
    assert settings["env_options"]["split"] == "train"

    def benchmark(options):
        return " ".join(mestars(f"benchmark --methods stay --agent run --jobs 1 {options}").out.split())

    assert benchmark("--channel-file set.npz").startswith("run was trained or tuned on 4 of these 5 channels")
    assert "on 4 of these 6 channels" in benchmark("--scenario small --set csi_error=0 --channels 6")  # their source
    assert "held out" not in benchmark("--channel-file set.npz --split test")


def test_a_released_run_on_a_file_resumes_with_its_own_division(mestars, data):
    shutil.copytree(data / "format-1" / "training-on-a-file", "run")
    shutil.copy(data / "format-1" / "five.npz", "five.npz")
    assert "not held out" in " ".join(
        mestars("benchmark --methods stay --agent run --channel-file five.npz").out.split()
    )
    mestars("train --resume --out run --steps 64 --jobs 1")
    assert record()["settings"]["validation"] == list(np.load("five.npz")["instance_digest"][3:])
    assert record()["curve"][-1]["step"] == 64


@pytest.mark.slow
def test_training_by_element_resumes_in_its_environment_and_counts_the_environments_steps(mestars):
    mestars(f"{TRAIN} --env MEStarsBlind-v0 --set episode_steps=4 --steps 256 --reference ../../x=stay")
    mestars("train --out run --resume --steps 512 --jobs 1")
    agent = agents.load("run")
    assert agent.env == "MEStarsBlind-v0"
    assert record()["curve"][-1]["step"] == 512
    scenario = Scenario.from_file("small").replace(channel_model="multipath", user_speed_mps=0.1)
    instances = [Instance.draw(scenario, index=i, split="validation") for i in range(3)]
    rate = np.mean([agent.solve(instance, episode_steps=4).net_rate for instance in instances])
    assert rate == pytest.approx(record()["best"]["sum_rate"], abs=0.02)
    assert {path.name for path in Path().iterdir()} == {"run", "cache"}  # the label is no path


@pytest.mark.slow
def test_a_single_draw_can_be_trained_on_and_its_score_is_marked(mestars):
    np.save("one.npy", Instance.draw(Scenario.from_file("small")).nlos)
    run = mestars(f"{TRAIN} --channel-file one.npy --steps 256 --hyper n_steps=8 --reference none")
    assert "not held out" in run.out
    assert len(set(record()["settings"]["validation"])) == 3
