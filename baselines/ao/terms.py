"""The power terms A⁰, Aᵖ, B⁰, Bᵖ as quadratic forms, under each model of the CSI errors.

A rate is log₂ A - log₂ B, where B is interference plus noise, and A is B plus the signal. The superscript 0 marks the
common stream, and p a private one. There are 4K terms, in the order above: term i belongs to user u = i mod K.

    term i = 1 + Σ_j α_ij |g_u v_j|² + β_ij ‖g_u‖² ‖v_j‖²

That is exact for the paper's and for Gaussian errors. For bounded errors, let a = |g v| be a stream's amplitude, and
m = ε ‖g‖ ‖v‖ the most that the error can add to it. These bounds are tight at t = m / a, and so is the rate:

    interference    (a + m)²       ≤ (1 + t) a² + (1 + 1/t) m²
    signal          max(0, a - m)² ≥ (1 - t) a² - (1/t - 1) m², for t ≤ 1
"""

import functools
from typing import NamedTuple

import numpy as np

from mestars_env.tracker.link import RateParameters, errors_of

# Where a precoder nulls a user, a is near zero and t = m / a is huge. So the interference bound has a limit on t.
MAX_T = 100.0  # far above this, the programs are too ill-conditioned to solve
# Any move breaks a null, and the position block cannot restore it. With a large t, no element would ever move.
MAX_T_FOR_POSITIONS = 0.3


class _Roles(NamedTuple):
    """Three (4K, K+1) masks, which are one where stream j has that role in term i."""

    signal: np.ndarray
    interference: np.ndarray
    own_noise: np.ndarray  # with Gaussian errors, the wanted stream also adds noise


class _Coefficients(NamedTuple):
    alpha: np.ndarray  # (4K, K+1): of |g_u v_j|²
    beta: np.ndarray  # (4K, K+1): of ‖g_u‖² ‖v_j‖²


def active_matrices(
    rate_parameters: RateParameters, channels: np.ndarray, precoders: np.ndarray, common_stream: bool
) -> np.ndarray:
    """Return the (4K, K+1, n, n) matrices M_ij such that term i is 1 + Σ_j Tr(M_ij V_j), with V_j = v_j v_jᴴ.

    M_ij = α_ij Ĝ_u + β_ij Tr Ĝ_u · I, where Ĝ_u = g_uᴴ g_u.
    """
    users, size = channels.shape
    streams_on = (common_stream,) + (True,) * users  # this block can switch any private stream on again
    alpha, beta = _coefficients(rate_parameters, channels, precoders, streams_on, MAX_T)
    alpha = alpha.reshape(4, users, -1, 1)
    beta = beta.reshape(4, users, -1, 1)

    # Each n × n matrix is flattened into the last axis.
    diagonal = slice(None, None, size + 1)
    outer_products = channels[:, :, None].conj() * channels[:, None]
    outer_products = outer_products.reshape(users, 1, -1)
    channel_powers = outer_products[..., diagonal].real.sum(axis=2, keepdims=True)
    matrices = alpha * outer_products
    matrices[..., diagonal] += beta * channel_powers
    return matrices.reshape(4 * users, -1, size, size)


def weighting_matrices(
    rate_parameters: RateParameters, channels: np.ndarray, precoders: np.ndarray, max_t: float = MAX_T
) -> np.ndarray:
    """Return the (4K, N_B, N_B) matrices S_i such that term i is 1 + g_u S_i g_uᴴ.

    S_i = Σ_j α_ij V_j + β_ij Tr V_j · I. So the size of the errors follows the channel exactly as that changes.
    """
    streams, antennas = precoders.shape
    streams_on = tuple(map(any, precoders.tolist()))
    alpha, beta = _coefficients(rate_parameters, channels, precoders, streams_on, max_t)

    # Each N_B × N_B matrix is flattened into the last axis.
    diagonal = slice(None, None, antennas + 1)
    covariances = precoders[:, :, None] * precoders[:, None].conj()
    covariances = covariances.reshape(streams, -1)
    stream_powers = covariances[:, diagonal].real.sum(axis=1, keepdims=True)
    matrices = alpha @ covariances
    matrices[:, diagonal] += beta @ stream_powers
    return matrices.reshape(-1, antennas, antennas)


def _coefficients(
    rate_parameters: RateParameters,
    channels: np.ndarray,
    precoders: np.ndarray,
    streams_on: tuple[bool, ...],
    max_t: float,
) -> _Coefficients:
    """Return α and β. Only for bounded errors do they depend on the channels and the precoders."""
    errors = errors_of(rate_parameters)
    roles = _roles(streams_on)
    if errors.radius:
        ratios = _amplitude_ratios(errors.radius, channels, precoders)
        as_signal = _signal_bound(errors.radius, ratios)
        as_interference = _interference_bound(errors.radius, ratios, max_t)
        alpha = roles.signal * as_signal.alpha + roles.interference * as_interference.alpha
        beta = roles.signal * as_signal.beta + roles.interference * as_interference.beta
        return _Coefficients(alpha, beta)

    alpha = roles.signal + roles.interference
    outer_product_beta = errors.outer * (roles.interference - roles.signal)
    gaussian_beta = errors.variance * (roles.interference + roles.own_noise)
    return _Coefficients(alpha, outer_product_beta + gaussian_beta)


@functools.lru_cache(maxsize=256)
def _roles(streams_on: tuple[bool, ...]) -> _Roles:
    """Return the role of each stream in each term. Stream 0 is the common one."""
    users = len(streams_on) - 1
    is_common = np.tile(np.eye(1, users + 1), (users, 1))  # (K, K+1)
    is_own_private = np.eye(users, users + 1, 1)
    is_private = 1 - is_common

    # These have a row for each of the K common rates, and then for each of the K private ones.
    wanted = np.vstack([is_common, is_own_private])
    interfering = np.vstack([is_private, is_private - is_own_private])

    # A stream that is off has rate zero whatever happens, so the terms of that rate are left constant.
    rate_is_on = np.array(users * streams_on[:1] + streams_on[1:])[:, None]
    wanted = wanted * rate_is_on
    interfering = interfering * rate_is_on

    # Each rate has a term A in the upper half, and a term B in the lower half.
    return _Roles(
        signal=np.vstack([wanted, np.zeros_like(wanted)]),
        interference=np.vstack([interfering, interfering]),
        own_noise=np.vstack([wanted, wanted]),
    )


def _amplitude_ratios(radius: float, channels: np.ndarray, precoders: np.ndarray) -> np.ndarray:
    """Return a / m for each term and stream, (4K, K+1). It is one for a stream that is off, where any t is tight."""
    channel_norms = np.linalg.norm(channels, axis=1)
    precoder_norms = np.linalg.norm(precoders, axis=1)
    margins = radius * np.outer(channel_norms, precoder_norms)
    amplitudes = np.abs(channels @ precoders.T)
    ratios = np.divide(amplitudes, margins, out=np.ones_like(margins), where=margins > 0)
    return np.tile(ratios, (4, 1))


def _signal_bound(radius: float, ratios: np.ndarray) -> _Coefficients:
    """Return the coefficients of the lower bound on a signal.

    A signal that is clipped at zero gets t = √ε, as if its stream were well aimed, so that it can come back.
    """
    tight_t = 1 / np.maximum(ratios, 1)
    t = np.where(ratios > 1, tight_t, radius**0.5)
    return _Coefficients(alpha=1 - t, beta=radius**2 * (1 - 1 / t))


def _interference_bound(radius: float, ratios: np.ndarray, max_t: float) -> _Coefficients:
    """Return the coefficients of the upper bound on interference.

    β is chosen to give the true interference at the current point. That is ε² (1 + 1/t), unless t has met its limit.
    The result is then no longer a bound elsewhere.
    """
    t = 1 / np.maximum(ratios, 1 / max_t)
    alpha = 1 + t
    true_interference = (1 + ratios) ** 2  # in units of m²
    beta = radius**2 * (true_interference - alpha * ratios**2)
    return _Coefficients(alpha, beta)
