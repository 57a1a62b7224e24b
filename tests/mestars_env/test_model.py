import dataclasses
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mestars_env import Design, InputError, Instance, Scenario, User, evaluate
from mestars_env.channel import cascaded_channels
from mestars_env.layout import geometry_violations


@pytest.fixture
def solved(reference_cases):
    instance, stored = reference_cases[0.05][0]
    return instance, Design(instance.start_positions, **stored["design"])


@pytest.mark.parametrize("csi_error", [0.0, 0.01, 0.05])
def test_rates_match_a_separate_implementation(reference_cases, csi_error):
    for instance, stored in reference_cases[csi_error]:
        score = evaluate(instance, Design(instance.start_positions, **stored["design"]))
        assert score.feasible
        for name in ("sum_rate", "common_rates", "private_rates"):
            np.testing.assert_allclose(getattr(score, name), stored[name], rtol=0, atol=1e-8)


@given(st.integers(0, 10**6), st.floats(0, 0.3), st.integers(1, 5))
def test_no_channel_error_within_the_bound_gives_less_than_the_robust_rate(seed, csi_error, antennas):
    rng, scenario = np.random.default_rng(seed), Scenario(n_elements=4, n_antennas=antennas, csi_error=csi_error)
    instance = Instance.draw(scenario, seed)
    surface = np.exp(2j * np.pi * rng.random((2, 4))) / np.sqrt(2)
    precoders = rng.normal(size=(5, antennas, 2)).view(complex)[..., 0] * rng.random((5, 1)) ** 3
    score = evaluate(instance, Design(instance.start_positions, *surface, precoders, np.zeros(4)))
    for user, channel in enumerate(cascaded_channels(instance, instance.start_positions, *surface)):
        estimate = np.outer(channel.conj(), channel)
        radius = csi_error * np.linalg.norm(estimate, 2)
        for _ in range(20):
            basis = np.linalg.qr(rng.normal(size=(antennas, antennas, 2)).view(complex)[..., 0])[0]
            error = radius * (basis * rng.choice([-1, 1, 0.3], antennas)) @ basis.conj().T
            powers = np.einsum("ja,ab,jb->j", precoders.conj(), estimate + error, precoders).real.clip(0)
            noisy = powers[1:].sum() + scenario.noise_w[user]
            assert np.log2(1 + powers[0] / noisy) >= score.common_rates[user] - 1e-9
            assert np.log2(noisy / (noisy - powers[user + 1])) >= score.private_rates[user] - 1e-9


@pytest.mark.parametrize(
    ("constraint", "field", "change"),
    [
        ("power", "precoders", lambda value: value * 1.001),
        ("energy", "transmission", lambda value: value * 1.001),
        ("region", "positions", lambda value: value + 3),
        ("spacing", "positions", lambda value: value / 3),
        ("common_rate", "common_shares", lambda value: value + 0.01),
        ("common_shares", "common_shares", lambda value: value - np.array([0, 0, 0, 1])),
        ("min_rate", "common_shares", lambda value: value / 2),
    ],
)
def test_each_broken_constraint_is_named(solved, constraint, field, change):
    instance, design = solved
    score = evaluate(instance, dataclasses.replace(design, **{field: change(getattr(design, field))}))
    assert not score.feasible
    assert constraint in [message.split(":")[0] for message in score.violations]


def test_claiming_a_larger_common_share_earns_nothing(solved):
    instance, design = solved
    greedy = dataclasses.replace(design, common_shares=design.common_shares + 50)
    assert evaluate(instance, greedy).sum_rate == pytest.approx(evaluate(instance, design).sum_rate)


def test_a_user_can_have_its_own_floor(solved):
    instance, design = solved
    users = [dataclasses.replace(instance.scenario.users[0], min_rate=2.0), *instance.scenario.users[1:]]
    demanding = Instance(Scenario(users=users), instance.nlos, instance.start_positions)
    assert evaluate(demanding, design).short_users == (0,)


def test_a_malformed_design_is_refused(solved):
    instance, design = solved
    with pytest.raises(InputError, match=r"precoders must have shape \(5, 8\)"):
        evaluate(instance, dataclasses.replace(design, precoders=design.precoders.T))
    with pytest.raises(InputError, match="reflection holds NaN"):
        dataclasses.replace(design, reflection=design.reflection * np.nan)


def test_a_seed_always_gives_the_same_instance():
    assert Instance.draw(Scenario(), seed=0).digest == "0bf95b0c3c60d051"


def test_splits_seeds_and_indices_give_different_draws():
    draws = [
        Instance.draw(Scenario(), seed, index=index, split=split).nlos
        for seed in (0, 1, 2**32)
        for index in (0, 1, 2**32)
        for split in ("train", "validation", "test")
    ]
    assert len(np.unique(draws)) == np.size(draws)
    assert np.mean(np.abs(draws) ** 2) == pytest.approx(1, abs=0.06)
    assert abs(np.mean(np.square(draws))) < 0.06


def test_sizes_share_their_draws():
    small, large = (Instance.draw(Scenario(n_elements=n, n_antennas=n // 2), 3) for n in (8, 32))
    np.testing.assert_array_equal(small.nlos, large.nlos[:8, :4])
    np.testing.assert_array_equal(small.start_positions, large.start_positions[:8])


@pytest.mark.parametrize("layout", ["random", "grid"])
@pytest.mark.parametrize(("count", "width"), [(16, 5), (100, 5), (121, 5), (126, 5), (2, 0.36), (3, 0.485), (7, 0.94)])
def test_dense_scenarios_get_a_legal_layout(layout, count, width):
    scenario = Scenario(n_elements=count, region_wavelengths=width, layout=layout)
    assert geometry_violations(scenario, Instance.draw(scenario).start_positions) == []


def test_a_count_under_the_packing_bound_that_still_cannot_fit_is_refused():
    with pytest.raises(InputError, match="found no layout"):
        Instance.draw(Scenario(n_elements=3, region_wavelengths=0.4))


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"csi_error": 1}, r"csi_error must be in \[0, 1\)"),
        ({"csi_error": -0.1}, "csi_error"),
        ({"max_power_dbm": float("nan")}, "max_power_dbm must be finite"),
        ({"rician_factor": float("inf")}, "rician_factor must be finite"),
        ({"users": []}, "users must hold between 1"),
        ({"users": [{"side": "reflect"}]}, r"users\[0\]: missing distance_m"),
        ({"n_elements": 500}, "cannot fit"),
        ({"n_elements": 10**9}, "at most 2048"),
        ({"n_antennas": 2.5}, "whole number"),
        ({"n_antennas": True}, "must be a number"),
        ({"n_element": 4}, "Did you mean 'n_elements'"),
    ],
)
def test_a_bad_scenario_names_its_cause(fields, cause):
    with pytest.raises(InputError, match=cause):
        Scenario().replace(**fields)


def test_a_start_layout_must_keep_the_spacing():
    with pytest.raises(InputError, match=r"spacing: elements 0 and 1 are 0\.1 "):
        Instance(Scenario(n_elements=2, n_antennas=1), np.ones((2, 1)), [[0, 0], [0.1, 0]])


def test_a_scenario_survives_its_plain_form():
    scenario = Scenario(n_elements=4.0, users=[User("transmit", 3, 10, noise_dbm=-70)])
    assert Scenario(**scenario.to_dict()) == scenario


@pytest.mark.slow
@pytest.mark.parametrize(
    "code", ["import mestars_env", "from mestars_bench.cli import build_parser; build_parser().format_help()"]
)
def test_heavy_libraries_stay_unloaded(code):
    check = f"{code}\nimport sys; print(sorted({{'torch', 'cvxpy', 'numba'}} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", check], text=True).strip() == "[]"
