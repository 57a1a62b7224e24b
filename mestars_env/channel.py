"""The channel model, written as the paper's equations. Positions are in wavelengths, so k₀ = 2π.

This is the model's seam: `evaluate` sees channels only through `cascaded_channels`, and solvers only
through the `Link` that `mestars_env.tracker.link` builds from the same parts.
"""

import numpy as np

from mestars_env.instance import Instance
from mestars_env.scenario import Scenario


def wave_vector(azimuth_deg: float, elevation_deg: float) -> np.ndarray:
    """ν = 2π [sin ϑ cos ϖ, sin ϖ], in radians per wavelength."""
    azimuth, elevation = np.radians([azimuth_deg, elevation_deg])
    return 2 * np.pi * np.array([np.sin(azimuth) * np.cos(elevation), np.sin(elevation)])


def path_gain(scenario: Scenario, distance_m: float) -> float:
    """ℓ(d) = ρ₀ d^(-exponent)."""
    return float(10 ** (scenario.reference_gain_db / 10) * distance_m**-scenario.path_loss_exponent)


def bs_steering(scenario: Scenario) -> np.ndarray:
    """b = [exp(jπ m sin ϑ_out)], (N_B,)."""
    return np.exp(1j * np.pi * np.arange(scenario.n_antennas) * np.sin(np.radians(scenario.departure_deg)))


def rician_weights(scenario: Scenario) -> tuple[float, float]:
    """√(χ/(χ+1)) and √(1/(χ+1))."""
    factor = scenario.rician_factor
    return (factor / (factor + 1)) ** 0.5, (1 / (factor + 1)) ** 0.5


def bs_channel(instance: Instance, positions: np.ndarray) -> np.ndarray:
    """H = √ℓ (√(χ/(χ+1)) u bᴴ + √(1/(χ+1)) Z), (N_S, N_B)."""
    scenario = instance.scenario
    arrival = np.exp(1j * positions @ wave_vector(scenario.arrival_azimuth_deg, scenario.arrival_elevation_deg))
    los_weight, nlos_weight = rician_weights(scenario)
    fading = los_weight * np.outer(arrival, bs_steering(scenario).conj()) + nlos_weight * instance.nlos
    return np.sqrt(path_gain(scenario, scenario.bs_distance_m)) * fading


def user_channels(scenario: Scenario, positions: np.ndarray) -> np.ndarray:
    """h_u = √ℓ_u u(ϑ_u, ϖ_u, Q), one row per user, (K, N_S)."""
    gains = np.array([path_gain(scenario, user.distance_m) for user in scenario.users])
    waves = np.array([wave_vector(user.azimuth_deg, user.elevation_deg) for user in scenario.users])
    return np.sqrt(gains)[:, None] * np.exp(1j * (waves @ positions.T))


def cascaded_channels(
    instance: Instance, positions: np.ndarray, reflection: np.ndarray, transmission: np.ndarray
) -> np.ndarray:
    """ĝ_u = h_uᴴ Ξ_uᴴ H, (K, N_B). The coefficients are (N_S,), or (K, N_S) with one setting per user."""
    reflects = np.array([[user.side == "reflect"] for user in instance.scenario.users])
    coefficients = np.where(reflects, reflection, transmission)
    return (user_channels(instance.scenario, positions) * coefficients).conj() @ bs_channel(instance, positions)
