import io
import struct
import subprocess
import sys
import zipfile
from pathlib import Path

import gymnasium as gym
import h5py
import numpy as np
import pytest
from scipy.io import savemat

from mestars_env import ENV_ID, InputError, Instance, Scenario
from mestars_env.files import arrays as array_files
from mestars_env.files.channels.channel_set import ChannelFile, write_channels

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SCENARIO = Scenario(n_elements=6, n_antennas=4)
INSTANCES = [Instance.draw(SCENARIO, index=index) for index in range(3)]
Z = np.array([instance.nlos for instance in INSTANCES])
Q = np.array([instance.start_positions for instance in INSTANCES])
Z_LAST, Q_LAST = np.moveaxis(Z, 0, -1), np.moveaxis(Q, 0, -1)


def read_channels(path, scenario, **options):
    return ChannelFile(path, **options).read(scenario)


def cell(*items, shape=(1, -1)):
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array.reshape(shape, order="F")


def struct_array(**fields):
    return np.rec.fromarrays([cell(*values) for values in fields.values()], names=list(fields))


def v5_element(kind, *parts):
    body = b"".join(parts)
    return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)


def v5_array(code, shape, name, *contents):
    dimensions = v5_element(5, struct.pack(f"<{len(shape)}i", *shape)) if shape else b""
    return v5_element(14, v5_element(6, struct.pack("<II", code, 0)), dimensions, v5_element(1, name), *contents)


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
    channels = read_channels(name, ChannelFile(name).scenario)
    assert [channels.instance(i, scenario, 9).digest for i in range(count)] == [one.digest for one in instances]


def test_the_environment_draws_its_episodes_from_a_file():
    np.savez("set.npz", H=Z, G=Z.conj(), Q=Q)
    env = gym.make(ENV_ID, scenario=SCENARIO, channel_file="set.npz", channel_options={"variable": "H"}).unwrapped
    seen = set()
    for seed in range(20):
        env.reset(seed=seed)
        seen.add(env.instance.digest)
    assert seen == {instance.digest for instance in INSTANCES}


@pytest.mark.parametrize(
    ("arrays", "names"),
    [
        ({"NLOS": {"note": "run 3", "H": Z, "Q": Q}}, ["NLOS.H", "NLOS(1).H"]),
        ({"A": cell(Q, Z, np.zeros((0, 0)))}, ["A{2}", "A{1, 2}"]),
        ({"A": cell(1.0, 2.0, Z, 4.0, Q, 6.0, shape=(2, 3))}, ["A{3}", "A{1,2}"]),
        ({"S": struct_array(H=[0.0, Z], Q=[Q, "none"])}, ["S(2).H", "S(1,2).H"]),
        ({"S": {"runs": cell("first", {"link": {"H": Z}})}, "Q": Q}, ["S.runs{2}.link.H"]),
        ({"S": {"realH": Z.real, "imagH": Z.imag, "Q": Q}}, ["S.realH"]),
    ],
)
def test_members_are_found_named_and_listed(saved_mat, arrays, names):
    path = saved_mat(**arrays)
    for name in [None, *names]:
        channels = read_channels(path, SCENARIO, variable=name)
        np.testing.assert_array_equal(channels.nlos, Z)
        np.testing.assert_array_equal(channels.start_positions, Q)
    with pytest.raises(InputError, match="there is no variable") as error:
        read_channels(path, SCENARIO, variable="A{9}")
    assert f"{names[0]} (3×6×4)" in str(error.value)


def test_members_never_displace_plain_variables_but_are_named(saved_mat):
    path = saved_mat(H=Z, Q=Q, old={"H": Z.conj(), "Q": -Q})
    with pytest.warns(UserWarning, match="H was .* old.H could"), pytest.warns(UserWarning, match="Q was .* old.Q"):
        channels = read_channels(path, SCENARIO)
    np.testing.assert_array_equal(channels.nlos, Z)
    np.testing.assert_array_equal(channels.start_positions, Q)
    path = saved_mat(H=Z, old={"Q": Q})
    with pytest.warns(UserWarning, match="drawn at random, though old.Q"):
        assert read_channels(path, SCENARIO).start_positions is None
    np.testing.assert_array_equal(read_channels(path, SCENARIO, positions_variable="old.Q").start_positions, Q)
    assert read_channels(path, SCENARIO, positions_variable="none").start_positions is None


@pytest.mark.parametrize(("name", "other"), [("mask", Z.real), ("Hi", Z.conj())])
def test_a_choice_by_shape_names_the_other_candidates(saved, name, other):
    path = saved(Hr=Z, **{name: other})
    with pytest.warns(UserWarning, match=f"Hr was taken .* {name} could fit too. Give --variable"):
        np.testing.assert_array_equal(read_channels(path, SCENARIO).nlos, Z)
    read_channels(path, SCENARIO, variable="Hr")


def test_a_long_cell_is_listed_briefly_and_hides_no_field(saved_mat, monkeypatch):
    monkeypatch.setattr(array_files, "MAX_MEMBERS", 12)
    path = saved_mat(S={"A": cell(*[Z[0]] * 20), "H": Z})
    with pytest.raises(InputError, match=r"and 5 more could each be.*and 7 more. Only the first 12 members of S"):
        read_channels(path, SCENARIO)
    np.testing.assert_array_equal(read_channels(path, SCENARIO, variable="S.H", positions_variable="none").nlos, Z)


def test_a_huge_member_is_refused_from_its_header():
    savemat("v5.mat", {})
    with Path("v5.mat").open("ab") as file:
        file.write(v5_array(1, (1, 1), b"A", v5_array(6, (6, 4, 10**8), b"")))
    with h5py.File("v73.mat", "w") as file:
        file.create_dataset("A/H", (10**8, 4, 6), complex, chunks=(1, 4, 6))
    for path in ("v5.mat", "v73.mat"):
        with pytest.raises(InputError, match="over the limit"):
            read_channels(path, SCENARIO)


def test_a_member_of_an_altered_variable_is_refused():
    savemat("set.mat", {"S": {"H": Z, "log": np.arange(1e5)}}, do_compression=True)
    stored = Path("set.mat").read_bytes()
    Path("set.mat").write_bytes(stored[:-1] + bytes([stored[-1] ^ 1]))
    with pytest.raises(InputError, match="damaged"):
        read_channels("set.mat", SCENARIO)
    Path("set.mat").write_bytes(stored[:-100])
    with pytest.warns(UserWarning, match="members of S are skipped"), pytest.raises(InputError, match="truncated"):
        read_channels("set.mat", SCENARIO)


@pytest.mark.parametrize("kind", ["string", "table", "datetime"])
def test_matlab_objects_are_skipped(kind, save_v73):
    def opaque(name):
        handle = v5_array(13, (6, 1), b"", v5_element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1)))
        return v5_array(17, (), name, v5_element(1, b"MCOS"), v5_element(1, kind.encode()), handle)

    savemat("v5.mat", {"H": Z})
    stored = Path("v5.mat").read_bytes()
    layout = v5_array(6, (6, 2), b"", v5_element(9, Q[0].tobytes("F")))
    contents = v5_array(9, (1, 8), b"", v5_element(2, bytes(8)))
    mixed = v5_array(1, (1, 2), b"A", opaque(b""), layout)
    Path("v5.mat").write_bytes(stored[:128] + opaque(b"note") + stored[128:] + mixed + contents)
    save_v73("v73.mat", {"H": Z, "note": np.ones((6, 4), np.uint32), "A": cell(0.0, Q[0])})
    with h5py.File("v73.mat", "r+") as file:
        file["note"].attrs.update(MATLAB_class=np.bytes_(kind), MATLAB_object_decode=3)
    for path in ("v5.mat", "v73.mat"):
        channels = read_channels(path, SCENARIO, positions_variable="A{2}")
        np.testing.assert_array_equal(channels.nlos, Z)
        np.testing.assert_array_equal(channels.start_positions[0], Q[0])
        with pytest.raises(InputError, match=rf"is not read.*note \({kind}\)"):
            read_channels(path, SCENARIO, variable="note")


@pytest.mark.parametrize("zipped", [True, False])
def test_a_torch_file_is_named(zipped):
    import torch

    torch.save(torch.tensor(Z), "G.pt", _use_new_zipfile_serialization=zipped)
    with pytest.raises(InputError, match=r"is a PyTorch file.*numpy\.save"):
        read_channels("G.pt", SCENARIO)


@pytest.mark.slow
def test_a_locked_file_is_named(monkeypatch, save_v73):
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    save_v73("set.mat", {"H": Z})
    script = "import h5py, sys; file = h5py.File('set.mat', 'r+'); print(flush=True); sys.stdin.read()"
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        with pytest.raises(InputError, match="is locked"):
            read_channels("set.mat", SCENARIO)
    assert len(read_channels("set.mat", SCENARIO)) == 3


def test_a_broken_h5py_is_named(monkeypatch, save_v73):
    save_v73("set.mat", {"H": Z})
    Path("h5py.py").write_text("raise ValueError('numpy.dtype size changed')")
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.delitem(sys.modules, "h5py")
    with pytest.raises(InputError, match=r"needs h5py, which fails to import: numpy\.dtype size changed"):
        read_channels("set.mat", SCENARIO)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"position_origin": "corner"}, "no variable has 6 elements × 2"),
        ({"position_origin": "corner", "positions_variable": "none"}, "--position-origin has no effect"),
        ({"position_unit": "m", "positions_variable": "none"}, "--position-unit has no effect"),
    ],
)
def test_layout_options_without_layouts_are_refused(options, cause):
    np.savez("set.npz", H=Z)
    with pytest.raises(InputError, match=cause):
        read_channels("set.npz", SCENARIO, **options)


def test_draws_are_refused_for_a_multipath_scenario():
    np.savez("set.npz", H=Z, inbound_gain=0.5)
    assert not read_channels("set.npz", SCENARIO).on_paths
    with pytest.raises(InputError, match="multipath scenario needs rays"):
        read_channels("set.npz", SCENARIO.replace(channel_model="multipath"))


def test_only_a_set_without_layouts_repeats():
    np.savez("set.npz", H=Z, Q=Q)
    fixed, free = read_channels("set.npz", SCENARIO), read_channels("set.npz", SCENARIO, positions_variable="none")
    assert free.repeatable
    assert not fixed.repeatable
    assert free.instance(4, SCENARIO, 0) == Instance(SCENARIO, Z[1], Instance.draw(SCENARIO, index=4).start_positions)
    with pytest.raises(InputError, match="no channel 3 in a file of 3"):
        fixed.instance(3, SCENARIO, 0)


@pytest.mark.parametrize("name", ["Z", "runs/Z"])
@pytest.mark.parametrize(("draws", "axes"), [(Z[:, :4], "sample,element,antenna"), (Z[0, :4], "element,antenna")])
def test_plain_hdf5_has_the_axes_that_h5py_shows(name, draws, axes):
    with h5py.File("set.h5", "w") as file:
        file[name] = draws
    channels = read_channels("set.h5", SCENARIO.replace(n_elements=4), variable=name, axes=axes)
    np.testing.assert_array_equal(channels.nlos, draws.reshape(-1, 4, 4))


@pytest.mark.parametrize("clutter", [{}, {"gain": 0.5}])
@pytest.mark.parametrize("options", [{}, {"variable": "H"}, {"axes": "sample,element,antenna"}])
def test_a_frequency_response_gets_advice_that_helps(clutter, options):
    np.savez("set.npz", H=np.ones((1, 1, 6, 1, 4, 3, 5), complex), **clutter)
    with pytest.raises(InputError, match=r"has 2 axes.*keep one symbol and one subcarrier"):
        read_channels("set.npz", SCENARIO, **options)


@pytest.mark.parametrize(("name", "variable"), [("power_t000_tx000_r001.mat", "power"), ("rays.mat", "aoa_az")])
@pytest.mark.parametrize("model", ["paper", "multipath"])
def test_raw_deepmimo_data_is_named(name, variable, model):
    savemat(name, {variable: np.ones((6, 4))})
    with pytest.raises(InputError, match="raw DeepMIMO data"):
        read_channels(name, SCENARIO.replace(channel_model=model))
