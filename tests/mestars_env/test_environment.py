import pickle
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import baselines
from mestars_env import ENV_ID, InputError, Instance, Scenario, evaluate
from mestars_env.env.dynamics.motion import move
from mestars_env.jit import compiled
from mestars_env.layout import pair_distances
from mestars_env.tracker import ascent, packing, quasi_newton
from mestars_env.tracker.gradients import Smoothing, new_workspace
from mestars_env.tracker.link import Point, blank_hops, link_of

ACTIONS = np.random.default_rng(0).uniform(-1, 1, (40, 32)).astype(np.float32)


def test_gymnasiums_checker_passes_without_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(ENV_ID, render_mode="rgb_array").unwrapped)


def test_random_actions_earn_the_evaluated_rate_on_legal_layouts():
    env, rng, feasible = gym.make(ENV_ID).unwrapped, np.random.default_rng(0), []
    for seed in range(40):
        env.reset(seed=seed)
        for step in range(16):
            observation, reward, terminated, truncated, info = env.step(rng.uniform(-1, 1, 32))
            score = evaluate(env.instance, env.design)
            assert (terminated, truncated, info["feasible"]) == (False, step == 15, score.feasible)
            assert observation in env.observation_space
            assert not score.feasible or reward == pytest.approx(score.sum_rate, abs=1e-10)
            assert pair_distances(env.positions).min() >= 0.5
            assert np.abs(env.positions).max() <= 2.5
            feasible.append(score.feasible)
    assert np.mean(feasible) >= 0.995


def test_a_missed_floor_costs_the_stated_penalty():
    env = gym.make(ENV_ID, min_rate=5, shortfall_penalty=2).unwrapped
    env.reset(seed=0)
    _, reward, _, _, info = env.step(ACTIONS[0])
    score = evaluate(env.instance, env.design)
    assert not info["feasible"]
    assert reward == pytest.approx(score.sum_rate - 2 * np.maximum(5 - score.user_rates, 0).sum())


@pytest.mark.parametrize(("csi_error", "allowed"), [(0.05, 0.05), (0.01, 0.4), (0.0, 0.4)])
def test_staying_put_nears_the_best_fixed_rate(reference_cases, csi_error, allowed):
    gaps = []
    for instance, stored in reference_cases[csi_error]:
        result = baselines.solve(instance, "stay")
        assert result.evaluation.feasible
        assert np.diff(result.history).min() > -1e-9
        gaps.append(stored["best_known_fixed"] - result.evaluation.sum_rate)
    assert np.mean(gaps) < allowed


@pytest.mark.parametrize("csi_error", [0.01, 0.0])
def test_large_moves_do_not_kill_private_streams(csi_error):
    env, gaps = gym.make(ENV_ID, csi_error=csi_error).unwrapped, []
    for seed in range(8):
        env.reset(seed=seed)
        for action in [*np.sign(ACTIONS[seed : seed + 8]), *np.zeros((8, 32))]:
            reward = env.step(action)[1]
        assert np.sum(evaluate(env.instance, env.design).private_rates > 0.5) >= 2
        here = Instance(env.scenario, env.instance.nlos, env.positions)
        gaps.append(baselines.solve(here, "joint-fixed").evaluation.sum_rate - reward)
    assert np.mean(gaps) < 0.4


def test_moves_are_shortened_along_their_direction():
    positions = np.array([[0.0, 0.0], [0.6, 0.0], [2.4, 1.0], [-1.0, -1.0]])
    move(positions, np.array([1.0, 0, 0, 0, 1, 1, -7, 0]), 0.25, 2.5, 0.5)
    np.testing.assert_allclose(positions, [[0.1, 0], [0.6, 0], [2.5, 1.1], [-1.25, -1]], atol=1e-8)


@pytest.mark.parametrize("bad", [np.zeros(31), np.zeros((16, 2)), np.full(32, np.nan), ["left"] * 32, None])
def test_a_bad_action_changes_nothing_and_a_pickled_copy_goes_on_alike(bad):
    env = gym.make(ENV_ID)
    env.reset(seed=1)
    env.step(ACTIONS[0])
    twin = pickle.loads(pickle.dumps(env))
    with pytest.raises(InputError, match="the action"):
        env.step(bad)
    np.testing.assert_equal(env.step(ACTIONS[1]), twin.step(ACTIONS[1]))
    np.testing.assert_equal(env.reset(), twin.reset())


def test_the_batched_environment_gives_the_episodes_of_the_single_one():
    native, looped = gym.make_vec(ENV_ID, 3, threads=2), gym.make_vec(ENV_ID, 3, "sync")
    assert type(native).__name__ == "MEStarsVectorEnv"
    np.testing.assert_equal(native.reset(seed=5), looped.reset(seed=5))
    for step in range(36):
        np.testing.assert_equal(native.step(ACTIONS[step : step + 3]), looped.step(ACTIONS[step : step + 3]))
    native = pickle.loads(pickle.dumps(native))
    np.testing.assert_equal(native.step(ACTIONS[:3]), looped.step(ACTIONS[:3]))


def test_the_layout_names_the_observation_and_the_gradient_can_be_hidden():
    shown, hidden = gym.make(ENV_ID).unwrapped, gym.make(ENV_ID, observe_gradient=False).unwrapped
    full, partial, layout = shown.reset(seed=0)[0], hidden.reset(seed=0)[0], shown.observation_layout
    np.testing.assert_allclose(full[layout["y"]] * 2.5, shown.positions[:, 1], atol=1e-6)
    assert full[layout["time_left"]] == 1
    differing = [name for name, place in layout.items() if not np.array_equal(full[place], partial[place])]
    assert differing == ["gradient_x", "gradient_y"]
    assert not partial[layout["gradient_x"]].any()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: gym.make(ENV_ID, n_elemnts=3), "Did you mean 'n_elements'"),
        (lambda: gym.make(ENV_ID).reset(options={"instance": Instance.draw(Scenario(n_elements=3))}), "has 3 elements"),
        (lambda: gym.make(ENV_ID).reset(options={"instnace": None}), "Did you mean 'instance'"),
    ],
)
def test_bad_arguments_name_their_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


@pytest.mark.slow
def test_an_episode_can_be_recorded():
    env = gym.wrappers.RecordVideo(gym.make(ENV_ID, render_mode="rgb_array"), "videos", lambda _: True)
    env.reset(seed=0)
    before = env.render()
    env.step(ACTIONS[0])
    assert before.shape == (480, 960, 3)
    assert (env.render() != before).any()
    env.close()
    assert next(Path("videos").glob("*.mp4")).stat().st_size > 5000


@pytest.mark.parametrize("model", ["paper", "multipath"])
def test_the_trackers_gradient_matches_finite_differences(model):
    scenario = Scenario(n_elements=5, n_antennas=3, region_wavelengths=2, channel_model=model)
    rng, instance = np.random.default_rng(0), Instance.draw(scenario)
    link = link_of(instance)
    surface, precoders = (rng.normal(size=(*shape, 2)).view(complex)[..., 0] for shape in ((2, 5), (5, 3)))
    point = Point(instance.start_positions * 0.6, surface, precoders)  # crowded, so that the penalty acts too
    vectors, scales = packing.pack(point, True)
    hops, variables = blank_hops(link), vectors[quasi_newton.BEST].view(float).copy()
    arguments = (link.rate_parameters, hops, point, Smoothing(0.3), ascent.Motion(link, 3.0), vectors, scales, None)

    def value(at, gradient):
        vectors[quasi_newton.TRIAL] = at.view(complex)
        result = ascent._evaluate_trial(*arguments, new_workspace(hops))
        gradient[:] = vectors[quasi_newton.TRIAL_GRADIENT].view(float)
        return result

    gradient, unused = np.zeros((2, len(variables)))
    value(variables, gradient)
    steps = 1e-6 * np.eye(len(variables))
    numeric = [(value(variables + step, unused) - value(variables - step, unused)) / 2e-6 for step in steps]
    np.testing.assert_allclose(gradient, numeric, rtol=1e-5, atol=1e-5)


def test_kernels_run_when_no_cache_folder_can_be_written(monkeypatch):
    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", lambda _: Path("/dev/null/x").mkdir())
    kernel = compiled.compiled(lambda value: 2 * value)
    assert kernel(21) == 42
    assert kernel.entry.stats.cache_path is None
