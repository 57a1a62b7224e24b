"""The estimator for the paper's model. The geometry is known, so only the scattered part Z must be found."""

import functools
from dataclasses import dataclass

import numpy as np

from mestars_env.channel import user_channels
from mestars_env.estimation.pilots import Pilots, cascades_at, complex_noise
from mestars_env.estimation.posterior import ErrorDraws, Posterior, direct_estimate
from mestars_env.instance import Instance
from mestars_env.propagation import path_gain, rician_weights


@dataclass(frozen=True, eq=False)
class ExactPosterior(Posterior):
    """The errors of the LMMSE estimate, which are exactly Gaussian."""

    inbound_variance: float  # of the error in each entry of H
    direct_variances: np.ndarray  # (K,)

    def errors(self, bits: np.random.PCG64, draws: int) -> ErrorDraws:
        scenario = self.instance.scenario
        white = complex_noise(bits, draws, scenario.n_users, scenario.n_antennas)
        return functools.partial(self._errors, white)

    def _errors(self, white: np.ndarray, positions: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Return the (draws, K, N_B) `white` noise, with the covariance that the errors have for this design."""
        # The antennas' errors are independent. The users' are not, as all of them receive through H.
        rows = (user_channels(self.instance, positions) * coefficients).conj()
        covariance = self.inbound_variance * rows @ rows.conj().T + np.diag(self.direct_variances)
        eigenvalues, eigenvectors = np.linalg.eigh(covariance)
        deviations = np.sqrt(eigenvalues.clip(0.0))
        covariance_root = (eigenvectors * deviations) @ eigenvectors.conj().T
        by_user = np.tensordot(covariance_root, white, axes=(1, 1))  # (K, draws, N_B)
        return by_user.swapaxes(0, 1)


def estimate_by_lmmse(pilots: Pilots) -> ExactPosterior:
    """Return the linear estimate of Z with the least mean squared error.

    Y[u, n, b] = conj(h_u[n]) · (line of sight + a·Z[n, b]) + noise, with a known amplitude a and Z ~ CN(0, 1).
    An element keeps its row of Z wherever it stands, so every layout measures the same Z.
    """
    scenario = pilots.scenario
    direct, direct_variances = direct_estimate(pilots)
    no_scattering = np.zeros((scenario.n_elements, scenario.n_antennas))
    line_of_sight = Instance(scenario, no_scattering, pilots.start_positions, direct=direct)
    _, nlos_weight = rician_weights(scenario.rician_factor)
    amplitude = path_gain(scenario, scenario.bs_distance_m) ** 0.5 * nlos_weight

    matched = np.zeros(no_scattering.shape, complex)  # the output of the matched filter
    precision = 1.0  # the prior's
    cascades_by_layout = np.split(pilots.cascades, len(pilots.layouts), axis=1)
    for layout, measured in zip(pilots.layouts, cascades_by_layout, strict=True):
        scattered = measured - cascades_at(line_of_sight, layout)
        factors = amplitude * user_channels(line_of_sight, layout).conj()  # (K, N_S), by which Y holds Z
        matched += np.einsum("un,unb->nb", factors.conj(), scattered) / pilots.variance
        precision += np.sum(np.abs(factors[:, 0]) ** 2) / pilots.variance  # |h_u[n]| is the same at every place

    instance = Instance(scenario, matched / precision, pilots.start_positions, direct=direct)
    return ExactPosterior(instance, inbound_variance=amplitude**2 / precision, direct_variances=direct_variances)
