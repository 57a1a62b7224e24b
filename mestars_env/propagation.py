"""The paths that a scenario describes: its line of sight, and random scattered paths around it."""

import functools

import numpy as np

from mestars_env.layout import uniform
from mestars_env.paths import Paths
from mestars_env.scenario import Scenario, direct_gains_db
from mestars_env.users import moved_to, place_ranges, places_of

_STREAM_STRIDE = 2**40


def direction_cosines(azimuth_deg: float, elevation_deg: float) -> np.ndarray:
    """[sin ϑ cos ϖ, sin ϖ], along the surface's x and y."""
    azimuth, elevation = np.radians([azimuth_deg, elevation_deg])
    return np.array([np.sin(azimuth) * np.cos(elevation), np.sin(elevation)])


def path_gain(scenario: Scenario, distance_m: float) -> float:
    """ℓ(d) = ρ₀ d^(-exponent)."""
    return float(10 ** (scenario.reference_gain_db / 10) * distance_m**-scenario.path_loss_exponent)


def rician_weights(factor: float) -> tuple[float, float]:
    """√(χ/(χ+1)) and √(1/(χ+1))."""
    return (factor / (factor + 1)) ** 0.5, (1 / (factor + 1)) ** 0.5


@functools.lru_cache(maxsize=64)
def line_of_sight(scenario: Scenario) -> Paths:
    """One path on each hop, with all of the hop's power."""
    places = places_of(scenario.users).tolist()
    return Paths(
        inbound_gains=np.sqrt([path_gain(scenario, scenario.bs_distance_m)]),
        inbound_directions=direction_cosines(scenario.arrival_azimuth_deg, scenario.arrival_elevation_deg)[None],
        bs_directions=np.sin(np.radians([scenario.departure_deg])),
        outbound_gains=np.sqrt([[path_gain(scenario, distance)] for distance, _, _ in places]),
        outbound_directions=np.array([[direction_cosines(azimuth, elevation)] for _, azimuth, elevation in places]),
    )


def draw_users(scenario: Scenario, bits: np.random.PCG64) -> Scenario:
    """The scenario with each range replaced by a uniform draw from it."""
    low, high = np.moveaxis(place_ranges(scenario.users), 2, 0)
    return scenario.replace(users=moved_to(scenario.users, low + (high - low) * uniform(bits, *low.shape)))


def draw_direct(scenario: Scenario, bits: np.random.PCG64) -> np.ndarray:
    """(K, N_B) Rayleigh rows. A user without a `direct_gain_db` gets zeros."""
    sizes = np.array([[0.0 if gain is None else 10 ** (gain / 20)] for gain in direct_gains_db(scenario)])
    return _rounded(sizes) * draw_gaussians(bits, scenario.n_users, scenario.n_antennas)


def draw_direct_doppler(scenario: Scenario, bits: np.random.PCG64) -> np.ndarray:
    """(K,) Doppler shifts in Hz. As for a path, the cosine of the angle to the user's heading is uniform."""
    cosines = 2 * uniform(bits, scenario.n_users) - 1
    return scenario.user_speed_mps / scenario.wavelength_m * cosines


def draw_gaussians(bits: np.random.PCG64, rows: int, columns: int) -> np.ndarray:
    """CN(0, 1) entries that do not depend on the matrix's size."""
    return _portable(complex_normals(_draw_table(bits, columns, rows, 2))).T


def draw_paths(scenario: Scenario, bits: np.random.PCG64) -> Paths:
    """The line of sight plus scattered paths with equal-variance Gaussian gains and isotropic directions.

    A path's draws do not depend on the number of paths, users or elements. Without scattered paths,
    the line of sight keeps the whole power, so a hop's mean power is always the paper's.
    """
    sight, most = line_of_sight(scenario), max(scenario.inbound_paths, scenario.outbound_paths)
    # Row 0 is the inbound hop. Entry 0 of a row belongs to its line of sight.
    table = _draw_table(bits, 1 + scenario.n_users, 1 + most, 5)
    gains, (height, bearing, far_end) = _portable(complex_normals(table[..., :2])), np.moveaxis(table[..., 2:], 2, 0)
    across = np.sqrt(1 - (2 * height - 1) ** 2) * np.cos(2 * np.pi * bearing)
    directions = np.stack([_portable(across), 2 * height - 1], axis=-1)
    cosines = 2 * far_end - 1  # of an isotropic direction to any axis: the array's, or a user's heading
    directions[:, 0] = _rounded(np.vstack([sight.inbound_directions, sight.outbound_directions[:, 0]]))
    cosines[0, 0] = _rounded(sight.bs_directions)[0]
    inbound, outbound = np.s_[0, : 1 + scenario.inbound_paths], np.s_[1:, : 1 + scenario.outbound_paths]
    return Paths(
        inbound_gains=_rician(sight.inbound_gains, gains[inbound], scenario.rician_factor),
        inbound_directions=directions[inbound],
        bs_directions=cosines[inbound],
        outbound_gains=_rician(sight.outbound_gains, gains[outbound], scenario.user_rician_factor),
        outbound_directions=directions[1:, : 1 + scenario.outbound_paths],
        outbound_doppler_hz=scenario.user_speed_mps / scenario.wavelength_m * cosines[outbound],
    )


def _rician(amplitude: np.ndarray, draws: np.ndarray, factor: float) -> np.ndarray:
    """Gains with the line of sight in place of the first draw."""
    scattered = draws.shape[-1] - 1
    direct, spread = rician_weights(factor) if scattered else (1.0, 0.0)
    scale = _rounded(amplitude.real * spread / np.sqrt(max(scattered, 1)))
    return np.concatenate([_rounded(amplitude.real * direct), scale * draws[..., 1:]], axis=-1)


def _draw_table(bits: np.random.PCG64, rows: int, entries: int, width: int) -> np.ndarray:
    """(rows, entries, width) uniform draws. Each row has its own stretch of the stream."""
    table = []
    for _ in range(rows):
        table.append(uniform(bits, entries, width))
        bits.advance(_STREAM_STRIDE - entries * width)
    return np.array(table)


def complex_normals(pairs: np.ndarray) -> np.ndarray:
    """CN(0, 1) from (..., 2) uniform draws, by Box and Muller's method."""
    return np.sqrt(-np.log(pairs[..., 0])) * np.exp(2j * np.pi * pairs[..., 1])


def _portable(draws: np.ndarray) -> np.ndarray:
    """Maths libraries differ in the last bit of log and exp; rounding hides that from the digest."""
    return np.round(draws * 2**26) / 2**26


def _rounded(values: np.ndarray) -> np.ndarray:
    """As `_portable`, but to 40 significant bits, for values of any size."""
    mantissas, exponents = np.frexp(values)
    return np.ldexp(np.round(mantissas * 2**40), exponents - 40)
