import pickle
import subprocess
import sys
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from stable_baselines3.common.env_checker import check_env as check_for_sb3

import agents
import baselines
from mestars_env import FULL_CONTROL_ID, InputError, Instance, Scenario, channel, evaluate, parallel_env
from mestars_env import FULL_CONTROL_ID as ID
from mestars_env.env.full_control.layout import Sizes
from mestars_env.env.full_control.legal import legal_moves
from mestars_env.layout import geometry_violations


def action_for(env, design):
    action = np.zeros(env.action_space.shape)
    for name in ("reflection", "transmission", "precoders"):
        action[env.action_layout[name]] = getattr(design, name).ravel().view(float) / 2
    return action


@pytest.mark.filterwarnings("error")
def test_the_checkers_find_nothing():
    check_env(gym.make(ID).unwrapped)
    check_for_sb3(gym.make(ID))


@pytest.mark.slow
def test_it_starts_without_a_compiler():
    code = f"import sys, gymnasium, mestars_env; e = gymnasium.make('{ID}'); e.reset(); e.step(e.action_space.sample())"
    subprocess.run([sys.executable, "-c", code + "; assert not {'numba', 'torch'} & set(sys.modules)"], check=True)


@pytest.mark.parametrize("min_rate", [0, 0.2])
def test_every_action_gives_a_legal_design_with_the_best_shares(combination, min_rate):
    env, rng = gym.make(ID, **{**combination, "min_rate": min_rate}).unwrapped, np.random.default_rng(0)
    env.reset(seed=0)
    size = env.action_space.shape
    actions = [
        np.zeros(size),
        -np.ones(size),
        rng.integers(-1, 2, size),
        1e-40 * rng.random(size),
        *rng.normal(0, 2, (8, *size)),
    ]
    for action in actions:
        observation, reward, _, _, info = env.step(action)
        score = evaluate(env.instance, env.design)
        assert len(score.violations) == len(score.short_users)
        assert observation in env.observation_space
        shortfall = np.maximum(env.scenario.rate_floors - score.user_rates, 0).sum()
        assert (reward, info["sum_rate"]) == pytest.approx((score.objective - 10 * shortfall, score.sum_rate), abs=1e-9)
        assert info["feasible"] == score.feasible


def test_an_optimisers_design_can_be_played_and_earns_its_objective(combination):
    env = gym.make(ID, **combination).unwrapped
    env.reset(seed=0)
    best = baselines.solve(env.instance, "joint-fixed", budget=0.1)
    _, reward, _, _, info = env.step(action_for(env, best.design))
    assert info["feasible"]
    assert reward == pytest.approx(best.evaluation.objective, abs=1e-9)


@given(arrays(float, (12, 2), elements=st.floats(-2, 2)), st.integers(0, 9), st.sampled_from(["grid", "random"]))
def test_moves_keep_every_layout_legal(steps, seed, layout):
    scenario = Scenario(n_elements=12, region_wavelengths=2, layout=layout)
    positions = Instance.draw(scenario, seed).start_positions
    for _ in range(3):
        moved = legal_moves(np, positions, steps, np.array(1.0), np.array(0.5))
        assert not geometry_violations(scenario, moved)
        assert np.all(np.abs(moved - positions) <= np.abs(steps) + 1e-12)
        positions = moved


def test_a_free_element_takes_its_whole_step_and_the_observation_shows_the_new_channel():
    env = gym.make(ID, n_elements=4, layout="grid", direct_gain_db=-100).unwrapped
    env.reset(seed=0)
    action = np.ones(env.action_space.shape) * 0.4
    observation, layout, instance = env.step(action)[0], env.observation_layout, env.instance
    np.testing.assert_allclose(env.positions - instance.start_positions, 0.1)
    assert Sizes.shown_in(observation) == (4, 4, 8)

    def seen(name, *shape):
        return observation[layout[name]].astype(float).view(complex).reshape(shape)

    sizes = {name: 10 ** (2 * observation[layout[name], None]) for name in ("snr", "direct_snr")}
    coefficients = np.where(observation[layout["reflects"], None], seen("reflection", 4), seen("transmission", 4))
    rows = sizes["snr"] * (seen("surface_to_users", 4, 4) * coefficients).conj() @ seen("bs_to_surface", 4, 8)
    true = channel.cascaded_channels(instance, env.positions, env.design.reflection, env.design.transmission)
    to_snr = np.sqrt(env.scenario.max_power_w / env.scenario.noise_w[0])
    np.testing.assert_allclose(rows + sizes["direct_snr"] * seen("direct", 4, 8), to_snr * true, rtol=1e-4)
    np.testing.assert_allclose(
        10 * observation[layout["private_rates"]], evaluate(instance, env.design).private_rates, atol=1e-5
    )


def test_batches_and_pickles_give_the_single_episodes():
    options, actions = {"n_elements": 3, "episode_steps": 2}, np.random.default_rng(0).uniform(-1, 1, (5, 2, 98))
    ours, theirs = (gym.make_vec(ID, 2, vectorization_mode=mode, **options) for mode in (None, "sync"))
    assert np.array_equal(ours.reset(seed=3)[0], theirs.reset(seed=3)[0])
    for action in actions:
        ours = pickle.loads(pickle.dumps(ours))
        for mine, other in zip(ours.step(action)[:4], theirs.step(action)[:4], strict=True):
            np.testing.assert_allclose(mine, other, atol=1e-6)
    (batch := agents.MEStarsVecEnv(2, env=ID, threads=2, **options)).seed(3)
    np.testing.assert_allclose(batch.reset(), theirs.reset(seed=3)[0], atol=1e-6)


def test_a_batch_may_mix_scenarios_and_change_them():
    hops = np.ones((16, 8)) * 1e-4, np.ones((4, 16)) * 1e-2
    instances = [
        Instance.draw(Scenario(**one)) for one in ({}, {"phase_bits": 1}, {"objective": "max-min", "min_rate": 0})
    ]
    instances.append(Instance.from_channels(Scenario(), *hops))
    batch = gym.make_vec(ID, 4)
    for order in (instances, instances[::-1]):
        batch.reset(options={"instance": order})
        infos = batch.step(batch.action_space.sample())[4]
        scores = list(map(evaluate, order, batch.designs))
        assert all(len(one.violations) == len(one.short_users) for one in scores)
        assert infos["reward"] == pytest.approx([one.objective for one in scores] - 10 * infos["shortfall"])


def test_it_draws_a_picture():
    env = gym.make(ID, render_mode="rgb_array")
    env.reset(seed=0)
    assert env.render().shape == (480, 960, 3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gym.make(ID, tracker_effort=2), "has no tracker"),
        (lambda: gym.make(ID, observe_gradient=False), "no gradient to hide"),
        (lambda: gym.make(ID, scenario="multipath"), "Use MEStarsMultipath-v0"),
        (lambda: parallel_env(ID), "cannot act on their own"),
        (lambda: agents.ElementVecEnv(1, env=ID), "cannot act on their own"),
        (lambda: baselines.solve(Instance.draw(Scenario()), "stay", env=ID), "does not run in"),
    ],
)
def test_what_needs_the_tracker_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_the_memory_of_a_full_control_step_grows_linearly():
    def peak(elements):
        env = gym.make_vec(FULL_CONTROL_ID, 4, n_elements=elements, region_wavelengths=30, layout="grid")
        env.reset(seed=0)
        tracemalloc.start()
        env.step(np.ones(env.action_space.shape))
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(512) < 8 * peak(128)


def test_a_time_limit_sets_the_length_of_a_full_control_episode():
    limited, short = (gym.make(FULL_CONTROL_ID, **{name: 2}) for name in ("max_episode_steps", "episode_steps"))
    np.testing.assert_array_equal(limited.reset(seed=0)[0], short.reset(seed=0)[0])
