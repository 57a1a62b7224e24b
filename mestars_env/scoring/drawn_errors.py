"""Errors that are drawn at random, and the true channels that they give.

Arrays of draws have the draws along their first axis. Axes for a batch of designs may follow it.
"""

import functools
from dataclasses import dataclass

import numpy as np

from mestars_env.errors import InputError, check_names, checked_count, checked_number
from mestars_env.instance import SPLITS
from mestars_env.layout import TOLERANCE, uniform
from mestars_env.problem.system_model import Constants
from mestars_env.propagation import complex_normals

ERROR_KINDS = ("gaussian", "bounded")
MAX_DRAWS = 10**7
_OF_CSI, _OF_POSITIONS, _PARTS = range(3)  # the independent parts of the draws


@dataclass(frozen=True)
class DrawnErrors:
    """`simulate` describes each."""

    nmse_db: float | None = None
    error: str = "gaussian"
    position_error_wavelengths: float = 0.0
    draws: int = 1000

    def check(self, prefix: str = "") -> None:
        """The caller's names for the errors start with `prefix`."""
        check_names(f"{prefix}error", [self.error], ERROR_KINDS)
        checked_count("draws", self.draws, high=MAX_DRAWS)
        checked_number(f"{prefix}position_error_wavelengths", self.position_error_wavelengths, 0, 100)
        if self.nmse_db is not None:
            checked_number(f"{prefix}nmse_db", self.nmse_db, -300, 100)
        elif self.error != DrawnErrors.error:
            raise InputError(f"{prefix}error={self.error!r} needs {prefix}nmse_db for its size")

    def describe(self) -> str:
        kinds = []
        if self.nmse_db is not None:
            kinds.append(f"{self.error} CSI errors of {self.nmse_db:g} dB")
        if self.position_error_wavelengths:
            kinds.append(f"position errors of {self.position_error_wavelengths:g} wavelengths")
        return f"{self.draws:,.0f} draws of {' and '.join(kinds) or 'no error'}"


class Draws:
    """The random errors of one seed in one time slot. Every design meets the same ones, whatever their size.

    The draws `for_choosing` the sending rates are independent of those that score them.
    """

    def __init__(self, errors: DrawnErrors, seed: int, slot: int = 0, for_choosing: bool = False) -> None:
        self._errors = errors
        self._seed = checked_count("seed", seed, 0, 2**64 - 1)
        self._slot = slot
        self._first_part = _PARTS if for_choosing else 0

    def _bits(self, part: int) -> np.random.PCG64:
        """The key starts with a number that no split has, so these draws are independent of every channel's."""
        part += self._first_part
        key = (len(SPLITS), part, self._slot) if self._slot else (len(SPLITS), part)
        return np.random.PCG64(np.random.SeedSequence(self._seed, spawn_key=key))

    @functools.cached_property
    def _csi_bits(self) -> np.random.PCG64:
        return self._bits(_OF_CSI)

    @functools.cached_property
    def _position_bits(self) -> np.random.PCG64:
        return self._bits(_OF_POSITIONS)

    def relative_csi_errors(self, count: int, users: int, antennas: int) -> np.ndarray:
        """The next (count, K, N_B) errors e / ‖ĝ‖."""
        assert self._errors.nmse_db is not None
        normals = complex_normals(uniform(self._csi_bits, count, users, antennas, 2))
        size = 10 ** (self._errors.nmse_db / 20)
        if self._errors.error == "bounded":
            return normals * (size / np.linalg.norm(normals, axis=-1, keepdims=True))
        return normals * (size / antennas**0.5)

    def offsets(self, count: int, elements: int) -> np.ndarray:
        """The next (count, N_S, 2) position errors, in wavelengths."""
        normals = complex_normals(uniform(self._position_bits, count, elements, 2))
        along_axes = normals[..., None].view(float)  # x and y, each of variance 1/2
        return 2**0.5 * self._errors.position_error_wavelengths * along_axes


def of_moved_elements(offsets: np.ndarray, positions: np.ndarray, start_positions: np.ndarray) -> np.ndarray:
    """An element that stands where it started has no position error, since its channel was estimated there."""
    has_moved = np.abs(positions - start_positions).max(axis=-1, keepdims=True) > TOLERANCE
    return offsets * has_moved


def csi_errors(relative_errors: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    """e, from e / ‖ĝ‖ and the (..., K, N_B) estimates ĝ."""
    return relative_errors * np.linalg.norm(estimates, axis=-1, keepdims=True)


class Misplaced:
    """The channels of designs whose elements miss their places. Each plane wave then turns by 2π d·offset.

    `positions` is (..., N_S, 2), and `coefficients` (..., K, N_S) has those of each user's side.
    """

    def __init__(self, constants: Constants, positions: np.ndarray, coefficients: np.ndarray) -> None:
        self._constants = constants
        self._coefficients = coefficients
        self._arrivals = np.exp(1j * (positions @ constants.incident))
        self._departures = np.exp(1j * (positions[..., None, :, :] @ constants.departing))
        self._inbound = self._arrivals @ constants.rows + constants.bound_inbound
        self._outbound = (self._departures @ constants.gains)[..., 0] + constants.bound_outbound

    @functools.cached_property
    def _arriving_waves(self) -> np.ndarray:
        """(..., N_S, L, N_B)."""
        return self._arrivals[..., None] * self._constants.rows[..., None, :, :]

    @functools.cached_property
    def _leaving_waves(self) -> np.ndarray:
        """(..., K, N_S, M, 1)."""
        return self._departures[..., None] * self._constants.gains[..., None, :, :]

    def in_place(self) -> np.ndarray:
        """(..., K, N_B): the channels without an offset."""
        return self._cascade(self._inbound, self._outbound)

    def _cascade(self, inbound: np.ndarray, outbound: np.ndarray) -> np.ndarray:
        return self._constants.direct + (outbound * self._coefficients).conj() @ inbound

    def channels(self, offsets: np.ndarray) -> np.ndarray:
        """(draws, ..., K, N_B) for (draws, ..., N_S, 2) offsets in wavelengths."""
        constants = self._constants
        by_element = np.moveaxis(offsets, 0, -2)  # (..., N_S, draws, 2)
        inbound_change = _change(by_element, constants.incident, self._arriving_waves)
        outbound_change = _change(by_element[..., None, :, :, :], constants.departing, self._leaving_waves)
        inbound = self._inbound + np.moveaxis(inbound_change, -2, 0)
        outbound = self._outbound + np.moveaxis(outbound_change[..., 0], -1, 0)
        return self._cascade(inbound, outbound)


def _change(offsets: np.ndarray, directions: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """Σ (exp(j directions·offset) - 1) waves. The turns take single precision, whose sines cost a tenth."""
    angles = offsets.astype(np.float32) @ directions[..., None, :, :].astype(np.float32)
    turns = np.empty(angles.shape, complex)
    turns.real, turns.imag = np.cos(angles) - 1, np.sin(angles)
    return turns * waves if waves.shape[-2] == 1 else turns @ waves  # many tiny matrix products are slow
