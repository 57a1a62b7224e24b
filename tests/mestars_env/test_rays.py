import numpy as np
import pytest

from mestars_env import InputError, Instance, Paths, Scenario, channel
from mestars_env.files.channels.channel_set import ChannelFile, resolve_channel_file
from mestars_env.files.channels.rays import INBOUND, OUTBOUND, RAY_NAMES
from mestars_env.paths import rate_bounds

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SCENARIO = ChannelFile("canyon").scenario
with np.load(resolve_channel_file("canyon")) as stored:
    RAYS = {name: stored[name] for name in RAY_NAMES if name in stored}


def digest(rays):
    return Instance.from_paths(SCENARIO, Paths.from_rays(SCENARIO, **rays)).digest


def with_entry(name, index, value):
    array = RAYS[name].copy()
    array[index] = value
    return {name: array}


def test_the_canyon_gives_the_channels_that_sionna_computed(data):
    expected, instance = (
        np.load(data / "canyon-channels.npz"),
        Instance.from_paths(SCENARIO, Paths.from_rays(SCENARIO, **RAYS)),
    )
    for ours, theirs in (
        (channel.bs_channel(instance, expected["positions"]), expected["bs_to_surface"]),
        (channel.user_channels(instance, expected["positions"]).conj(), expected["surface_to_users"]),
    ):
        assert np.linalg.norm(ours - theirs) < 1e-3 * np.linalg.norm(theirs)


def test_the_traced_row_turns_forward_with_its_doppler_shift():
    doppler = np.linspace(-3, 3, 56).reshape(4, 14)
    later = Instance.from_paths(SCENARIO, Paths.from_rays(SCENARIO, **RAYS, outbound_doppler_hz=doppler)).at(0.1)
    traced = np.sum(RAYS["outbound_gain"] * np.exp(2j * np.pi * doppler * 0.1), axis=1)
    np.testing.assert_allclose(channel.user_channels(later, np.zeros((1, 2)))[:, 0].conj(), traced)


@pytest.mark.parametrize(("gain", "angle"), [(np.nan, np.nan), (0, np.nan), (0, -1)])
def test_padding_is_absent(gain, angle):
    padded = dict(RAYS)
    for name in (*INBOUND, *OUTBOUND[:3]):
        padded[name] = np.insert(RAYS[name], [0, 3], gain if name.endswith("gain") else angle, axis=-1)
    assert digest(padded) == digest(RAYS)


@pytest.mark.parametrize(
    ("hop", "azimuth", "index", "words"),
    [
        ("inbound", "inbound_arrival_azimuth", (1,), "the inbound power"),
        ("outbound", "outbound_departure_azimuth", (1, 2), "the power to user 1"),
        ("outbound", "outbound_departure_azimuth", (3, 0), "the power to user 3"),
    ],
)
def test_rays_on_the_wrong_side_are_dropped_and_their_power_reported(hop, azimuth, index, words):
    powers = np.abs(RAYS[f"{hop}_gain"]) ** 2
    with pytest.warns(UserWarning, match=f"dropped: {100 * powers[index] / powers[index[:-1]].sum():.3g}% of {words}$"):
        mirrored = digest(RAYS | with_entry(azimuth, index, np.pi - RAYS[azimuth][index]))
    assert mirrored == digest(RAYS | with_entry(f"{hop}_gain", index, 0))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"inbound_arrival_zenith": np.degrees(RAYS["inbound_arrival_zenith"])}, "arrival_zenith.*degrees"),
        ({"outbound_departure_azimuth": np.degrees(RAYS["outbound_departure_azimuth"])}, "azimuth.*degrees"),
        ({"outbound_departure_zenith": np.pi / 2 - RAYS["outbound_departure_zenith"]}, "elevation"),
        ({"inbound_gain": 20 * np.log10(np.abs(RAYS["inbound_gain"]))}, "in dB"),
        ({"inbound_gain": -20 * np.log10(np.abs(RAYS["inbound_gain"]))}, "in dB"),
        ({"inbound_gain": -70 * np.exp(1j * np.angle(RAYS["inbound_gain"]))}, "in dB"),
        (with_entry("outbound_departure_zenith", (2, 1), np.nan), r"zenith is NaN.*\[2, 1\].*real ray"),
        (with_entry("inbound_gain", 0, np.nan), "inbound_gain is NaN"),
        ({"surface_x": [0, -2, 0]}, "surface_x must be a unit vector"),
        ({"surface_y": [0, 0.6, 0.8]}, "orthogonal"),
        ({"surface_x": [0, 1, 0]}, "every inbound ray arrives from behind"),
        (with_entry("outbound_gain", 1, 0), "user 1 has no path"),
        (with_entry("outbound_departure_azimuth", 2, 3.0), "user 2 has no path left.*'transmit'"),
        ({name: RAYS[name][:3] for name in OUTBOUND[:3]}, "3 users, but the scenario has 4"),
        ({"inbound_arrival_zenith": [1.0]}, "must have the shape of inbound_gain"),
        ({name: np.tile(RAYS[name], 600) for name in INBOUND}, "at most 4,096 paths"),
        ({"bs_axis": None}, "lack bs_axis"),
        ({"outbound_doppler": 0}, "Did you mean 'outbound_doppler_hz'"),
    ],
)
def test_bad_rays_are_refused_with_the_cause(changes, cause):
    with pytest.raises(InputError, match=cause):
        Paths.from_rays(SCENARIO, **RAYS | changes)


def test_a_ray_that_amplifies_gets_a_warning():
    with pytest.warns(UserWarning, match="outbound_gain has rays that amplify"):
        Paths.from_rays(SCENARIO, **RAYS | with_entry("outbound_gain", (0, 0), 40j))


def test_floors_out_of_reach_get_a_warning():
    with pytest.warns(UserWarning, match="SNR is too low.*noise_dbm or min_rate, or raise max_power_dbm"):
        Paths.from_rays(Scenario(), **RAYS)


@pytest.mark.parametrize("scattered", [0, 4])
def test_the_rate_bound_holds_and_is_reached_with_one_path(scattered):
    instance = Instance.draw(Scenario(channel_model="multipath").replace(n_paths=scattered))
    scenario, positions = instance.scenario, instance.start_positions
    inbound, users = channel.bs_channel(instance, positions), channel.user_channels(instance, positions)
    aligned = np.exp(1j * (np.angle(inbound[:, 0]) - np.angle(users)))
    gains = np.sum(np.abs(channel.cascaded_channels(instance, positions, aligned, aligned)) ** 2, axis=1)
    slack = rate_bounds(scenario, instance.paths) - np.log2(1 + scenario.max_power_w * gains / scenario.noise_w)
    assert (slack > 0).all() if scattered else np.abs(slack).max() < 1e-9
