"""Training and comparing agents with full control."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import A2C, PPO, SAC, TD3

import agents
import baselines
from mestars_bench import BaselineCallback, compare
from mestars_env import FULL_CONTROL_ID, InputError, Instance, Scenario

TINY = Scenario(n_elements=3, n_antennas=2, min_rate=0.0)
SIZES = "--set n_elements=3 --set n_antennas=2 --set min_rate=0"
SHORT = {"n_steps": 16, "batch_size": 16, "n_epochs": 1, "seed": 0}


def last_reward(model, env, instance):
    observation, _ = env.reset(options={"instance": instance})
    for _ in range(env.unwrapped.rules.episode_steps):
        observation, reward, *_ = env.step(model.predict(observation, deterministic=True)[0])
    return reward


@pytest.mark.parametrize("algorithm", [PPO, A2C, SAC, TD3])
def test_any_algorithm_with_full_control_shares_a_table_with_the_optimisers(algorithm):
    env = gym.make(FULL_CONTROL_ID, scenario=TINY, episode_steps=3)
    model = algorithm("MlpPolicy", env, **SHORT if algorithm is PPO else {"seed": 0})
    model.learn(20, callback=(curve := BaselineCallback(["stay"], channels=1, jobs=1))).save("mine.zip")
    found = compare(["stay", "joint-fixed"], {"live": model, "saved": "mine.zip"}, 1, jobs=1)
    stay, joint, live, saved = (row["score"] for row in found.rows)
    assert live == saved == pytest.approx(last_reward(model, env, found.instances[0]), abs=1e-5)
    assert live < stay <= joint
    assert curve.curve[-1][1] < curve.reference["stay"]
    assert "no tracker" in repr(found)
    with pytest.raises(InputError, match="sized for observations and actions"):
        compare([], {"saved": "mine.zip"}, 1, scenario=TINY.replace(n_users=2))


@pytest.mark.slow
def test_backprop_learns_resumes_and_serves_other_sizes(mestars):
    line = (
        f"train --env {FULL_CONTROL_ID} {SIZES} --vary n_users=2,4 --validation-channels 4 --hyper n_envs=8 --out run"
    )
    mestars(f"{line} --steps 200 --reference stay")
    record = json.loads(mestars("train --resume --out run --steps 600 --json").out)
    assert record["curve"][-1]["step"] == 600
    assert record["best"]["sum_rate"] > record["curve"][0]["sum_rate"] + 1
    assert not list(Path("run").glob("*.zip"))
    assert list(Path("run/tensorboard/backprop").iterdir())
    assert agents.load("run").solve(Instance.draw(TINY.replace(n_elements=5, n_users=3))).evaluation.sum_rate > 3


@pytest.mark.parametrize("algo", ["ppo", "sac", "td3"])
def test_the_command_trains_stock_agents_with_full_control(mestars, algo):
    options = f"--algo {algo} --hyper n_envs=2 --steps 64 --validation-channels 1 --reference none --out run"
    best = json.loads(mestars(f"train --env {FULL_CONTROL_ID} {SIZES} {options} --json").out)["best"]
    score = agents.load("run").solve(Instance.draw(TINY, split="validation")).evaluation
    assert score.objective == pytest.approx(best["sum_rate"], abs=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [("--algo backprop", "go only together"), (f"--env {FULL_CONTROL_ID} --algo ppo --policy shared", "does not fit")],
)
def test_policies_that_do_not_fit_are_refused(mestars, options, message):
    assert message in mestars(f"train {options}", code=2).err


@pytest.mark.slow
def test_the_shipped_agents_for_one_bit_and_full_control_keep_their_lead():
    def mean(name, scenario, **rules):
        results = [
            agents.load(name[1:]).solve(one, **rules) if name[0] == "@" else baselines.solve(one, name)
            for one in (Instance.draw(scenario, index=index, split="validation") for index in range(4))
        ]
        assert all(result.evaluation.feasible for result in results)
        return np.mean([result.evaluation.objective for result in results])

    assert mean("@one-bit", Scenario(phase_bits=1)) > mean("stay", Scenario(phase_bits=1)) + 1
    assert mean("@full-control", Scenario(), episode_steps=1) > 0.985 * mean("joint-fixed", Scenario())
    assert mean("@full-control", Scenario()) > mean("ao-fast", Scenario())
    for other in (Scenario(n_elements=24), Scenario().replace(n_users=3)):
        assert mean("@full-control", other) > mean("joint-fixed", other)


def test_training_does_not_resume_without_its_checkpoint(mestars, tmp_path):
    line = f"train --env {FULL_CONTROL_ID} --validation-channels 1 --reference none --set episode_steps=2 --out run"
    mestars(f"{line} --steps 48")
    (tmp_path / "run/checkpoint.safetensors").unlink()
    record = (tmp_path / "run/training.json").read_bytes()
    assert "checkpoint" in mestars(f"{line} --steps 96 --resume", code=2).err
    assert (tmp_path / "run/training.json").read_bytes() == record
