"""The channel model, written as its equations. Positions are in wavelengths, so k₀ = 2π.

Every instance has one form: plane waves on each hop, a part of each hop that is bound to the element's index, and a
direct row for each user.
`evaluate` sees it through `cascaded_channels`, and solvers through `mestars_env.tracker.link`.
"""

import dataclasses
import functools

import numpy as np

from mestars_env.instance import Instance
from mestars_env.paths import Paths
from mestars_env.propagation import line_of_sight, path_gain, rician_weights
from mestars_env.scenario import Scenario
from mestars_env.users import reflected

_NO_WAVE = 1e-100  # the gain that stands for none, since a list needs a path


def plane_waves(instance: Instance) -> Paths:
    """The instance's path list. The paper's model has one wave per hop, weighted by √(χ/(χ+1)) inbound."""
    if instance.matrices is not None:
        return _no_waves(instance.scenario.n_users)
    return instance.paths or _papers_waves(instance.scenario)


@functools.cache
def _no_waves(users: int) -> Paths:
    return Paths(
        inbound_gains=np.full(1, _NO_WAVE),
        inbound_directions=np.zeros((1, 2)),
        bs_directions=np.zeros(1),
        outbound_gains=np.full((users, 1), _NO_WAVE),
        outbound_directions=np.zeros((users, 1, 2)),
    )


@functools.lru_cache(maxsize=64)
def _papers_waves(scenario: Scenario) -> Paths:
    sight = line_of_sight(scenario)
    weight = max(rician_weights(scenario.rician_factor)[0], _NO_WAVE)
    return dataclasses.replace(sight, inbound_gains=weight * sight.inbound_gains)


def bound_inbound(instance: Instance) -> np.ndarray:
    """(N_S, N_B): √(ℓ/(χ+1)) Z in the paper's model, all of a given matrix, and zero for a path list."""
    scenario = instance.scenario
    if instance.matrices is not None:
        return instance.matrices.bs_to_surface
    if instance.nlos is None:
        return np.zeros((scenario.n_elements, scenario.n_antennas), complex)
    _, scattered = rician_weights(scenario.rician_factor)
    return path_gain(scenario, scenario.bs_distance_m) ** 0.5 * scattered * instance.nlos


def bound_outbound(instance: Instance) -> np.ndarray:
    """(K, N_S): all of a given matrix, and otherwise zero."""
    if instance.matrices is not None:
        return instance.matrices.surface_to_users
    return np.zeros((instance.scenario.n_users, instance.scenario.n_elements), complex)


def direct_rows(instance: Instance) -> np.ndarray:
    """(K, N_B), zero without a direct link."""
    scenario = instance.scenario
    return np.zeros((scenario.n_users, scenario.n_antennas), complex) if instance.direct is None else instance.direct


def direct_doppler_hz(instance: Instance) -> np.ndarray:
    """(K,), zero where the direct rows do not change."""
    shifts = instance.direct_doppler_hz
    return np.zeros(instance.scenario.n_users) if shifts is None else shifts


def antenna_rows(paths: Paths, antennas: int) -> np.ndarray:
    """α_l exp(-jπ b s_l), (L, N_B)."""
    return paths.inbound_gains[:, None] * np.exp(-1j * np.pi * np.outer(paths.bs_directions, np.arange(antennas)))


def bs_channel(instance: Instance, positions: np.ndarray) -> np.ndarray:
    """H[n, b] = Σ_l α_l exp(j2π d_l·q_n) exp(-jπ b s_l) + the bound part, (N_S, N_B)."""
    paths = plane_waves(instance)
    arrivals = np.exp(2j * np.pi * (positions @ paths.inbound_directions.T))
    return arrivals @ antenna_rows(paths, instance.scenario.n_antennas) + bound_inbound(instance)


def user_channels(instance: Instance, positions: np.ndarray) -> np.ndarray:
    """h_u[n] = Σ_m β_um exp(j2π e_um·q_n) + the bound part, one row per user, (K, N_S)."""
    paths = plane_waves(instance)
    departures = np.exp(2j * np.pi * (paths.outbound_directions @ positions.T))
    return (paths.outbound_gains[:, None] @ departures)[:, 0] + bound_outbound(instance)


def cascaded_channels(
    instance: Instance, positions: np.ndarray, reflection: np.ndarray, transmission: np.ndarray
) -> np.ndarray:
    """ĝ_u = direct[u] + h_uᴴ Ξ_uᴴ H, (K, N_B). The coefficients are (N_S,), or (K, N_S) with a row for each user."""
    coefficients = np.where(reflected(instance.scenario.users), reflection, transmission)
    through_surface = (user_channels(instance, positions) * coefficients).conj() @ bs_channel(instance, positions)
    return direct_rows(instance) + through_surface
