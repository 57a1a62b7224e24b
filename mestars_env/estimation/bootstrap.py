"""The errors of any estimator, found by running it again on pilots that are simulated from its own estimate."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mestars_env.estimation.pilots import OF_REPEATS, Pilots, measured_on, random_bits
from mestars_env.estimation.posterior import ErrorDraws, Posterior, real_noise
from mestars_env.instance import Instance
from mestars_env.problem.system_model import Constants, batched_constants, hops

REPEATS = 32
_VARIANCE_MARGIN = 2.0  # the repeats take the estimate for the truth, and so overlook what it has missed


@dataclass(frozen=True, eq=False)
class BootstrapPosterior(Posterior):
    """The errors are Gaussian, with the covariance of the repeats' errors."""

    estimator: Callable[[Pilots], Instance]
    pilots: Pilots
    seed: int

    @functools.cached_property
    def _estimates(self) -> Constants:
        """The estimate, and then its repeats. They wait until a design is scored, which a method never asks for."""
        instances = [self.instance]
        for repeat in range(REPEATS):
            bits = random_bits(self.seed, OF_REPEATS, repeat)
            instances.append(self.estimator(measured_on(self.instance, self.pilots, bits, bits)))
        return batched_constants(instances)

    def errors(self, bits: np.random.PCG64, draws: int) -> ErrorDraws:
        return functools.partial(self._errors, real_noise(bits, draws, REPEATS))

    def _errors(self, weights: np.ndarray, positions: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        inbound, outbound = hops(np, self._estimates, positions[None])
        channels = self._estimates.direct + (outbound * coefficients).conj() @ inbound
        misses = (channels[0] - channels[1:]) * (_VARIANCE_MARGIN / REPEATS) ** 0.5
        return np.tensordot(weights, misses, axes=1)
