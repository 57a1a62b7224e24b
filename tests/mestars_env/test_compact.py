"""MEStarsCompact-v0 is MEStarsRSMA-v0, seen and paid differently."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.env_util import make_vec_env

import agents
import baselines
import mestars_env
from agents.training.models import hyperparameters
from mestars_bench import compare
from mestars_env import COMPACT_ID, ENV_ID, InputError, Instance, Scenario

TINY = {"n_elements": 3, "n_antennas": 2, "min_rate": 0.2}


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"min_rate": 5},
        {"objective": "max-min", "phase_bits": 1},
        {"tracker_restarts": True},
        {"observe_gradient": False},
    ],
)
def test_it_shows_the_gradient_and_pays_the_change_of_the_papers_episode(settings):
    whole, compact = (gym.make(env, **TINY | settings, episode_steps=3).unwrapped for env in (ENV_ID, COMPACT_ID))
    for seed in (0, None):
        before = whole.reset(seed=seed)[1]
        assert compact.reset(seed=seed)[1] == before
        for step, action in enumerate(np.random.default_rng(0).uniform(-1, 1, (3, 6)), 1):
            shown, *_, info = whole.step(action)
            observation, *outcome = compact.step(action)
            assert outcome == [5 * (info["reward"] - before["reward"]), step == 3, False, info]
            for name, part in compact.observation_layout.items():
                np.testing.assert_array_equal(observation[part], shown[whole.observation_layout[name]])
            before = info
    assert (observation.shape, list(compact.observation_layout)) == ((7,), ["gradient_x", "gradient_y", "time_left"])


def test_gymnasiums_checker_passes():
    check_env(gym.make(COMPACT_ID, **TINY).unwrapped, skip_render_check=True)


def test_the_batch_for_sb3_gives_the_single_environments_episodes():
    settings = TINY | {"episode_steps": 2}
    ours, stock = agents.MEStarsVecEnv(2, env=COMPACT_ID, **settings), make_vec_env(COMPACT_ID, 2, env_kwargs=settings)
    for env in (ours, stock):
        env.seed(0)
    np.testing.assert_equal(ours.reset(), stock.reset())
    for actions in np.random.default_rng(0).uniform(-1, 1, (5, 2, 6)):
        *found, infos = ours.step(actions)
        np.testing.assert_equal(found, list(stock.step(actions)[:3]))
        assert not any(info["TimeLimit.truncated"] for info in infos)


def test_elements_as_agents_terminate_too():
    env = mestars_env.parallel_env(COMPACT_ID, reward="team", episode_steps=1, **TINY)
    before = env.reset(seed=0)[1]["element_0"]["reward"]
    observation, *outcome, info = (part["element_0"] for part in env.step(dict.fromkeys(env.agents, np.ones(2))))
    assert (observation.shape, env.agents) == ((3,), [])
    assert outcome == [5 * (info["reward"] - before), True, False]


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: agents.RewardDifference(gym.make(COMPACT_ID)), "already pays the change"),
        (lambda: agents.VecRewardDifference(agents.MEStarsVecEnv(1, env=COMPACT_ID)), "already pays the change"),
        (lambda: agents.ElementVecEnv(1, env=COMPACT_ID, slides=True), "slides must be False"),
        (lambda: PPO(agents.SharedPPOPolicy, gym.make(COMPACT_ID), policy_kwargs={"slides": True}), "slides must be"),
        (lambda: baselines.solve(Instance.draw(Scenario()), "gradient-slide", env=COMPACT_ID), "does not run in"),
        (lambda: baselines.solve(Instance.draw(Scenario()), "gradient", env=COMPACT_ID, slide=True), "slide"),
    ],
)
def test_what_needs_more_than_it_shows_is_refused(attempt, cause):
    with pytest.raises(InputError, match=cause):
        attempt()


def test_our_own_training_does_not_slide_there():
    for algo, policy in (("ppo", "shared"), ("ppo", "element"), ("sac", "element")):
        assert hyperparameters(algo, policy, {}, COMPACT_ID)["slides"] is False
    assert agents.ElementVecEnv(1, env=COMPACT_ID).action_space.slides is False


def test_it_shows_all_that_the_gradient_control_reads():
    instance = Instance.draw(Scenario(**TINY))
    designs = [baselines.solve(instance, "gradient", env=env).design for env in (ENV_ID, COMPACT_ID)]
    assert designs[0] == designs[1]


@pytest.mark.slow
def test_its_agents_share_a_table_with_those_of_the_papers_task():
    untrained = A2C(agents.SharedPPOPolicy, gym.make(COMPACT_ID), seed=0)
    entries = {"untrained": untrained, "compact": "compact", "default": "default"}
    methods = compare(["ao-fast", "gradient-slide/first_step=8"], entries, 3, jobs=1).summary["methods"]
    scores = {one["method"]: one["score"]["mean"] for one in methods}
    assert scores["default"] > scores["compact"] > scores["ao-fast"] > scores["untrained"] > 12
    assert {one["method"]: one["knows"] for one in methods}["compact"] == "gradient at the elements"
