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
        """The estimate, and then its repeats. They wait until a design is scored, which a method never asks for."""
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
        inbound, outbound = hops(np, self._estimates, positions[None])
        through_surface = (outbound * coefficients).conj() @ inbound
        direct = np.broadcast_to(self._estimates.direct, through_surface.shape)
        channels = direct + through_surface
        misses = (channels[0] - channels[1:]) * (_VARIANCE_MARGIN / REPEATS) ** 0.5

        cascades = outbound.conj()[..., None] * inbound[:, None]
        surface_noise = _noise_shares(cascades.reshape(*cascades.shape[:2], -1)) * through_surface[0]
        direct_noise = _noise_shares(direct) * direct[0]
        return np.tensordot(weights, misses, axes=1) - surface_noise - direct_noise


def _noise_shares(estimates: np.ndarray) -> np.ndarray:
    """Return the (K, 1) share of each user's power that is noise. The estimate comes first, then its repeats."""
    powers = np.sum(np.abs(estimates[0]) ** 2, axis=1, keepdims=True)
    noise = np.sum(np.abs(estimates[1:] - estimates[0]) ** 2, axis=2, keepdims=True).mean(axis=0)
    return noise / np.maximum(np.maximum(powers, noise), np.finfo(float).tiny)
