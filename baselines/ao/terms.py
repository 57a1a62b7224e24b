"""The power terms A⁰, Aᵖ, B⁰, Bᵖ, where a rate is log₂ A - log₂ B, as quadratic forms under each model of the errors.

Term i, of user u, is 1 + Σ_j α_ij |g_u v_j|² + β_ij ‖g_u‖² ‖v_j‖². That is exact for the paper's and for Gaussian
errors. For bounded ones, with a = |g v| and m = ε ‖g‖ ‖v‖, these bounds touch at t = m / a, and so does the rate:

    (a + m)² ≤ (1 + t) a² + (1 + 1/t) m²        max(0, a - m)² ≥ (1 - t) a² - (1/t - 1) m², for t ≤ 1
"""

import functools

import numpy as np

from mestars_env.tracker.link import RateParameters, errors_of

# The largest t. Far above the first, the programs are too ill-conditioned to solve. Any move breaks a sharp null, so
# the position block, which cannot restore one, sees them blunted.
SHARP_NULLS, BLUNT_NULLS = 100.0, 0.3


@functools.lru_cache(maxsize=256)
def _roles(on: tuple[bool, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each (4K, K+1): one where stream j is a term's signal, where it interferes, and where it adds its own noise.

    A stream that is off has rate zero whatever happens, so its terms are left constant.
    """
    users = len(on) - 1
    common, own = np.tile(np.eye(1, users + 1), (users, 1)), np.eye(users, users + 1, 1)
    varying = np.array(users * on[:1] + on[1:])[:, None]
    wanted, unwanted = np.vstack([common, own]) * varying, np.vstack([1 - common, 1 - common - own]) * varying
    return np.vstack([wanted, 0 * wanted]), np.vstack([unwanted, unwanted]), np.vstack([wanted, wanted])


def _bounded_coefficients(
    radius: float, channels: np.ndarray, precoders: np.ndarray, largest_t: float
) -> tuple[np.ndarray, np.ndarray]:
    """(α, β) for a signal, and (α, β) for interference. Each coefficient is (4K, K+1).

    Any t touches for a stream that is off. A clipped signal gets that of a well-aimed stream, so that it can come back.
    Where a null calls for more than the `largest_t`, β keeps the interference true at the point.
    """
    margins = radius * np.outer(np.linalg.norm(channels, axis=1), np.linalg.norm(precoders, axis=1))
    amplitudes = np.divide(np.abs(channels @ precoders.T), margins, out=np.ones_like(margins), where=margins > 0)
    amplitudes = np.tile(amplitudes, (4, 1))  # a / m
    low = np.where(amplitudes > 1, 1 / np.maximum(amplitudes, 1), radius**0.5)
    high = 1 / np.maximum(amplitudes, 1 / largest_t)
    return (
        np.array([1 - low, radius**2 * (1 - 1 / low)]),
        np.array([1 + high, radius**2 * ((1 + amplitudes) ** 2 - (1 + high) * amplitudes**2)]),
    )


def _coefficients(
    rate_parameters: RateParameters,
    channels: np.ndarray,
    precoders: np.ndarray,
    on: tuple[bool, ...],
    largest_t: float = SHARP_NULLS,
) -> tuple[np.ndarray, np.ndarray]:
    """α and β, each (4K, K+1), around the given point."""
    (outer, radius, variance), (signal, interference, own_noise) = errors_of(rate_parameters), _roles(on)
    if not radius:
        return signal + interference, outer * (interference - signal) + variance * (interference + own_noise)
    as_signal, as_interference = _bounded_coefficients(radius, channels, precoders, largest_t)
    alpha, beta = signal * as_signal + interference * as_interference
    return alpha, beta


def active_matrices(
    rate_parameters: RateParameters, channels: np.ndarray, precoders: np.ndarray, common_stream: bool
) -> np.ndarray:
    """(4K, K+1, n, n) matrices α Ĝ_u + β Tr Ĝ_u · I, one for each term and each stream's covariance."""
    users, size = channels.shape
    on = (common_stream,) + (True,) * users
    alpha, beta = (part.reshape(4, users, -1, 1) for part in _coefficients(rate_parameters, channels, precoders, on))
    outer = (channels[:, :, None].conj() * channels[:, None]).reshape(users, 1, -1)
    matrices = alpha * outer
    matrices[..., :: size + 1] += beta * outer[..., :: size + 1].real.sum(axis=2, keepdims=True)
    return matrices.reshape(4 * users, -1, size, size)


def weighting_matrices(
    rate_parameters: RateParameters, channels: np.ndarray, precoders: np.ndarray, largest_t: float = SHARP_NULLS
) -> np.ndarray:
    """(4K, N_B, N_B) matrices S such that each term is g S gᴴ + 1. So the errors' size follows the channel exactly."""
    alpha, beta = _coefficients(rate_parameters, channels, precoders, tuple(map(any, precoders.tolist())), largest_t)
    antennas = precoders.shape[1]
    covariances = (precoders[:, :, None] * precoders[:, None].conj()).reshape(len(precoders), -1)
    matrices = alpha @ covariances
    matrices[:, :: antennas + 1] += beta @ covariances[:, :: antennas + 1].real.sum(axis=1, keepdims=True)
    return matrices.reshape(-1, antennas, antennas)
