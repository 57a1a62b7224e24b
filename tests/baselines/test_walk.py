"""The expert `joint-walk`."""

import gymnasium as gym
import numpy as np
import pytest

import baselines
from mestars_bench import compare
from mestars_env import COMPACT_ID, ENV_ID, MOBILE_ID, MULTISTREAM_ID, InputError, Instance, Scenario

PAPER = Scenario(n_elements=6, n_antennas=4, min_rate=0.2)
PATHS = PAPER.replace(channel_model="multipath")


def walk_and_target(scenario, **rules):
    instance = Instance.draw(scenario, split="validation")
    target = baselines.solve(instance, "joint", budget=0.01).design.positions
    return baselines.solve(instance, "joint-walk", budget=0.01, **rules), target


def in_any_order(positions):
    return np.sort(positions, axis=0)


def test_on_path_lists_any_element_takes_any_place():
    walked, target = walk_and_target(PATHS)
    np.testing.assert_allclose(in_any_order(walked.design.positions), in_any_order(target), atol=1e-5)
    assert walked.diagnostics["arrived"] == 1


def test_elements_stay_in_their_half_of_the_surface():
    walked, target = walk_and_target(PATHS.replace(surface="two-halves"), episode_steps=30)
    np.testing.assert_allclose(in_any_order(walked.design.positions[:3]), in_any_order(target[:3]), atol=1e-5)


@pytest.mark.parametrize("steps", [2, 30])
def test_on_the_papers_model_each_element_has_its_own_place_and_the_walk_says_how_far_it_got(steps):
    walked, target = walk_and_target(PAPER, episode_steps=steps)
    distances = np.linalg.norm(walked.design.positions - target, axis=1)
    assert walked.diagnostics["distance_left"] == pytest.approx(distances.mean())
    assert walked.diagnostics["arrived"] == np.mean(distances < 0.01)
    assert (walked.diagnostics["arrived"] == 1) == (steps == 30)


def test_a_report_says_how_far_it_got():
    found = compare(["joint-walk/budget=0.01"], channels=1, scenario=PAPER, env=COMPACT_ID, episode_steps=2, jobs=1)
    assert "of its elements to joint's layout" in " ".join(str(found).split())


@pytest.mark.parametrize("settings", [{}, {"pilot_symbols": 256}])
def test_a_recording_is_the_episode_of_the_benchmark(settings):
    env = gym.make(MULTISTREAM_ID, scenario=PATHS, episode_steps=5, **settings)
    observation, _ = env.reset(seed=0)
    expert = baselines.joint_walk(env, budget=0.01)
    for _ in range(5):
        action = expert(observation)
        assert action in env.action_space
        observation, *_, info = env.step(action)
    solved = baselines.solve(info["instance"], "joint-walk", env=MULTISTREAM_ID, episode_steps=5, budget=0.01)
    assert solved.design == info["design"]


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        (MOBILE_ID, {}, "does not run in"),
        (COMPACT_ID, {}, "does not run in"),
        (ENV_ID, {"access": "noma"}, "access"),
    ],
)
def test_what_it_cannot_do_is_refused(env, options, message):
    made = gym.make(env, scenario=PAPER)
    made.reset(seed=0)
    with pytest.raises(InputError, match=message):
        baselines.joint_walk(made, **options)


def test_it_refuses_a_batch():
    with pytest.raises(InputError, match="one mestars environment"):
        baselines.joint_walk(gym.make_vec(ENV_ID, 2))
