"""From any action to a design that is legal apart from the floors. Everything has a batch axis in front."""

import math
from types import ModuleType

import numpy as np

from mestars_env.problem.system_model import Array, energy

_TINY = 1e-30
_PAIRS_AT_ONCE = 2**16  # of elements, which keeps the memory linear in their number


def legal_moves(xp: ModuleType, positions: Array, steps: Array, half_width: Array, spacing: Array) -> Array:
    """The new (..., N_S, 2) positions. The limits have shape (..., 1, 1).

    All elements move at once. A step is cut off at the region's edge, and then shortened so that it takes at most half
    of the free space towards each other element. So no two can come too close, whatever the other does.
    """
    steps = xp.minimum(xp.maximum(positions + steps, -half_width), half_width) - positions
    elements = positions.shape[-2]
    block = max(_PAIRS_AT_ONCE // math.prod(positions.shape[:-1]), 1)
    parts = [
        _free_parts(xp, positions, slice(first, first + block), steps, spacing) for first in range(0, elements, block)
    ]
    return positions + xp.concat(parts, axis=-2) * steps


def _free_parts(xp: ModuleType, positions: Array, movers: slice, steps: Array, spacing: Array) -> Array:
    """(..., movers, 1): how much of its step each of them may take."""
    dx, dy = (positions[..., None, :, axis] - positions[..., movers, None, axis] for axis in range(2))
    distances = xp.sqrt(dx * dx + dy * dy + _TINY)
    # Both are multiplied by the distance.
    approach, room = steps[..., movers, :1] * dx + steps[..., movers, 1:] * dy, distances * (distances - spacing) / 2
    room = xp.where(spacing > 0, xp.clip(room, 0.0, None), xp.inf)
    blocked = approach > room
    return xp.min(xp.where(blocked, room, 1.0) / xp.where(blocked, approach, 1.0), axis=-1, keepdims=True)


def _nearest_phases(values: np.ndarray, phases: int) -> np.ndarray:
    angles = np.angle(values)
    return np.exp(1j * (2 * np.pi / phases * np.round(angles * phases / (2 * np.pi)) if phases else angles))


def legal_surface(wanted: np.ndarray, surface: str, bits: int | None) -> np.ndarray:
    """The nearest (..., 2, N_S) coefficients that are legal and lose no energy. An element left at zero reflects."""
    phases, sizes = 2**bits if bits else 0, np.sqrt(energy(wanted).sum(axis=-2, keepdims=True))
    wanted = np.where(sizes > _TINY, wanted * (1 / (sizes + _TINY**2)), [[1], [0]])
    if surface == "energy-splitting" and not phases:
        return wanted
    if surface == "coupled-phases":
        axis = np.sqrt(wanted[..., :1, :] ** 2 - wanted[..., 1:, :] ** 2)
        directions = _nearest_phases(axis, phases) * [[1], [1j]]
    else:
        directions = _nearest_phases(wanted, phases)
    amplitudes, elements = (directions.conj() * wanted).real, wanted.shape[-1]
    reflects = amplitudes[..., :1, :] >= amplitudes[..., 1:, :]
    if surface == "two-halves":
        reflects = np.arange(elements) < elements // 2
    modes = np.where([[True], [False]], reflects, ~reflects)
    sizes = np.linalg.norm(amplitudes, axis=-2, keepdims=True)
    splits = (sizes > 1e-9) & (surface in ("energy-splitting", "coupled-phases"))
    return directions * np.where(splits, amplitudes / (sizes + _TINY), modes)


def legal_precoders(wanted: np.ndarray, common_stream: np.ndarray) -> np.ndarray:
    """(batch, K+1, N_B) with a total power of one, or of zero if nothing is sent."""
    precoders = wanted.copy()
    precoders[:, 0] *= common_stream
    return precoders * (1 / np.sqrt(energy(precoders).sum(axis=(1, 2), keepdims=True) + _TINY**2))
