"""The rates that a design promises, in bit/s/Hz, from the estimates (K, N_B) of the users' channels."""

from typing import NamedTuple

import numpy as np

from mestars_env.scenario import Scenario


class UserRates(NamedTuple):
    """The parts of the users' rates, each (..., K). NOMA and time division have only private rates."""

    common: np.ndarray  # at which each user can decode the common stream
    private: np.ndarray
    shares: np.ndarray  # of the common stream

    @property
    def total(self) -> np.ndarray:
        return self.shares + self.private


class CsiErrors(NamedTuple):
    """All error models in one form. Each has one of these sizes, and the others are zero.

    With a = |ĝ v| and s = ‖ĝ‖ ‖v‖ for a stream with precoder v:

        least signal       max(0, a - radius · s)² - outer · s²
        most interference  (a + radius · s)² + (outer + variance) · s²
        own noise          variance · s², which the stream adds while it is the wanted one
    """

    outer: float  # δ
    radius: float  # ε, of bounded errors
    variance: float  # ε² / N_B, of Gaussian ones

    @classmethod
    def of(cls, scenario: Scenario) -> "CsiErrors":
        if scenario.csi_nmse_db is None:
            return cls(scenario.csi_error, 0.0, 0.0)
        nmse = 10 ** (scenario.csi_nmse_db / 10)
        if scenario.csi_model == "bounded":
            return cls(0.0, nmse**0.5, 0.0)
        return cls(0.0, 0.0, nmse / scenario.n_antennas)

    @property
    def leakage(self) -> float:
        """The share of s² that a stream brings to a user whom it nulls. For the paper's model, that is δ."""
        return self.outer + self.radius**2 + self.variance


def stream_powers(
    channels: np.ndarray, precoders: np.ndarray, errors: CsiErrors
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The least signal, the most interference and the own noise, each (K, streams). A power cannot be negative."""
    amplitudes = np.abs(channels @ precoders.T)
    strengths, powers = (np.sum(np.abs(rows) ** 2, axis=1) for rows in (channels, precoders))
    outer, own = np.outer(errors.outer * strengths, powers), np.outer(errors.variance * strengths, powers)
    margins = errors.radius * np.sqrt(np.outer(strengths, powers))
    least = np.maximum(np.maximum(amplitudes - margins, 0.0) ** 2 - outer, 0.0)
    return least, (amplitudes + margins) ** 2 + outer + own, own


def robust_rates(
    channels: np.ndarray, precoders: np.ndarray, errors: CsiErrors, noise: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """The common and the private rates, each (K,), for precoders (K+1, N_B). With the paper's errors, η_u = δ ‖ĝ_u‖²:

    Γ⁰_u = Tr[(Ĝ_u - η_u I) V_0] / (Tr[(Ĝ_u + η_u I) V_p] + σ²)
    Γᵖ_u = Tr[(Ĝ_u - η_u I) V_u] / (Tr[(Ĝ_u + η_u I) V_-u] + σ²)
    """
    least, most, own = stream_powers(channels, precoders, errors)
    others = ~np.eye(len(channels), dtype=bool)
    common_sinr = least[:, 0] / (most[:, 1:].sum(axis=1) + own[:, 0] + noise)
    private_sinr = np.diag(least[:, 1:]) / ((most[:, 1:] * others).sum(axis=1) + np.diag(own[:, 1:]) + noise)
    return np.log2(1 + common_sinr), np.log2(1 + private_sinr)


def noma_rates(
    channels: np.ndarray, precoders: np.ndarray, order: np.ndarray, errors: CsiErrors, noise: np.ndarray | float
) -> np.ndarray:
    """(K,) for precoders (K, N_B): the least rate at which a stream's own user, or any later one, can decode it."""
    least, most, own = stream_powers(channels, precoders, errors)
    rates = np.zeros(len(channels))
    for place, user in enumerate(order):
        sinrs = least[:, user] / (most[:, order[place + 1 :]].sum(axis=1) + own[:, user] + noise)
        rates[user] = np.log2(1 + sinrs[order[place:]].min())
    return rates


def slot_rates(channels: np.ndarray, precoders: np.ndarray, errors: CsiErrors, noise: np.ndarray | float) -> np.ndarray:
    """(K,) for precoders (K, N_B): each user's rate while it is served alone."""
    least, _, own = stream_powers(channels, precoders, errors)
    return np.log2(1 + np.diag(least) / (np.diag(own) + noise))
