"""Errors that are drawn at random, and the true channels that they give."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mestars_env import channel
from mestars_env.design import AnyDesign
from mestars_env.errors import InputError, check_names, checked_count, checked_number
from mestars_env.instance import SPLITS, Instance
from mestars_env.layout import uniform
from mestars_env.propagation import complex_normals
from mestars_env.users import reflected

ERROR_KINDS = ("gaussian", "bounded")
MAX_DRAWS = 10**7
_ENTRIES_AT_ONCE = 2**16  # so that a batch fits the processor's cache, however many the draws


@dataclass(frozen=True)
class DrawnErrors:
    """`simulate` describes each."""

    nmse_db: float | None = None
    error: str = "gaussian"
    position_error_wavelengths: float = 0.0
    draws: int = 1000

    def check(self, instance: Instance, prefix: str = "") -> None:
        """The caller's names for the errors start with `prefix`."""
        check_names(f"{prefix}error", [self.error], ERROR_KINDS)
        checked_count("draws", self.draws, high=MAX_DRAWS)
        position_error = f"{prefix}position_error_wavelengths"
        if checked_number(position_error, self.position_error_wavelengths, 0, 100) and instance.matrices is not None:
            raise InputError(f"given matrices do not change with position, so {position_error} would have no effect")
        if self.nmse_db is not None:
            checked_number(f"{prefix}nmse_db", self.nmse_db, -300, 100)
        elif self.error != DrawnErrors.error:
            raise InputError(f"{prefix}error={self.error!r} needs {prefix}nmse_db for its size")

    def true_channels(self, instance: Instance, design: AnyDesign, seed: int) -> Iterator[np.ndarray]:
        """(draws, K, N_B), in batches. A seed gives every design the same draws, whatever the errors' sizes."""
        seed = checked_count("seed", seed, 0, 2**64 - 1)
        of_csi, of_positions = (
            np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(len(SPLITS), part))) for part in range(2)
        )
        estimates = channel.cascaded_channels(instance, design.positions, design.reflection, design.transmission)
        misplaced = _Misplaced(instance, design) if self.position_error_wavelengths else None
        entries = len(estimates) * (estimates.shape[1] + len(estimates)) + (misplaced.entries if misplaced else 0)
        batch, draws = max(_ENTRIES_AT_ONCE // entries, 1), int(self.draws)
        for first in range(0, draws, batch):
            count = min(batch, draws - first)
            channels = np.broadcast_to(estimates, (count, *estimates.shape))
            if misplaced is not None:
                normals = complex_normals(uniform(of_positions, count, len(design.positions), 2))
                offsets = normals[..., None].view(float)  # x and y, each of variance 1/2
                channels = misplaced.channels(2**0.5 * self.position_error_wavelengths * offsets)
            yield channels if self.nmse_db is None else channels + self._csi_errors(of_csi, count, estimates)

    def _csi_errors(self, bits: np.random.PCG64, count: int, estimates: np.ndarray) -> np.ndarray:
        assert self.nmse_db is not None
        errors = complex_normals(uniform(bits, count, *estimates.shape, 2))
        lengths = np.linalg.norm(errors, axis=2, keepdims=True) if self.error == "bounded" else errors.shape[2] ** 0.5
        return errors * (10 ** (self.nmse_db / 20) * np.linalg.norm(estimates, axis=1, keepdims=True) / lengths)


class _Misplaced:
    """The channels of a design whose elements miss their places. Each plane wave then turns by 2π d·offset."""

    def __init__(self, instance: Instance, design: AnyDesign) -> None:
        paths, positions, scenario = channel.plane_waves(instance), design.positions, instance.scenario
        self._coefficients = np.where(reflected(scenario.users), design.reflection, design.transmission)
        self._direct = channel.direct_rows(instance)
        self._inbound = channel.bs_channel(instance, positions)[:, None]
        self._outbound = channel.user_channels(instance, positions)[..., None]
        arriving, leaving = 2 * np.pi * paths.inbound_directions.T, 2 * np.pi * paths.outbound_directions.mT
        rows = channel.antenna_rows(paths, scenario.n_antennas)
        self._arriving = arriving, np.exp(1j * positions @ arriving)[..., None] * rows  # waves (N_S, L, N_B)
        waves = np.exp(1j * positions @ leaving) * paths.outbound_gains[:, None]
        self._leaving = leaving[:, None], waves[..., None]  # waves (K, N_S, M, 1)
        self.entries = len(positions) * (len(rows) + scenario.n_antennas + paths.outbound_gains.size)  # of one draw

    def channels(self, offsets: np.ndarray) -> np.ndarray:
        """(draws, K, N_B) for (draws, N_S, 2) offsets in wavelengths."""
        by_element = offsets.swapaxes(0, 1)
        inbound = self._inbound + _change(by_element, *self._arriving)
        outbound = self._outbound + _change(by_element, *self._leaving)[..., 0]
        weights = (outbound * self._coefficients[..., None]).conj()
        return self._direct + weights.transpose(2, 0, 1) @ inbound.swapaxes(0, 1)


def _change(offsets: np.ndarray, directions: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """Σ (exp(j directions·offset) - 1) waves. The turns take single precision, whose sines cost a tenth."""
    angles = offsets.astype(np.float32) @ directions.astype(np.float32)
    turns = np.empty(angles.shape, complex)
    turns.real, turns.imag = np.cos(angles) - 1, np.sin(angles)
    return turns * waves if waves.shape[-2] == 1 else turns @ waves  # many tiny matrix products are slow
