"""Whatever a model trained behind, live or saved, `compare` gives it the score of its own training environment."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from agents.training.plan import TrainingPlan
from agents.training.reinforcement import _training_env
from mestars_bench import compare
from mestars_env import COMPACT_ID, ENV_ID, FULL_CONTROL_ID, MOBILE_ID, InputError, Instance, Scenario

TINY = {"n_elements": 3, "n_antennas": 2, "min_rate": 0}
STEPS = 3


class Cut(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-5, 5, (env.observation_space.shape[0] - 1,))

    def observation(self, observation):
        return observation[1:]


class WithoutTime(Cut):
    def observation(self, observation):
        return observation[:-1]


class AsDict(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Dict(all=env.observation_space)

    def observation(self, observation):
        return {"all": observation}


class Backwards(gym.ActionWrapper):
    def action(self, action):
        return -action


INNER = {
    "none": None,
    "plain": gym.Wrapper,
    "cut": Cut,
    "dict": AsDict,
    "action": Backwards,
    "time": wrappers.TimeAwareObservation,
    "stacked": lambda env: wrappers.FlattenObservation(wrappers.FrameStackObservation(env, 2)),
}
OUTER = {
    "bare": lambda env: env,
    "normalised": VecNormalize,
    "normalised and stacked": lambda env: VecFrameStack(VecNormalize(env), 2),
}
TASKS = {
    "paper": (ENV_ID, {}),
    "hidden gradient": (ENV_ID, {"observe_gradient": False}),
    "mobile": (MOBILE_ID, {"observe_gradient": False}),
    "compact": (COMPACT_ID, {}),
    "compact, hidden": (COMPACT_ID, {"observe_gradient": False}),
    "full control": (FULL_CONTROL_ID, {}),
}
GRID = [
    *((inner, outer, "hidden gradient") for inner in INNER for outer in OUTER if inner != "dict"),
    ("dict", "bare", "paper"),
    ("dict", "normalised", "hidden gradient"),
    *((inner, "normalised", task) for inner in ("none", "cut") for task in TASKS if task != "hidden gradient"),
]


def model_behind(wrap, outer, env_id, rules):
    def make():
        env = gym.make(env_id, **TINY, **rules, episode_steps=STEPS, max_episode_steps=STEPS)
        return wrap(env) if wrap else env

    policy = "MultiInputPolicy" if wrap is AsDict else "MlpPolicy"
    options = {"n_steps": 8, "batch_size": 8, "n_epochs": 1, "policy_kwargs": {"net_arch": [8]}}
    model = PPO(policy, outer(DummyVecEnv([make])), seed=0, **options).learn(8)
    with torch.no_grad():
        model.policy.action_net.weight.mul_(100)  # actions of an ordinary size
    return model


def score_at_home(model, instance):
    env, rewards = model.get_env(), []
    if normaliser := model.get_vec_normalize_env():
        normaliser.training = normaliser.norm_reward = False
    env.unwrapped.set_options({"instance": instance})
    observation = env.reset()
    for _ in range(STEPS):
        observation, _, _, (info,) = env.step(model.predict(observation, deterministic=True)[0])
        rewards.append(info["reward"])
    return np.mean(rewards) if instance.scenario.user_speed_mps else rewards[-1]


@pytest.mark.parametrize(("inner", "outer", "task"), GRID)
def test_the_score_is_that_of_the_training_environment(inner, outer, task):
    model = model_behind(INNER[inner], OUTER[outer], *TASKS[task])
    model.save("model.zip")
    if normaliser := model.get_vec_normalize_env():
        normaliser.save("statistics.pkl")
    given = {"env": TASKS[task][0], "wrap": INNER[inner], "jobs": 1, "episode_steps": STEPS, **TINY}
    found = compare([], {"live": model, "saved": "model.zip"}, 1, vecnormalize=normaliser and "statistics.pkl", **given)
    wanted = score_at_home(model, found.instances[0])
    assert {row["method"]: row["score"] for row in found.rows} == pytest.approx({"live": wanted, "saved": wanted}, 1e-5)


@pytest.mark.filterwarnings("ignore:if .* was trained behind VecNormalize")
@pytest.mark.parametrize("steps", [4, 6])
@pytest.mark.parametrize("outer", ["bare", "normalised"])
@pytest.mark.parametrize("wrap", [None, WithoutTime])
def test_an_off_policy_model_needs_no_constant_entry_to_show_that_it_was_not_normalised(wrap, outer, steps):
    settings = {**TINY, "episode_steps": STEPS}
    env = OUTER[outer](DummyVecEnv([lambda: (wrap or gym.Wrapper)(gym.make(COMPACT_ID, **settings))]))
    model = SAC("MlpPolicy", env, buffer_size=10, policy_kwargs={"net_arch": [8]}, seed=0).learn(steps)
    model.save("model.zip")
    if normaliser := model.get_vec_normalize_env():
        normaliser.save("statistics.pkl")
    if normaliser and wrap is None:
        with pytest.raises(InputError, match="normalised observations"):
            compare([], "model.zip", 1, **settings)
    given = {"wrap": wrap, "jobs": 1, "vecnormalize": normaliser and "statistics.pkl", **settings}
    found = compare([], {"live": model, "saved": "model.zip"}, 1, **given)
    assert [row["score"] for row in found.rows] == pytest.approx([score_at_home(model, found.instances[0])] * 2, 1e-5)


def test_a_stack_of_dicts_is_refused_live_or_saved():
    model = model_behind(AsDict, lambda env: VecFrameStack(env, 2), *TASKS["paper"])
    model.save("model.zip")
    for entry in (model, "model.zip"):
        with pytest.raises(InputError, match="agent mine"):
            compare([], {"mine": entry}, 1, wrap=AsDict, **TINY)


def test_the_table_says_what_each_policy_knows():
    models = {
        "full": model_behind(None, OUTER["bare"], *TASKS["paper"]),
        "hidden": model_behind(None, OUTER["bare"], *TASKS["hidden gradient"]),
        "turned": model_behind(Backwards, OUTER["bare"], *TASKS["paper"]),
    }
    found = compare(["stay"], models, 1, wrap={"turned": Backwards}, jobs=1)
    knows = {one["method"]: one["knows"] for one in found.summary["methods"]}
    assert knows["hidden"].endswith("no gradient")
    assert knows["turned"] == f"{knows['full']}; its own action"
    assert knows["stay"] == "CSI at the layout, for the tracker alone"


def test_a_policy_object_scores_as_its_model_and_a_foreign_model_is_refused():
    model = model_behind(None, OUTER["bare"], *TASKS["paper"])
    found = compare([], {"model": model, "policy": model.policy}, 1, jobs=1)
    assert found.rows[0]["score"] == found.rows[1]["score"] > 0
    model.policy.predict = lambda *_, **__: 1 / 0
    with pytest.raises(InputError, match="cannot act"):
        compare([], {"broken": model.policy}, 1, jobs=1)


def test_our_own_training_does_not_bootstrap_past_the_end():
    instance = Instance.draw(Scenario(**TINY))
    options = {"env": FULL_CONTROL_ID, "episode_steps": 1}
    plan = TrainingPlan(
        scenarios=[instance.scenario], validation=[instance], algo="td3", policy="mlp", env_options=options
    )
    env = _training_env(plan, {"n_envs": 1, "reward_scale": 1}, 1)
    env.reset()
    _, _, (done,), (info,) = env.step(np.zeros((1, *env.action_space.shape)))
    assert done
    assert not info["TimeLimit.truncated"]
