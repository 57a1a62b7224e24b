"""Bounded and Gaussian errors, on every level that states them."""

import dataclasses
import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch

import agents
import baselines
from mestars_env import FULL_CONTROL_ID, Design, InputError, Instance, Scenario, SystemModel, evaluate
from mestars_env.files.channels.channel_set import write_channels

BOUNDED, GAUSSIAN = ({"csi_model": name, "csi_nmse_db": -20} for name in ("bounded", "gaussian"))
MODELS = pytest.mark.parametrize("model", [BOUNDED, GAUSSIAN], ids=["bounded", "gaussian"])
CASES = pytest.mark.parametrize("number", range(4))


def score(instance, method, **options):
    found = baselines.solve(instance, method, **options).evaluation
    return found.objective * found.feasible


@CASES
def test_the_evaluator_and_the_system_model_give_the_stored_rates(error_cases, number):
    (instance, *_), stored = error_cases[number]
    design = Design(**stored["design_on_instance_0"])
    found, wanted = evaluate(instance, design), [stored["common_rates"], stored["private_rates"]]
    np.testing.assert_allclose([found.common_rates, found.private_rates], wanted, atol=1e-8)
    np.testing.assert_allclose(SystemModel(instance).rates(*stored["design_on_instance_0"].values()), wanted, atol=1e-8)


def test_a_batch_may_mix_models_and_a_stream_that_is_off_has_a_finite_gradient(error_cases):
    instances = [Instance.draw(Scenario()), *(own[0] for own, _ in error_cases)]
    design = baselines.solve(instances[0], "stay").design
    assert not design.precoders[1].any()
    parts = [torch.tensor(np.array([part] * 5), requires_grad=True) for part in list(vars(design).values())[:4]]
    common, private = SystemModel(instances).rates(*parts)
    (common + private).sum().backward()
    assert all(torch.isfinite(part.grad).all() for part in parts)
    np.testing.assert_allclose(private.detach(), [evaluate(one, design).private_rates for one in instances], atol=1e-8)


@CASES
def test_the_tracker_nears_a_separate_implementation(error_cases, number):
    instances, stored = error_cases[number]
    assert np.mean([score(one, "stay") for one in instances]) >= 0.96 * stored["fixed"]


@pytest.mark.slow
@pytest.mark.parametrize("number", [0, 2])
@pytest.mark.parametrize(("method", "level"), [("joint-fixed", "fixed"), ("joint", "movable")])
def test_joint_reaches_a_separate_implementation(error_cases, number, method, level):
    instances, stored = error_cases[number]
    assert np.mean([score(one, method) for one in instances]) >= 0.995 * stored[level]


@pytest.mark.parametrize("number", [0, 2])
def test_ao_climbs_from_staying_and_gains_from_moving(error_cases, number):
    instance = error_cases[number][0][1]
    history = baselines.solve(instance, "ao-fast", start="tracker", max_rounds=10).history
    assert history[0] == pytest.approx(score(instance, "stay"))
    assert np.all(np.diff(history) >= 0)
    assert history[-1] > score(instance, "ao-fast-fixed", start="tracker") + 0.03


def test_sharp_nulls_leave_the_fast_solvers_their_certificates():
    instance = Instance.draw(Scenario(csi_model="bounded", csi_nmse_db=-25.8, max_power_dbm=40), index=9)
    assert baselines.solve(instance, "ao-fast-fixed").diagnostics["fallbacks"] == 0


@pytest.mark.parametrize(("model", "snr"), [(BOUNDED, 0.9**2 * 200), (GAUSSIAN, 200 / (1 + 200 * 0.01 / 2))])
@pytest.mark.parametrize("access", ["rsma", "sdma", "noma"])
def test_one_user_gets_the_closed_form(model, snr, access):
    found = baselines.optimize_precoders([[1, 1j]], 100, access=access, **model)
    assert found.sum_rate >= np.log2(1 + snr) - 1e-4
    assert access == "rsma" or found.sum_rate == pytest.approx(np.log2(1 + snr), abs=1e-4)


@MODELS
def test_precoders_alone_match_the_joint_solver(model):
    channels = np.random.default_rng(0).standard_normal((2, 3, 2)) @ [10, 10j]
    users = [{"side": "reflect"}] * 2
    fields = {"n_elements": 1, "n_antennas": 3, "users": users, "noise_dbm": 30, "max_power_dbm": 30, "min_rate": 0}
    instance = Instance.from_channels(fields | model, np.zeros((1, 3)), np.zeros((2, 1)), channels)
    found = baselines.optimize_precoders(channels, 1, **model)
    assert found.sum_rate == pytest.approx(score(instance, "joint-fixed"), rel=0.005)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: Scenario(csi_nmse_db=-20), "'outer-product' has no csi_nmse_db"),
        (lambda: Scenario(csi_model="bounded"), "needs csi_nmse_db"),
        (lambda: Scenario(csi_model="bounded", csi_nmse_db=0), "below 0"),
        (lambda: Scenario(csi_model="gauss", csi_nmse_db=-20), "Did you mean 'gaussian'"),
        (lambda: Scenario(**BOUNDED, csi_error=0.05), "'bounded' has no csi_error"),
        (lambda: Scenario(**GAUSSIAN).replace(csi_error=0.05), "'gaussian' has no csi_error"),
        (lambda: dataclasses.replace(Scenario(**GAUSSIAN), csi_error=0), "'gaussian' has no csi_error"),
        (lambda: baselines.optimize_precoders([[1]], 1, csi_error=0.1, **BOUNDED), "has no csi_error"),
        (lambda: agents.load("full-control").solve(Instance.draw(Scenario(**BOUNDED))), "csi_model='bounded'"),
    ],
)
def test_a_model_refuses_what_is_not_its_own(attempt, cause):
    with pytest.raises(InputError, match=cause):
        attempt()


def test_a_new_model_drops_the_old_size():
    bounded = Scenario(csi_error=0.01).replace(**BOUNDED)
    assert bounded == Scenario(**BOUNDED) == Scenario(**bounded.to_dict()) == pickle.loads(pickle.dumps(bounded))
    assert bounded.replace(csi_model="gaussian") == Scenario(**GAUSSIAN)
    assert bounded.replace(csi_model="outer-product") == Scenario()


def test_an_export_states_its_model_and_only_that_models_size(tmp_path):
    write_channels(tmp_path / "set.npz", [Instance.draw(Scenario(**BOUNDED))])
    with np.load(tmp_path / "set.npz") as stored:
        assert (stored["csi_model"], stored["csi_nmse_db"], "csi_error" in stored) == ("bounded", -20, False)


@pytest.mark.parametrize("env_id", ["MEStarsRSMA-v0", FULL_CONTROL_ID])
def test_the_observation_shows_what_leaks_into_a_null(env_id):
    env = gym.make(env_id, **BOUNDED).unwrapped
    assert env.reset(seed=0)[0][env.observation_layout["csi_error"]] == pytest.approx((10 * 0.01) ** 0.5)
