"""The pilots and the estimators, against their equations and bounds."""

import dataclasses

import numpy as np
import pytest

from mestars_bench.selection import Request
from mestars_env import InputError, Instance, Paths, Scenario, estimate
from mestars_env.channel import bs_channel, cascaded_channels, user_channels
from mestars_env.estimation.estimate import estimation_errors
from mestars_env.estimation.pilots import cascades_at
from mestars_env.instance import draw_layout

MULTIPATH = Scenario.from_file("multipath")
SMALL = Scenario(n_elements=4, n_antennas=3).replace(n_users=2)
NO_NOISE = {"pilot_symbols": 1024, "pilot_power_dbm": 200}


def energy(values):
    return np.sum(np.abs(values) ** 2)


def nmse_db(true, found, layout):
    cascades = cascades_at(true, layout)
    return 10 * np.log10(energy(cascades_at(found, layout) - cascades) / energy(cascades))


def unvisited(instance):
    return draw_layout(instance.scenario, 99, 0, "train")


def as_matrices(instance):
    layout = instance.start_positions
    return Instance.from_channels(SMALL, bs_channel(instance, layout), user_channels(instance, layout), instance.direct)


def test_explicit_orthogonal_pilots_give_the_same_measurements():
    """Each user's code times each element's DFT pattern is one column of a DFT matrix."""
    true = Instance.draw(SMALL.replace(channel_model="multipath", direct_gain_db=-100))
    users, unknowns, per_layout, power_w = 2, 4 + 1, 13, 10 ** (23 / 10 - 3)
    pilots = estimate(true, 2 * per_layout, pilot_power_dbm=23).pilots
    exact = estimate(true, 2 * per_layout, pilot_power_dbm=200).pilots
    turns = np.exp(2j * np.pi * np.arange(per_layout) / per_layout)
    codes = power_w**0.5 * turns[:, None] ** (unknowns * np.arange(users))
    patterns = turns[:, None] ** np.arange(1, unknowns) / 2**0.5
    inputs = (codes[:, :, None] * np.column_stack([np.ones(per_layout), patterns])[:, None]).reshape(per_layout, -1)
    for number, layout in enumerate(pilots.layouts):
        received = [
            code @ cascaded_channels(true, layout, pattern.conj(), pattern.conj())
            for code, pattern in zip(codes, patterns, strict=True)
        ]
        solved = np.linalg.lstsq(inputs, received)[0].reshape(users, unknowns, -1)
        assert solved[:, 1:] == pytest.approx(exact.cascades[:, 4 * number : 4 * number + 4], rel=1e-6, abs=0)
        assert solved[:, 0] == pytest.approx(exact.direct, rel=1e-6, abs=0)
    variances = (1e-11 * np.linalg.inv(inputs.conj().T @ inputs).diagonal().real).reshape(users, unknowns)
    assert variances[:, 1:] / pilots.variance == pytest.approx(np.ones((users, 4)))
    assert variances[0, 0] / 2 / pilots.direct_variance == pytest.approx(1)  # both layouts measure the direct rows


def test_the_pilots_noise_has_its_variance_and_follows_the_seed():
    true = Instance.draw(Scenario(direct_gain_db=-100))
    first, again, other = (estimate(true, 2048, pilot_layouts=4, seed=seed).pilots for seed in (1, 1, 2))
    noise = first.cascades - np.hstack([cascades_at(true, layout) for layout in first.layouts])
    assert first.variance / (2 * 1e-11 * 4 / (10**-0.7 * 2048)) == pytest.approx(1)
    assert np.mean(np.abs(noise) ** 2) / first.variance == pytest.approx(1, abs=0.07)
    assert np.mean(np.abs(first.direct - true.direct) ** 2) / first.direct_variance == pytest.approx(1, abs=0.5)
    assert np.array_equal(first.cascades, again.cascades)
    assert np.array_equal(first.layouts[0], true.start_positions)
    assert not np.array_equal(first.layouts[1], other.layouts[1])


def test_a_grid_gets_other_layouts_too_and_given_ones_are_used():
    true = Instance.draw(SMALL.replace(layout="grid"))
    first, second = estimate(true, 64).pilots.layouts
    assert not np.array_equal(first, second)
    assert np.array_equal(estimate(true, 64, pilot_layouts=[second, first, second]).pilots.layouts[2], second)


@pytest.mark.parametrize("symbols", [128, 4096])
def test_lmmse_has_its_closed_form_error(symbols):
    scenario = Scenario(noise_dbm=-65)
    errors = []
    for index in range(10):
        true = Instance.draw(scenario, index=index)
        errors.append(estimate(true, symbols, seed=index).instance.nlos - true.nlos)
    scattered_power = 1e-3 / 70**2 / (1 + 3)
    users_power = sum(1e-3 / user.distance_m**2 for user in scenario.users)
    snr = scattered_power * users_power * 10 ** ((23 + 65) / 10) * symbols / 2
    assert np.mean(np.abs(errors) ** 2) * (1 + snr) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("index", [0, 21, 129])  # the last two trap the first search
def test_the_paths_are_found_exactly_without_noise(index):
    true = Instance.draw(MULTIPATH, index=index, split="validation")
    assert nmse_db(true, estimate(true, seed=index, **NO_NOISE).instance, unvisited(true)) < -120


def few_paths():
    paths = Paths(
        inbound_gains=[4e-4, 2e-4j],
        inbound_directions=[[0.5, 0], [-0.3, 0.6]],
        bs_directions=[0.8, -0.2],
        outbound_gains=[[4e-3, 2e-3j], [-3e-3, 3e-3]],
        outbound_directions=[[[0, -0.5], [0.7, 0]], [[-0.6, -0.2], [0.2, 0.4]]],
    )
    return Instance.from_paths(MULTIPATH.replace(n_users=2, n_antennas=4), paths)


def derivatives(true, layouts):
    """Of the cascades in each real parameter of the paths, by finite differences."""
    columns = []
    for name, values in vars(true.paths).items():
        step = 1e-6 * np.abs(values).max()
        units = () if "doppler" in name else (1, 1j) if "gains" in name else (1,)
        for place, unit in ((place, unit) for place in np.ndindex(values.shape) for unit in units):
            changed = values.copy()
            changed[place] += step * unit
            other = dataclasses.replace(true, paths=dataclasses.replace(true.paths, **{name: changed}))
            columns.append([cascades_at(other, one) - cascades_at(true, one) for one in layouts])
    return np.array(columns).reshape(len(columns), -1).view(float).T


def test_the_path_estimator_reaches_the_cramer_rao_bound():
    true = few_paths()
    layouts, elsewhere = estimate(true, 1024).pilots.layouts, unvisited(true)
    found = [estimate(true, 1024, pilot_layouts=layouts, seed=seed) for seed in range(40)]
    # The pseudo-inverse leaves out the gain and the direction that the pilots do not fix.
    from_noise = derivatives(true, [elsewhere]) @ np.linalg.pinv(derivatives(true, layouts), 1e-4)
    bound = energy(from_noise) * found[0].pilots.variance / 2
    errors = [energy(cascades_at(one.instance, elsewhere) - cascades_at(true, elsewhere)) for one in found]
    assert 0.85 < np.mean(errors) / bound < 1.3


@pytest.mark.parametrize(
    ("true", "estimator", "margin"),
    [
        (Instance.draw(SMALL.replace(direct_gain_db=-110)), "lmmse", 1),
        (dataclasses.replace(few_paths(), direct=np.full((2, 4), 1e-5)), "paths", 2),
        (Instance.draw(SMALL), "least-squares", 2),
    ],
)
def test_plausible_channels_spread_as_the_errors_do(true, estimator, margin):
    layout = true.start_positions
    coefficients = np.exp(1j * np.arange(len(layout))) / 2**0.5
    errors, spreads = [], []
    for seed in range(20):
        found = estimate(true, 1024, estimator=estimator, seed=seed)
        channels = [cascaded_channels(one, layout, coefficients, coefficients) for one in (true, found.instance)]
        errors.append(energy(channels[0] - channels[1]))
        spreads.append(energy(estimation_errors(found, 50)(layout, np.array([coefficients] * 2))) / 50)
    assert np.mean(spreads) / np.mean(errors) == pytest.approx(margin, rel=0.35)


def test_the_canyon_is_estimated_though_it_has_more_paths_than_are_found():
    true = Request(channel_file="canyon").select().instances(1)[0]
    found = estimate(true, 4096).instance
    assert np.count_nonzero(found.paths.outbound_gains) < np.count_nonzero(true.paths.outbound_gains)
    assert nmse_db(true, found, unvisited(true)) < -12


@pytest.mark.parametrize("estimator", [None, "least-squares"])
@pytest.mark.parametrize("model", ["paper", "multipath"])
def test_a_direct_link_is_estimated_beside_the_surface(model, estimator):
    true = Instance.draw(Scenario(channel_model=model, direct_gain_db=-100))
    found = estimate(true, 4096, estimator=estimator).instance
    assert 0 < energy(found.direct - true.direct) / energy(true.direct) < 1e-3
    assert nmse_db(true, found, true.start_positions) < -15


def test_least_squares_is_exact_without_noise_and_the_default_for_matrices():
    true = as_matrices(Instance.draw(SMALL))
    found = estimate(true, **NO_NOISE)
    assert len(found.pilots.layouts) == 1
    assert nmse_db(true, found.instance, true.start_positions) < -150
    with pytest.warns(UserWarning, match="other pilot_layouts are wasted"):
        estimate(true, 64, pilot_layouts=2)


@pytest.mark.parametrize(
    "scenario",
    [
        MULTIPATH.replace(n_elements=1, n_antennas=1, n_users=1),
        MULTIPATH.replace(noise_dbm=0),
        MULTIPATH.replace(n_paths=0),
        MULTIPATH.replace(n_elements=2, region_wavelengths=20),
        Scenario(rician_factor=0),
    ],
)
def test_extreme_systems_get_an_estimate_and_finite_plausible_channels(scenario):
    true = Instance.draw(scenario)
    found = estimate(true, 128, pilot_layouts=1)
    coefficients = np.ones((scenario.n_users, scenario.n_elements))
    assert np.isfinite(estimation_errors(found, 3)(true.start_positions, coefficients)).all()


def test_a_users_function_gets_the_pilots_and_keeps_the_start_layout():
    true, seen = Instance.draw(MULTIPATH, index=3), []

    def guess(pilots):
        seen.append(pilots.cascades.copy())
        pilots.cascades[:] = 0
        return Instance.from_paths(pilots.scenario, Instance.draw(MULTIPATH).paths)

    found = estimate(true, 1024, estimator=guess)
    assert np.array_equal(seen, [found.pilots.cascades])
    assert found.instance == dataclasses.replace(Instance.draw(MULTIPATH), start_positions=true.start_positions)


@pytest.mark.parametrize(
    ("scenario", "settings", "message"),
    [
        (MULTIPATH, {"pilot_symbols": 127}, "at least 128, which is 2 pilot_layouts × 4 users × 16 elements"),
        (Scenario(direct_gain_db=-100), {"pilot_symbols": 128}, "at least 136.*direct link"),
        (MULTIPATH, {"pilot_symbols": 1.5}, "whole number"),
        (MULTIPATH, {"estimator": "lmmse"}, "needs the paper's channel model. For this channel, use 'paths'"),
        (Scenario(), {"estimator": "paths"}, "needs a path list"),
        (Scenario(), {"estimator": "lmse"}, "Did you mean 'lmmse'"),
        (Scenario(), {"pilot_layouts": 0}, "pilot_layouts must be at least 1"),
        (Scenario(), {"pilot_layouts": np.zeros((2, 3, 2))}, r"shape \(J, 16, 2\)"),
        (Scenario(), {"pilot_layouts": np.zeros((1, 16, 2))}, r"pilot_layouts\[0\] breaks the constraint on spacing"),
        (SMALL, {"pilot_layouts": [draw_layout(SMALL, 5, 0, "test")], "estimator": "least-squares"}, "start layout"),
        (MULTIPATH.replace(region_wavelengths=500), {}, "too many directions"),
        (Scenario(), {"estimator": lambda pilots: pilots.cascades}, "must return an Instance, got ndarray"),
        (Scenario(), {"estimator": lambda _: Instance.draw(Scenario(min_rate=0))}, "changes the scenario's min_rate"),
    ],
)
def test_bad_settings_are_refused(scenario, settings, message):
    with pytest.raises(InputError, match=message):
        estimate(Instance.draw(scenario), **{"pilot_symbols": 1024, **settings})
