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
# Each kind of error has a random stream of its own. These numbers key the streams, so they must not change.
_CSI_PART = 0
_POSITION_PART = 1
_PARTS = 2  # the streams on which sending rates are chosen come after so many


@dataclass(frozen=True)
class DrawnErrors:
    """The kinds and sizes of the errors, and how many are drawn. `simulate` describes each field."""

    nmse_db: float | None = None
    error: str = "gaussian"
    position_error_wavelengths: float = 0.0
    draws: int = 1000

    def check(self, prefix: str = "") -> None:
        """Refuse invalid fields. Messages name the errors as the caller does, with this `prefix`."""
        check_names(f"{prefix}error", [self.error], ERROR_KINDS)
        checked_count("draws", self.draws, high=MAX_DRAWS)
        checked_number(f"{prefix}position_error_wavelengths", self.position_error_wavelengths, 0, 100)
        if self.nmse_db is not None:
            checked_number(f"{prefix}nmse_db", self.nmse_db, -300, 100)
        elif self.error != DrawnErrors.error:
            raise InputError(f"{prefix}error={self.error!r} needs {prefix}nmse_db for its size")

    def describe(self) -> str:
        """Return a phrase for reports, such as "1,000 draws of gaussian CSI errors of -20 dB"."""
        kinds = []
        if self.nmse_db is not None:
            kinds.append(f"{self.error} CSI errors of {self.nmse_db:g} dB")
        if self.position_error_wavelengths:
            kinds.append(f"position errors of {self.position_error_wavelengths:g} wavelengths")
        errors = " and ".join(kinds) or "no error"
        return f"{self.draws:,.0f} draws of {errors}"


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
        """Return the random bits for one kind of error."""
        # The key starts with a number that no split has, so these draws are independent of every channel's.
        key = [len(SPLITS), self._first_part + part]
        if self._slot:
            key.append(self._slot)
        return np.random.PCG64(np.random.SeedSequence(self._seed, spawn_key=tuple(key)))

    @functools.cached_property
    def _csi_bits(self) -> np.random.PCG64:
        return self._bits(_CSI_PART)

    @functools.cached_property
    def _position_bits(self) -> np.random.PCG64:
        return self._bits(_POSITION_PART)

    def relative_csi_errors(self, count: int, users: int, antennas: int) -> np.ndarray:
        """Return the next (count, K, N_B) errors e / ‖ĝ‖."""
        assert self._errors.nmse_db is not None
        normals = complex_normals(uniform(self._csi_bits, count, users, antennas, 2))
        epsilon = 10 ** (self._errors.nmse_db / 20)
        if self._errors.error == "bounded":
            norms = np.linalg.norm(normals, axis=-1, keepdims=True)
            return normals * (epsilon / norms)
        return normals * (epsilon / antennas**0.5)

    def offsets(self, count: int, elements: int) -> np.ndarray:
        """Return the next (count, N_S, 2) position errors, in wavelengths."""
        normals = complex_normals(uniform(self._position_bits, count, elements, 2))
        along_axes = normals[..., None].view(float)  # x and y, each of variance 1/2
        return 2**0.5 * self._errors.position_error_wavelengths * along_axes


def of_moved_elements(offsets: np.ndarray, positions: np.ndarray, start_positions: np.ndarray) -> np.ndarray:
    """Return the offsets, with zeros for each element that stands where it started.

    Such an element has no position error, since its channel was estimated there.
    """
    has_moved = np.abs(positions - start_positions).max(axis=-1, keepdims=True) > TOLERANCE
    return offsets * has_moved


def csi_errors(relative_errors: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    """Return the errors e, from e / ‖ĝ‖ and the (..., K, N_B) estimates ĝ."""
    return relative_errors * np.linalg.norm(estimates, axis=-1, keepdims=True)


class PositionErrorChannels:
    """The channels of designs with position errors. An offset shifts each plane wave's phase by 2π d·offset.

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
        """Each inbound path's term of H, as (..., N_S, L, N_B)."""
        return self._arrivals[..., None] * self._constants.rows[..., None, :, :]

    @functools.cached_property
    def _leaving_waves(self) -> np.ndarray:
        """Each outbound path's term of h, as (..., K, N_S, M, 1)."""
        return self._departures[..., None] * self._constants.gains[..., None, :, :]

    def in_place(self) -> np.ndarray:
        """Return the (..., K, N_B) channels without an offset."""
        return self._cascade(self._inbound, self._outbound)

    def _cascade(self, inbound: np.ndarray, outbound: np.ndarray) -> np.ndarray:
        through_surface = (outbound * self._coefficients).conj() @ inbound
        return self._constants.direct + through_surface

    def channels(self, offsets: np.ndarray) -> np.ndarray:
        """Return the (draws, ..., K, N_B) channels for (draws, ..., N_S, 2) offsets in wavelengths."""
        constants = self._constants
        by_element = np.moveaxis(offsets, 0, -2)  # (..., N_S, draws, 2)
        for_each_user = by_element[..., None, :, :, :]
        inbound_change = _hop_change(by_element, constants.incident, self._arriving_waves)  # (..., N_S, draws, N_B)
        outbound_change = _hop_change(for_each_user, constants.departing, self._leaving_waves)
        outbound_change = outbound_change[..., 0]  # (..., K, N_S, draws)
        inbound = self._inbound + np.moveaxis(inbound_change, -2, 0)
        outbound = self._outbound + np.moveaxis(outbound_change, -1, 0)
        return self._cascade(inbound, outbound)


def _hop_change(offsets: np.ndarray, wave_vectors: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """Return by how much the offsets change a hop: the sum over its paths of (exp(j wave_vector·offset) - 1) · wave."""
    # The angles take single precision, whose sines cost a tenth.
    angles = offsets.astype(np.float32) @ wave_vectors[..., None, :, :].astype(np.float32)
    factors = np.empty(angles.shape, complex)
    factors.real = np.cos(angles) - 1
    factors.imag = np.sin(angles)
    has_one_path = waves.shape[-2] == 1
    if has_one_path:
        return factors * waves  # many tiny matrix products are slow
    return factors @ waves
