"""The errors of any estimator, found by running it again on pilots that are simulated from its own estimate."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mestars_env.errors import InputError
from mestars_env.estimation.pilots import OF_REPEATS, Pilots, measured_on, random_bits
from mestars_env.estimation.posterior import ErrorDraws, Posterior, real_noise
from mestars_env.instance import Instance
from mestars_env.problem.system_model import Constants, batched_constants, hops

REPEATS = 32
_VARIANCE_MARGIN = 2.0  # the repeats take the estimate for the truth, and so overlook what it has missed


@dataclass(frozen=True, eq=False)
class BootstrapPosterior(Posterior):
    """The errors are Gaussian, with the covariance of the repeats' errors.

    Part of the estimate's power is noise, and a design focuses that part too. So the errors' mean takes that share off.
    """

    estimator: Callable[[Pilots], Instance]
    pilots: Pilots
    seed: int

    @functools.cached_property
    def _estimates(self) -> Constants:
        """The estimate, and then its repeats. They are made only when a design is scored, as no method needs them."""
        instances = [self.instance]
        for repeat in range(REPEATS):
            bits = random_bits(self.seed, OF_REPEATS, repeat)
            simulated = measured_on(self.instance, self.pilots, bits, bits)
            try:
                instances.append(self.estimator(simulated))
            except Exception as error:  # it may be the user's code
                raise InputError(
                    f"the estimator {self.estimator} failed on pilots that were simulated from its own estimate, "
                    f"which show how far it may be off: {type(error).__name__}: {error}"
                ) from error
        return batched_constants(instances)

    def errors(self, bits: np.random.PCG64, draws: int) -> ErrorDraws:
        return functools.partial(self._errors, real_noise(bits, draws, REPEATS))

    def _errors(self, weights: np.ndarray, positions: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Return each draw's error: a sum of the repeats' errors with its (draws, REPEATS) `weights`, less the bias."""
        # Along the first axis of each array, the estimate comes first and then its repeats.
        inbound, outbound = hops(np, self._estimates, positions[None])
        through_surface = (outbound * coefficients).conj() @ inbound
        direct = np.broadcast_to(self._estimates.direct, through_surface.shape)
        channels = direct + through_surface
        repeat_errors = (channels[0] - channels[1:]) * (_VARIANCE_MARGIN / REPEATS) ** 0.5

        cascades = outbound.conj()[..., None] * inbound[:, None]
        cascades_by_user = cascades.reshape(*cascades.shape[:2], -1)
        surface_bias = _noise_shares(cascades_by_user) * through_surface[0]
        direct_bias = _noise_shares(direct) * direct[0]
        return np.tensordot(weights, repeat_errors, axes=1) - surface_bias - direct_bias


def _noise_shares(estimates: np.ndarray) -> np.ndarray:
    """Return the (K, 1) share of each user's power that is noise. The estimate comes first, then its repeats."""
    estimate = estimates[0]
    repeats = estimates[1:]
    powers = np.sum(np.abs(estimate) ** 2, axis=1, keepdims=True)
    error_powers = np.sum(np.abs(repeats - estimate) ** 2, axis=2, keepdims=True)
    noise = error_powers.mean(axis=0)
    total = np.maximum(powers, noise)  # so that a share is at most one
    return noise / np.maximum(total, np.finfo(float).tiny)
