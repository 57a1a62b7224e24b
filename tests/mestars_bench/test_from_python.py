import json
import subprocess
import sys
import threading
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import agents
import baselines
from mestars_bench import BaselineCallback, compare
from mestars_bench.selection import Request
from mestars_env import BLIND_ID, ENV_ID, MOBILE_ID, InputError, Instance, Scenario

SMALL = Scenario.from_file("small")
TINY = Scenario(n_elements=3, n_antennas=2, min_rate=0.2)
SHORT = {"n_steps": 32, "batch_size": 32, "n_epochs": 1, "seed": 0}


def scores(comparison, method):
    return [row["score"] for row in comparison.rows if row["method"] == method]


def test_a_live_model_is_compared_in_its_own_scenario_and_under_its_own_rules(results):
    env = gym.make(ENV_ID, scenario=SMALL, episode_steps=5, max_step_wavelengths=0.1)
    model, lock = PPO("MlpPolicy", env, **SHORT).learn(32), threading.Lock()  # a lock cannot be pickled
    entries = {"mine": model, "still": lambda observation: np.zeros(16) * lock.locked()}
    methods = {"stay": "stay", "random": "random", "own": lambda instance: baselines.solve(instance, "stay").design}
    comparison = compare(methods, entries, channels=2, jobs=1)

    instance = Instance.draw(SMALL, index=1)
    observation, _ = env.reset(options={"instance": instance})
    for _ in range(5):
        observation, reward, *_ = env.step(model.predict(observation, deterministic=True)[0])
    assert scores(comparison, "mine")[1] == pytest.approx(reward, abs=1e-6)
    walked = baselines.solve(instance, "random", episode_steps=5, max_step_wavelengths=0.1)
    assert scores(comparison, "random")[1] == walked.evaluation.sum_rate
    assert scores(comparison, "still") == scores(comparison, "stay")
    assert min(scores(comparison, "own")) > 5
    assert [list(row) for row in comparison.rows] == [list(row) for row in results(comparison.folder)]
    assert "5 moves of up to 0.1" in " ".join(str(comparison).split())
    assert "<table>" in comparison._repr_html_()
    assert "<img" in comparison._repr_html_()


@pytest.mark.slow
def test_an_unguarded_script_can_compare():
    Path("script.py").write_text(
        "import numpy, mestars_bench\nprint('started')\n"
        "rows = mestars_bench.compare('stay', {'still': lambda _: numpy.zeros(16)}, 2, scenario='small', jobs=2).rows\n"
        "print(len(rows), rows[0]['score'] == rows[1]['score'] > 0)"
    )
    assert subprocess.check_output([sys.executable, "script.py"], text=True).split() == ["started", "4", "True"]


def test_controls_are_tuned_on_validation_channels_unless_their_settings_are_given(capsys):
    scenario, methods = TINY.replace(csi_error=0.01), ["gradient-slide", "given=gradient-slide/first_step=128"]
    comparison = compare(methods, channels=1, scenario=scenario, episode_steps=6, jobs=1)
    (tuning,) = json.loads((comparison.folder / "run.json").read_text())["tuning"]

    def rate(instance, **settings):
        return baselines.solve(instance, "gradient-slide", episode_steps=6, **settings).evaluation.sum_rate

    validation = [Instance.draw(scenario, index=index, split="validation") for index in range(32)]
    assert np.mean([rate(one, **tuning["settings"]) - rate(one) for one in validation]) > 0.005
    assert scores(comparison, "gradient-slide") == [rate(Instance.draw(scenario), **tuning["settings"])]
    assert scores(comparison, "given") == [rate(Instance.draw(scenario))]

    capsys.readouterr()
    again = compare(methods[:1], channels=1, scenario=scenario, episode_steps=6, seed=1, jobs=1)
    assert again.summary["tuning"] == [tuning]
    assert "tuning" not in capsys.readouterr().err


def test_a_benchmark_over_time_scores_every_slot_and_says_who_knows_what(mestars, results):
    methods = ["stay", "lookahead/price=0.3", "probe", "joint/every=2/budget=0.1", "joint-free/budget=0.1"]
    comparison = compare(methods, ["blind"], 2, env=BLIND_ID, scenario=TINY, episode_steps=4, out="run", jobs=1)
    instance = Instance.draw(TINY.replace(channel_model="multipath", user_speed_mps=0.1))
    env, agent = gym.make(BLIND_ID, scenario=TINY, episode_steps=4), agents.load("blind")
    observation, rewards = env.reset(options={"instance": instance})[0], []
    for _ in range(4):
        observation, reward, *_ = env.step(agent.act(observation))
        rewards.append(reward)
    assert scores(comparison, "blind")[0] == pytest.approx(np.mean(rewards), abs=1e-8)
    assert all(row["feasible"] and row["seconds_per_slot"] > 0 for row in comparison.rows)
    assert np.mean(scores(comparison, "joint-free/budget=0.1")) > np.mean(scores(comparison, "stay"))
    text = " ".join(str(comparison).split())
    assert all(words in text for words in ("(unreachable)", "not a proven bound", "not charged", "per 10 ms slot"))
    assert "worth where elements are and were" in text
    assert "probe was tuned on 32 validation channels" in text
    stored = results("run")
    mestars("report run")
    assert results("run") == stored


def test_a_replanning_optimiser_is_tuned_and_never_worse_than_staying_there():
    rules = {"env": MOBILE_ID, "scenario": TINY, "episode_steps": 2, "move_cost": 1000}
    comparison = compare(["stay", "joint/budget=0.02"], channels=2, jobs=1, **rules)
    assert comparison.summary["tuning"][0]["settings"]["price"] == 100
    assert scores(comparison, "joint/budget=0.02") == scores(comparison, "stay")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"agents": ["default"], "env": MOBILE_ID}, "trained on MEStarsRSMA-v0"),
        ({"methods": ["lookahead"]}, "does not run in MEStarsRSMA-v0"),
        ({"agents": {"mine": 3}}, "mine must be an SB3 model"),
        ({"chanels": 3}, "unknown argument of compare"),
        ({"agents": ["default"], "vecnormalize": "x.pkl"}, "no agent is an SB3 .zip"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(arguments, cause):
    with pytest.raises(InputError, match=cause):
        compare(**arguments)
    assert not Path("runs").exists()


def test_the_callback_draws_the_normalised_models_curve_beside_the_lines_and_leaves_training_alone():
    def trained(callback):
        env = VecNormalize(make_vec_env(ENV_ID, env_kwargs={"scenario": SMALL}, seed=0))
        return PPO("MlpPolicy", env, tensorboard_log="logs", **SHORT).learn(64, callback)

    callback = BaselineCallback(["stay", "AO=ao-fast/max_rounds=1"], channels=2, every=32, jobs=1)
    model, plain = trained(callback), trained(None)
    np.testing.assert_array_equal(model.policy.parameters_to_vector(), plain.policy.parameters_to_vector())

    validation = [Instance.draw(SMALL, index=index, split="validation") for index in range(2)]
    assert callback.reference["stay"] == np.mean(
        [baselines.solve(one, "stay").evaluation.sum_rate for one in validation]
    )
    model.save("model.zip")
    model.get_env().save("vecnormalize.pkl")
    rate = np.mean([agents.load("model.zip").solve(one).evaluation.sum_rate for one in validation])
    assert [step for step, _ in callback.curve] == [0, 32, 64]
    assert callback.curve[-1][1] == pytest.approx(rate, abs=0.01)
    logs = [
        EventAccumulator(str(folder)).Reload() for folder in {file.parent for file in Path("logs").rglob("events*")}
    ]
    assert sum("held_out/validation_sum_rate" in log.Tags()["scalars"] for log in logs) == 3


def test_a_model_that_trains_on_a_file_is_not_scored_on_drawn_channels_unasked():
    model = PPO("MlpPolicy", gym.make("MEStarsMultipath-v0", channel_file="canyon", n_elements=4), **SHORT)
    with pytest.raises(InputError, match="trains on canyon"):
        compare([], model)


def test_tuning_for_a_file_of_rays_uses_drawn_channels_of_its_power():
    selection = Request(scenario=Scenario(noise_dbm=-118), channel_file="canyon").select()
    powers = [np.sum(np.abs(one.paths.outbound_gains) ** 2, axis=1) for one in selection.validation]
    own = selection.instances()[0].paths.outbound_gains
    np.testing.assert_allclose(np.mean(powers, axis=0), np.sum(np.abs(own) ** 2, axis=1))
    assert selection.validation[0].paths.outbound_gains.shape != own.shape


@pytest.mark.parametrize("model", ["paper", "multipath"])
def test_own_instances_are_the_benchmarks(model):
    tiny = Scenario(n_elements=3, n_antennas=2, min_rate=0.0)
    drawn = [Instance.draw(tiny.replace(channel_model=model), 7, index=index) for index in range(3)]
    instances = [Instance.from_paths(tiny, one.paths) if one.paths else one for one in drawn]
    found = compare(["joint-fixed", "gradient/first_step=1"], instances=instances, episode_steps=2, jobs=1)
    assert found.instances == instances
    assert found.summary["channels"] == 3
    assert found.rows[4]["score"] == baselines.solve(instances[2], "joint-fixed").evaluation.objective
    for extra in ({"scenario": tiny}, {"csi_error": 0}, {"seed": 1}):
        with pytest.raises(InputError, match="instances already fix"):
            compare(["stay"], instances=instances, **extra)
    with pytest.raises(InputError, match="same scenario"):
        compare(["stay"], instances=[*instances, Instance.draw(Scenario())])
