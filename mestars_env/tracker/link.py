"""An instance as solvers see it: plain arrays, scaled so that noise and total power are one."""

import functools
from typing import NamedTuple

import numpy as np

from mestars_env import channel
from mestars_env.compiled import compiled
from mestars_env.design import Design
from mestars_env.instance import Instance
from mestars_env.scenario import SIDES, Scenario


class Link(NamedTuple):
    """User u's channel is Σ_n conj(θ[side_u, n]) gain_u exp(-j wave_u·q_n) (exp(j incident·q_n) los + nlos[n])."""

    nlos: np.ndarray  # (N_S, N_B)
    los: np.ndarray  # (N_B,)
    incident: np.ndarray  # (2,)
    waves: np.ndarray  # (K, 2)
    gains: np.ndarray  # (K,)
    sides: np.ndarray  # (K,), 0 reflects and 1 transmits
    floors: np.ndarray  # (K,)
    csi_error: float
    half_width: float
    spacing: float


class Point(NamedTuple):
    """A solver's variables. The common shares follow from them in closed form."""

    positions: np.ndarray  # (N_S, 2)
    surface: np.ndarray  # (2, N_S): reflection, transmission
    precoders: np.ndarray  # (K+1, N_B), total power at most one


def link_of(instance: Instance) -> Link:
    nlos_weight = channel.rician_weights(instance.scenario)[1]
    return _line_of_sight(instance.scenario)._replace(nlos=nlos_weight * instance.nlos)


@functools.lru_cache(maxsize=64)
def _line_of_sight(scenario: Scenario) -> Link:
    path_gains = np.array([channel.path_gain(scenario, user.distance_m) for user in scenario.users])
    incident_power = scenario.max_power_w * channel.path_gain(scenario, scenario.bs_distance_m)
    return Link(
        nlos=np.empty((0, 0), complex),
        los=channel.rician_weights(scenario)[0] * channel.bs_steering(scenario).conj(),
        incident=channel.wave_vector(scenario.arrival_azimuth_deg, scenario.arrival_elevation_deg),
        waves=np.array([channel.wave_vector(user.azimuth_deg, user.elevation_deg) for user in scenario.users]),
        gains=np.sqrt(incident_power * path_gains / scenario.noise_w),
        sides=np.array([SIDES.index(user.side) for user in scenario.users], np.int64),
        floors=scenario.rate_floors,
        csi_error=scenario.csi_error,
        half_width=scenario.region_wavelengths / 2,
        spacing=scenario.min_spacing_wavelengths,
    )


def design_of(scenario: Scenario, point: Point, shares: np.ndarray) -> Design:
    precoders = point.precoders * np.sqrt(scenario.max_power_w)
    return Design(point.positions, point.surface[0], point.surface[1], precoders, shares)


@compiled
def copy_point(point: Point) -> Point:
    return Point(point.positions.copy(), point.surface.copy(), point.precoders.copy())


@compiled
def overwrite(target: np.ndarray, source: np.ndarray) -> None:
    """`target[:] = source` for contiguous arrays; Numba takes seconds to compile each slice assignment."""
    flat_target, flat_source = target.reshape(-1), source.reshape(-1)
    for i in range(flat_target.size):
        flat_target[i] = flat_source[i]


@compiled
def energy(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@compiled
def row_energy(matrix: np.ndarray, row: int) -> float:
    total = 0.0
    for column in range(matrix.shape[1]):
        total += energy(matrix[row, column])
    return total


@compiled
def phasor(wave_x: float, wave_y: float, x: float, y: float) -> complex:
    angle = wave_x * x + wave_y * y
    return complex(np.cos(angle), np.sin(angle))


@compiled
def paths(link: Link, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two hops: from the base station to each element (N_S, N_B), and on to each user (K, N_S)."""
    inbound = np.empty_like(link.nlos)
    outbound = np.empty((len(link.gains), len(positions)), np.complex128)
    for n in range(len(positions)):
        x, y = positions[n, 0], positions[n, 1]
        arrival = phasor(link.incident[0], link.incident[1], x, y)
        for b in range(len(link.los)):
            inbound[n, b] = arrival * link.los[b] + link.nlos[n, b]
        for u in range(len(link.gains)):
            outbound[u, n] = link.gains[u] * phasor(-link.waves[u, 0], -link.waves[u, 1], x, y)
    return inbound, outbound


@compiled
def cascade(inbound: np.ndarray, outbound: np.ndarray, sides: np.ndarray, surface: np.ndarray, out: np.ndarray) -> None:
    out.fill(0)
    for u in range(len(outbound)):
        for n in range(len(inbound)):
            weight = outbound[u, n] * surface[sides[u], n].conjugate()
            for b in range(inbound.shape[1]):
                out[u, b] += weight * inbound[n, b]


@compiled
def channels_at(link: Link, point: Point) -> np.ndarray:
    """(K, N_B): user u receives channels[u] @ v."""
    inbound, outbound = paths(link, point.positions)
    channels = np.empty((len(outbound), inbound.shape[1]), np.complex128)
    cascade(inbound, outbound, link.sides, point.surface, channels)
    return channels


@compiled
def received(channels: np.ndarray, precoders: np.ndarray) -> np.ndarray:
    """(rows of `channels`, K+1): the amplitude of each stream."""
    amplitudes = np.zeros((len(channels), len(precoders)), np.complex128)
    for u in range(len(channels)):
        for j in range(len(precoders)):
            for b in range(channels.shape[1]):
                amplitudes[u, j] += channels[u, b] * precoders[j, b]
    return amplitudes
