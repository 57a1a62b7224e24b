"""A design's predicted rates, in bit/s/Hz, from the (K, N_B) estimates of the users' channels."""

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

    def scaled(self, factor: np.ndarray | float) -> "UserRates":
        return UserRates(factor * self.common, factor * self.private, factor * self.shares)


class CsiErrors(NamedTuple):
    """All error models in one form. Each has one of these sizes, and the others are zero.

    With a = |ĝ v| and s = ‖ĝ‖ ‖v‖ for a stream with precoder v:

        least signal       max(0, a - radius · s)² - outer · s²
        most interference  (a + radius · s)² + (outer + variance) · s²
        self-noise         variance · s², which the stream adds while it is the wanted one
    """

    outer: float  # δ
    radius: float  # ε, of bounded errors
    variance: float  # ε² / N_B, of Gaussian ones

    @classmethod
    def of(cls, scenario: Scenario) -> "CsiErrors":
        if scenario.csi_nmse_db is None:
            return cls(outer=scenario.csi_error, radius=0.0, variance=0.0)
        nmse = 10 ** (scenario.csi_nmse_db / 10)
        if scenario.csi_model == "bounded":
            return cls(outer=0.0, radius=nmse**0.5, variance=0.0)
        return cls(outer=0.0, radius=0.0, variance=nmse / scenario.n_antennas)

    @property
    def leakage(self) -> float:
        """The share of s² that a stream brings to a user whom it nulls. For the paper's model, that is δ."""
        return self.outer + self.radius**2 + self.variance


class StreamPowers(NamedTuple):
    """The power of each stream at each user, as `CsiErrors` defines it. Each is (K, streams)."""

    signal: np.ndarray  # the least, which is never negative
    interference: np.ndarray  # the most
    self_noise: np.ndarray


def stream_powers(channels: np.ndarray, precoders: np.ndarray, errors: CsiErrors) -> StreamPowers:
    """Return the worst-case powers for (streams, N_B) precoders."""
    amplitudes = np.abs(channels @ precoders.T)  # a
    channel_gains = np.sum(np.abs(channels) ** 2, axis=1)  # ‖ĝ‖²
    transmit_powers = np.sum(np.abs(precoders) ** 2, axis=1)  # ‖v‖²

    power_margins = np.outer(errors.outer * channel_gains, transmit_powers)  # outer · s²
    amplitude_margins = errors.radius * np.sqrt(np.outer(channel_gains, transmit_powers))  # radius · s
    self_noise = np.outer(errors.variance * channel_gains, transmit_powers)  # variance · s²

    least_amplitudes = np.maximum(amplitudes - amplitude_margins, 0.0)
    signal = np.maximum(least_amplitudes**2 - power_margins, 0.0)
    interference = (amplitudes + amplitude_margins) ** 2 + power_margins + self_noise
    return StreamPowers(signal, interference, self_noise)


def robust_rates(
    channels: np.ndarray, precoders: np.ndarray, errors: CsiErrors, noise: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the common and the private rates, each (K,), for (K+1, N_B) precoders.

    With the paper's errors, and η_u = δ ‖ĝ_u‖², the two SINRs are:

        Γ⁰_u = Tr[(Ĝ_u - η_u I) V_0] / (Tr[(Ĝ_u + η_u I) V_p] + σ²)
        Γᵖ_u = Tr[(Ĝ_u - η_u I) V_u] / (Tr[(Ĝ_u + η_u I) V_-u] + σ²)
    """
    signal, interference, self_noise = stream_powers(channels, precoders, errors)
    # Column 0 is the common stream. In the other columns, each user's own stream is on the diagonal.
    from_private_streams = interference[:, 1:]

    common_interference = from_private_streams.sum(axis=1) + self_noise[:, 0]
    common_sinr = signal[:, 0] / (common_interference + noise)

    is_other_user = ~np.eye(len(channels), dtype=bool)
    from_other_users = (from_private_streams * is_other_user).sum(axis=1)
    private_interference = from_other_users + np.diag(self_noise[:, 1:])
    private_sinr = np.diag(signal[:, 1:]) / (private_interference + noise)
    return np.log2(1 + common_sinr), np.log2(1 + private_sinr)


def noma_rates(
    channels: np.ndarray, precoders: np.ndarray, order: np.ndarray, errors: CsiErrors, noise: np.ndarray | float
) -> np.ndarray:
    """Return the (K,) rates for (K, N_B) precoders.

    A stream's rate is the least at which its own user, or any user later in the `order`, can decode it.
    """
    signal, interference, self_noise = stream_powers(channels, precoders, errors)
    rates = np.zeros(len(channels))
    for place, user in enumerate(order):
        later_streams = order[place + 1 :]  # the earlier ones have been cancelled
        decoding_users = order[place:]
        disturbance = interference[:, later_streams].sum(axis=1) + self_noise[:, user] + noise
        sinrs = signal[:, user] / disturbance
        rates[user] = np.log2(1 + sinrs[decoding_users].min())
    return rates


def slot_rates(channels: np.ndarray, precoders: np.ndarray, errors: CsiErrors, noise: np.ndarray | float) -> np.ndarray:
    """Return each user's rate while it is served alone, (K,), for (K, N_B) precoders."""
    powers = stream_powers(channels, precoders, errors)
    sinrs = np.diag(powers.signal) / (np.diag(powers.self_noise) + noise)
    return np.log2(1 + sinrs)
