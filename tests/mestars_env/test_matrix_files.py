"""Matrices as other projects store them."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy.io import savemat

from mestars_env import FULL_CONTROL_ID, Design, InputError, evaluate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SIZES = {"n_elements": 5, "n_antennas": 3, "n_users": 2, "min_rate": 0, "csi_error": 0}
RNG = np.random.default_rng(0)


def gaussian(scale, *shape):
    return scale * RNG.normal(size=(*shape, 2)) @ [1, 1j]


# Users are columns, and the samples come last.
G, H, D = gaussian(1e-3, 5, 3, 4), gaussian(1e-3, 5, 2, 4), gaussian(1e-6, 3, 2, 4)


def first_instance(files, sizes=SIZES, **options):
    env = gym.make(FULL_CONTROL_ID, channel_file=files, channel_options=options | {"max_samples": 1}, **sizes)
    env.reset(seed=0)
    return env.unwrapped.instance


def test_columns_with_a_conjugated_direct_link_give_their_authors_rates():
    savemat("set.mat", {"G": G, "Hr": H, "Hd": D})
    with pytest.warns(UserWarning, match=r"nothing is conjugated.*--conjugate direct"):
        first_instance("set.mat", variable="G,Hr,Hd")
    instance = first_instance("set.mat", variable="G,Hr,Hd", conjugate="direct")
    assert instance == first_instance("set.mat", variable="G,Hr,Hd", conjugate=["Hd"])
    theta, beams = np.exp(1j * np.arange(5)) / 2**0.5, gaussian(0.3, 2, 3)
    received = abs((D[..., 0].conj().T + H[..., 0].conj().T @ np.diag(theta) @ G[..., 0]) @ beams.T) ** 2
    wanted = np.log2(1 + received.diagonal() / (received.sum(axis=1) - received.diagonal() + 1e-11))
    design = Design(instance.start_positions, theta.conj(), theta.conj(), np.vstack([np.zeros(3), beams]), np.zeros(2))
    assert evaluate(instance, design).private_rates == pytest.approx(wanted)
    with pytest.raises(InputError, match="variable to conjugate 'drect'"):
        first_instance("set.mat", variable="G,Hr,Hd", conjugate="drect")


def test_each_hop_may_have_its_own_file_and_one_matrix_may_serve_all_draws():
    savemat("whole.mat", {"G": np.repeat(G[..., :1], 4, axis=2), "Hr": H})
    savemat("g.mat", {"G": G[..., 0]})
    savemat("h.mat", {"Hr": H})
    wanted = first_instance("whole.mat", variable="G,Hr", conjugate=False)
    assert first_instance(["g.mat", "h.mat"], conjugate=False) == wanted
    assert first_instance("g.mat,h.mat", conjugate=False) == wanted


def test_what_fits_but_was_passed_over_is_named():
    savemat("set.mat", {"G": G, "Hr": H, "Hd": D})
    with pytest.warns(UserWarning, match="Hd"):
        assert first_instance("set.mat", variable="G,Hr", conjugate=False).direct is None
    assert first_instance("set.mat", variable="G,Hr,none", conjugate=False).direct is None
    with pytest.raises(InputError, match="--variable G,Hr,Hd"):
        first_instance("set.mat")


def test_two_orders_that_fit_are_not_guessed():
    savemat("set.mat", {"G": gaussian(1e-3, 4, 3), "Hr": (square := gaussian(1e-3, 4, 4))})
    sizes = SIZES | {"n_elements": 4, "n_users": 4}
    with pytest.raises(InputError, match=r"more than one order.*--axes"):
        first_instance("set.mat", sizes, variable="G,Hr")
    instance = first_instance("set.mat", sizes, variable="G,Hr", axes="element,user,antenna,sample", conjugate=False)
    np.testing.assert_array_equal(instance.matrices[1], square.T)


def test_matrices_need_no_region_and_no_places():
    np.savez("set.npz", bs_to_surface=gaussian(1e-3, 256, 3), surface_to_users=gaussian(1e-3, 2, 256))
    sizes = {"n_elements": 256, "n_antennas": 3, "users": [{"side": "reflect"}] * 2}
    assert first_instance("set.npz", sizes).scenario.n_elements == 256


def test_files_that_are_not_read_get_advice_that_fits(mestars):
    savemat("cascaded.mat", {"estimate": np.ones((5, 8, 16, 4), complex)})
    assert "cascaded channels" in mestars("benchmark --channel-file cascaded.mat", code=2).err
    savemat("hops.mat", {"up": np.ones((3, 4, 6), complex), "down": np.ones((3, 6, 2), complex)})
    Path("sides.toml").write_text('n_antennas = 4\nn_elements = 6\nusers = [{side = "reflect"}, {side = "reflect"}]')
    assert "--variable" in mestars("benchmark --channel-file hops.mat --scenario sides.toml", code=2).err
