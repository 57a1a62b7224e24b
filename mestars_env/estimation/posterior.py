"""What every estimator returns: its best guess, and how far the truth may lie from that."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from mestars_env.estimation.pilots import Pilots
from mestars_env.instance import Instance
from mestars_env.scenario import direct_gains_db

# An approximate posterior overlooks some errors, such as a path that is too weak to find. So its variance is raised.
VARIANCE_MARGIN = 2.0


@dataclass(frozen=True, eq=False)
class Posterior(ABC):
    """The true channel is taken to be that of `instance`, plus an error.

    The error is a linear function of `size` independent standard normal numbers. So the same numbers can be used
    for every design.
    """

    instance: Instance

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def errors(self, positions: np.ndarray, coefficients: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Return the (draws, K, N_B) errors of the users' channels, for (draws, `size`) `normals`.

        `positions` is (N_S, 2), and `coefficients` (K, N_S) has the surface's coefficients on each user's side.
        """


def as_complex(normals: np.ndarray, users: int) -> np.ndarray:
    """Turn (draws, 2·K·N_B) standard normal numbers into (draws, K, N_B) of CN(0, 1)."""
    return np.ascontiguousarray(normals).view(complex).reshape(len(normals), users, -1) / 2**0.5


def direct_estimate(pilots: Pilots) -> tuple[np.ndarray | None, np.ndarray]:
    """Return the direct rows, and the (K,) variance of their entries' errors.

    Where the scenario gives a link's mean power, this is the LMMSE estimate. Elsewhere it is the measurement.
    """
    if pilots.direct is None:
        return None, np.zeros(pilots.scenario.n_users)
    powers = np.array([np.inf if gain is None else 10 ** (gain / 10) for gain in direct_gains_db(pilots.scenario)])
    shrinkage = 1 / (1 + pilots.direct_variance / powers)
    return shrinkage[:, None] * pilots.direct, shrinkage * pilots.direct_variance
