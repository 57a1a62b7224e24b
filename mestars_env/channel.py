"""The channel model, written as its equations. Positions are in wavelengths, so k₀ = 2π.

The *inbound* hop H leads from the base station to the surface, and the *outbound* hop h from there to the users.
Every instance's channel has the same three parts:

- plane waves on each hop, whose phases change when an element moves;
- a part of each hop that is *bound* to the element's index, and so stays the same wherever the element stands;
- a direct row from the base station to each user.

`evaluate` sees the channel through `cascaded_channels`, and solvers through `mestars_env.tracker.link`.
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
    """Return the instance's path list. The paper's model has one wave per hop, weighted by √(χ/(χ+1)) inbound."""
    if instance.matrices is not None:
        return _no_waves(instance.scenario.n_users)
    if instance.paths is not None:
        return instance.paths
    return _papers_waves(instance.scenario)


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
    los = line_of_sight(scenario)
    los_weight, _ = rician_weights(scenario.rician_factor)
    inbound_gains = max(los_weight, _NO_WAVE) * los.inbound_gains
    return dataclasses.replace(los, inbound_gains=inbound_gains)


def bound_inbound(instance: Instance) -> np.ndarray:
    """Return the (N_S, N_B) part of H that does not depend on the positions.

    That is √(ℓ/(χ+1)) Z in the paper's model, all of a given matrix, and zero for a path list.
    """
    scenario = instance.scenario
    if instance.matrices is not None:
        return instance.matrices.bs_to_surface
    if instance.nlos is None:
        return np.zeros((scenario.n_elements, scenario.n_antennas), complex)
    amplitude = path_gain(scenario, scenario.bs_distance_m) ** 0.5
    _, nlos_weight = rician_weights(scenario.rician_factor)
    return amplitude * nlos_weight * instance.nlos


def bound_outbound(instance: Instance) -> np.ndarray:
    """Return the (K, N_S) part of h that does not depend on the positions: all of a given matrix, or else zero."""
    if instance.matrices is not None:
        return instance.matrices.surface_to_users
    return np.zeros((instance.scenario.n_users, instance.scenario.n_elements), complex)


def direct_rows(instance: Instance) -> np.ndarray:
    """Return the (K, N_B) direct rows, which are zero without a direct link."""
    if instance.direct is not None:
        return instance.direct
    return np.zeros((instance.scenario.n_users, instance.scenario.n_antennas), complex)


def direct_doppler_hz(instance: Instance) -> np.ndarray:
    """Return the (K,) Doppler shifts of the direct rows, which are zero where the rows do not change."""
    if instance.direct_doppler_hz is not None:
        return instance.direct_doppler_hz
    return np.zeros(instance.scenario.n_users)


def antenna_rows(paths: Paths, antennas: int) -> np.ndarray:
    """Return α_l exp(-jπ b s_l) for each inbound path l and antenna b, as (L, N_B)."""
    half_turns = np.outer(paths.bs_directions, np.arange(antennas))  # b s_l
    steering = np.exp(-1j * np.pi * half_turns)
    return paths.inbound_gains[:, None] * steering


def bs_channel(instance: Instance, positions: np.ndarray) -> np.ndarray:
    """Return H[n, b] = Σ_l α_l exp(j2π d_l·q_n) exp(-jπ b s_l) + the bound part, as (N_S, N_B)."""
    paths = plane_waves(instance)
    arrivals = np.exp(2j * np.pi * (positions @ paths.inbound_directions.T))  # (N_S, L)
    of_waves = arrivals @ antenna_rows(paths, instance.scenario.n_antennas)
    return of_waves + bound_inbound(instance)


def user_channels(instance: Instance, positions: np.ndarray) -> np.ndarray:
    """Return h_u[n] = Σ_m β_um exp(j2π e_um·q_n) + the bound part, as (K, N_S)."""
    paths = plane_waves(instance)
    departures = np.exp(2j * np.pi * (paths.outbound_directions @ positions.T))  # (K, M, N_S)
    of_waves = paths.outbound_gains[:, None] @ departures  # (K, 1, N_S)
    return of_waves[:, 0] + bound_outbound(instance)


def cascaded_channels(
    instance: Instance, positions: np.ndarray, reflection: np.ndarray, transmission: np.ndarray
) -> np.ndarray:
    """Return ĝ_u = direct[u] + h_uᴴ Ξ_uᴴ H, as (K, N_B).

    The coefficients are (N_S,), or (K, N_S) with a row for each user.
    """
    coefficients = np.where(reflected(instance.scenario.users), reflection, transmission)
    outbound = user_channels(instance, positions)
    inbound = bs_channel(instance, positions)
    through_surface = (outbound * coefficients).conj() @ inbound
    return direct_rows(instance) + through_surface
