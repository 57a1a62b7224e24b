import dataclasses
import itertools
import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import baselines
from baselines.search.time_sharing import time_shares
from mestars_env import MOBILE_ID, InputError, Instance, Scenario, User, evaluate
from mestars_env.channel import bs_channel, user_channels
from mestars_env.problem.objective import Objective
from mestars_env.propagation import path_gain

QUICK = {
    "ao-fast": {"max_rounds": 3},
    "ao-fast-carry": {"max_rounds": 2},
    "joint": {"budget": 0.2},
    "oma": {"budget": 0.2},
}
QUICK |= {"random": {}, "gradient": {}, "gradient-slide": {}}
QUICK |= {"array": {"budget": 0.01}, "best-random": {"budget": 0.01, "layouts": 2}, "grid": {"budget": 0.01}}
MULTIPATH, MOBILE = Scenario.from_file("multipath"), Scenario.from_file("mobile")
SMALL_MULTIPATH = MULTIPATH.replace(n_elements=6, n_antennas=4, region_wavelengths=3, min_rate=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("csi_error", "allowed"), [(0.05, 0.03), (0.01, 0.1), (0.0, 0.1)])
@pytest.mark.parametrize(("method", "best"), [("joint", "best_known_movable"), ("joint-fixed", "best_known_fixed")])
def test_joint_nears_the_best_rates_seen(reference_cases, method, best, csi_error, allowed):
    gaps = []
    for instance, stored in reference_cases[csi_error]:
        result = baselines.solve(instance, method)
        assert result.evaluation.feasible
        assert result.evaluation.user_rates.min() >= 1 - 1e-12
        assert np.array_equal(result.design.positions, instance.start_positions) == (method == "joint-fixed")
        gaps.append(stored[best] - result.evaluation.sum_rate)
    assert np.mean(gaps) < allowed


@pytest.mark.slow
@pytest.mark.parametrize(("csi_error", "allowed"), [(0.05, 0.05), (0.01, 0.15)])
def test_joint_nears_the_best_rates_seen_on_path_lists(multipath_cases, csi_error, allowed):
    for instance, case in multipath_cases:
        score = baselines.solve(
            dataclasses.replace(instance, scenario=Scenario(csi_error=csi_error)), "joint"
        ).evaluation
        assert score.feasible
        assert score.sum_rate > max(case["prototype"][str(csi_error)].values()) - allowed


def test_more_freedom_in_the_layout_gives_more_rate():
    instance = Instance.draw(SMALL_MULTIPATH)
    ladder = [
        ("joint-fixed", {}),
        ("best-random", {"layouts": 20}),
        ("grid", {}),
        ("grid", {"pitch": 0.25}),
        ("joint", {}),
    ]
    scores = [baselines.solve(instance, method, budget=0.2, **options).evaluation for method, options in ladder]
    assert all(score.feasible for score in scores)
    assert np.diff([score.sum_rate for score in scores]).min() > 0.01


@pytest.mark.parametrize(("spacing", "pitch"), [(0.2, 0.5), (0.7, 0.7)])
def test_the_array_is_centred_and_solved_as_a_fixed_layout(spacing, pitch):
    instance = Instance.draw(SMALL_MULTIPATH.replace(min_spacing_wavelengths=spacing))
    design = baselines.solve(instance, "array").design
    assert design.positions == pytest.approx(pitch * np.array([(x, y) for y in (-0.5, 0.5) for x in (-1, 0, 1)]))
    fixed = baselines.solve(dataclasses.replace(instance, start_positions=design.positions), "joint-fixed")
    assert evaluate(instance, design).sum_rate == pytest.approx(fixed.evaluation.sum_rate, abs=1e-3)


def test_grid_selection_matches_an_exhaustive_search():
    instance = Instance.draw(MULTIPATH.replace(n_elements=2, n_antennas=2, n_users=2, region_wavelengths=1.2))
    layouts = itertools.combinations(itertools.product((-0.5, 0, 0.5), repeat=2), 2)
    rates = [
        baselines.solve(dataclasses.replace(instance, start_positions=layout), "joint-fixed", budget=0.01).history[-1]
        for layout in layouts
    ]
    result = baselines.solve(instance, "grid", budget=0.2)
    assert set(result.design.positions.ravel()) <= {-0.5, 0, 0.5}
    assert result.evaluation.feasible
    assert result.evaluation.sum_rate == pytest.approx(max(rates), abs=0.005)


@pytest.mark.parametrize("method", ["array", "grid"])
def test_a_regular_layout_that_cannot_fit_is_refused(method):
    instance = Instance.draw(Scenario(region_wavelengths=1, min_spacing_wavelengths=0.1))
    with pytest.raises(InputError, match="16"):
        baselines.solve(instance, method)


def test_the_example_optimiser_works_on_path_lists():
    script = runpy.run_path(Path(__file__).parents[2] / "scripts/own_optimiser.py")
    instance = Instance.draw(SMALL_MULTIPATH)
    assert evaluate(instance, script["best_random_layout"](instance).design).feasible


def test_free_moves_match_joint_solved_afresh():
    instance = Instance.draw(SMALL_MULTIPATH.replace(user_speed_mps=0.3))
    result = baselines.solve(instance, "joint-free", episode_steps=8)
    afresh = [baselines.solve(instance.at(0.01 * slot), "joint").history[-1] for slot in (3, 6)]
    assert np.mean(result.history[2::3]) > np.mean(afresh) - 0.02
    assert result.net_rate == pytest.approx(np.mean(result.history))


def test_joint_fixed_solves_each_slot_afresh():
    instance = Instance.draw(MOBILE)
    result = baselines.solve(instance, "joint-fixed", env=MOBILE_ID, episode_steps=2, slot_seconds=0.1)
    assert list(result.schedule) == [baselines.solve(instance.at(time), "joint-fixed").design for time in (0.1, 0.2)]


def test_the_tracker_at_rest_keeps_up_with_fresh_solves():
    gaps = []
    for index in range(4):
        instance = Instance.draw(MOBILE, index=index)
        tracked = baselines.solve(instance, "stay", env=MOBILE_ID).history
        gaps += [
            baselines.solve(instance.at(0.01 * k), "joint-fixed").history[-1] - tracked[k - 1] for k in (20, 40, 64)
        ]
    assert np.mean(gaps) < 0.05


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


def test_oma_finds_the_best_place_for_all_users_together():
    """With one element, a slot's best rate has a closed form at each place."""
    scenario = MULTIPATH.replace(n_elements=1, region_wavelengths=2, max_power_dbm=50, min_rate=1.5)
    instance = Instance.draw(scenario)
    places = np.array(list(itertools.product(np.linspace(-1, 1, 201), repeat=2)))
    gains = np.abs(user_channels(instance, places)) ** 2 * np.sum(np.abs(bs_channel(instance, places)) ** 2, axis=1)
    rates = np.log2(1 + 0.95 * scenario.max_power_w * gains / scenario.noise_w[:, None])
    best = np.max(4 * 1.5 + (1 - np.sum(1.5 / rates, axis=0)) * rates.max(axis=0))
    score = baselines.solve(instance, "oma").evaluation
    assert score.feasible
    assert best - 1e-6 < score.sum_rate < best + 0.002


@given(st.lists(st.floats(5, 20), min_size=1, max_size=5))
def test_time_shares_solve_their_linear_program(rates):
    rates = np.array(rates)
    best = linprog(-rates, np.ones((1, len(rates))), [1], bounds=[(1 / rate, None) for rate in rates])
    assert time_shares(rates, Objective(*np.ones((2, len(rates))), False)) @ rates == pytest.approx(-best.fun, abs=1e-5)


def test_time_division_cannot_claim_more_than_the_frame():
    instance = Instance.draw(Scenario())
    result = baselines.solve(instance, "oma-fixed")
    greedy = evaluate(instance, dataclasses.replace(result.design, time_shares=2 * result.design.time_shares))
    assert greedy.violations[0].startswith("time:")
    assert greedy.sum_rate == pytest.approx(result.evaluation.sum_rate)


@pytest.mark.parametrize("method", ["joint", "ao-fast-fixed"])
def test_sdma_has_no_common_stream_and_loses_under_csi_error(method):
    instance = Instance.draw(Scenario())
    rsma, sdma = (baselines.solve(instance, method, access=access) for access in ("rsma", "sdma"))
    assert not sdma.design.precoders[0].any()
    assert not sdma.design.common_shares.any()
    assert sdma.evaluation.feasible
    assert sdma.evaluation.sum_rate < rsma.evaluation.sum_rate - 1


@pytest.mark.parametrize("method", baselines.METHODS)
def test_unreachable_floors_name_the_users(method):
    options = {"max_rounds": 1} if method.startswith("ao") else {}
    users = [User("transmit", 3, 210), User("reflect", 30, 30, min_rate=40)]
    score = baselines.solve(
        Instance.draw(Scenario(n_elements=3, n_antennas=2, users=users)), method, **options
    ).evaluation
    assert not score.feasible
    assert 1 in score.short_users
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
        assert np.isfinite(result.history).all()
        assert score.sum_rate == pytest.approx(result.history[-1], abs=1e-9)
        assert scenario.min_rate > 0 or (score.feasible and score.sum_rate > 0)


@pytest.mark.slow
@settings(max_examples=40)
@given(scenarios)
@example(Scenario(n_antennas=1, n_elements=1, users=[User("reflect", 3, 0)]))
@example(Scenario(n_elements=4, min_spacing_wavelengths=0))
@example(Scenario(n_elements=9, region_wavelengths=1))
def test_ordinary_extremes_work_in_the_environment_and_every_optimiser(scenario):
    check_extreme(scenario, QUICK)


@settings(max_examples=10)
@given(scenarios, st.sampled_from([0, 1, 30]))
def test_ordinary_extremes_work_on_path_lists(scenario, n_paths):
    scenario = scenario.replace(channel_model="multipath", n_paths=n_paths, user_speed_mps=1)
    check_extreme(scenario, {name: {"budget": 0.01} for name in ("joint", "grid", "oma")})
    result = baselines.solve(Instance.draw(scenario), "joint-free", budget=0.01, episode_steps=2)
    assert scenario.min_rate > 0 or result.net_rate > 0


@pytest.mark.slow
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
        ("best-random", {"layouts": 0}, "layouts"),
        ("grid", {"pitch": 0}, "pitch"),
        ("grid", {"pitch": 0.001}, "5001 places"),
    ],
)
def test_bad_methods_and_options_are_refused(method, options, cause):
    with pytest.raises(InputError, match=cause):
        baselines.solve(Instance.draw(Scenario()), method, **options)


@pytest.mark.parametrize("method", ["joint", "joint-fixed", "joint-free", "ao-fast"])
def test_where_users_move_sdma_has_no_common_stream_in_any_slot(method):
    instance = Instance.draw(SMALL_MULTIPATH.replace(user_speed_mps=0.1, min_rate=0.3))
    options = {"max_rounds": 2} if method == "ao-fast" else {"budget": 0.05}
    rsma, sdma = (
        baselines.solve(
            instance, method, env=MOBILE_ID, episode_steps=3, tracker_restarts=True, access=access, **options
        )
        for access in ("rsma", "sdma")
    )
    assert not any(design.precoders[0].any() for design in sdma.schedule)
    assert sdma.net_rate < rsma.net_rate - 0.3


@pytest.mark.parametrize(("method", "options"), [("joint", {"budget": 0.05}), ("ao-fast", {"max_rounds": 5})])
def test_re_solving_over_time_gains_rate(method, options):
    instance = Instance.draw(SMALL_MULTIPATH.replace(user_speed_mps=0.2))  # two wavelengths in the episode
    rules = {"env": MOBILE_ID, "episode_steps": 32}
    stay = baselines.solve(instance, "stay", **rules).net_rate
    once, often = (baselines.solve(instance, method, every=every, **options, **rules).net_rate for every in (32, 4))
    assert often > once + 0.1
    assert often > stay + 0.5
