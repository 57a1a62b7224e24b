import pickle
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize

import agents
import baselines
from agents.networks import ElementNetwork
from mestars_env import ENV_ID, InputError, Instance, Scenario

SMALL = Scenario.from_file("small")
ACTIONS = np.random.default_rng(0).uniform(-1, 1, (36, 3, 16)).astype(np.float32)
SHORT = {PPO: {"n_steps": 32, "batch_size": 32}, SAC: {"buffer_size": 99, "learning_starts": 28}}
SHORT[TD3] = SHORT[SAC]


def make():
    return gym.make(ENV_ID, scenario=SMALL)


def test_sb3s_checker_passes_without_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(ENV_ID))


@pytest.mark.parametrize(
    ("algorithm", "policy"),
    [
        (PPO, "MlpPolicy"),
        (SAC, "MlpPolicy"),
        (TD3, "MlpPolicy"),
        (PPO, agents.SharedPPOPolicy),
        (SAC, agents.SharedSACPolicy),
        (TD3, agents.SharedTD3Policy),
    ],
)
def test_a_users_model_trains_unwrapped_and_loads_as_an_agent(algorithm, policy):
    model = algorithm(policy, make(), seed=0, **SHORT[algorithm]).learn(32)
    model.save("model")
    agent, observation = agents.load("model"), make().reset(seed=0)[0]
    np.testing.assert_allclose(agent.act(observation), model.predict(observation, deterministic=True)[0], atol=1e-6)
    if policy == "MlpPolicy":
        with pytest.raises(InputError, match=r"sized for n_elements=8.*n_elements=16"):
            agent.solve(Instance.draw(Scenario()))
    else:
        assert agent.solve(Instance.draw(Scenario())).evaluation.feasible


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_normalisation_statistics_are_required_and_used(algorithm):
    env = VecNormalize(DummyVecEnv([make]))
    model = algorithm("MlpPolicy", env, seed=0, **SHORT[algorithm]).learn(32)
    model.save("model.zip")
    with pytest.raises(InputError, match="normalised observations"):
        agents.load("model.zip")
    env.save("vecnormalize.pkl")
    observation = make().reset(seed=0)[0]
    expected = model.predict(env.normalize_obs(observation), deterministic=True)[0]
    np.testing.assert_allclose(agents.load("model.zip").act(observation), expected, atol=1e-6)


def test_another_models_statistics_are_not_applied():
    model = PPO("MlpPolicy", make(), seed=0, **SHORT[PPO]).learn(32)
    model.save("model.zip")
    stranger = VecNormalize(DummyVecEnv([make]))
    stranger.reset()
    stranger.save("vecnormalize.pkl")
    observation = make().reset(seed=0)[0]
    np.testing.assert_array_equal(
        agents.load("model.zip").act(observation), model.predict(observation, deterministic=True)[0]
    )


def test_a_model_of_another_environment_is_refused():
    PPO("MlpPolicy", gym.wrappers.NormalizeObservation(make())).save("wrapped.zip")
    with pytest.raises(InputError, match="behind a wrapper"):
        agents.load("wrapped.zip")
    PPO("MlpPolicy", "Pendulum-v1").save("pendulum.zip")
    with pytest.raises(InputError, match="not trained on MEStarsRSMA-v0"):
        agents.load("pendulum.zip")


@pytest.mark.slow
def test_the_native_vec_env_gives_the_episodes_of_subprocesses():
    native = agents.MEStarsVecEnv(3, SMALL, threads=2)
    spawned = make_vec_env(f"mestars_env:{ENV_ID}", 3, env_kwargs={"scenario": SMALL}, vec_env_cls=SubprocVecEnv)
    for env in (native, spawned):
        env.seed(4)
    np.testing.assert_array_equal(native.reset(), spawned.reset())
    for actions in ACTIONS:
        ours, theirs = native.step(actions), spawned.step(actions)
        np.testing.assert_equal((ours[0], ours[1], ours[2]), (theirs[0], theirs[1].astype(np.float32), theirs[2]))
        np.testing.assert_equal(ours[3], [{k: v for k, v in info.items() if k != "episode"} for info in theirs[3]])
    spawned.close()


@pytest.mark.parametrize("threads", [1, 3])
def test_episodes_prepared_early_survive_resets_and_pickling(threads):
    native, plain = agents.MEStarsVecEnv(3, SMALL, threads), DummyVecEnv([make] * 3)
    given = [{}, {"instance": Instance.draw(SMALL, seed=9)}, {}]
    for seed, options, steps in ((4, {}, 5), (None, {}, 17), (None, given, 17), (4, {}, 17)):
        for env in (native, plain):
            if seed is not None:
                env.seed(seed)
            env.set_options(options)
        np.testing.assert_array_equal(native.reset(), plain.reset())
        native = pickle.loads(pickle.dumps(native))
        for actions in ACTIONS[:steps]:
            np.testing.assert_array_equal(native.step(actions)[0], plain.step(actions)[0])
        assert native.reset_infos == plain.reset_infos


def test_reward_differences_add_up_to_the_episodes_gain():
    single, batch = (
        agents.RewardDifference(make(), 2.0),
        agents.VecRewardDifference(agents.MEStarsVecEnv(3, SMALL), 2.0),
    )
    batch.seed(0)
    batch.reset()
    for episode in range(2):
        start, total = single.reset(seed=None if episode else 0)[1]["sum_rate"], 0.0
        for actions in ACTIONS[:16]:
            _, gain, terminated, _, info = single.step(actions[0])
            assert batch.step(actions)[1][0] == pytest.approx(gain, abs=1e-5)
            total += gain
        assert terminated
        assert total == pytest.approx(2 * (info["sum_rate"] - start))


def test_the_shared_network_is_permutation_equivariant():
    torch.manual_seed(0)
    network, order = ElementNetwork(2, rounds=2, slides=True), torch.randperm(8)
    observation = torch.tensor(make().reset(seed=0)[0])
    shuffled = torch.cat([observation[:208].reshape(8, -1)[order].ravel(), observation[208:]])
    actions = network(torch.stack([observation, shuffled])).reshape(2, 8, 2)
    torch.testing.assert_close(actions[0, order], actions[1])
    assert actions.std() > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("fields", [{}, {"n_elements": 8}, {"n_elements": 32}, {"csi_error": 0.01}])
def test_the_shipped_agent_beats_staying_put_and_nears_joint(fields):
    agent = agents.load("default")
    instances = [Instance.draw(Scenario(**fields), index=index, split="validation") for index in range(5)]
    rate = np.mean([agent.solve(instance).evaluation.sum_rate for instance in instances])
    stay, joint = (
        np.mean([baselines.solve(one, name).evaluation.sum_rate for one in instances]) for name in ("stay", "joint")
    )
    assert rate > stay + 0.2
    assert rate > 0.97 * joint


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda content: content[:-100], "truncated"),
        (lambda content: content.replace(b'format_version\\": 1', b'format_version\\": 9'), "newer"),
        (lambda content: content.replace(b"RSMA-v0", b"RSMA-v7"), "trained on MEStarsRSMA-v7"),
    ],
)
def test_a_bad_agent_file_names_its_cause(damage, cause):
    path = Path("agent.safetensors")
    agents.load("default").save(path)
    assert path.stat().st_size < 2e6
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=cause):
        agents.load(path)
