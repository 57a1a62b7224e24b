import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import NormalizeReward, RescaleAction, TransformReward
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import agents
from mestars_env import ENV_ID, InputError

ACTIONS = np.random.default_rng(0).uniform(-1, 1, (16, 1, 16)).astype(np.float32)


def make():
    return gym.make(ENV_ID, scenario="small")


def test_differences_are_those_of_the_wrapped_reward():
    def wrapped():
        return TransformReward(TransformReward(make(), np.square), lambda reward: 3 - reward)

    single, batch = agents.RewardDifference(wrapped()), agents.VecRewardDifference(DummyVecEnv([wrapped]))
    batch.seed(0)
    batch.reset()
    for seed in (0, None):
        previous = single.reset(seed=seed)[1]["reward"]
        for actions in ACTIONS:
            _, gain, _, _, info = single.step(actions[0])
            assert gain == pytest.approx(previous**2 - info["reward"] ** 2)
            assert batch.step(actions)[1][0] == pytest.approx(gain, abs=1e-4)
            previous = info["reward"]


def test_a_reward_with_no_known_start_is_refused():
    single = agents.RewardDifference(NormalizeReward(make()))
    batch = agents.VecRewardDifference(VecNormalize(DummyVecEnv([make])))
    for env, action in ((single, ACTIONS[0, 0]), (batch, ACTIONS[0])):
        env.reset()
        with pytest.raises(InputError, match="at reset cannot be known"):
            env.step(action)


def test_sliding_refuses_rescaled_observations_and_actions():
    def train(env):
        options = {"n_steps": 16, "batch_size": 16, "n_epochs": 1, "policy_kwargs": {"slides": True}}
        return PPO(agents.SharedPPOPolicy, env, seed=0, **options).learn(16)

    assert train(VecNormalize(DummyVecEnv([make]), norm_obs=False)).num_timesteps == 16
    with pytest.raises(InputError, match="norm_obs=False"):
        train(VecNormalize(DummyVecEnv([make])))
    with pytest.raises(InputError, match="RescaleAction"):
        train(RescaleAction(make(), np.float32(0), np.float32(1)))


def test_where_users_move_the_return_is_the_score_less_the_start_with_the_cost_of_moving():
    options = {"scenario": "small", "episode_steps": 8, "move_cost": 50}
    single = agents.RewardDifference(gym.make("MEStarsMobile-v0", **options), 2.0)
    batch = agents.VecRewardDifference(agents.MEStarsVecEnv(1, env="MEStarsMobile-v0", **options), 2.0)
    batch.seed(0)
    batch.reset()
    for seed in (0, None):
        start = single.reset(seed=seed)[1]["reward"]
        _, gains, _, _, infos = zip(*(single.step(actions[0]) for actions in ACTIONS[:8]), strict=True)
        assert sum(gains) == pytest.approx(2 * (np.mean([info["reward"] for info in infos]) - start))
        assert sum(gains) < -10
        np.testing.assert_allclose([batch.step(actions)[1][0] for actions in ACTIONS[:8]], gains, atol=1e-5)
