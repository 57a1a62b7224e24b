"""Finding the paths in the pilots: add the one that explains most, refine all together, and drop any that is needless.

The cascades are scaled so that their noise has a variance of one. The *misfit* is the sum of the squared residuals.
"""

from typing import NamedTuple

import numpy as np

from mestars_env.estimation.path_model import OUTBOUND_COLUMNS, PathHops, PathTable, gains_of

_THRESHOLD_MARGIN = 6.8  # with it, a user's path must explain 10 noise variances in the paper's region
_BS_DIRECTIONS_PER_ANTENNA = 2.5  # that count as independent guesses
_COMPLETE_MISFIT = 1.2  # the misfit per entry up to which a fit is taken to be complete
_PATHS_KEPT_FOR_RETRIES = (5, 3, 2)  # on each hop
_GRID_POINTS_PER_BEAM = 4
_MOST_PATHS = 24  # on each hop
_PLACES_PER_PATH = 3  # a user's path has two complex unknowns, and a place gives one complex number

_MOST_STEPS = 30  # of one refinement
_FIRST_DAMPING = 1e-4
_LEAST_DAMPING = 1e-10
_MOST_DAMPING = 1e4
_ABSOLUTE_TOLERANCE = 0.1  # a change in the misfit that is too small for another step
_RELATIVE_TOLERANCE = 1e-3  # the same, as a share of the misfit that is no noise


class Fit(NamedTuple):
    """A table of paths, and how well it explains the cascades."""

    table: PathTable
    hops: PathHops
    residual: np.ndarray  # (K, N, N_B)
    misfit: float


class _Candidate(NamedTuple):
    """The best new path on one hop."""

    hop: int | None  # a user, or None for the inbound hop
    row: list[float]  # of a `PathTable`
    saving: float  # by how much it lowers the cost, before any refinement


class PathFinder:
    """The search for the paths in (K, N, N_B) `cascades` that were measured at (N, 2) `places`."""

    def __init__(self, cascades: np.ndarray, places: np.ndarray) -> None:
        self._cascades = cascades
        self._places = places
        self._users, _, self._antennas = cascades.shape
        aperture = max(np.ptp(places, axis=0).max(), 1.0)
        self._beam_width = 1 / aperture  # in direction cosines
        self._bs_grid = np.linspace(-1, 1, _GRID_POINTS_PER_BEAM * self._antennas, endpoint=False)
        half_turns = np.outer(np.arange(self._antennas), self._bs_grid)
        self._bs_filters = np.exp(1j * np.pi * half_turns)  # a matched filter for each direction on that grid
        # A path must lower the misfit by more than noise alone would. The best of n directions lowers it by about ln n.
        self._outbound_threshold = np.log(aperture**2) + _THRESHOLD_MARGIN
        self._inbound_threshold = self._outbound_threshold + np.log(_BS_DIRECTIONS_PER_ANTENNA * self._antennas)

    def find(self) -> Fit:
        """Return the best fit that the search finds. Every hop has at least one path."""
        fit = self._grown(self._refined(self._first_paths()))
        # A wrong early choice can trap the search. If more than noise is left, it goes back to the strongest paths.
        for count in _PATHS_KEPT_FOR_RETRIES:
            if fit.misfit < _COMPLETE_MISFIT * self._cascades.size:
                break
            restart = self._refined(fit.table.with_strongest(count))
            fit = min(fit, self._grown(restart), key=self._cost)
        return fit

    def _threshold(self, hop: int | None) -> float:
        return self._inbound_threshold if hop is None else self._outbound_threshold

    def _cost(self, fit: Fit) -> float:
        """Return what the search lowers: the misfit plus the threshold of each path."""
        of_inbound = self._inbound_threshold * len(fit.table.inbound)
        of_outbound = self._outbound_threshold * len(fit.table.outbound)
        return fit.misfit + of_inbound + of_outbound

    def _grown(self, fit: Fit) -> Fit:
        """Add paths for as long as that lowers the cost."""
        while candidates := self._candidates(fit):
            best = max(candidates, key=lambda candidate: candidate.saving)
            table = fit.table.with_path(best.hop, best.row)
            grown = self._pruned(self._refined(table))
            if self._cost(grown) > self._cost(fit) - _ABSOLUTE_TOLERANCE:
                break
            fit = grown
        return fit

    def _fit_of(self, table: PathTable) -> Fit:
        hops = PathHops(table, self._places, self._users, self._antennas)
        residual = self._cascades - hops.cascades
        misfit = np.vdot(residual, residual).real
        return Fit(table, hops, residual, misfit)

    def _first_paths(self) -> PathTable:
        """Return one path for each hop. The inbound one has a gain of one and comes from straight ahead.

        That is no loss, since the cascades depend only on products of gains and on differences of directions.
        """
        powers = np.sum(np.abs(self._cascades @ self._bs_filters) ** 2, axis=(0, 1))
        bs_direction = self._bs_grid[powers.argmax()]
        inbound = np.array([[1.0, 0.0, 0.0, 0.0, bs_direction]])
        table = PathTable(inbound, outbound=np.zeros((0, OUTBOUND_COLUMNS)), users=np.zeros(0, int))
        for candidate in self._outbound_candidates(self._fit_of(table)):
            table = table.with_path(candidate.hop, candidate.row)
        return table

    def _candidates(self, fit: Fit) -> list[_Candidate]:
        """Return the best new path on each hop that has room for another."""
        most_outbound = min(_MOST_PATHS, len(self._places) // _PLACES_PER_PATH)
        most_inbound = min(_MOST_PATHS, most_outbound * self._antennas)
        path_counts = np.bincount(fit.table.users)
        candidates = []
        for user, candidate in enumerate(self._outbound_candidates(fit)):
            if path_counts[user] < most_outbound:
                candidates.append(candidate)
        if len(fit.table.inbound) < most_inbound:
            candidates.append(self._inbound_candidate(fit))
        return candidates

    def _grid(self, table: PathTable) -> tuple[np.ndarray, np.ndarray]:
        """Return the x and y to search. Direction cosines lie in [-1, 1], so none is over 2 from any path so far."""
        least = table.directions.min(axis=0)
        most = table.directions.max(axis=0)
        centre = (least + most) / 2
        lows = np.minimum(most - 2, centre - 1)
        highs = np.maximum(least + 2, centre + 1)
        pitch = self._beam_width / _GRID_POINTS_PER_BEAM
        x_grid = np.arange(lows[0], highs[0], pitch)
        y_grid = np.arange(lows[1], highs[1], pitch)
        return x_grid, y_grid

    def _spectra(self, signals: np.ndarray, x_grid: np.ndarray, y_grid: np.ndarray, sign: int) -> np.ndarray:
        """Return Σ_n signals[i, n] exp(sign · j2π d·q_n) for each direction d on the grid, as (i, x, y)."""
        x_turns = np.outer(x_grid, self._places[:, 0])
        y_turns = np.outer(self._places[:, 1], y_grid)
        # Single precision takes half the time, and is enough.
        along_x = np.exp(sign * 2j * np.pi * x_turns).astype(np.complex64)
        along_y = np.exp(sign * 2j * np.pi * y_turns).astype(np.complex64)
        weighted = along_x * signals[:, None].astype(np.complex64)
        return weighted @ along_y

    def _outbound_candidates(self, fit: Fit) -> list[_Candidate]:
        """Return, for each user, the new path that explains most of the residual."""
        x_grid, y_grid = self._grid(fit.table)
        energy = np.sum(np.abs(fit.hops.inbound) ** 2)  # of the cascades of a path with a gain of one
        signals = fit.hops.seen_by_outbound(fit.residual) / energy
        spectra = self._spectra(signals, x_grid, y_grid, sign=+1)
        candidates = []
        for user, gains in enumerate(spectra):
            x_index, y_index = _peak_index(gains)
            gain = complex(gains[x_index, y_index])
            row = [gain.real, gain.imag, x_grid[x_index], y_grid[y_index]]
            saving = abs(gain) ** 2 * energy - self._outbound_threshold
            candidates.append(_Candidate(user, row, saving))
        return candidates

    def _inbound_candidate(self, fit: Fit) -> _Candidate:
        """Return the new inbound path that explains most of the residual."""
        x_grid, y_grid = self._grid(fit.table)
        energy = self._antennas * np.sum(np.abs(fit.hops.outbound) ** 2)
        by_bs_direction = (fit.hops.seen_by_inbound(fit.residual) @ self._bs_filters).T
        gains = self._spectra(by_bs_direction / energy, x_grid, y_grid, sign=-1)
        bs_index, x_index, y_index = _peak_index(gains)
        gain = complex(gains[bs_index, x_index, y_index])
        row = [gain.real, gain.imag, x_grid[x_index], y_grid[y_index], self._bs_grid.item(bs_index)]
        saving = abs(gain) ** 2 * energy - self._inbound_threshold
        return _Candidate(None, row, saving)

    def _refined(self, table: PathTable) -> Fit:
        """Lower the misfit by Levenberg and Marquardt's method.

        SciPy's takes nine times as long, because it factors the whole Jacobian and cannot use `PathHops.gram`.
        """
        fit = self._fit_of(table)
        damping = _FIRST_DAMPING
        for _ in range(_MOST_STEPS):
            trial, damping = self._step(fit, damping)
            improvement = fit.misfit - trial.misfit
            fit = trial
            unexplained = max(fit.misfit - self._cascades.size, 0.0)
            if improvement < _ABSOLUTE_TOLERANCE + _RELATIVE_TOLERANCE * unexplained:
                break
        return fit

    def _step(self, fit: Fit, damping: float) -> tuple[Fit, float]:
        """Raise the damping until a step helps. Return the fit after it, and the damping for the next."""
        gram = fit.hops.gram()
        correlations = fit.hops.correlations(fit.residual)
        while damping <= _MOST_DAMPING:
            step = np.linalg.solve(damped(gram, damping), correlations)
            trial = self._fit_of(fit.table.moved_by(step))
            largest_turn = np.abs(trial.table.directions - fit.table.directions).max()
            if trial.misfit <= fit.misfit and largest_turn <= self._beam_width:  # or a weak path could fly off
                return trial, max(damping / 10, _LEAST_DAMPING)
            damping *= 10
        return fit, damping

    def _pruned(self, fit: Fit) -> Fit:
        """Drop paths for as long as that lowers the cost. An early guess becomes needless once the true path is in."""
        while weakest := self._weakest_path(fit):
            hop, number = weakest
            pruned = self._refined(fit.table.without_path(hop, number))
            if self._cost(pruned) > self._cost(fit):
                break
            fit = pruned
        return fit

    def _weakest_path(self, fit: Fit) -> tuple[int | None, int] | None:
        """Return the hop and the number of the path that falls furthest short of its threshold, if any does."""
        weakest = None
        least_saving = 0.0
        for hop in (None, *range(self._users)):
            gains = gains_of(fit.table.rows_of(hop))
            if len(gains) == 1:
                continue
            # By this much the misfit would rise without a path, once the other gains on its hop have adapted.
            covariance = np.linalg.inv(damped(fit.hops.gram_of_gains(hop)))
            losses = np.abs(gains) ** 2 / covariance.diagonal().real
            saving = losses.min() - self._threshold(hop)
            if saving < least_saving:
                weakest = hop, int(losses.argmin())
                least_saving = saving
        return weakest


def _peak_index(values: np.ndarray) -> tuple[np.intp, ...]:
    """Return the index of the entry with the largest magnitude."""
    return np.unravel_index(np.abs(values).argmax(), values.shape)


def damped(gram: np.ndarray, damping: float = _LEAST_DAMPING) -> np.ndarray:
    """Return the matrix with its diagonal raised by this share, so that it can be inverted."""
    return gram + np.diag(damping * gram.diagonal() + 1e-100)
