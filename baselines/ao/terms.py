"""The power terms A⁰, Aᵖ, B⁰, Bᵖ, where a rate is log₂ A - log₂ B, as quadratic forms under each model of the errors.

Term i, of user u, is 1 + Σ_j α_ij |g_u v_j|² + β_ij ‖g_u‖² ‖v_j‖². That is exact for the paper's and for Gaussian
errors. For bounded ones, with a = |g v| and m = ε ‖g‖ ‖v‖, these bounds touch at t = m / a, and so does the rate:

    (a + m)² ≤ (1 + t) a² + (1 + 1/t) m²        max(0, a - m)² ≥ (1 - t) a² - (1/t - 1) m², for t ≤ 1
"""

import functools

import numpy as np

from mestars_env.tracker.link import Service, errors_of

_SHARPEST_NULL = 1e4  # the largest t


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


def _touching_points(channels: np.ndarray, precoders: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """The t for signals and for interference, each (4K, K+1).

    Any t touches for a stream that is off, and none is worth having for a signal that is clipped. Such a signal gets
    that of a well-aimed stream, so that it can come back.
    """
    margins = radius * np.outer(np.linalg.norm(channels, axis=1), np.linalg.norm(precoders, axis=1))
    amplitudes = np.maximum(np.abs(channels @ precoders.T), margins / _SHARPEST_NULL)
    ratios = np.tile(np.divide(margins, amplitudes, out=np.ones_like(margins), where=margins > 0), (4, 1))
    return np.where(ratios < 1, ratios, radius**0.5), ratios


def coefficients(
    service: Service, channels: np.ndarray, precoders: np.ndarray, on: tuple[bool, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """α and β, each (4K, K+1), around the given point."""
    (outer, radius, variance), (signal, interference, own_noise) = errors_of(service), _roles(on)
    if not radius:
        return signal + interference, outer * (interference - signal) + variance * (interference + own_noise)
    low, high = _touching_points(channels, precoders, radius)
    return (
        signal * (1 - low) + interference * (1 + high),
        radius**2 * (signal * (1 - 1 / low) + interference * (1 + 1 / high)),
    )


def active_matrices(service: Service, channels: np.ndarray, precoders: np.ndarray, common_stream: bool) -> np.ndarray:
    """(4K, K+1, n, n) matrices α Ĝ_u + β Tr Ĝ_u · I, one for each term and each stream's covariance."""
    users, size = channels.shape
    on = (common_stream,) + (True,) * users
    alpha, beta = (part.reshape(4, users, -1, 1) for part in coefficients(service, channels, precoders, on))
    outer = (channels[:, :, None].conj() * channels[:, None]).reshape(users, 1, -1)
    matrices = alpha * outer
    matrices[..., :: size + 1] += beta * outer[..., :: size + 1].real.sum(axis=2, keepdims=True)
    return matrices.reshape(4 * users, -1, size, size)


def weighting_matrices(service: Service, channels: np.ndarray, precoders: np.ndarray) -> np.ndarray:
    """(4K, N_B, N_B) matrices S such that each term is g S gᴴ + 1. So the errors' size follows the channel exactly."""
    alpha, beta = coefficients(service, channels, precoders, tuple(map(any, precoders.tolist())))
    antennas = precoders.shape[1]
    covariances = (precoders[:, :, None] * precoders[:, None].conj()).reshape(len(precoders), -1)
    matrices = alpha @ covariances
    matrices[:, :: antennas + 1] += beta @ covariances[:, :: antennas + 1].real.sum(axis=1, keepdims=True)
    return matrices.reshape(-1, antennas, antennas)
