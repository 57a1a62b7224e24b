"""Given matrices in files, and exports of the settings beyond the paper's problem."""

from pathlib import Path

import gymnasium as gym
import h5py
import numpy as np
import pytest
from scipy.io import loadmat, savemat

from mestars_env import ENV_ID, InputError, Instance, Scenario, User
from mestars_env.channel import cascaded_channels
from mestars_env.files.channels.channel_set import ChannelFile, write_channels
from mestars_env.settings.resolution import resolve

SCENARIO = Scenario(n_elements=6, n_antennas=3, noise_dbm=30, min_rate=0).replace(n_users=2)
_SHAPES = {"bs_to_surface": (6, 3), "surface_to_users": (2, 6), "direct": (2, 3)}
MATRICES = {name: np.random.default_rng(0).standard_normal((5, *shape, 2)) @ [1, 1j] for name, shape in _SHAPES.items()}
INSTANCES = [Instance.from_channels(SCENARIO, *sample) for sample in zip(*MATRICES.values(), strict=True)]


def read(path, scenario=SCENARIO, **options):
    channels = ChannelFile(path, **options).read(scenario)
    return [channels.instance(index, scenario, 0) for index in range(len(channels))]


def test_matrices_are_read_from_each_kind_of_file():
    np.savez("own.npz", **MATRICES)
    savemat("own.mat", {name: np.moveaxis(array, 0, -1) for name, array in MATRICES.items()})
    savemat("struct.mat", {"S": MATRICES})
    with h5py.File("own.h5", "w") as file:
        file.update(
            {
                f"{name}_{part[:2]}": getattr(array, part)
                for name, array in MATRICES.items()
                for part in ("real", "imag")
            }
        )
    assert read("own.npz") == read("own.mat") == read("own.h5") == read("struct.mat", variable="S") == INSTANCES
    np.savez("one.npz", **{name: MATRICES[name][0] for name in ("bs_to_surface", "surface_to_users")})
    assert read("one.npz") == [Instance.from_channels(SCENARIO, *INSTANCES[0].matrices)]
    env = gym.make(ENV_ID, scenario=SCENARIO, channel_file="own.npz", split="test").unwrapped
    env.reset()
    assert env.instance == INSTANCES[-1]


def test_matrices_may_have_other_names_orders_and_a_conjugate():
    inbound, outbound, direct = MATRICES.values()
    savemat("own.mat", {"G": inbound.T, "Hr": outbound.conj().T, "Hd": direct.T})
    assert read("own.mat", variable="G, Hr, Hd", axes="antenna,element,user,sample", conjugate=True) == INSTANCES


@pytest.mark.parametrize(
    ("arrays", "changes", "options", "message"),
    [
        ({"bs_to_surface": MATRICES["bs_to_surface"]}, {}, {}, "surface_to_users is missing"),
        (MATRICES, {"n_elements": 5}, {}, r"needs bs_to_surface 5 \(element\)"),
        (MATRICES | {"direct": MATRICES["direct"][:4]}, {}, {}, "same samples"),
        (MATRICES | {"direct": MATRICES["direct"] * np.nan}, {}, {}, "direct holds NaN"),
        (MATRICES, {}, {"normalise": True}, "does not apply to matrices"),
        (MATRICES, {}, {"axes": "element,antenna"}, "one order for all"),
        (MATRICES, {"direct_gain_db": -90}, {}, "has its own direct link"),
        (MATRICES, {"channel_model": "multipath"}, {}, "matrices have no paths"),
        (MATRICES, {"users": [User("reflect", (3, 9), 0)] * 2}, {}, "would have no effect"),
    ],
)
def test_matrices_that_cannot_be_used_are_refused(arrays, changes, options, message):
    np.savez("own.npz", **arrays)
    with pytest.raises(InputError, match=message):
        resolve(None, SCENARIO, changes, ChannelFile("own.npz", **options)).check()


def test_an_ambiguous_sample_axis_is_not_guessed():
    scenario, cube = SCENARIO.replace(n_elements=2, n_antennas=2), np.arange(8).reshape(2, 2, 2) + 1j
    np.savez("own.npz", bs_to_surface=cube, surface_to_users=cube)
    with pytest.raises(InputError, match="first or last"):
        read("own.npz", scenario)
    last = read("own.npz", scenario, axes="user,element,antenna,sample")
    assert np.array_equal(last[1].matrices.bs_to_surface, cube[..., 1])


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
@pytest.mark.parametrize("model", ["paper", "multipath"])
def test_an_export_gives_back_its_instances(combination, model, suffix):
    scenario, path = Scenario(channel_model=model).replace(**combination), Path(f"out{suffix}")
    instances = [Instance.draw(scenario, 5, index=index) for index in range(4)]
    write_channels(path, instances)
    assert read(path, ChannelFile(path).scenario) == read(path, scenario) == instances


def test_an_export_of_matrices_gives_them_back():
    write_channels(Path("out.mat"), INSTANCES)
    assert read("out.mat", ChannelFile("out.mat").scenario) == INSTANCES


def test_the_documented_matlab_lines_give_the_channel():
    users = [User("reflect", (10, 20), (-60, 60), weight=2), User("transmit", 3, (120, 240))]
    scenario = Scenario(users=users, direct_gain_db=-100, phase_bits=2)
    instances = [Instance.draw(scenario, index=index) for index in range(3)]
    write_channels(Path("out.mat"), instances)
    v, s, k, theta = loadmat("out.mat"), 2, 1, np.exp(1j * np.arange(16))
    places = instances[0].start_positions
    los = np.exp(1j * places @ v["incident_wave"]) @ v["bs_steering"].conj().T
    inbound = np.sqrt(v["bs_gain"] / (v["rician_factor"] + 1)) * (
        np.sqrt(v["rician_factor"]) * los + v["nlos"][:, :, s]
    )
    outbound = np.sqrt(v["user_gains"][k, s]) * np.exp(1j * places @ v["user_waves"][k, :, s])
    row = v["direct"][k, :, s] + outbound.conj() @ np.diag(theta).conj().T @ inbound
    np.testing.assert_allclose(row, cascaded_channels(instances[s], places, theta, theta)[k], rtol=1e-9)
    assert v["weights"].ravel().tolist() == [2, 1]
    assert v["phase_bits"] == 2
    assert v["objective"] == "sum-rate"


def test_a_file_of_draws_gets_its_users_and_direct_link_drawn():
    scenario = Scenario(users=[User("reflect", (10, 20), 0)], direct_gain_db=-100)
    instances = [Instance.draw(scenario, index=index) for index in range(3)]
    np.save("z.npy", [one.nlos for one in instances])
    assert read("z.npy", scenario) == instances
