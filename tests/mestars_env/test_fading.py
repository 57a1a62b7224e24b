import numpy as np
import pytest

from mestars_bench.cli.inputs import channel_options_from
from mestars_bench.cli.parser import build_parser
from mestars_env import InputError, Scenario
from mestars_env.files.channels import fading
from mestars_env.files.channels.channel_set import ChannelFile

pytestmark = pytest.mark.filterwarnings("error")


def scattering(rng, shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def rician(shape, factor, varying="nothing"):
    """Unit-power channels, and their scattering. `varying` is what changes in the line of sight from draw to draw."""
    rng, (samples, elements, antennas) = np.random.default_rng(0), shape
    surface = rng.random((samples if varying in ("layout", "both ends") else 1, elements, 1))
    station = rng.random((samples if varying == "both ends" else 1, 1, antennas))
    common = rng.random((samples if varying == "phase" else 1, 1, 1))
    los, nlos = np.exp(2j * np.pi * (surface + station + common)), scattering(rng, shape)
    return (factor**0.5 * los + nlos) / (factor + 1) ** 0.5, nlos


def read(draws, **options):
    np.save("H.npy", draws)
    scenario = Scenario(n_elements=draws.shape[1], n_antennas=draws.shape[2])
    return ChannelFile("H.npy", axes="sample,element,antenna", **options).read(scenario).nlos


@pytest.mark.parametrize("varying", ["nothing", "phase", "layout", "both ends"])
@pytest.mark.parametrize("samples", [1, 2, 19, 20, 300])
@pytest.mark.parametrize(("size", "factor"), [((16, 8), 1000), ((16, 8), 3), ((16, 1), 1000), ((4, 4), 1000)])
def test_a_line_of_sight_gets_a_warning(samples, size, factor, varying):
    with pytest.warns(UserWarning, match="line of sight.*--remove-los"):
        read(rician((samples, *size), factor, varying)[0])


@pytest.mark.parametrize("samples", [1, 2, 20, 300])
@pytest.mark.parametrize("size", [(1, 1), (2, 1), (16, 1), (1, 8), (2, 2), (3, 2), (16, 8)])
def test_independent_draws_get_no_warning(samples, size):
    rng = np.random.default_rng(1)
    for _ in range(200 // samples + 1):
        draws = scattering(rng, (samples, *size))
        for each in (draws, draws.real * 2**0.5):
            assert fading.los_sign(each) is None
            assert fading.has_unit_variance(each)


@pytest.mark.parametrize(
    ("shape", "varying", "lost"),
    [
        ((50, 16, 8), "nothing", 1 / 50),
        ((50, 16, 1), "nothing", 1 / 50),
        ((50, 16, 8), "phase", 1 / 50 + 1 / 128),
        ((50, 16, 1), "phase", 1 / 50 + 1 / 16),
        ((50, 16, 8), "layout", 23 / 128),
        ((4, 16, 8), "nothing", 23 / 128),
        ((1, 64, 32), "nothing", 95 / 2048),
    ],
)
@pytest.mark.parametrize("factor", [3, 1000])
def test_a_full_channel_gives_back_its_scattering(shape, varying, lost, factor):
    channels, nlos = rician(shape, factor, varying)
    found = read(1e-4 * channels, normalise=True, remove_los=True)
    assert fading.power(found) == pytest.approx(1)
    kept = abs(np.vdot(found, nlos)) ** 2 / (np.vdot(found, found) * np.vdot(nlos, nlos)).real
    assert 1 - kept == pytest.approx(lost, rel=0.3)


def test_each_option_cures_only_its_own_warning():
    channels, nlos = rician((3, 16, 8), 10)
    with pytest.warns(UserWarning, match="variance 1.*e-08.*--normalise"):
        read(1e-4 * channels / fading.power(channels) ** 0.5, remove_los=True)
    with pytest.warns(UserWarning, match="--remove-los"):
        read(1e-4 * channels, normalise=True)
    with pytest.warns(UserWarning, match="shows no line of sight"):
        read(nlos, remove_los=True)
    np.testing.assert_allclose(read(1e-4 * nlos, normalise=True), nlos / fading.power(nlos) ** 0.5)


def test_the_first_samples_do_not_depend_on_how_many_are_used():
    channels, options = rician((9, 16, 8), 3)[0], {"normalise": True, "remove_los": True}
    np.testing.assert_array_equal(read(channels, max_samples=2, **options), read(channels, **options)[:2])


@pytest.mark.parametrize(
    ("draws", "options", "cause"),
    [
        (np.zeros((2, 4, 4), complex), {"normalise": True}, "cannot be normalised: all its entries are zero"),
        (np.full((1, 4, 4), 1j), {"remove_los": True}, "pure line of sight"),
        (np.full((9, 4, 4), 1j), {"remove_los": True}, "pure line of sight"),
        (rician((2, 16, 1), 100)[0], {"remove_los": True}, "at least 5 draws"),
        (np.full((1, 4, 4), 1j), {"normalise": "no"}, "normalise must be True or False"),
    ],
)
def test_what_cannot_be_corrected_is_refused(draws, options, cause):
    with pytest.raises(InputError, match=cause):
        read(draws, **options)


@pytest.mark.parametrize("flag", ["--normalise", "--normalize"])
def test_the_flags_become_options(flag):
    options = build_parser().parse_args(["solve", "--channel-file", "H.npy", flag, "--remove-los"])
    assert channel_options_from(options) == {"normalise": True, "remove_los": True}
