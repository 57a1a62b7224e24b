"""A smooth surrogate for the rate of several streams, and its gradients, on the channel that an observation shows.

With the users' channels in the rows of G, and a power p_u for each user, it is

    log det(I + M),    M = P^½ G Gᴴ P^½ / (1 + leakage · Σ_u p_u ‖g_u‖²).

That is the sum capacity of the dual uplink at these powers, with the leakage of the CSI errors as noise. Unlike the
true rate, it needs no precoders, has no kink at a null, and keeps a gradient for a stream that does not pay yet. It
assumes energy splitting with free phases, and no direct link.

All arrays have a batch axis first, and are in single precision. Saved agents run this code, so even a change in its
rounding changes how they act.
"""

from typing import NamedTuple

import numpy as np

from mestars_env.env.observations.path_list import ShownChannel

_INERTIA = 0.3  # the weight of the old coefficients in an update, beside the gradient's weight of about one
_MOMENTUM = 0.65
TINY = 1e-30


class LogDetObjective(NamedTuple):
    amplitudes: np.ndarray  # (batch, K, 1): the roots of the powers
    leakage: np.ndarray  # (batch, 1, 1)
    linear: np.ndarray | None  # (batch, 1, 1): the share of the linear MMSE receivers' rate, in place of the capacity


class BatchHops(NamedTuple):
    inbound: np.ndarray  # (batch, N_B, places)
    outbound: np.ndarray  # (batch, K, places)


class TunedSurface(NamedTuple):
    surface: np.ndarray  # (batch, 2, N_S): reflection, transmission
    channels: np.ndarray  # (batch, K, N_B)
    grad_channels: np.ndarray  # (batch, K, N_B): a change in the channels adds Re Σ grad_channels · change
    marginal_rates: np.ndarray  # (batch, N_S): what each element adds, to first order
    mean_marginal_rate: np.ndarray  # (batch, 1, 1)


def _phasors(angles: np.ndarray) -> np.ndarray:
    """Return exp(j angles), several times faster than `np.exp` does."""
    phasors = np.empty(angles.shape, np.complex64)
    phasors.real = np.cos(angles)
    phasors.imag = np.sin(angles)
    return phasors


def _trace(matrices: np.ndarray) -> np.ndarray:
    """Return the real part of each trace, shaped (batch, 1, 1)."""
    return matrices.trace(axis1=1, axis2=2).real[:, None, None]


def marginal_rates_of(grad_surface: np.ndarray) -> np.ndarray:
    """Return the length of each pair of a reflection and a transmission, which lie along axis 1."""
    sizes = np.abs(grad_surface)
    return np.hypot(sizes[:, 0], sizes[:, 1])


def best_coefficients(grad_surface: np.ndarray) -> np.ndarray:
    """Return the lossless coefficients that point along the gradient."""
    lengths = marginal_rates_of(grad_surface)[:, None]
    return grad_surface / (lengths + TINY)


class LogDetModel:
    """The objective's gradients on a batch of channels, and a tuning of the surface by them."""

    def __init__(self, channel: ShownChannel) -> None:
        self.channel = channel
        self._env_indices = np.arange(len(channel.sides))[:, None]
        is_on_side = channel.sides[:, None] == np.arange(2)[:, None]  # (batch, 2, K)
        self._users_by_side = is_on_side.astype(np.complex64)
        self._identity = np.eye(channel.sides.shape[1], dtype=np.float32)

    def _waves(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the inbound phasors (batch, L, places), and the outbound waves (batch, K, M, places)."""
        coordinates = places.swapaxes(1, 2)
        arrivals = _phasors(self.channel.incident @ coordinates)
        departures = _phasors(-self.channel.departing @ coordinates[:, None])
        return arrivals, self.channel.amplitudes[..., None] * departures

    def hops_at(self, places: np.ndarray) -> BatchHops:
        arrivals, departures = self._waves(places)
        inbound = self.channel.rows.swapaxes(1, 2) @ arrivals
        outbound = departures.sum(axis=2)
        return BatchHops(inbound, outbound)

    def grad_surface(self, hops: BatchHops, grad_channels: np.ndarray) -> np.ndarray:
        """Return the gradient in the coefficients of an element at each place, (batch, 2, places)."""
        grad_surface_by_user = hops.outbound * (grad_channels @ hops.inbound)
        return self._users_by_side @ grad_surface_by_user

    def grad_positions(self, positions: np.ndarray, tuned: TunedSurface) -> np.ndarray:
        """Return the (batch, N_S, 2) gradient in the positions, with the coefficients held fixed."""
        arrivals, departures = self._waves(positions)
        coefficients = tuned.surface[self._env_indices, self.channel.sides].conj()
        grad_paths = tuned.grad_channels @ self.channel.rows.swapaxes(1, 2)  # (batch, K, L)

        # A move turns each path's phase by its wave vector, so the gradient takes the imaginary part of its term.
        weighted_outbound = coefficients * departures.sum(axis=2)  # (batch, K, N_S)
        inbound_terms = grad_paths.swapaxes(1, 2) @ weighted_outbound * arrivals  # (batch, L, N_S)
        through_inbound = inbound_terms.imag.swapaxes(1, 2) @ self.channel.incident

        weighted_inbound = coefficients * (grad_paths @ arrivals)  # (batch, K, N_S)
        outbound_terms = weighted_inbound[:, :, None] * departures  # (batch, K, M, N_S)
        through_outbound = outbound_terms.imag.swapaxes(2, 3) @ self.channel.departing
        return through_outbound.sum(axis=1) - through_inbound

    def _grad_channels(self, channels: np.ndarray, objective: LogDetObjective) -> np.ndarray:
        """Return the objective's gradient in these (batch, K, N_B) channels."""
        weighted = objective.amplitudes * channels
        conjugate = weighted.conj()
        gram = weighted @ conjugate.swapaxes(1, 2)
        noise = 1 + objective.leakage * _trace(gram)
        gram /= noise  # M
        errors = np.linalg.inv(self._identity + gram)  # the covariance of the MMSE receivers' errors

        grad_gram = errors
        if objective.linear is not None:  # user u's rate with a linear receiver is -log errors[u, u]
            user_errors = errors.diagonal(axis1=1, axis2=2)[:, None]
            linear_part = (errors / user_errors) @ errors
            grad_gram = errors + objective.linear * (linear_part - errors)
        through_gram = grad_gram.swapaxes(1, 2) @ conjugate
        through_noise = objective.leakage * _trace(grad_gram @ gram) * conjugate
        return (through_gram - through_noise) * (objective.amplitudes / noise)

    def first_surface(self, hops: BatchHops) -> np.ndarray:
        """Return coefficients that bring the strongest inbound path's beam to all users alike."""
        beam = self.channel.rows[:, :1].conj()
        grad_channels = beam / np.sqrt(self.channel.snrs)[..., None]
        return best_coefficients(self.grad_surface(hops, grad_channels))

    def tune(self, hops: BatchHops, surface: np.ndarray, objective: LogDetObjective, updates: int) -> TunedSurface:
        """Turn the coefficients towards their gradient so many times, with momentum."""
        by_element = hops.inbound.swapaxes(1, 2)
        previous = surface
        for update in range(updates + 1):
            coefficients = surface[self._env_indices, self.channel.sides]  # (batch, K, N_S)
            channels = (hops.outbound * coefficients.conj()) @ by_element
            grad_channels = self._grad_channels(channels, objective)
            grad_surface = self.grad_surface(hops, grad_channels)
            marginal_rates = marginal_rates_of(grad_surface)
            mean_marginal_rate = marginal_rates.sum(axis=1)[:, None, None] / marginal_rates.shape[1] + TINY
            if update < updates:  # the last round only evaluates
                wanted = grad_surface / mean_marginal_rate + _INERTIA * surface + _MOMENTUM * (surface - previous)
                previous = surface
                surface = best_coefficients(wanted)
        return TunedSurface(surface, channels, grad_channels, marginal_rates, mean_marginal_rate)
