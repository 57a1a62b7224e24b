import dataclasses

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import baselines
from baselines.oma import time_shares
from mestars_env import InputError, Instance, Scenario, User, evaluate
from mestars_env.propagation import path_gain

QUICK = {
    "ao-fast": {"max_rounds": 3},
    "ao-fast-carry": {"max_rounds": 2},
    "joint": {"budget": 0.2},
    "oma": {"budget": 0.2},
}
QUICK |= {"random": {}, "gradient": {}, "gradient-slide": {}}


@pytest.mark.parametrize(("csi_error", "allowed"), [(0.05, 0.03), (0.01, 0.1), (0.0, 0.1)])
@pytest.mark.parametrize(("method", "best"), [("joint", "best_known_movable"), ("joint-fixed", "best_known_fixed")])
def test_joint_nears_the_best_rates_seen(reference_cases, method, best, csi_error, allowed):
    gaps = []
    for instance, stored in reference_cases[csi_error]:
        result = baselines.solve(instance, method)
        assert result.evaluation.feasible and result.evaluation.user_rates.min() >= 1 - 1e-12
        assert np.array_equal(result.design.positions, instance.start_positions) == (method == "joint-fixed")
        gaps.append(stored[best] - result.evaluation.sum_rate)
    assert np.mean(gaps) < allowed


def test_the_controls_rank_as_expected(reference_cases):
    means = [
        np.mean([baselines.solve(instance, method).evaluation.sum_rate for instance, _ in reference_cases[0.05]])
        for method in ("stay", "gradient", "gradient-slide")
    ]
    assert means[0] + 0.3 < means[1] < means[2] - 0.02


def test_oma_meets_the_closed_form_for_one_user():
    """With one antenna, the best channel adds every element's path in phase; moving aligns LoS and NLoS too."""
    scenario = Scenario(n_antennas=1, n_elements=5, users=[User("reflect", 15, -45)], csi_error=0.1)
    instance = Instance.draw(scenario)
    snr = 0.9 * scenario.max_power_w * path_gain(scenario, 70) * path_gain(scenario, 15) / scenario.noise_w[0]
    phase = 2 * np.pi * instance.start_positions @ [-0.5 * np.cos(np.pi / 6), 0.5]
    los, nlos = np.sqrt(0.75) * np.exp(1j * phase), 0.5 * instance.nlos[:, 0]
    for method, amplitude in (("oma-fixed", np.abs(los + nlos).sum()), ("oma", (np.abs(los) + np.abs(nlos)).sum())):
        assert baselines.solve(instance, method).evaluation.sum_rate == pytest.approx(
            np.log2(1 + snr * amplitude**2), abs=1e-6
        )


@given(st.lists(st.floats(5, 20), min_size=1, max_size=5))
def test_time_shares_solve_their_linear_program(rates):
    rates = np.array(rates)
    best = linprog(-rates, np.ones((1, len(rates))), [1], bounds=[(1 / rate, None) for rate in rates])
    assert time_shares(rates, np.ones(len(rates))) @ rates == pytest.approx(-best.fun, abs=1e-5)


def test_time_division_cannot_claim_more_than_the_frame():
    instance = Instance.draw(Scenario())
    result = baselines.solve(instance, "oma-fixed")
    greedy = evaluate(instance, dataclasses.replace(result.design, time_shares=2 * result.design.time_shares))
    assert greedy.violations[0].startswith("time:") and greedy.sum_rate == pytest.approx(result.evaluation.sum_rate)


@pytest.mark.parametrize("method", ["joint", "ao-fast-fixed"])
def test_sdma_has_no_common_stream_and_loses_under_csi_error(method):
    instance = Instance.draw(Scenario())
    rsma, sdma = (baselines.solve(instance, method, access=access) for access in ("rsma", "sdma"))
    assert not sdma.design.precoders[0].any() and not sdma.design.common_shares.any()
    assert sdma.evaluation.feasible and sdma.evaluation.sum_rate < rsma.evaluation.sum_rate - 1


@pytest.mark.parametrize("method", baselines.METHODS)
def test_unreachable_floors_name_the_users(method):
    options = {"max_rounds": 1} if method.startswith("ao") else {}
    users = [User("transmit", 3, 210), User("reflect", 30, 30, min_rate=40)]
    score = baselines.solve(
        Instance.draw(Scenario(n_elements=3, n_antennas=2, users=users)), method, **options
    ).evaluation
    assert not score.feasible and 1 in score.short_users
    assert all(message.startswith("min_rate: user") for message in score.violations)


users = st.builds(User, st.sampled_from(["reflect", "transmit"]), st.sampled_from([3, 30]), st.sampled_from([30, 140]))
scenarios = st.builds(
    Scenario,
    n_antennas=st.sampled_from([1, 2, 4]),
    n_elements=st.sampled_from([1, 2, 5]),
    users=st.lists(users, min_size=1, max_size=5),
    rician_factor=st.sampled_from([0, 3, 1e12]),
    min_rate=st.sampled_from([0, 1]),
    max_power_dbm=st.sampled_from([0, 25, 50]),
    csi_error=st.sampled_from([0, 0.05, 0.9]),
)


def check_extreme(scenario, methods):
    instance = Instance.draw(scenario)
    for method, options in methods.items():
        result = baselines.solve(instance, method, **options)
        score = result.evaluation
        assert len(score.violations) == len(score.short_users), (method, score.violations)
        assert np.isfinite(result.history).all() and score.sum_rate == pytest.approx(result.history[-1], abs=1e-9)
        assert scenario.min_rate > 0 or (score.feasible and score.sum_rate > 0)


@settings(max_examples=40)
@given(scenarios)
@example(Scenario(n_antennas=1, n_elements=1, users=[User("reflect", 3, 0)]))
@example(Scenario(n_elements=4, min_spacing_wavelengths=0))
@example(Scenario(n_elements=9, region_wavelengths=1))
def test_ordinary_extremes_work_in_the_environment_and_every_optimiser(scenario):
    check_extreme(scenario, QUICK)


@settings(max_examples=10)
@given(scenarios)
def test_ordinary_extremes_work_on_clarabel(scenario):
    check_extreme(scenario, {"ao": {"max_rounds": 1, "max_active_steps": 2, "max_position_steps": 2}})


@pytest.mark.parametrize(
    ("method", "options", "cause"),
    [
        ("jiont", {}, "Did you mean 'joint'"),
        ("ao", {"max_round": 1}, "'max_rounds'"),
        ("joint", {"budget": 0}, "budget"),
    ],
)
def test_bad_methods_and_options_are_refused(method, options, cause):
    with pytest.raises(InputError, match=cause):
        baselines.solve(Instance.draw(Scenario()), method, **options)
