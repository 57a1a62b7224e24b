"""Worst-case rates in bit/s/Hz, from the channels (K, N_B) that the users see."""

import numpy as np


def power_bounds(channels: np.ndarray, precoders: np.ndarray, csi_error: float) -> tuple[np.ndarray, np.ndarray]:
    """|ĝ_u v_j|² ∓ η_u ‖v_j‖² with η_u = δ ‖ĝ_u‖², each (K, streams). A power cannot be negative."""
    received = np.abs(channels @ precoders.T) ** 2
    radii = csi_error * np.sum(np.abs(channels) ** 2, axis=1)
    margins = np.outer(radii, np.sum(np.abs(precoders) ** 2, axis=1))
    return np.maximum(received - margins, 0.0), received + margins


def robust_rates(
    channels: np.ndarray, precoders: np.ndarray, csi_error: float, noise: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """The common and the private rates, each (K,), for precoders (K+1, N_B).

    Γ⁰_u = Tr[(Ĝ_u - η_u I) V_0] / (Tr[(Ĝ_u + η_u I) V_p] + σ²)
    Γᵖ_u = Tr[(Ĝ_u - η_u I) V_u] / (Tr[(Ĝ_u + η_u I) V_-u] + σ²)
    """
    least, most = power_bounds(channels, precoders, csi_error)
    others = ~np.eye(len(channels), dtype=bool)
    common_sinr = least[:, 0] / (most[:, 1:].sum(axis=1) + noise)
    private_sinr = np.diag(least[:, 1:]) / ((most[:, 1:] * others).sum(axis=1) + noise)
    return np.log2(1 + common_sinr), np.log2(1 + private_sinr)


def noma_rates(
    channels: np.ndarray, precoders: np.ndarray, order: np.ndarray, csi_error: float, noise: np.ndarray | float
) -> np.ndarray:
    """(K,) for precoders (K, N_B): the least rate at which a stream's own user, or any later one, can decode it."""
    least, most = power_bounds(channels, precoders, csi_error)
    rates = np.zeros(len(channels))
    for place, user in enumerate(order):
        sinrs = least[:, user] / (most[:, order[place + 1 :]].sum(axis=1) + noise)
        rates[user] = np.log2(1 + sinrs[order[place:]].min())
    return rates
