import dataclasses
import itertools

import numpy as np
import pytest

from mestars_env import Design, InputError, Instance, Paths, Scenario, User, evaluate
from mestars_env.channel import bs_channel, user_channels
from mestars_env.instance import SPLITS
from mestars_env.propagation import line_of_sight, path_gain
from mestars_env.scenario import MAX_PATHS

MULTIPATH, MOBILE = Scenario.from_file("multipath"), Scenario.from_file("mobile")
ONE_ELEMENT = MULTIPATH.replace(n_elements=1)


def draws(scenario, count):
    return [Instance.draw(scenario, index=index, split="validation") for index in range(count)]


@pytest.mark.parametrize("seconds", ["0.0", "0.1"])
def test_rates_match_a_separate_implementation(multipath_cases, seconds):
    for instance, case in multipath_cases:
        score = evaluate(instance.at(float(seconds)), Design(**case["design"]))
        for name, rates in case["rates_at_seconds"][seconds].items():
            assert getattr(score, name) == pytest.approx(rates, abs=1e-8)
        assert score.feasible or seconds != "0.0"


@pytest.mark.parametrize("n_paths", [0, 1, 4])
def test_the_mean_power_is_the_papers(n_paths):
    instances = draws(ONE_ELEMENT.replace(n_paths=n_paths), 400)
    inbound = np.mean([np.abs(bs_channel(one, one.start_positions)) ** 2 for one in instances])
    outbound = np.mean([np.abs(user_channels(one, one.start_positions)[:, 0]) ** 2 for one in instances], axis=0)
    assert inbound / path_gain(MULTIPATH, MULTIPATH.bs_distance_m) == pytest.approx(1, abs=0.1)
    assert outbound / [path_gain(MULTIPATH, user.distance_m) for user in MULTIPATH.users] == pytest.approx(1, abs=0.1)


def test_scattered_paths_are_isotropic():
    """Their correlation is sin(2πr)/(2πr) along any line of the surface, of the array, or of a user's travel."""
    scenario = MOBILE.replace(n_elements=1, n_paths=4000, rician_factor=0, user_rician_factor=0)
    paths, distances = Instance.draw(scenario).paths, np.linspace(0, 2, 17)
    hops = [(paths.inbound_gains, paths.inbound_directions, paths.bs_directions)]
    headings = paths.outbound_doppler_hz * scenario.wavelength_m / scenario.user_speed_mps
    hops += zip(paths.outbound_gains, paths.outbound_directions, headings, strict=True)
    for gains, directions, far_end in hops:
        powers = np.abs(gains) ** 2 / np.sum(np.abs(gains) ** 2)
        for cosines in (*directions.T, directions @ [0.6, 0.8], far_end):
            correlation = np.exp(2j * np.pi * np.outer(distances, cosines)) @ powers
            assert correlation == pytest.approx(np.sinc(2 * distances), abs=0.07)


@pytest.mark.parametrize(("n_paths", "width"), [(2, 10), (3, 5)])
def test_the_best_place_nears_the_gain_of_paths_in_phase(n_paths, width):
    scenario = ONE_ELEMENT.replace(n_paths=n_paths, user_rician_factor=0, users=[User("reflect", 1, 0)] * 64)
    axis, found, in_phase = np.linspace(-width / 2, width / 2, 16 * width + 1), [], []
    for instance in draws(scenario, 25):
        gains = instance.paths.outbound_gains / path_gain(scenario, 1) ** 0.5
        along_x, along_y = np.exp(2j * np.pi * np.moveaxis(instance.paths.outbound_directions, 2, 0)[..., None] * axis)
        in_phase += list(np.abs(gains).sum(axis=1) ** 2)
        found += [np.abs((gain * x.T) @ y).max() ** 2 for gain, x, y in zip(gains, along_x, along_y, strict=True)]
    assert np.mean(in_phase) == pytest.approx(1 + (n_paths - 1) * np.pi / 4, rel=0.05)
    assert 0.985 < np.mean(found) / np.mean(in_phase) <= 1


def test_the_papers_model_without_scattering_is_its_one_path_list(multipath_cases):
    design, scenario = Design(**multipath_cases[0][1]["design"]), Scenario(rician_factor=1e30, csi_error=0.0)
    papers = evaluate(Instance.draw(scenario), design)
    assert papers.common_rates.min() > 0.01
    for instance in (
        Instance.from_paths(scenario, line_of_sight(scenario)),
        Instance.draw(MULTIPATH.replace(n_paths=0, csi_error=0.0)),
    ):
        score = evaluate(instance, design)
        assert score.common_rates == pytest.approx(papers.common_rates, abs=1e-8)
        assert score.private_rates == pytest.approx(papers.private_rates, abs=1e-8)


def test_splits_seeds_and_indices_share_no_path():
    keys = [(seed, index, split) for seed in range(3) for index in range(3) for split in SPLITS]
    drawn = [Instance.draw(MULTIPATH, seed, index=index, split=split).paths for seed, index, split in keys]
    points = np.concatenate([[one.inbound_directions[1:], *one.outbound_directions[:, 1:]] for one in drawn])
    assert len(np.unique(points.reshape(-1, 2), axis=0)) == len(keys) * 5 * 4


@pytest.mark.parametrize(
    "changes",
    [
        {"n_elements": 32, "n_antennas": 2, "region_wavelengths": 8},
        {"n_users": 7},
        {"n_paths": 9},
        {"inbound_paths": 9},
    ],
)
def test_larger_scenarios_share_their_draws(changes):
    base, larger = Instance.draw(MOBILE, 5).paths, Instance.draw(MOBILE.replace(**changes), 5).paths
    for name, values in vars(base).items():
        more = getattr(larger, name)
        shared = more[tuple(map(slice, values.shape))].copy()
        if name.endswith("gains"):  # more paths split the same scattered power
            shared[..., 1:] *= np.sqrt((more.shape[-1] - 1) / 4)
        assert shared == pytest.approx(values, rel=1e-9, abs=0), name


def test_a_seed_always_gives_the_same_instance():
    assert [Instance.draw(scenario).digest for scenario in (MULTIPATH, MOBILE)] == [
        "22b5fcf66fd4af28",
        "263f431f92685eea",
    ]


def test_time_adds_up_and_changes_only_moving_users():
    moving, still = Instance.draw(MOBILE), Instance.draw(MULTIPATH)
    assert still.at(0.3) == still
    assert moving.at(0.3) != moving
    assert np.array_equal(moving.paths.outbound_gains, still.paths.outbound_gains)
    assert moving.at(0.1).at(0.2).paths.outbound_gains == pytest.approx(moving.at(0.3).paths.outbound_gains)


@pytest.mark.parametrize(
    ("field", "change", "cause"),
    [
        ("inbound_gains", lambda gains: gains * np.nan, "inbound_gains"),
        ("inbound_gains", lambda gains: 0 * gains, "nothing reaches the surface"),
        ("inbound_gains", lambda gains: gains[:-1], "inbound_directions"),
        ("inbound_gains", lambda _: np.ones(MAX_PATHS + 1), "at most 4,096 paths"),
        ("inbound_directions", lambda cosines: 90 * cosines, "direction cosines"),
        ("bs_directions", lambda cosines: 1j * cosines, "bs_directions"),
        ("outbound_gains", lambda gains: gains * [[1], [0], [1], [1]], r"no path for users \[1\]"),
        ("outbound_gains", lambda gains: gains[0], "outbound_gains"),
        ("outbound_doppler_hz", lambda shifts: shifts.T, "outbound_doppler_hz"),
    ],
)
def test_bad_paths_are_refused(field, change, cause):
    fields = vars(Instance.draw(MULTIPATH).paths)
    with pytest.raises(InputError, match=cause):
        Paths(**fields | {field: change(fields[field])})


def test_an_instance_has_one_channel_that_fits_its_scenario():
    instance = Instance.draw(MULTIPATH)
    with pytest.raises(InputError, match="reach 4 users, but the scenario has 3"):
        Instance.from_paths(MULTIPATH.replace(n_users=3), instance.paths)
    with pytest.raises(InputError, match="not both"):
        dataclasses.replace(instance, nlos=np.zeros((16, 8)))
    with pytest.raises(InputError, match="from_paths"):
        Instance(MULTIPATH, np.zeros((16, 8)), instance.start_positions)


def test_n_users_and_n_paths_stand_for_fields():
    assert MULTIPATH.replace(n_paths=7) == MULTIPATH.replace(inbound_paths=7, outbound_paths=7)
    sets = [set(Scenario().replace(n_users=count).users) for count in range(1, 10)]
    assert [len(users) for users in sets] == list(range(1, 10))
    assert sets[3] == set(Scenario().users)
    assert all(fewer < more for fewer, more in itertools.pairwise(sets))


@pytest.mark.parametrize(
    ("scenario", "changes", "cause"),
    [
        (Scenario(), {"n_paths": 2}, "paper's channel model has no"),
        (MULTIPATH, {"n_paths": 2, "inbound_paths": 3}, "sets both hops"),
        (MULTIPATH, {"n_paths": -1}, "paths"),
        (MULTIPATH, {"n_users": 0}, "n_users"),
        (Scenario(users=[User("reflect", 7, 0)]), {"n_users": 2}, "would discard"),
    ],
)
def test_bad_counts_are_refused(scenario, changes, cause):
    with pytest.raises(InputError, match=cause):
        scenario.replace(**changes)
