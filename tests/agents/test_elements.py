import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

import agents
import baselines
from mestars_env import BLIND_ID, MOBILE_ID, MULTIPATH_ID, InputError, Instance, Scenario

SHIPPED = {MULTIPATH_ID: "multipath", MOBILE_ID: "mobile", BLIND_ID: "blind"}
SHORT = {"n_steps": 8, "batch_size": 8, "n_epochs": 1, "seed": 0}


@pytest.mark.parametrize("policy", ["MlpPolicy", agents.SharedPPOPolicy])
@pytest.mark.parametrize("env_id", SHIPPED)
def test_sb3_trains_unwrapped_and_the_model_is_known_by_its_spaces(env_id, policy):
    env = gym.make(env_id, scenario="small")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env)
    model = PPO(policy, env, **SHORT).learn(8)
    model.save("model.zip")
    agent, observation = agents.load("model.zip"), env.reset(seed=0)[0]
    assert agent.env == env_id
    np.testing.assert_allclose(agent.act(observation), model.predict(observation, deterministic=True)[0], atol=1e-6)


@pytest.mark.parametrize(
    "build",
    [
        lambda env: PPO(agents.ElementPPOPolicy, env, **SHORT),
        lambda env: SAC("MlpPolicy", env, buffer_size=99, learning_starts=16, seed=0),
    ],
)
def test_a_model_of_one_element_is_scored_as_it_was_trained_and_serves_any_size(build):
    env = agents.ElementVecEnv(1, "small", env=MOBILE_ID, episode_steps=4, dead_zone=0.02)
    model = build(env).learn(64)
    assert len(model.ep_info_buffer) == 2
    views, instance = env.reset(), env.get_attr("instance")[0]
    for _ in range(4):
        views, _, dones, infos = env.step(model.predict(views, deterministic=True)[0])
    model.save("model.zip")
    agent = agents.load("model.zip")
    assert dones.all()
    assert agent.solve(instance, episode_steps=4).net_rate == pytest.approx(infos[0]["episode"]["r"], abs=1e-4)
    assert agent.solve(Instance.draw(Scenario.from_file("mobile")), episode_steps=2).net_rate > 10


def test_an_element_is_paid_its_own_worth_less_its_own_move():
    env = agents.ElementVecEnv(2, "mobile", slides=False, dead_zone=0.5)
    env.seed(0)
    env.reset()
    views, rewards, _, _ = env.step(np.tile([[0.4, 0.0], [0.0, 0.75]], (16, 1)))
    feature = {name: views[:, place][:, 0] for name, place in env.observation_layout.items()}
    assert not feature["last_move_x"].any()
    assert feature["last_move_y"].max() == pytest.approx(0.5)
    expected = 4 * feature["total_worth"] * feature["worth"] - 2 * 0.25 * feature["last_move_y"]
    np.testing.assert_allclose(rewards, expected, atol=1e-5)


def test_the_place_mixtures_density_is_that_of_its_samples():
    env = agents.ElementVecEnv(1, "mobile")
    policy = PPO(agents.ElementPPOPolicy, env, policy_kwargs={"log_std_init": -1.5}, **SHORT).policy
    view, axis = torch.tensor(env.reset()[:1]), torch.linspace(-2.5, 2.5, 70)
    grid = torch.cartesian_prod(axis, axis)
    with torch.no_grad():
        distribution = policy.get_distribution(view.expand(len(grid), -1))
        mass, samples = distribution.log_prob(grid).exp() * (axis[1] - axis[0]) ** 2, distribution.sample()
    assert mass.sum() == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(mass @ grid.square(), samples.square().mean(0), atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("fields", [{}, {"n_elements": 8}, {"n_elements": 32}, {"csi_error": 0.01}])
@pytest.mark.parametrize(("env_id", "lead"), [(MULTIPATH_ID, 0.8), (MOBILE_ID, 0.5), (BLIND_ID, 0.15)])
def test_the_shipped_agents_beat_staying_put(env_id, lead, fields):
    agent, scenario = agents.load(SHIPPED[env_id]), gym.make(env_id, **fields).unwrapped.scenario
    gains = []
    for instance in (Instance.draw(scenario, index=index, split="validation") for index in range(8)):
        ours, stay = agent.solve(instance), baselines.solve(instance, "stay", env=env_id)
        gains.append((ours.net_rate or ours.evaluation.sum_rate) - (stay.net_rate or stay.evaluation.sum_rate))
    assert np.mean(gains) > (0 if fields else lead)


def test_sb3_evaluates_a_shipped_agent_and_another_environments_observation_is_refused():
    agent = agents.load("mobile")
    assert evaluate_policy(agent, make_vec_env(MOBILE_ID, 2, 0, env_kwargs={"episode_steps": 8}), 2)[0] > 8 * 12
    with pytest.raises(InputError, match="does not come from MEStarsMobile-v0"):
        agent.act(gym.make(BLIND_ID).reset()[0])


def test_episodes_prepared_on_a_spare_thread_are_those_of_one_thread():
    alone, helped = (agents.ElementVecEnv(2, "small", threads, env=BLIND_ID, episode_steps=2) for threads in (1, 2))
    for env in (alone, helped):
        env.seed(0)
        env.reset()
    for actions in np.random.default_rng(0).uniform(-1, 1, (7, 16, 2)):
        np.testing.assert_equal(alone.step(actions)[:3], helped.step(actions)[:3])
