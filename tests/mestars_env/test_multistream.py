"""The environment `MEStarsMultistream-v0`: what it shows, and what its last step pays."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest

import baselines
from mestars_env import MOBILE_ID, MULTIPATH_ID, MULTISTREAM_ID, Instance, Problem, Scenario
from mestars_env.channel import bs_channel, user_channels
from mestars_env.env.observations.path_list import shown_channel
from mestars_env.env.play.log_det import LogDetModel, LogDetObjective, best_coefficients
from mestars_env.settings.resolution import resolve
from mestars_env.tasks.features import FIELD_AND_PATHS, PATH_LIST, SHOWN_PATHS, SHOWN_USERS

SCENARIO = Scenario.from_file("multistream")
SMALL = {"n_elements": 5, "region_wavelengths": 3, "min_rate": 0.1}


def shown_in(observation):
    return shown_channel(FIELD_AND_PATHS.split(np.atleast_2d(observation))[1])


def test_the_scenario_is_multipath_with_bounded_errors():
    assert Scenario.from_file("multipath").replace(csi_model="bounded", csi_nmse_db=-30) == SCENARIO


@pytest.mark.parametrize(
    ("scenario", "settings", "env"),
    [
        ("multistream", {}, MULTISTREAM_ID),
        ("multistream", {"n_elements": 8}, MULTISTREAM_ID),
        ("multistream", {"user_speed_mps": 0.1}, MOBILE_ID),
        ("multipath", {"csi_model": "bounded", "csi_nmse_db": -30}, MULTIPATH_ID),
    ],
)
def test_only_its_own_example_picks_the_environment(scenario, settings, env):
    assert resolve(None, scenario, settings).rules.env == env


def test_it_plays_and_shows_the_multipath_episode_with_restarts():
    ours = gym.make(MULTISTREAM_ID, episode_steps=3)
    other = gym.make(MULTIPATH_ID, scenario=SCENARIO, episode_steps=3, tracker_restarts=True)
    for env in (ours, other):
        env.reset(seed=0)
    for action in np.random.default_rng(0).uniform(-1, 1, (3, 32)):
        (observation, reward, *_), (expected, expected_reward, *_) = ours.step(action), other.step(action)
        np.testing.assert_array_equal(observation[: -len(PATH_LIST)], expected)
        assert reward == expected_reward


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"n_antennas": 1, "n_users": 1},
        {"n_antennas": 13, "n_users": SHOWN_USERS, "n_paths": SHOWN_PATHS - 1},
        {"max_power_dbm": -20, "min_rate": 0},
        {"pilot_symbols": 512},
        {"problem": Problem()},
    ],
)
def test_the_observation_gives_the_channel_at_every_place(settings):
    """With pilots, that is the estimate."""
    env = gym.make(MULTISTREAM_ID, **SMALL | settings)
    env.reset(seed=1)
    observation = env.step(env.action_space.sample())[0]
    instance = env.unwrapped.instance
    places = np.random.default_rng(0).uniform(-1.5, 1.5, (5, 2))

    hops = LogDetModel(shown_in(observation)).hops_at(places[None])

    to_snr = np.sqrt(instance.scenario.max_power_w / instance.scenario.noise_w)[:, None, None]
    expected = to_snr * user_channels(instance, places).conj()[:, None] * bs_channel(instance, places).T
    found = hops.outbound[0, :, None] * hops.inbound[0]
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


def test_the_entries_have_their_names():
    env = gym.make(MULTISTREAM_ID, weights=[1, 2, 4, 1], min_rate=0.5)
    observation, _ = env.reset(seed=0)
    paths = env.unwrapped.instance.paths
    inbound = np.abs(paths.inbound_gains).argmax()
    outbound = np.argsort(-np.abs(paths.outbound_gains[2]))[1]
    expected = {
        "log_antennas": np.log10(8),
        "spacing": 0.5,
        "inbound_0_imag": paths.inbound_gains[inbound].imag / np.linalg.norm(paths.inbound_gains),
        "inbound_0_direction_y": paths.inbound_directions[inbound, 1],
        "inbound_0_bs_direction": paths.bs_directions[inbound],
        "inbound_5_real": 0,
        "user_0_side": 1,
        "user_2_side": -1,
        "user_4_side": 0,
        "user_1_weight": 0.5,
        "user_1_min_rate": 0.1,
        "outbound_2_1_imag": paths.outbound_gains[2, outbound].imag / np.linalg.norm(paths.outbound_gains[2]),
        "outbound_2_1_direction_x": paths.outbound_directions[2, outbound, 0],
    }
    layout = env.unwrapped.observation_layout
    assert {name: observation[layout[name]].item() for name in expected} == pytest.approx(expected, abs=1e-6)
    assert 5 * observation[layout["user_2_private_rate"]].item() > 4


def test_a_long_path_list_shows_its_strongest_paths_and_first_users():
    with pytest.warns(UserWarning, match="leaves out all but the first 8 users and all but the strongest 16 paths"):
        env = gym.make(MULTISTREAM_ID, **SMALL, n_users=SHOWN_USERS + 1, n_paths=30)
    shown = shown_in(env.reset(seed=0)[0])
    gains = np.abs(env.unwrapped.instance.paths.inbound_gains)
    assert shown.amplitudes.shape == (1, SHOWN_USERS, SHOWN_PATHS)
    strongest = np.sort(gains)[::-1][:SHOWN_PATHS] / np.linalg.norm(gains)
    np.testing.assert_allclose(np.abs(shown.rows[0, :, 0]), strongest, atol=1e-6)


def test_leaving_the_tasks_errors_unawares_gives_a_warning(recwarn):
    gym.make(MULTISTREAM_ID, n_elements=8)
    gym.make(MULTISTREAM_ID, scenario="small", csi_error=0.05)
    gym.make(MULTISTREAM_ID, channel_file="canyon", csi_model="bounded", csi_nmse_db=-30)
    assert not recwarn.list
    with pytest.warns(UserWarning, match="is meant for bounded errors of -30 dB"):
        gym.make(MULTISTREAM_ID, scenario="small")


@pytest.mark.parametrize("linear", [0.0, 0.4])
def test_the_log_det_gradients_are_those_of_its_formula(linear):
    env = gym.make(MULTISTREAM_ID, **SMALL)
    shown = shown_in(env.reset(seed=0)[0])
    model = LogDetModel(shown)
    instance = env.unwrapped.instance
    amplitudes, leakage = np.array([0.6, 0.1, 0.4, 0.3]), 1e-3
    surface = best_coefficients(np.exp(1j * np.arange(10.0) ** 2).reshape(1, 2, 5))

    def value(positions):
        to_snr = np.sqrt(instance.scenario.max_power_w / instance.scenario.noise_w)
        outbound = (user_channels(instance, positions) * surface[0, shown.sides[0]]).conj()
        sent = (amplitudes * to_snr)[:, None] * outbound @ bs_channel(instance, positions)
        errors = np.linalg.inv(np.eye(4) + sent @ sent.conj().T / (1 + leakage * np.linalg.norm(sent) ** 2))
        return -(1 - linear) * np.linalg.slogdet(errors)[1] - linear * np.log(errors.diagonal().real).sum()

    positions = instance.start_positions
    objective = LogDetObjective(amplitudes[None, :, None], np.full((1, 1, 1), leakage), np.full((1, 1, 1), linear))
    tuned = model.tune(model.hops_at(positions[None]), surface, objective, updates=0)
    shifts = 1e-6 * np.eye(10).reshape(10, 5, 2)
    expected = [(value(positions + shift) - value(positions - shift)) / 2e-6 for shift in shifts]
    np.testing.assert_allclose(2 * model.grad_positions(positions[None], tuned).ravel(), expected, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("index", range(2))
def test_the_last_step_pays_a_layout_what_it_is_worth(index):
    instance = Instance.draw(SCENARIO, index=index, split="validation")
    walked = baselines.solve(instance, "joint-walk", env=MULTISTREAM_ID, budget=0.01)
    there = dataclasses.replace(instance, start_positions=walked.design.positions)
    assert walked.evaluation.sum_rate >= 0.99 * baselines.solve(there, "joint-fixed").evaluation.sum_rate
    assert walked.evaluation.sum_rate >= 0.99 * baselines.solve(instance, "joint", budget=0.01).evaluation.sum_rate
