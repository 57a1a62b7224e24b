"""The estimator for path lists."""

import functools
from dataclasses import dataclass

import numpy as np

from mestars_env.errors import InputError
from mestars_env.estimation.path_fit import Fit, PathFinder, damped
from mestars_env.estimation.path_model import AT_BS, DIRECTION, GAIN, PathHops, PathTable, gains_of
from mestars_env.estimation.pilots import Pilots, complex_noise
from mestars_env.estimation.posterior import ErrorDraws, Posterior, direct_estimate, real_noise
from mestars_env.instance import Instance
from mestars_env.paths import Paths
from mestars_env.propagation import path_gain
from mestars_env.scenario import Scenario

_ROUNDING = 1e-16  # as a share of the cascades' power, the least noise that the fit allows for
_FITTED_NOISE = 3.0  # noise variances in each path. Its four parameters fit two, and its choice adds about one
_LEAST_FACTOR = 0.1  # of a gain, as every hop needs a path
# The errors' variances are raised by these factors, which bring the outage near its target on validation channels.
_PARAMETER_MARGIN = 1.5  # the Cramér–Rao bound overlooks paths that are missed or mistaken
_UNRESOLVED_MARGIN = 4.0  # the fit hides much of an unresolved path at the pilots' places, but not elsewhere
_DIRECTION_VARIANCE = 1 / 3  # before any pilot, as of a cosine that is uniform in [-1, 1]
_MOST_GRID_WORK = 1e5  # squared wavelengths times antennas. The search over directions then takes about 1 GB


@dataclass(frozen=True, eq=False)
class PathPosterior(Posterior):
    """The parameters' errors are Gaussian, as in the Cramér–Rao bound. The channel follows them to first order."""

    table: PathTable
    scale: float  # of the table's cascades
    root: np.ndarray  # (parameters, parameters). The covariance of their errors is rootᵀ root
    outbound_variances: np.ndarray  # (K,) of each entry of the table's h, from paths that could not be resolved
    direct_variances: np.ndarray  # (K,)

    def errors(self, bits: np.random.PCG64, draws: int) -> ErrorDraws:
        scenario = self.instance.scenario
        parameter_noise = real_noise(bits, draws, self.table.size)
        outbound_noise = complex_noise(bits, draws, scenario.n_users, scenario.n_elements)
        direct_noise = complex_noise(bits, draws, scenario.n_users, scenario.n_antennas)

        parameter_errors = self.scale * (parameter_noise @ self.root)
        outbound_errors = self.scale * np.sqrt(self.outbound_variances)[:, None] * outbound_noise
        direct_errors = np.sqrt(self.direct_variances)[:, None] * direct_noise
        return functools.partial(self._errors, parameter_errors, outbound_errors, direct_errors)

    def _errors(
        self,
        parameter_errors: np.ndarray,
        outbound_errors: np.ndarray,
        direct_errors: np.ndarray,
        positions: np.ndarray,
        coefficients: np.ndarray,
    ) -> np.ndarray:
        """Return the (draws, K, N_B) errors that those of the three kinds cause in this design's channels."""
        shape = direct_errors.shape
        _, users, antennas = shape
        hops = PathHops(self.table, positions, users, antennas)
        derivatives = hops.channel_derivatives(coefficients).reshape(self.table.size, -1)
        from_parameters = (parameter_errors @ derivatives.view(float)).view(complex)  # a real product is half the work
        after_surface = outbound_errors * coefficients.conj()
        from_outbound = after_surface.reshape(-1, len(positions)) @ hops.inbound
        return from_parameters.reshape(shape) + from_outbound.reshape(shape) + direct_errors


def check_region(scenario: Scenario) -> None:
    """Refuse a scenario in which the search over directions would need too much memory."""
    if scenario.region_wavelengths**2 * scenario.n_antennas > _MOST_GRID_WORK:
        raise InputError(
            f"with region_wavelengths={scenario.region_wavelengths:g} and n_antennas={scenario.n_antennas}, the "
            "estimator 'paths' would have too many directions to search. Use a smaller region, or your own estimator"
        )


def estimate_paths(pilots: Pilots) -> PathPosterior:
    """Fit a path list to the pilots, and return it with the distribution of its errors."""
    mean_power = np.mean(np.abs(pilots.cascades) ** 2)
    noise_variance = max(pilots.variance, _ROUNDING * mean_power)
    scale = noise_variance**0.5
    fit = PathFinder(pilots.cascades / scale, pilots.places).find()
    # Paths that the fit could not resolve leave more than noise in the residual, and disturb it as noise would.
    degrees_of_freedom = max(fit.residual.size - fit.table.size / 2, 1.0)
    residual_variance = max(fit.misfit / degrees_of_freedom, 1.0)

    direct, direct_variances = direct_estimate(pilots)
    paths = _as_paths(_shrunk(fit, residual_variance), scale, pilots.scenario)
    return PathPosterior(
        instance=Instance.from_paths(pilots.scenario, paths, pilots.start_positions, direct),
        table=fit.table,
        scale=scale,
        root=_covariance_root(fit, _PARAMETER_MARGIN * residual_variance),
        outbound_variances=_UNRESOLVED_MARGIN * _unresolved_variances(fit),
        direct_variances=direct_variances,
    )


def _unresolved_variances(fit: Fit) -> np.ndarray:
    """Return, for each user, by how much the residual's share in an entry of h exceeds that of the noise."""
    powers = fit.hops.inbound_powers
    in_noise_variances = np.abs(fit.hops.seen_by_outbound(fit.residual)) ** 2 / powers  # (K, N)
    degrees_of_freedom = np.maximum(len(powers) - 2 * np.bincount(fit.table.users), 1)
    excess = in_noise_variances.sum(axis=1) / degrees_of_freedom - 1
    return np.maximum(excess, 0.0) / powers.mean()


def _shrunk(fit: Fit, noise_variance: float) -> PathTable:
    """Return the paths with each gain lowered by the share of its energy that is fitted noise.

    Otherwise weak paths seem stronger than they are, and the rates that are chosen for weak users are too high.
    """

    def factors(hop: int | None) -> np.ndarray:
        gains = gains_of(fit.table.rows_of(hop))
        energies_at_unit_gain = fit.hops.gram_of_gains(hop).diagonal().real
        energies = np.abs(gains) ** 2 * energies_at_unit_gain
        noise_shares = _FITTED_NOISE * noise_variance / energies
        return np.maximum(1 - noise_shares, _LEAST_FACTOR)[:, None]

    inbound = fit.table.inbound.copy()
    outbound = fit.table.outbound.copy()
    inbound[:, GAIN] *= factors(None)
    for user in np.unique(fit.table.users).tolist():
        outbound[fit.table.users == user, GAIN] *= factors(user)
    return PathTable(inbound, outbound, fit.table.users)


def _covariance_root(fit: Fit, noise_variance: float) -> np.ndarray:
    """Return R, such that RᵀR is the inverse of Fisher's information and the prior's on the directions.

    The pilots leave one gain and one direction free. Their variance is huge here, but they change no channel.
    """
    prior_precisions = []
    for rows in (fit.table.inbound, fit.table.outbound):
        precisions = np.full(rows.shape, 1 / _DIRECTION_VARIANCE)
        precisions[:, GAIN] = 0.0
        prior_precisions.append(precisions.ravel())
    fisher_information = 2 * fit.hops.gram() / noise_variance
    information = fisher_information + np.diag(np.concatenate(prior_precisions))
    return np.linalg.inv(np.linalg.cholesky(damped(information)))


def _as_paths(table: PathTable, scale: float, scenario: Scenario) -> Paths:
    """Return the table as `Paths`.

    This fixes what the pilots leave free: the directions are centred, and H gets the scenario's path loss.
    """
    directions = table.directions
    centre = (directions.min(axis=0) + directions.max(axis=0)) / 2
    inbound_gains = gains_of(table.inbound)
    inbound_scale = path_gain(scenario, scenario.bs_distance_m) ** 0.5 / np.linalg.norm(inbound_gains)

    most_paths = np.bincount(table.users).max()
    outbound_gains = np.zeros((scenario.n_users, most_paths), complex)
    outbound_directions = np.zeros((scenario.n_users, most_paths, 2))
    for user in range(scenario.n_users):
        rows = table.rows_of(user)
        outbound_gains[user, : len(rows)] = gains_of(rows).conj() * scale / inbound_scale
        outbound_directions[user, : len(rows)] = rows[:, DIRECTION] - centre
    return Paths(
        inbound_gains=inbound_scale * inbound_gains,
        inbound_directions=(table.inbound[:, DIRECTION] - centre).clip(-1, 1),
        bs_directions=(table.inbound[:, AT_BS] + 1) % 2 - 1,  # the array cannot tell s from s + 2
        outbound_gains=outbound_gains,
        outbound_directions=outbound_directions.clip(-1, 1),
    )
