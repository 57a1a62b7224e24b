import logging
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from mestars_env import Design, InputError, Instance, Paths, Scenario, channel, evaluate
from mestars_env.files import arrays as array_files
from mestars_env.files.channels.channel_set import ChannelFile, resolve_channel_file, write_channels
from mestars_env.files.channels.rays import INBOUND, ORIENTATION, OUTBOUND
from mestars_env.files.design_set import DesignOptions, read_designs
from mestars_env.settings.resolution import resolve

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SCENARIO = ChannelFile("canyon").scenario.replace(n_elements=6, n_antennas=4)
MOBILE = SCENARIO.replace(user_speed_mps=0.3)
OUT = OUTBOUND[:3]
with np.load(resolve_channel_file("canyon")) as stored:
    RAYS = {name: stored[name] for name in (*INBOUND, *OUT, *ORIENTATION)}


def samples(varied, count=5):
    """Each has its own gains, and axes that are tilted by its own angle."""

    def sample(i):
        cos, sin = np.cos(0.1 * i), np.sin(0.1 * i)
        changed = {name: RAYS[name] * (1 + 1j * i) for name in ("inbound_gain", "outbound_gain")}
        changed |= {"surface_x": [0, -cos, sin], "surface_y": [0, sin, cos], "bs_axis": [sin, cos, 0]}
        return RAYS | {name: value for name, value in changed.items() if name in varied}

    return [sample(i) for i in range(count)]


def joined(rays, varied, axis):
    return rays[0] | {name: np.stack([one[name] for one in rays], axis) for name in varied}


def layout(index):
    return Instance.draw(SCENARIO, index=index).start_positions


def expected(rays, first_layout=0):
    return [
        Instance.from_paths(SCENARIO, Paths.from_rays(SCENARIO, **one), layout(i))
        for i, one in enumerate(rays, first_layout)
    ]


def read(path, scenario=SCENARIO, **options):
    channels = ChannelFile(path, **options).read(scenario)
    assert channels.on_paths
    return [channels.instance(index, scenario, 0) for index in range(len(channels))]


def uneven(scenario):
    counts = [(1, 3), (2, 0), (0, 1), (1, 1)]
    drawn = [Instance.draw(MOBILE.replace(inbound_paths=a, outbound_paths=b), a + b) for a, b in counts]
    return [Instance.from_paths(scenario, one.paths, one.start_positions) for one in drawn]


@pytest.mark.parametrize("axis", [0, -1])
@pytest.mark.parametrize(
    ("varied", "count"),
    [((), 1), (OUT, 5), ((*OUT, *INBOUND), 4), ((*OUT, *INBOUND, *ORIENTATION), 3), (ORIENTATION, 5)],
)
def test_samples_are_first_or_last_and_parts_may_be_shared(saved, varied, count, axis):
    rays = samples(varied, count)
    assert read(saved(**joined(rays, varied, axis))) == expected(rays)


@pytest.mark.parametrize(
    ("varied", "count", "axis", "axes"),
    [
        (OUT, 4, 0, "sample,user,path/path"),
        (OUT, 4, -1, "user,path,sample/path"),
        (INBOUND, 5, 0, "user,path/sample,path"),
        (INBOUND, 5, -1, "user,path/path,sample"),
    ],
)
def test_ambiguous_shapes_are_settled_only_by_the_option(saved, varied, count, axis, axes):
    rays = [one | {name: one[name][:, :4] for name in OUT} for one in samples(varied, count)]
    path = saved(**joined(rays, varied, axis))
    with pytest.raises(InputError, match=f"ambiguous.*{axes}"):
        read(path)
    assert read(path, axes=axes) == expected(rays)


def test_a_column_as_long_as_the_samples_is_not_guessed():
    rays = samples(OUT, 8)
    savemat("set.mat", joined(rays, OUT, 0), oned_as="column")
    with pytest.raises(InputError, match="sample,user,path/path or sample,user,path/sample,path"):
        read("set.mat")
    assert read("set.mat", axes="sample,user,path/path") == expected(rays)


def test_rays_may_be_in_structs(saved_mat, monkeypatch):
    rays = samples(OUT, 2)
    rays[1] |= {name: rays[1][name][:, :5] for name in OUT}
    assert read(saved_mat(S=RAYS)) == expected([RAYS])
    path = saved_mat(S=RAYS, T=np.array([one | {"start_positions": layout(7 + i)} for i, one in enumerate(rays)]))
    with pytest.raises(InputError, match="S and T each hold rays"):
        read(path)
    assert read(path, variable="T") == expected(rays, 7)
    assert read(path, variable="T{2}") == expected(rays[1:], 8)
    assert read(path, variable="S") == expected([RAYS])  # and not with T's layouts
    monkeypatch.setattr(array_files, "MAX_MEMBERS", 14)
    with pytest.raises(InputError, match="too many members"):
        read(path, variable="T")


def test_layouts_take_their_options(saved):
    rays = samples(OUT, 3)
    path = saved(**joined(rays, OUT, 0), Q=np.array([layout(4 + i) for i in range(3)]) + 2.5)
    instances = read(path, position_origin="corner", max_samples=2)
    np.testing.assert_allclose([one.start_positions for one in instances], [layout(4), layout(5)])
    assert read(path, positions_variable="none") == expected(rays)


def test_the_canyon_repeats_with_fresh_layouts_unless_a_file_has_its_name():
    assert ChannelFile("canyon").scenario == Scenario(channel_model="multipath", noise_dbm=-118)
    channels = ChannelFile("canyon").read(SCENARIO)
    assert len(channels) == 1
    assert channels.repeatable
    assert [channels.instance(index, SCENARIO, 0) for index in range(3)] == expected([RAYS] * 3)
    wider = SCENARIO.replace(n_antennas=7)
    assert channels.instance(0, wider, 0) == Instance.from_paths(wider, Paths.from_rays(wider, **RAYS))
    Path("canyon").touch()
    assert resolve_channel_file("canyon") == Path("canyon")


def test_dropped_power_is_reported_once_for_a_file():
    rays = samples(OUT, 2)
    rays[1] |= {name: RAYS[name].copy() for name in OUT}
    rays[1]["outbound_gain"][2] = [3e-4, 1e-4] + [0] * 12
    rays[1]["outbound_departure_azimuth"][2, 1] = 3.0
    np.savez("set.npz", **joined(rays, OUT, 0))
    with pytest.warns(UserWarning, match="dropped: 5% of the power to user 2 .*10%, in sample 1") as caught:
        read("set.npz")
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("changes", "options", "cause"),
    [
        ({}, {"normalise": True}, "--normalise.*does not apply to rays"),
        ({}, {"conjugate": False}, "--conjugate.*does not apply"),
        ({}, {"variable": "inbound_gain"}, "names the struct"),
        ({}, {"position_origin": "corner"}, "no variable has 6 elements"),
        ({"bs_axis": None}, {}, "lack bs_axis"),
        ({"inbound_gain": None, "inbound_gain_re": RAYS["inbound_gain"].real}, {}, "no imaginary part"),
        ({"outbound_gain": RAYS["outbound_gain"][:3]}, {}, r"need \(4 users"),
        ({"inbound_arrival_zenith": np.ones(3)}, {}, "inbound_arrival_zenith does not fit"),
        ({"surface_x": np.ones((2, 3)), "bs_axis": np.ones((5, 3))}, {}, "surface_x has 2 samples"),
        ({"surface_x": [[0, -1, 0], [0, 1, 0]]}, {}, "sample 1: no path reaches"),
    ],
)
def test_a_bad_ray_file_or_option_is_refused(changes, options, cause):
    np.savez("set.npz", **{name: value for name, value in (RAYS | changes).items() if value is not None})
    with pytest.raises(InputError, match=cause):
        read("set.npz", **options)


@pytest.mark.parametrize(
    ("changes", "warning"),
    [({"n_paths": 2}, "no effect from n_paths"), ({"noise_dbm": -80}, "SNR")],
)
def test_a_scenario_that_does_not_suit_the_file_gets_a_warning(changes, warning):
    with pytest.warns(UserWarning, match=warning):
        resolve(None, SCENARIO, changes, ChannelFile("canyon")).check()


def test_doppler_shifts_are_drawn_unless_the_file_has_its_own(caplog):
    def shifts(path, *, index=0, seed=0, split="test"):
        return ChannelFile(path).read(MOBILE).instance(index, MOBILE, seed, split).paths.outbound_doppler_hz

    drawn = Instance.draw(MOBILE.replace(n_paths=13), 5, index=2, split="train").paths.outbound_doppler_hz
    np.savez("still.npz", **RAYS, outbound_doppler_hz=np.zeros((4, 14)))
    for path in ("canyon", "still.npz"):
        np.testing.assert_array_equal(shifts(path, index=2, seed=5, split="train"), drawn)
    np.savez("own.npz", **RAYS, outbound_doppler_hz=np.full((4, 14), 2.0))
    logger = logging.getLogger("mestars_env.files.channels.path_set")
    logger.addHandler(caplog.handler)  # the command stops these notices from propagating
    with caplog.at_level(logging.INFO, logger.name):
        np.testing.assert_array_equal(shifts("own.npz")[0], -2.0)
    logger.removeHandler(caplog.handler)
    assert "its own Doppler shifts are used" in caplog.text


@pytest.mark.parametrize("name", ["set.npz", "set.mat"])
@pytest.mark.parametrize(
    "instances",
    [
        uneven(MOBILE),
        uneven(Scenario(n_elements=6, n_antennas=4, min_rate=0)),
        [Instance.draw(SCENARIO.replace(n_paths=0, n_users=1, n_elements=1))],
        [Instance.draw(MOBILE.replace(n_paths=1, n_users=2, n_elements=2), index=index) for index in range(2)],
        [Instance.from_paths(MOBILE, Paths.from_rays(MOBILE, **RAYS))],
    ],
)
def test_exports_come_back_with_their_digests(name, instances):
    write_channels(Path(name), instances)
    assert read(name, ChannelFile(name).scenario) == instances


def test_an_export_refuses_what_it_cannot_honour():
    with pytest.raises(InputError, match="same scenario"):
        write_channels(Path("set.npz"), [*uneven(MOBILE), *uneven(SCENARIO)])
    write_channels(Path("set.npz"), uneven(MOBILE))
    with pytest.raises(InputError, match=r"--axes.*does not apply to exported"):
        read("set.npz", axes="sample,user,path")
    with pytest.raises(InputError, match="users on the sides"):
        read("set.npz", MOBILE.replace(users=MOBILE.users[::-1]))
    for changes, cause in (({"format_version": 2}, "newer"), ({"inbound_count": [1, 3, 1, 2]}, "its stored count")):
        np.savez("edited.npz", **dict(np.load("set.npz")) | changes)
        with pytest.raises(InputError, match=cause):
            read("edited.npz")


def test_an_export_of_format_1_opens(data):
    path = data / "format-1" / "paths.npz"
    assert [one.digest for one in read(path, ChannelFile(path).scenario)] == ["5c79913c7afe4065", "478fcfa4871d5cc2"]


def test_designs_for_path_lists_are_read_and_given_their_best_shares():
    (instance,), surface = read("canyon"), np.full(6, 0.5 + 0.5j)
    fields = {"positions": layout(1), "reflection": surface, "transmission": surface}
    fields["precoders"] = np.outer([0.8, 0.1, 0.1, 0.1, 0.1], np.ones(4)) * 1j
    savemat("designs.mat", fields | {"instance_digest": instance.digest})
    ((design, _),) = read_designs("designs.mat", [instance], DesignOptions())
    bare = evaluate(instance, Design(**fields, common_shares=np.zeros(4)))
    assert bare.common_rates.min() > 0
    assert evaluate(instance, design).sum_rate == pytest.approx(bare.sum_rate + bare.common_rates.min())


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")
def test_the_manuals_matlab_lines_give_the_channel(data):
    lines = re.search("```matlab\n(.*?)```", (data.parents[1] / "docs" / "paths.md").read_text("utf-8"), re.S)[1]
    instances, theta = uneven(MOBILE), np.exp(1j * np.arange(6))
    write_channels(Path("paths.mat"), instances)
    savemat("given.mat", {"Q": layout(9), "theta": theta, "s": 1.0, "k": 3.0, "t": 0.1})
    script = f"load paths.mat; load given.mat;\n{lines}\nsave -v7 found.mat g"
    subprocess.run(["octave-cli", "--norc", "--no-history", "--eval", script], check=True)
    ours = channel.cascaded_channels(instances[0].at(0.1), layout(9), theta, theta)[2]
    np.testing.assert_allclose(loadmat("found.mat")["g"][0], ours)


def test_rays_in_sionnas_own_shapes_are_read():
    padded = {name: RAYS[name].reshape(-1, 1, RAYS[name].shape[-1]) for name in (*INBOUND, *OUT)}
    padded |= {name: padded[name][:, None, None, :, :, None] for name in ("inbound_gain", "outbound_gain")}
    np.savez("set.npz", **RAYS | padded)
    assert read("set.npz") == expected([RAYS])
    np.savez("set.npz", **RAYS | padded | {"outbound_gain": np.tile(padded["outbound_gain"], (1, 2, 1, 1, 1, 3))})
    with pytest.raises(InputError, match="Keep one antenna at each end and one time step"):
        read("set.npz")


@pytest.mark.filterwarnings("ignore:.*(SNR|dropped)")
def test_a_lone_axis_between_users_and_rays_is_not_passed_in_silence():
    np.savez("set.npz", **RAYS | {name: RAYS[name][:, None, :2] for name in OUT})
    with pytest.warns(UserWarning, match="one ray for each user and sample.*user,path,sample/path or user,path/path"):
        assert len(read("set.npz")) == 2
    assert read("set.npz", axes="user,path/path") == expected([RAYS | {name: RAYS[name][:, :2] for name in OUT}])
