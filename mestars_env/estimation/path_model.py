"""A path list as a vector of real parameters, with the derivatives that a fit needs.

Y[u, n, b] = conj(h_u[n]) · H[n, b]. The outbound paths here are those of conj(h_u), so that no formula conjugates:

    H[n, b]      = Σ_l α_l exp(j2π d_l·q_n) exp(-jπ b s_l)
    conj(h_u[n]) = Σ_m γ_m exp(-j2π e_m·q_n), over the paths m of user u, where γ = conj(β)
"""

import functools
from dataclasses import dataclass

import numpy as np

# The columns of a table of paths. Only inbound paths have the last.
REAL, IMAGINARY, ALONG_X, ALONG_Y, AT_BS = range(5)
GAIN = slice(REAL, IMAGINARY + 1)
DIRECTION = slice(ALONG_X, ALONG_Y + 1)
INBOUND_COLUMNS = 5
OUTBOUND_COLUMNS = 4


@dataclass(frozen=True, eq=False)
class PathTable:
    """The parameters of all paths, with one row for each. A `hop` is a user, or None for the inbound hop."""

    inbound: np.ndarray  # (L, 5)
    outbound: np.ndarray  # (M, 4), for all users together
    users: np.ndarray  # (M,) the user of each outbound path

    @property
    def size(self) -> int:
        """The number of real parameters."""
        return self.inbound.size + self.outbound.size

    @property
    def directions(self) -> np.ndarray:
        """The (L + M, 2) directions of all paths at the surface."""
        return np.vstack([self.inbound[:, DIRECTION], self.outbound[:, DIRECTION]])

    def rows_of(self, hop: int | None) -> np.ndarray:
        """Return the rows of this hop's paths."""
        return self.inbound if hop is None else self.outbound[self.users == hop]

    def with_path(self, hop: int | None, row: list[float]) -> "PathTable":
        """Return the table with one more path on this hop."""
        if hop is None:
            inbound = np.vstack([self.inbound, row])
            return PathTable(inbound, self.outbound, self.users)
        outbound = np.vstack([self.outbound, row])
        users = np.append(self.users, hop)
        return PathTable(self.inbound, outbound, users)

    def without_path(self, hop: int | None, number: int) -> "PathTable":
        """Return the table without one path. `number` counts the paths of that hop."""
        if hop is None:
            inbound = np.delete(self.inbound, number, axis=0)
            return PathTable(inbound, self.outbound, self.users)
        row = np.flatnonzero(self.users == hop)[number]
        outbound = np.delete(self.outbound, row, axis=0)
        users = np.delete(self.users, row)
        return PathTable(self.inbound, outbound, users)

    def with_strongest(self, count: int) -> "PathTable":
        """Return the table with at most `count` paths on each hop."""
        table = self
        for hop in (None, *np.unique(self.users).tolist()):
            while len(table.rows_of(hop)) > count:
                gains = gains_of(table.rows_of(hop))
                weakest = int(np.abs(gains).argmin())
                table = table.without_path(hop, weakest)
        return table

    def moved_by(self, step: np.ndarray) -> "PathTable":
        """Return the table plus a step, which is a vector that lists the inbound and then the outbound rows."""
        inbound_step = step[: self.inbound.size].reshape(self.inbound.shape)
        outbound_step = step[self.inbound.size :].reshape(self.outbound.shape)
        return PathTable(self.inbound + inbound_step, self.outbound + outbound_step, self.users)


def gains_of(rows: np.ndarray) -> np.ndarray:
    return rows[:, REAL] + 1j * rows[:, IMAGINARY]


class PathHops:
    """The channel of a table at N places, and its derivative in each parameter."""

    def __init__(self, table: PathTable, places: np.ndarray, users: int, antennas: int) -> None:
        self._table = table
        self._radians = 2 * np.pi * places.T  # (2, N), per unit of a direction cosine
        self._bs_radians = np.pi * np.arange(antennas)
        self._arrivals = np.exp(1j * (table.inbound[:, DIRECTION] @ self._radians))  # (L, N)
        self._steering = np.exp(-1j * np.outer(table.inbound[:, AT_BS], self._bs_radians))  # (L, N_B)
        self._departures = np.exp(-1j * (table.outbound[:, DIRECTION] @ self._radians))  # (M, N)
        self._is_of_user = table.users == np.arange(users)[:, None]  # (K, M)
        self.inbound = (self._arrivals.T * gains_of(table.inbound)) @ self._steering  # H, (N, N_B)
        self.outbound = (self._is_of_user * gains_of(table.outbound)) @ self._departures  # conj(h), (K, N)

    @property
    def cascades(self) -> np.ndarray:
        """The (K, N, N_B) products conj(h_u[n]) · H[n, b]."""
        return self.outbound[:, :, None] * self.inbound

    @functools.cached_property
    def inbound_derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """Two factors, such that H[n, b] has the derivative by_place[i, n] · by_antenna[i, b] in parameter i."""
        waves = gains_of(self._table.inbound)[:, None] * self._arrivals
        x_radians, y_radians = self._radians
        by_place = [
            self._arrivals,  # REAL
            1j * self._arrivals,  # IMAGINARY
            1j * x_radians * waves,  # ALONG_X
            1j * y_radians * waves,  # ALONG_Y
            waves,  # AT_BS
        ]
        steering_derivative = -1j * self._bs_radians * self._steering
        by_antenna = [self._steering] * 4 + [steering_derivative]  # only AT_BS changes the steering
        return _by_parameter(by_place), _by_parameter(by_antenna)

    @functools.cached_property
    def outbound_derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The (i, n) derivatives of conj(h) in each outbound parameter i, and the one user whose h it changes."""
        waves = gains_of(self._table.outbound)[:, None] * self._departures
        x_radians, y_radians = self._radians
        by_place = [
            self._departures,  # REAL
            1j * self._departures,  # IMAGINARY
            -1j * x_radians * waves,  # ALONG_X
            -1j * y_radians * waves,  # ALONG_Y
        ]
        return _by_parameter(by_place), np.repeat(self._table.users, OUTBOUND_COLUMNS)

    @functools.cached_property
    def outbound_powers(self) -> np.ndarray:
        """The (N,) powers of h at each place, summed over the users."""
        return np.sum(np.abs(self.outbound) ** 2, axis=0)

    @functools.cached_property
    def inbound_powers(self) -> np.ndarray:
        """The (N,) powers of H at each place, summed over the antennas."""
        return np.sum(np.abs(self.inbound) ** 2, axis=1)

    def gram_of_gains(self, hop: int | None) -> np.ndarray:
        """Return JᴴJ for the complex gains of one hop's paths."""
        if hop is None:
            over_places = (self._arrivals.conj() * self.outbound_powers) @ self._arrivals.T
            over_antennas = self._steering.conj() @ self._steering.T
            return over_places * over_antennas
        departures = self._departures[self._is_of_user[hop]]
        return (departures.conj() * self.inbound_powers) @ departures.T

    def gram(self) -> np.ndarray:
        """Return Re(JᴴJ), where J has the derivatives of all cascades. J itself would be K·N_B times the work."""
        by_place, by_antenna = self.inbound_derivatives
        outbound, users = self.outbound_derivatives

        inbound_over_places = (by_place.conj() * self.outbound_powers) @ by_place.T
        inbound_over_antennas = by_antenna.conj() @ by_antenna.T
        inbound_block = (inbound_over_places * inbound_over_antennas).real

        outbound_over_places = (outbound.conj() * self.inbound_powers) @ outbound.T
        is_same_user = users[:, None] == users
        outbound_block = (outbound_over_places * is_same_user).real

        inbound_factors = by_place.conj() * (by_antenna.conj() @ self.inbound.T)
        outbound_factors = self.outbound[users].conj() * outbound
        mixed_block = (inbound_factors @ outbound_factors.T).real
        return np.block([[inbound_block, mixed_block], [mixed_block.T, outbound_block]])

    def seen_by_inbound(self, residual: np.ndarray) -> np.ndarray:
        """Return the (N, N_B) correlation of a (K, N, N_B) residual with the outbound hop."""
        return np.einsum("un,unb->nb", self.outbound.conj(), residual)

    def seen_by_outbound(self, residual: np.ndarray) -> np.ndarray:
        """Return the (K, N) correlation of a (K, N, N_B) residual with the inbound hop."""
        return np.einsum("nb,unb->un", self.inbound.conj(), residual)

    def correlations(self, residual: np.ndarray) -> np.ndarray:
        """Return Re(Jᴴ residual)."""
        by_place, by_antenna = self.inbound_derivatives
        outbound, users = self.outbound_derivatives
        over_places = by_place.conj() @ self.seen_by_inbound(residual)
        of_inbound = np.sum(over_places * by_antenna.conj(), axis=1)
        of_outbound = np.sum(outbound.conj() * self.seen_by_outbound(residual)[users], axis=1)
        return np.concatenate([of_inbound.real, of_outbound.real])

    def channel_derivatives(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the (parameters, K, N_B) derivatives of the users' channels, for the surface's (K, N) coefficients."""
        by_place, by_antenna = self.inbound_derivatives
        outbound, users = self.outbound_derivatives
        conjugates = coefficients.conj()

        over_places = by_place @ (self.outbound * conjugates).T  # (inbound parameters, K)
        of_inbound = over_places[:, :, None] * by_antenna[:, None]

        parameters = np.arange(len(users))
        of_outbound = np.zeros((len(users), *of_inbound.shape[1:]), complex)
        of_outbound[parameters, users] = (outbound * conjugates[users]) @ self.inbound
        return np.concatenate([of_inbound, of_outbound])


def _by_parameter(columns: list[np.ndarray]) -> np.ndarray:
    """Turn one (paths, N) array for each column of a table into one row for each parameter, path by path."""
    return np.stack(columns, axis=1).reshape(-1, columns[0].shape[-1])
