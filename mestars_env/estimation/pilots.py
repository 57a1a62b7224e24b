"""What the base station measures while the users send pilots."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from mestars_env.channel import bs_channel, user_channels
from mestars_env.instance import SPLITS, Instance
from mestars_env.layout import start_layout, uniform
from mestars_env.propagation import complex_normals
from mestars_env.scenario import Scenario

# The independent parts of one seed's random numbers. These numbers key their streams, so they must not change.
OF_LAYOUTS = 0
OF_CASCADES = 1
OF_DIRECT_ROWS = 2
OF_PLAUSIBLE_CHANNELS = 3
OF_REPEATS = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class Pilots:
    """All that the base station knows after the pilots. An estimator gets this, and nothing else.

    The elements stand in J layouts in turn. Place j·N_S + n is that of element n in layout j.

    Args:
        cascades: Y, (K, J·N_S, N_B) complex. Y[u, n, b] = conj(h_u[n]) · H[n, b] + noise, at each place n.
        places: (J·N_S, 2) in wavelengths.
        variance: That of the complex Gaussian noise in each entry of `cascades`.
        direct: (K, N_B) the direct rows plus noise, or None if there is no direct link.
        direct_variance: That of the noise in each entry of `direct`.
        scenario: The system.
        start_positions: (N_S, 2) the layout from which methods start.

    Example:
        >>> from mestars_env import Instance, Scenario, estimate
        >>> pilots = estimate(Instance.draw(Scenario()), pilot_symbols=1024).pilots
        >>> pilots.cascades.shape, pilots.places.shape
        ((4, 32, 8), (32, 2))
    """

    cascades: np.ndarray
    places: np.ndarray
    variance: float
    direct: np.ndarray | None
    direct_variance: float
    scenario: Scenario
    start_positions: np.ndarray

    @property
    def layouts(self) -> np.ndarray:
        """(J, N_S, 2): the places, layout by layout."""
        return self.places.reshape(-1, self.scenario.n_elements, 2)


def random_bits(seed: int, *part: int) -> np.random.PCG64:
    """Return the random bits for one part of this seed's random numbers."""
    # The key starts with a number that neither a channel nor a drawn error has, so it is independent of both.
    key = (len(SPLITS) + 1, *part)
    return np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key))


def complex_noise(bits: np.random.PCG64, *shape: int) -> np.ndarray:
    """Return CN(0, 1) entries."""
    return complex_normals(uniform(bits, *shape, 2))


def drawn_layouts(instance: Instance, count: int, seed: int) -> np.ndarray:
    """Return (count, N_S, 2): the start layout, and then random ones."""
    scenario = instance.scenario.replace(layout="random")  # on a grid, they would all be the same
    layouts = [instance.start_positions]
    for number in range(1, count):
        bits = random_bits(seed, OF_LAYOUTS, number)
        layouts.append(start_layout(scenario, bits))
    return np.array(layouts)


def send_pilots(instance: Instance, layouts: np.ndarray, symbols: int, power_dbm: float, seed: int) -> Pilots:
    """Return the least-squares measurements from orthogonal pilots, with the symbols divided among the `layouts`.

    The surface steps through DFT patterns. Half of each element's energy goes to each side, which doubles the noise.
    The direct rows lose nothing that way, and every layout measures the same ones.
    """
    scenario = instance.scenario
    noise_over_energy = 10 ** ((scenario.noise_dbm - power_dbm) / 10) / symbols
    places = layouts.reshape(-1, 2)
    blank = Pilots(
        cascades=np.zeros((scenario.n_users, len(places), scenario.n_antennas)),
        places=places,
        variance=2 * len(layouts) * noise_over_energy,
        direct=None,
        direct_variance=noise_over_energy,
        scenario=scenario,
        start_positions=instance.start_positions,
    )
    cascade_bits = random_bits(seed, OF_CASCADES)
    direct_bits = random_bits(seed, OF_DIRECT_ROWS)
    return measured_on(instance, blank, cascade_bits, direct_bits)


def measured_on(
    instance: Instance, like: Pilots, cascade_bits: np.random.PCG64, direct_bits: np.random.PCG64
) -> Pilots:
    """Return pilots `like` these, from the same places and with as much noise, but on this instance's channel."""
    exact = np.concatenate([cascades_at(instance, layout) for layout in like.layouts], axis=1)
    cascades = exact + like.variance**0.5 * complex_noise(cascade_bits, *exact.shape)
    direct = instance.direct
    if direct is not None:
        direct = direct + like.direct_variance**0.5 * complex_noise(direct_bits, *direct.shape)
    return dataclasses.replace(like, cascades=cascades, direct=direct)


def cascades_at(instance: Instance, layout: np.ndarray) -> np.ndarray:
    """Return conj(h_u[n]) · H[n, b], (K, N_S, N_B)."""
    return user_channels(instance, layout).conj()[:, :, None] * bs_channel(instance, layout)
