import pickle
import random
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.wrappers import FlattenObservation, FrameStackObservation, RescaleAction, TransformReward
from sb3_contrib import ARS, RecurrentPPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnvWrapper, VecFrameStack, VecNormalize

import agents
from agents.loading import find
from agents.sb3.agent import as_agent
from agents.sb3.model import snapshot
from mestars_env import ENV_ID, InputError, Instance, Scenario

# With these fields, the observation's entries for the width and the CSI error are both zero.
TINY = Scenario.from_file("small").replace(n_elements=2, region_wavelengths=1, csi_error=0)
INSTANCE = Instance.draw(TINY, seed=3)
SHORT = {"n_steps": 16, "batch_size": 16, "n_epochs": 1, "seed": 0}


def from_model(model, name):
    return as_agent(snapshot(model, name))


def make(**options):
    return gym.make(ENV_ID, scenario=TINY, **options)


def vec(wrap=lambda env: env):
    return DummyVecEnv([lambda: wrap(make())])


def ppo(env):
    return PPO("MlpPolicy", env, **SHORT).learn(16)


def sac(env):
    return SAC("MlpPolicy", env, buffer_size=32, learning_starts=15, policy_kwargs={"net_arch": [8]}, seed=0).learn(16)


def recurrent(env):
    return RecurrentPPO("MlpLstmPolicy", env, policy_kwargs={"lstm_hidden_size": 8}, **SHORT).learn(16)


def ars(env):
    return ARS("LinearPolicy", env, n_delta=1, zero_policy=False, seed=0).learn(1)


def rescaled(env):
    return RescaleAction(env, np.float32(0), np.float32(3))


def rates_as_trained(model):
    env, state, rates = model.get_env(), None, []
    if normaliser := model.get_vec_normalize_env():
        normaliser.training = False
    env.set_options({"instance": INSTANCE})
    observation = env.reset()
    for _ in range(16):
        action, state = model.predict(observation, state, deterministic=True)
        observation, _, _, infos = env.step(action)
        rates.append(infos[0]["sum_rate"])
    return rates


SETUPS = {
    "rescaled": lambda: ppo(vec(rescaled)),
    "rescaled shared": lambda: PPO(agents.SharedPPOPolicy, vec(rescaled), **SHORT).learn(16),
    "normalised": lambda: ppo(VecNormalize(vec())),
    "rewards normalised": lambda: ppo(VecNormalize(vec(), norm_obs=False)),
    "off-policy": lambda: sac(vec(rescaled)),
    "off-policy normalised": lambda: sac(VecNormalize(vec())),
    "normalised, then stacked": lambda: ppo(VecFrameStack(VecNormalize(vec()), 3)),
    "stacked, then normalised": lambda: ppo(VecNormalize(VecFrameStack(vec(), 3))),
    "gymnasium stack": lambda: ppo(VecNormalize(vec(lambda env: FrameStackObservation(env, 3)))),
    "zero padding": lambda: ppo(vec(lambda env: FrameStackObservation(env, 3, padding_type="zero"))),
    "flattened stack": lambda: ppo(vec(lambda env: FlattenObservation(FrameStackObservation(env, 3)))),
    "no gradient": lambda: ppo(VecFrameStack(agents.MEStarsVecEnv(1, TINY, observe_gradient=False), 2)),
    "recurrent": lambda: recurrent(VecFrameStack(vec(), 2)),
    "ars": lambda: ars(VecNormalize(vec())),
}


@pytest.mark.filterwarnings("error:.*stacks")
@pytest.mark.parametrize("setup", SETUPS)
def test_a_saved_or_live_model_is_scored_as_it_was_trained(setup):
    model = SETUPS[setup]()
    model.save("model.zip")
    if normaliser := model.get_vec_normalize_env():
        if normaliser.norm_obs:
            with pytest.raises(InputError, match="normalised observations"):
                agents.load("model.zip")
        normaliser.save("named.pkl")
    saved = agents.load("model.zip", "named.pkl" if normaliser else None)
    live = pickle.loads(pickle.dumps(from_model(model, "mine")))
    expected = rates_as_trained(model)
    for agent in (saved, saved, live):  # a second episode must not remember the first
        np.testing.assert_allclose(agent.solve(INSTANCE).history[1:], expected, atol=1e-5)


def test_evaluate_policy_plays_the_episodes_of_solve():
    for agent in (agents.load("default"), from_model(SETUPS["recurrent"](), "mine")):
        steps = []

        def record(now, _, steps=steps):
            steps.append((now["env"].envs[now["i"]].unwrapped.instance, now["info"]["sum_rate"]))

        evaluate_policy(agent, make_vec_env(make, 2, seed=0), 4, callback=record)
        for first in (0, 1, 32, 33):  # the two copies take turns
            instances, rates = zip(*steps[first : first + 32 : 2], strict=True)
            np.testing.assert_allclose(rates, agent.solve(instances[0]).history[1:], atol=1e-3)


def test_predict_restarts_only_the_marked_rows():
    agent = from_model(SETUPS["recurrent"](), "mine")
    pair = np.stack([make().reset(seed=0)[0]] * 2)
    first, state = agent.predict(pair)
    second, mixed = agent.predict(pair, state)[0], agent.predict(pair, state, np.array([True, False]))[0]
    np.testing.assert_array_equal(mixed, [first[0], second[1]])
    assert not np.allclose(first, second)
    with pytest.raises(InputError, match="deterministic"):
        agent.predict(pair, deterministic=False)
    with pytest.raises(InputError, match="bare environment"):
        agent.predict(np.tile(pair, 2))


def test_named_statistics_that_do_not_fit_are_refused():
    ppo(vec()).save("plain.zip")
    ppo(normaliser := VecNormalize(vec())).save("normalised.zip")
    normaliser.save("observations.pkl")
    VecNormalize(vec(), norm_obs=False).save("rewards.pkl")
    VecNormalize(VecFrameStack(vec(), 2)).save("stacked.pkl")
    for model, statistics, cause in (
        ("plain.zip", "observations.pkl", "were not normalised"),
        ("normalised.zip", "rewards.pkl", "norm_obs=False"),
        ("normalised.zip", "stacked.pkl", "not a VecNormalize of its observations"),
        ("default", "observations.pkl", "not an SB3 .zip"),
    ):
        with pytest.raises(InputError, match=cause):
            agents.load(model, statistics)


def test_statistics_are_found_under_checkpoint_and_zoo_names():
    model = PPO("MlpPolicy", VecNormalize(vec()), **SHORT)
    model.learn(16, CheckpointCallback(8, "run", save_vecnormalize=True)).save("run/best_model.zip")
    Path("run", ENV_ID).mkdir()
    model.get_env().save(f"run/{ENV_ID}/vecnormalize.pkl")
    for name, statistics in (
        ("rl_model_8_steps", "rl_model_vecnormalize_8_steps.pkl"),
        ("best_model", f"{ENV_ID}/vecnormalize.pkl"),
    ):
        assert find(f"run/{name}.zip").statistics == Path("run", statistics).read_bytes()


def test_a_guessed_padding_is_announced():
    PPO("MlpPolicy", VecFrameStack(vec(), 2), **SHORT).save("untrained.zip")
    with pytest.warns(UserWarning, match="Assuming zeros"):
        agents.load("untrained.zip")


def test_a_module_in_the_working_folder_is_imported_from_anywhere(monkeypatch):
    module = Path("own_activation.py").resolve()
    module.write_text("import torch\nclass Gentle(torch.nn.Softsign): pass\n")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(module.parent)
        options = {"activation_fn": __import__("own_activation").Gentle}
        model = PPO("MlpPolicy", vec(), policy_kwargs=options, **SHORT)
        model.save("model.zip")
    files = pickle.loads(pickle.dumps(find("model.zip")))
    del sys.modules["own_activation"]
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    with pytest.raises(InputError, match="needs the module own_activation"):
        agents.load("../model.zip")
    np.testing.assert_allclose(files.open().solve(INSTANCE).history[1:], rates_as_trained(model), atol=1e-5)
    del sys.modules["own_activation"]
    module.write_text("")
    with pytest.raises(InputError, match="have changed"):
        files.open()
    monkeypatch.chdir("..")
    with pytest.raises(InputError, match="Gentle"):
        agents.load("model.zip")
    del sys.modules["own_activation"]


def test_a_snapshot_and_the_training_leave_each_other_alone():
    def streams():
        return random.getstate(), np.random.get_state(), torch.get_rng_state().numpy()

    model = SETUPS["normalised"]()
    before = streams(), model.policy.training, model.get_env().obs_rms.mean.copy()
    agent = from_model(model, "mine")
    history = agent.solve(INSTANCE).history
    np.testing.assert_equal((streams(), model.policy.training, model.get_env().obs_rms.mean), before)
    model.learn(16)
    assert agent.solve(INSTANCE).history == history != from_model(model, "mine").solve(INSTANCE).history


def test_a_live_model_is_read_before_it_has_met_its_environment():
    assert not from_model(PPO("MlpPolicy", make(observe_gradient=False)), "mine").observe_gradient
    SETUPS["normalised"]().save("model.zip")
    for env in (None, make()):
        with pytest.raises(InputError, match="VecNormalize"):
            from_model(PPO.load("model.zip", env), "mine")


@pytest.mark.parametrize(
    ("wrap", "cause"),
    [
        (lambda env: gym.wrappers.TransformObservation(env, np.negative, None), "TransformObservation"),
        (lambda env: gym.wrappers.TransformAction(env, np.negative, None), "TransformAction"),
        (lambda env: FrameStackObservation(env, 2, padding_type=env.observation_space.high), "padding"),
    ],
)
def test_a_live_wrapper_that_cannot_be_reproduced_is_named(wrap, cause):
    with pytest.raises(InputError, match=cause):
        from_model(PPO("MlpPolicy", vec(wrap)), "mine")


@pytest.mark.slow
def test_wrappers_in_a_subprocess_are_read():
    options = {"id": f"mestars_env:{ENV_ID}", "scenario": TINY}
    env = SubprocVecEnv([lambda: FrameStackObservation(TransformReward(gym.make(**options), lambda r: 2 * r), 2)])
    model = PPO("MlpPolicy", env, **SHORT)
    history = from_model(model, "mine").solve(INSTANCE).history
    np.testing.assert_allclose(history[1:], rates_as_trained(model), atol=1e-5)
    with pytest.raises(InputError, match="another process"):
        agents.VecRewardDifference(env)
    env.close()


def test_a_live_model_on_copies_that_cannot_be_asked_is_entered_as_its_file_would_be():
    class Opaque(VecEnvWrapper):
        """As SuperSuit's: what it wraps is no SB3 environment."""

        unwrapped = object()

        def reset(self):
            return self.venv.reset()

        def step_wait(self):
            return self.venv.step_wait()

    model = ppo(Opaque(vec()))
    with pytest.warns(UserWarning, match="entered as its saved file would be"):
        agent = from_model(model, "mine")
    np.testing.assert_allclose(
        agent.solve(INSTANCE).history[1:], rates_as_trained(model.set_env(vec()) or model), atol=1e-5
    )
