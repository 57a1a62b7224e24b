"""What every estimator returns: its best guess, and how far the truth may lie from that."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mestars_env.estimation.pilots import Pilots, complex_noise
from mestars_env.instance import Instance
from mestars_env.scenario import direct_gains_db


class ErrorDraws(Protocol):
    """Draws of the true channel less the estimate. Every design meets the same ones."""

    def __call__(self, positions: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Return the (draws, K, N_B) errors of the users' channels with this design.

        `positions` is (N_S, 2), and `coefficients` (K, N_S) has the surface's coefficients on each user's side.
        """


@dataclass(frozen=True, eq=False)
class Posterior(ABC):
    """The true channel is taken to be that of `instance`, plus a Gaussian error."""

    instance: Instance

    @abstractmethod
    def errors(self, bits: np.random.PCG64, draws: int) -> ErrorDraws:
        """Draw this many errors, and return the function that gives their effect on a design's channels."""


def real_noise(bits: np.random.PCG64, draws: int, size: int) -> np.ndarray:
    """Return (draws, size) standard normal numbers."""
    pairs = (size + 1) // 2
    parts = complex_noise(bits, draws, pairs).view(float)  # real and imaginary, each of variance 1/2
    return 2**0.5 * parts[:, :size]


def direct_estimate(pilots: Pilots) -> tuple[np.ndarray | None, np.ndarray]:
    """Return the direct rows, and the (K,) variance of their entries' errors.

    Where the scenario gives a link's mean power, this is the LMMSE estimate. Elsewhere it is the measurement.
    """
    if pilots.direct is None:
        return None, np.zeros(pilots.scenario.n_users)
    prior_powers = np.full(pilots.scenario.n_users, np.inf)
    for user, gain_db in enumerate(direct_gains_db(pilots.scenario)):
        if gain_db is not None:
            prior_powers[user] = 10 ** (gain_db / 10)
    shrinkage = 1 / (1 + pilots.direct_variance / prior_powers)
    return shrinkage[:, None] * pilots.direct, shrinkage * pilots.direct_variance
