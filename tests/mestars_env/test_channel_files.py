import io
import zipfile
from pathlib import Path

import gymnasium as gym
import h5py
import numpy as np
import pytest
from scipy.io import savemat

from mestars_env import ENV_ID, InputError, Instance, Scenario
from mestars_env.files.channel_set import exported_scenario, read_channels, write_channels

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SCENARIO = Scenario(n_elements=6, n_antennas=4)
INSTANCES = [Instance.draw(SCENARIO, index=index) for index in range(3)]
Z = np.array([instance.nlos for instance in INSTANCES])
Q = np.array([instance.start_positions for instance in INSTANCES])
Z_LAST, Q_LAST = np.moveaxis(Z, 0, -1), np.moveaxis(Q, 0, -1)
CLUTTER = {"snr_db": np.arange(7.0), "note": "run 3", "gain": 0.5}


def save_v73(path, arrays):
    """As MATLAB writes it: a 512-byte header, reversed axes, and complex numbers as a compound type."""
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("settings").attrs["MATLAB_class"] = np.bytes_("struct")
        for name, value in arrays.items():
            text = isinstance(value, str)
            array = np.atleast_2d(np.array([*map(ord, value)], np.uint16) if text else value).T
            if np.iscomplexobj(array):
                array = np.ascontiguousarray(array).view([("real", float), ("imag", float)])
            file.create_dataset(name, data=array).attrs["MATLAB_class"] = np.bytes_("char" if text else "double")
    with Path(path).open("rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.fixture(params=["npz", "v5", "v7.3"])
def saved(request):
    def save(**arrays):
        path = "set.npz" if request.param == "npz" else "set.mat"
        writers = {"npz": lambda path, values: np.savez(path, **values), "v5": savemat, "v7.3": save_v73}
        writers[request.param](path, CLUTTER | arrays)
        return path

    return save


@pytest.mark.parametrize(
    ("arrays", "options"),
    [
        ({"H": Z, "Q": Q}, {}),
        ({"H": Z_LAST, "Q": Q_LAST.swapaxes(0, 1)}, {}),
        ({"H_re": Z.real, "H_im": Z.imag, "Q": Q}, {}),
        ({"a": Z.real, "b": Z.imag, "Q": Q}, {"variable": "a", "imag_variable": "b"}),
        ({"H": np.stack([Z.real, Z.imag], -1), "Q": Q}, {"axes": "sample,element,antenna,part"}),
        ({"H": Z.conj().T, "Q": Q * 0.03}, {"conjugate": True, "position_unit": "m"}),
        ({"H": Z, "other": 2 * Z, "Q": Q + 2.5}, {"variable": "H", "position_origin": "corner"}),
    ],
)
def test_each_way_of_storing_a_set_gives_the_same_channels(saved, arrays, options):
    channels = read_channels(saved(**arrays), SCENARIO, **options)
    np.testing.assert_array_equal(channels.nlos, Z)
    np.testing.assert_allclose(channels.start_positions, Q, atol=1e-12)


def test_one_sample_needs_no_sample_axis_and_layouts_can_be_drawn_or_shared(saved):
    np.save("one.npy", Z[0])
    assert read_channels("one.npy", SCENARIO).instance(0, SCENARIO, seed=0).digest == INSTANCES[0].digest
    shared = read_channels(saved(H=Z, Q=Q[0]), SCENARIO)
    np.testing.assert_array_equal(shared.start_positions[2], Q[0])


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        (
            {"H": Z, "G": Z},
            r"H.*could each be.*--variable.*holds:.*snr_db|G.*could each be.*--variable.*holds:.*snr_db",
        ),
        ({"H": np.ones((6, 4, 6), complex)}, "ambiguous. Give --axes"),
        ({"H": Z[:, :5]}, "no variable has 6 elements × 4 antennas"),
        ({"Z_I": Z.real, "Z_Q": Z.imag, "los": Z[0]}, "could each be"),
        ({"H": Z.real}, "is real.*--imag-variable"),
        ({"H": Z * np.nan}, "NaN"),
        ({"H": Z, "Q": Q * 0.03}, "breaks spacing.*--position-unit m"),
        ({"H": Z, "Q": np.tile(Q, (3, 1, 1))}, "9 layouts for 3 draws"),
        ({"H": Z, "format": "mestars-channels", "format_version": 2}, "newer than this release"),
    ],
)
def test_an_unclear_file_says_what_to_do(saved, arrays, cause):
    with pytest.raises(InputError, match=cause):
        read_channels(saved(**arrays), SCENARIO)


@pytest.mark.parametrize(
    ("draws", "warning"),
    [
        (Z * 1e-4, "variance"),
        (np.full((30, 6, 4), 1j), "mean far from zero"),
        (Z.swapaxes(1, 2), "Hermitian transpose"),
    ],
)
def test_suspicious_draws_get_a_warning(saved, draws, warning):
    with pytest.warns(UserWarning, match=warning):
        read_channels(saved(H=draws), SCENARIO)


@pytest.mark.parametrize("kept", [0.3, 0.9])
def test_a_truncated_file_is_refused(saved, kept):
    path = Path(saved(H=Z, Q=Q))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match="truncated"):
        read_channels(path, SCENARIO)


def test_objects_are_never_unpickled():
    class Trap:
        def __reduce__(self):
            return Path("sprung").touch, ()

    np.savez("set.npz", H=Z, trap=np.array([Trap()]))
    assert len(read_channels("set.npz", SCENARIO)) == 3
    with pytest.raises(InputError, match="pickled"):
        read_channels("set.npz", SCENARIO, variable="trap")
    assert not Path("sprung").exists()


def test_a_huge_array_is_refused_from_its_header():
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c16", "fortran_order": False, "shape": (10**10, 6, 4)})
    with zipfile.ZipFile("set.npz", "w") as archive:
        archive.writestr("H.npy", header.getvalue())
    with pytest.raises(InputError, match="over the limit"):
        read_channels("set.npz", SCENARIO)


@pytest.mark.parametrize("name", ["set.npz", "set.mat"])
@pytest.mark.parametrize(("size", "count"), [(4, 4), (2, 1), (1, 2)])
def test_exports_come_back_exactly_even_when_axes_are_equally_long(name, size, count):
    scenario = Scenario(n_elements=size, n_antennas=size, csi_error=0.1)
    instances = [Instance.draw(scenario, index=index) for index in range(count)]
    write_channels(Path(name), instances)
    channels = read_channels(name, exported_scenario(name))
    assert [channels.instance(i, scenario, 9).digest for i in range(count)] == [one.digest for one in instances]


def test_the_environment_draws_its_episodes_from_a_file():
    np.savez("set.npz", H=Z, G=Z.conj(), Q=Q)
    env = gym.make(ENV_ID, scenario=SCENARIO, channel_file="set.npz", channel_options={"variable": "H"}).unwrapped
    seen = set()
    for seed in range(20):
        env.reset(seed=seed)
        seen.add(env.instance.digest)
    assert seen == {instance.digest for instance in INSTANCES}
