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
INBOUND_COLUMNS, OUTBOUND_COLUMNS = 5, 4


@dataclass(frozen=True, eq=False)
class PathTable:
    """One row for each path."""

    inbound: np.ndarray  # (L, 5)
    outbound: np.ndarray  # (M, 4), for all users together
    users: np.ndarray  # (M,) the user of each outbound path

    @property
    def size(self) -> int:
        return self.inbound.size + self.outbound.size

    @property
    def directions(self) -> np.ndarray:
        """(L + M, 2), at the surface."""
        return np.vstack([self.inbound[:, DIRECTION], self.outbound[:, DIRECTION]])

    def rows_of(self, hop: int | None) -> np.ndarray:
        """A `hop` is a user, or None for the inbound hop."""
        return self.inbound if hop is None else self.outbound[self.users == hop]

    def with_path(self, hop: int | None, row: list[float]) -> "PathTable":
        if hop is None:
            return PathTable(np.vstack([self.inbound, row]), self.outbound, self.users)
        return PathTable(self.inbound, np.vstack([self.outbound, row]), np.append(self.users, hop))

    def without_path(self, hop: int | None, number: int) -> "PathTable":
        """`number` counts the paths of that hop."""
        if hop is None:
            return PathTable(np.delete(self.inbound, number, axis=0), self.outbound, self.users)
        row = np.flatnonzero(self.users == hop)[number]
        return PathTable(self.inbound, np.delete(self.outbound, row, axis=0), np.delete(self.users, row))

    def with_strongest(self, count: int) -> "PathTable":
        """Keep at most `count` paths on each hop."""
        table = self
        for hop in (None, *np.unique(self.users).tolist()):
            while len(rows := table.rows_of(hop)) > count:
                table = table.without_path(hop, int(np.abs(gains_of(rows)).argmin()))
        return table

    def moved_by(self, step: np.ndarray) -> "PathTable":
        """Add a vector that lists the inbound rows and then the outbound rows."""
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
        """(K, N, N_B)."""
        return self.outbound[:, :, None] * self.inbound

    @functools.cached_property
    def inbound_derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The derivative of H[n, b] in inbound parameter i is by_place[i, n] · by_antenna[i, b]. Return these two."""
        waves = gains_of(self._table.inbound)[:, None] * self._arrivals
        x_radians, y_radians = self._radians
        by_place = [self._arrivals, 1j * self._arrivals, 1j * x_radians * waves, 1j * y_radians * waves, waves]
        by_antenna = [self._steering] * 4 + [-1j * self._bs_radians * self._steering]
        return _by_parameter(by_place), _by_parameter(by_antenna)

    @functools.cached_property
    def outbound_derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """Outbound parameter i changes only conj(h) of one user. Return the (i, n) derivatives, and these users."""
        waves = gains_of(self._table.outbound)[:, None] * self._departures
        x_radians, y_radians = self._radians
        by_place = [self._departures, 1j * self._departures, -1j * x_radians * waves, -1j * y_radians * waves]
        return _by_parameter(by_place), np.repeat(self._table.users, OUTBOUND_COLUMNS)

    @functools.cached_property
    def outbound_powers(self) -> np.ndarray:
        """(N,), summed over the users."""
        return np.sum(np.abs(self.outbound) ** 2, axis=0)

    @functools.cached_property
    def inbound_powers(self) -> np.ndarray:
        """(N,), summed over the antennas."""
        return np.sum(np.abs(self.inbound) ** 2, axis=1)

    def gram_of_gains(self, hop: int | None) -> np.ndarray:
        """Return JᴴJ for the complex gains of one hop's paths."""
        if hop is None:
            over_places = (self._arrivals.conj() * self.outbound_powers) @ self._arrivals.T
            return over_places * (self._steering.conj() @ self._steering.T)
        departures = self._departures[self._is_of_user[hop]]
        return (departures.conj() * self.inbound_powers) @ departures.T

    def gram(self) -> np.ndarray:
        """Return Re(JᴴJ), where J has the derivatives of all cascades. J itself would be K·N_B times the work."""
        by_place, by_antenna = self.inbound_derivatives
        outbound, users = self.outbound_derivatives
        of_inbound = ((by_place.conj() * self.outbound_powers) @ by_place.T) * (by_antenna.conj() @ by_antenna.T)
        of_outbound = ((outbound.conj() * self.inbound_powers) @ outbound.T) * (users[:, None] == users)
        overlaps = by_place.conj() * (by_antenna.conj() @ self.inbound.T)
        mixed = overlaps @ (self.outbound[users].conj() * outbound).T
        return np.block([[of_inbound.real, mixed.real], [mixed.real.T, of_outbound.real]])

    def seen_by_inbound(self, residual: np.ndarray) -> np.ndarray:
        """Return the (N, N_B) correlation of a (K, N, N_B) residual with the outbound hop."""
        return np.einsum("un,unb->nb", self.outbound.conj(), residual)

    def seen_by_outbound(self, residual: np.ndarray) -> np.ndarray:
        """Return its (K, N) correlation with the inbound hop."""
        return np.einsum("nb,unb->un", self.inbound.conj(), residual)

    def correlations(self, residual: np.ndarray) -> np.ndarray:
        """Return Re(Jᴴ residual)."""
        by_place, by_antenna = self.inbound_derivatives
        outbound, users = self.outbound_derivatives
        of_inbound = np.sum((by_place.conj() @ self.seen_by_inbound(residual)) * by_antenna.conj(), axis=1)
        of_outbound = np.sum(outbound.conj() * self.seen_by_outbound(residual)[users], axis=1)
        return np.concatenate([of_inbound.real, of_outbound.real])

    def channel_derivatives(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the (parameters, K, N_B) derivatives of the users' channels, for the surface's (K, N) coefficients."""
        by_place, by_antenna = self.inbound_derivatives
        outbound, users = self.outbound_derivatives
        of_inbound = (by_place @ (self.outbound * coefficients.conj()).T)[:, :, None] * by_antenna[:, None]
        of_outbound = np.zeros((len(users), *of_inbound.shape[1:]), complex)
        of_outbound[np.arange(len(users)), users] = (outbound * coefficients.conj()[users]) @ self.inbound
        return np.concatenate([of_inbound, of_outbound])


def _by_parameter(columns: list[np.ndarray]) -> np.ndarray:
    """Turn one (paths, N) array for each column of a table into one row for each parameter, path by path."""
    return np.stack(columns, axis=1).reshape(-1, columns[0].shape[-1])
