"""The paths that a scenario describes: its line of sight, and random scattered paths around it."""

import functools

import numpy as np

from mestars_env.layout import uniform
from mestars_env.paths import Paths
from mestars_env.scenario import Scenario, direct_gains_db
from mestars_env.users import moved_to, place_ranges, places_of

_STREAM_STRIDE = 2**40  # random numbers that `_draw_table` sets aside for each row
_DRAWS_PER_PATH = 5  # two for its gain, two for its direction at the surface, and one for that at its other end


def direction_cosines(azimuth_deg: float, elevation_deg: float) -> np.ndarray:
    """Return [sin ϑ cos ϖ, sin ϖ], the direction's cosines along the surface's x and y."""
    azimuth, elevation = np.radians([azimuth_deg, elevation_deg])
    return np.array([np.sin(azimuth) * np.cos(elevation), np.sin(elevation)])


def path_gain(scenario: Scenario, distance_m: float) -> float:
    """Return the power gain ℓ(d) = ρ₀ d^(-exponent)."""
    reference_gain = 10 ** (scenario.reference_gain_db / 10)
    return float(reference_gain * distance_m**-scenario.path_loss_exponent)


def rician_weights(factor: float) -> tuple[float, float]:
    """Return the amplitudes √(χ/(χ+1)) of the line of sight, and √(1/(χ+1)) of the scattered part."""
    los_power = factor / (factor + 1)
    nlos_power = 1 / (factor + 1)
    return los_power**0.5, nlos_power**0.5


@functools.lru_cache(maxsize=64)
def line_of_sight(scenario: Scenario) -> Paths:
    """Return one path on each hop, with all of the hop's power."""
    user_gains = []
    user_directions = []
    for distance, azimuth, elevation in places_of(scenario.users).tolist():
        user_gains.append([path_gain(scenario, distance)])
        user_directions.append([direction_cosines(azimuth, elevation)])
    arrival = direction_cosines(scenario.arrival_azimuth_deg, scenario.arrival_elevation_deg)
    return Paths(
        inbound_gains=np.sqrt([path_gain(scenario, scenario.bs_distance_m)]),
        inbound_directions=arrival[None],
        bs_directions=np.sin(np.radians([scenario.departure_deg])),
        outbound_gains=np.sqrt(user_gains),
        outbound_directions=np.array(user_directions),
    )


def draw_users(scenario: Scenario, bits: np.random.PCG64) -> Scenario:
    """Return the scenario with each range replaced by a uniform draw from it."""
    ranges = place_ranges(scenario.users)
    low = ranges[..., 0]
    high = ranges[..., 1]
    places = low + (high - low) * uniform(bits, *low.shape)
    return scenario.replace(users=moved_to(scenario.users, places))


def draw_direct(scenario: Scenario, bits: np.random.PCG64) -> np.ndarray:
    """Return (K, N_B) Rayleigh rows. A user without a `direct_gain_db` gets zeros."""
    amplitudes = np.zeros((scenario.n_users, 1))
    for user, gain_db in enumerate(direct_gains_db(scenario)):
        if gain_db is not None:
            amplitudes[user] = 10 ** (gain_db / 20)
    return _round_relative(amplitudes) * draw_gaussians(bits, scenario.n_users, scenario.n_antennas)


def draw_direct_doppler(scenario: Scenario, bits: np.random.PCG64) -> np.ndarray:
    """Return (K,) Doppler shifts in Hz. As for a path, the cosine of the angle to the user's heading is uniform."""
    cosines = 2 * uniform(bits, scenario.n_users) - 1
    return _max_doppler_hz(scenario) * cosines


def _max_doppler_hz(scenario: Scenario) -> float:
    return scenario.user_speed_mps / scenario.wavelength_m


def draw_gaussians(bits: np.random.PCG64, rows: int, columns: int) -> np.ndarray:
    """Return a matrix of CN(0, 1) entries, each of which does not depend on the matrix's size."""
    pairs = _draw_table(bits, columns, rows, 2)
    return _round_absolute(complex_normals(pairs)).T


def draw_paths(scenario: Scenario, bits: np.random.PCG64) -> Paths:
    """Return the line of sight plus scattered paths with equal-variance Gaussian gains and isotropic directions.

    A path's draws do not depend on the number of paths, users or elements. Without scattered paths,
    the line of sight keeps the whole power, so a hop's mean power is always the paper's.
    """
    # Row 0 is the inbound hop, and each user has a further row. Entry 0 of a row belongs to its line of sight.
    most_scattered = max(scenario.inbound_paths, scenario.outbound_paths)
    table = _draw_table(bits, 1 + scenario.n_users, 1 + most_scattered, _DRAWS_PER_PATH)
    gains = _round_absolute(complex_normals(table[..., :2]))
    directions = _isotropic_directions(table[..., 2], table[..., 3])
    # At a path's other end, the cosine of an isotropic direction to any axis: the array's, or a user's heading.
    far_cosines = 2 * table[..., 4] - 1

    los = line_of_sight(scenario)
    los_directions = np.vstack([los.inbound_directions, los.outbound_directions[:, 0]])
    directions[:, 0] = _round_relative(los_directions)
    far_cosines[0, 0] = _round_relative(los.bs_directions)[0]

    inbound = np.s_[0, : 1 + scenario.inbound_paths]
    outbound = np.s_[1:, : 1 + scenario.outbound_paths]
    return Paths(
        inbound_gains=_rician_gains(los.inbound_gains, gains[inbound], scenario.rician_factor),
        inbound_directions=directions[inbound],
        bs_directions=far_cosines[inbound],
        outbound_gains=_rician_gains(los.outbound_gains, gains[outbound], scenario.user_rician_factor),
        outbound_directions=directions[outbound],
        outbound_doppler_hz=_max_doppler_hz(scenario) * far_cosines[outbound],
    )


def _isotropic_directions(height_draws: np.ndarray, bearing_draws: np.ndarray) -> np.ndarray:
    """Return the (..., 2) direction cosines of points that are uniform on the sphere, from two uniform draws each."""
    along_y = 2 * height_draws - 1
    along_x = np.sqrt(1 - along_y**2) * np.cos(2 * np.pi * bearing_draws)
    return np.stack([_round_absolute(along_x), along_y], axis=-1)


def _rician_gains(amplitude: np.ndarray, draws: np.ndarray, factor: float) -> np.ndarray:
    """Return the gains of a hop with this mean `amplitude`. The line of sight takes the place of the first draw."""
    scattered_paths = draws.shape[-1] - 1
    los_weight, nlos_weight = rician_weights(factor) if scattered_paths else (1.0, 0.0)
    los_gain = _round_relative(amplitude.real * los_weight)
    scale = _round_relative(amplitude.real * nlos_weight / np.sqrt(max(scattered_paths, 1)))
    return np.concatenate([los_gain, scale * draws[..., 1:]], axis=-1)


def _draw_table(bits: np.random.PCG64, rows: int, entries: int, width: int) -> np.ndarray:
    """Return (rows, entries, width) uniform draws.

    Each row has its own stretch of the stream, so its first entries stay the same when there are more.
    """
    table = []
    for _ in range(rows):
        table.append(uniform(bits, entries, width))
        bits.advance(_STREAM_STRIDE - entries * width)
    return np.array(table)


def complex_normals(pairs: np.ndarray) -> np.ndarray:
    """Return CN(0, 1) numbers from (..., 2) uniform draws, by Box and Muller's method."""
    magnitudes = np.sqrt(-np.log(pairs[..., 0]))
    return magnitudes * np.exp(2j * np.pi * pairs[..., 1])


def _round_absolute(draws: np.ndarray) -> np.ndarray:
    """Round to multiples of 2⁻²⁶. Maths libraries differ in the last bit of log and exp, which a digest would show."""
    return np.round(draws * 2**26) / 2**26


def _round_relative(values: np.ndarray) -> np.ndarray:
    """Round to 40 significant bits. This serves as `_round_absolute` does, but for values of any size."""
    mantissas, exponents = np.frexp(values)
    return np.ldexp(np.round(mantissas * 2**40), exponents - 40)
