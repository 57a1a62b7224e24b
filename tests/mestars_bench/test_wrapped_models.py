"""Models behind their users' own wrappers, in comparisons and sweeps."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import baselines
from mestars_bench import BaselineCallback, compare, sweep
from mestars_bench.contestants.parsing import agent_entries
from mestars_bench.runs.tuning import prepared
from mestars_bench.selection import Request
from mestars_env import ENV_ID, MOBILE_ID, InputError, Instance, Scenario, channel, evaluate

TINY = Scenario(n_elements=3, n_antennas=2, min_rate=0.0)
SHORT = {"n_steps": 16, "batch_size": 16, "n_epochs": 1, "seed": 0}


class RawCsi(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (12,))

    def observation(self, _):
        return np.float32(
            1e3 * channel.bs_channel(self.unwrapped.instance, self.unwrapped.positions).view(float).ravel()
        )


def played(model, env, instance):
    observation, over = env.reset(options={"instance": instance})[0], False
    while not over:
        observation, reward, _, over, _ = env.step(model.predict(observation, deterministic=True)[0])
    return reward


def test_a_model_behind_its_own_wrapper_is_scored_and_marked():
    env = RawCsi(gym.make(ENV_ID, scenario=TINY, episode_steps=4))
    model = PPO("MlpPolicy", env, learning_rate=0.05, **SHORT)
    with pytest.raises(InputError, match="wrap="):
        compare(["stay"], {"mine": model}, 1)
    model.learn(32, callback=(curve := BaselineCallback(["stay"], channels=2, jobs=1, wrap=RawCsi)))
    validation = [Instance.draw(TINY, index=index, split="validation") for index in range(2)]
    assert curve.curve[-1][1] == pytest.approx(np.mean([played(model, env, one) for one in validation]))
    model.save("mine.zip")
    found = compare(["stay"], {"mine": model, "saved": "mine.zip", "ours": "default"}, 2, wrap=RawCsi, jobs=1)
    wanted = [played(model, env, instance) for instance in found.instances]
    for name in ("mine", "saved"):
        assert [row["score"] for row in found.rows if row["method"] == name] == pytest.approx(wanted)
    assert [
        evaluate(*pair).objective for pair in zip(found.instances, found.designs["mine"], strict=True)
    ] == pytest.approx(wanted)
    knows = {one["method"]: one["knows"] for one in found.summary["methods"]}
    assert knows["mine"] == knows["saved"] == "its own observation" != knows["ours"]
    assert "  its own observation" in repr(found)
    assert repr(found).startswith("mine has its own observation")


def test_wrappers_outside_the_users_own_are_repeated():
    env = VecFrameStack(VecNormalize(DummyVecEnv([lambda: RawCsi(gym.make(ENV_ID, scenario=TINY))])), 2)
    model = PPO("MlpPolicy", env, learning_rate=0.05, **SHORT).learn(32)
    found = compare([], {"mine": model}, 1, wrap=RawCsi)
    env.venv.training = False
    env.unwrapped.set_options({"instance": found.instances[0]})
    observation = env.reset()
    for _ in range(16):
        observation, _, _, (info,) = env.step(model.predict(observation, deterministic=True)[0])
    assert found.rows[0]["score"] == pytest.approx(info["reward"])


class Repeat(gym.Wrapper):
    def step(self, action):
        self.env.step(action["move"])
        return self.env.step(action["move"])


def test_where_users_move_every_inner_step_is_scored():
    def wrap(env):
        (env := Repeat(env)).action_space = gym.spaces.Dict(move=env.action_space)
        return env

    entries = {"twice": lambda _: {"move": np.full(6, 0.2)}, "plain": lambda _: np.full(6, 0.2)}
    found = compare([], entries, 1, env=MOBILE_ID, scenario=TINY, episode_steps=4, wrap={"twice": wrap}, jobs=1)
    assert found.rows[0]["score"] == found.rows[1]["score"]
    assert len(found.designs["twice"][0]) == 4


class DropsOptions(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed)


class Overtime(gym.Wrapper):
    def step(self, action):
        return [self.env.step(action) for _ in range(3)][-1]


class TriesAgain(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        self.unwrapped.reset(options={"instance": self.unwrapped.instance})
        return self.env.step(action)


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (DropsOptions, "swaps the benchmark's instance"),
        (lambda _: gym.make(ENV_ID, scenario=TINY), "not another one"),
        (TriesAgain, "second try"),
        (lambda env: gym.wrappers.TimeLimit(env, 99), "changes the episode's length"),
        (Overtime, "more than the episode's 16 steps"),
        ({"other": RawCsi}, "none of the agents"),
        ("RawCsi", "must be a function or class"),
    ],
)
def test_a_wrapper_that_breaks_the_rules_is_refused_before_any_work(wrap, message):
    with pytest.raises(InputError, match=message):
        compare(["stay"], {"mine": lambda _: np.zeros(6)}, 1, scenario=TINY, wrap=wrap, out="run")
    assert not Path("run").exists()


def test_a_wrap_that_differs_from_the_training_is_noticed():
    model = PPO("MlpPolicy", gym.make(ENV_ID, scenario=TINY), **SHORT)
    with pytest.raises(InputError, match="was trained on the observations"):
        compare([], {"mine": model}, 1, wrap=RawCsi)
    with pytest.warns(UserWarning, match="trains behind no wrapper, but wrap gives TransformObservation"):
        compare([], {"mine": model}, 1, wrap=lambda env: gym.wrappers.TransformObservation(env, np.negative, None))


def test_a_wrappers_rewards_have_the_drawn_errors_but_not_the_true_channel():
    (entry,) = agent_entries({"mine": lambda observation: observation}, wraps=lambda env: env)
    rules = prepared(entry, Request(settings={"drawn_nmse_db": -10, "pilot_symbols": 512}).select()).rules
    assert (rules.drawn_nmse_db, rules.pilots) == (-10, None)


def test_a_sweep_draws_agent_and_methods_in_one_panel():
    model = PPO("MlpPolicy", RawCsi(gym.make(ENV_ID, scenario=TINY)), **SHORT)
    found = sweep(
        {"max_power_dbm": np.array([25, 35])}, ["ao-fast", "oma", "stay"], {"mine": model}, 2, wrap=RawCsi, jobs=1
    )
    assert len(found.rows) == 16
    assert {row["max_power_dbm"] for row in found.rows} == {25, 35}
    figure = found.figure()
    (axes,), names = figure.axes, ["AO, movable", "OMA, movable", "No movement", "mine"]
    assert [line.get_label() for line in axes.lines] == [text.get_text() for text in figure.legends[0].texts] == names
    for feature in ("color", "marker", "linestyle"):
        assert len({getattr(line, f"get_{feature}")() for line in axes.lines}) == 4
    assert figure.get_figwidth() == 3.5
    assert (axes.get_xscale(), axes.get_yscale()) == ("linear", "linear")
    at_25 = [
        baselines.solve(Instance.draw(TINY.replace(max_power_dbm=25), index=i), "oma").evaluation.objective
        for i in range(2)
    ]
    assert axes.lines[1].get_ydata()[0] == pytest.approx(np.mean(at_25))
    assert [one.get_yscale() for one in found.gain_figure().axes] == ["linear"]
    assert {path.name for path in found.folder.glob("figures/*.pdf")} == {"sweep.pdf", "sweep.gains.pdf"}
    assert "its own observation" in repr(found)
