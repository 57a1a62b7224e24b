"""A smooth stand-in for the robust sum rate under rate floors, and its analytic gradient.

For a complex variable z, `d_z` is ∂f/∂Re z + j ∂f/∂Im z.
"""

from typing import NamedTuple

import numpy as np

from mestars_env.compiled import compiled
from mestars_env.tracker.link import Link, energy, phasor, row_energy

_BITS = 1 / np.log(2)
SHORTFALL_WEIGHT = 20.0


class Workspace(NamedTuple):
    """Buffers of `smooth_rate`, which runs too often to allocate its own."""

    channels: np.ndarray  # (K, N_B), input
    precoders: np.ndarray  # (K+1, N_B), input
    d_channels: np.ndarray
    d_precoders: np.ndarray
    amplitudes: np.ndarray  # (K, K+1)
    per_user: np.ndarray  # (8, K+1)


@compiled
def new_workspace(channels: np.ndarray, precoders: np.ndarray) -> Workspace:
    amplitudes = np.zeros((len(channels), len(precoders)), np.complex128)
    d_channels, d_precoders = np.empty_like(channels), np.empty_like(precoders)
    return Workspace(channels, precoders, d_channels, d_precoders, amplitudes, np.empty((8, len(precoders))))


@compiled
def _softplus(value: float, softness: float) -> tuple[float, float]:
    """A smooth max(value, 0) and its slope."""
    if abs(value) > 30 * softness:
        return (value, 1.0) if value > 0 else (0.0, 0.0)
    grown = np.exp(value / softness)
    return softness * np.log(1 + grown), grown / (1 + grown)


@compiled
def _leaky_rate(sinr: float) -> tuple[float, float]:
    """log₂(1 + sinr) and its slope, continued linearly below zero so that a clipped stream keeps a gradient."""
    if sinr <= 0:
        return _BITS * sinr, _BITS
    return _BITS * np.log(1 + sinr), _BITS / (1 + sinr)


@compiled
def smooth_rate(work: Workspace, floors: np.ndarray, csi_error: float, softness: float) -> float:
    """softmin_u R⁰_u + Σ Rᵖ_u - weight · softplus(Σ softplus(floor_u - Rᵖ_u) - softmin_u R⁰_u).

    Fills `work.d_channels` and `work.d_precoders`. A stream whose precoder is zero stays switched off.
    """
    channels, precoders, d_channels, d_precoders, amplitudes, table = work
    users, antennas = channels.shape
    POWER, STRENGTH, COMMON_SINR, COMMON_NOISE, PRIVATE_SINR, PRIVATE_NOISE, COMMON, NEED_SLOPE = 0, 1, 2, 3, 4, 5, 6, 7
    for j in range(users + 1):
        table[POWER, j] = row_energy(precoders, j)

    private_sum, need, lowest = 0.0, 0.0, np.inf
    for u in range(users):
        table[STRENGTH, u] = row_energy(channels, u)
        common_signal, own_signal, own_leak, others = 0.0, 0.0, 0.0, 1.0
        for j in range(users + 1):
            if table[POWER, j] == 0:
                continue
            amplitude = 0j
            for b in range(antennas):
                amplitude += channels[u, b] * precoders[j, b]
            amplitudes[u, j] = amplitude
            nominal, margin = energy(amplitude), csi_error * table[STRENGTH, u] * table[POWER, j]
            if j == 0:
                common_signal = nominal - margin
            elif j == u + 1:
                own_signal, own_leak = nominal - margin, nominal + margin
            else:
                others += nominal + margin
        table[COMMON_NOISE, u], table[PRIVATE_NOISE, u] = others + own_leak, others
        table[COMMON_SINR, u], table[PRIVATE_SINR, u] = common_signal / (others + own_leak), own_signal / others
        table[COMMON, u] = _leaky_rate(table[COMMON_SINR, u])[0]
        lowest = min(lowest, table[COMMON, u])
        private = _leaky_rate(table[PRIVATE_SINR, u])[0]
        private_sum += private
        gap, table[NEED_SLOPE, u] = _softplus(floors[u] - private, softness) if floors[u] > 0 else (0.0, 0.0)
        need += gap

    total_weight = 0.0
    for u in range(users):
        table[COMMON, u] = np.exp(max((lowest - table[COMMON, u]) / softness, -60.0))
        total_weight += table[COMMON, u]
    common = lowest - softness * np.log(total_weight) if table[POWER, 0] > 0 else 0.0
    shortfall, slope = _softplus(need - common, softness) if floors.max() > 0 else (0.0, 0.0)
    price = SHORTFALL_WEIGHT * slope

    d_channels.fill(0)
    d_precoders.fill(0)
    for u in range(users):
        common_sinr, private_sinr = table[COMMON_SINR, u], table[PRIVATE_SINR, u]
        d_common = (1 + price) * table[COMMON, u] / total_weight
        d_common *= 2 * _BITS / ((1 + max(common_sinr, 0.0)) * table[COMMON_NOISE, u])
        d_private = 1 + price * table[NEED_SLOPE, u]
        d_private *= 2 * _BITS / ((1 + max(private_sinr, 0.0)) * table[PRIVATE_NOISE, u])
        for j in range(users + 1):
            if table[POWER, j] == 0:
                continue
            if j == 0:
                as_signal, as_noise = d_common, 0.0
            elif j == u + 1:
                as_signal, as_noise = d_private, -d_common * common_sinr
            else:
                as_signal, as_noise = 0.0, -d_common * common_sinr - d_private * private_sinr
            d_amplitude = (as_noise + as_signal) * amplitudes[u, j]
            d_margin = (as_noise - as_signal) * csi_error
            d_strength, d_power = d_margin * table[POWER, j], d_margin * table[STRENGTH, u]
            for b in range(antennas):
                g, v = channels[u, b], precoders[j, b]
                d_channels[u, b] += d_amplitude * v.conjugate() + scaled(d_strength, g)
                d_precoders[j, b] += d_amplitude * g.conjugate() + scaled(d_power, v)
    return common + private_sum - SHORTFALL_WEIGHT * shortfall


@compiled
def scaled(factor: float, value: complex) -> complex:
    """`factor * value` in two multiplications; Numba would promote `factor` and use four."""
    return complex(factor * value.real, factor * value.imag)


@compiled
def element_pulls(inbound: np.ndarray, outbound: np.ndarray, d_channels: np.ndarray, out: np.ndarray) -> None:
    """(K, N_S): to first order, element n adds Re(conj(θ) out[u, n]) to the objective through user u."""
    for u in range(len(outbound)):
        for n in range(len(inbound)):
            total = 0j
            for b in range(inbound.shape[1]):
                total += d_channels[u, b].conjugate() * inbound[n, b]
            out[u, n] = total * outbound[u, n]


@compiled
def los_pulls(link: Link, positions: np.ndarray, outbound: np.ndarray, d_channels: np.ndarray) -> np.ndarray:
    """(K, N_S): the line-of-sight part of `element_pulls`."""
    along_los = np.zeros(len(outbound), np.complex128)
    for u in range(len(outbound)):
        for b in range(len(link.los)):
            along_los[u] += d_channels[u, b].conjugate() * link.los[b]
    pulls = np.empty_like(outbound)
    for n in range(len(positions)):
        arrival = phasor(link.incident[0], link.incident[1], positions[n, 0], positions[n, 1])
        for u in range(len(outbound)):
            pulls[u, n] = along_los[u] * arrival * outbound[u, n]
    return pulls


@compiled
def position_gradient(link: Link, surface: np.ndarray, pulls: np.ndarray, los: np.ndarray) -> np.ndarray:
    """(N_S, 2): the gradient in position, at fixed coefficients."""
    gradient = np.zeros((surface.shape[1], 2))
    for n in range(surface.shape[1]):
        for u in range(len(pulls)):
            coefficient = surface[link.sides[u], n].conjugate()
            whole, direct = (coefficient * pulls[u, n]).imag, (coefficient * los[u, n]).imag
            for axis in range(2):
                gradient[n, axis] += link.waves[u, axis] * whole - link.incident[axis] * direct
    return gradient
