"""From any action to a design that is legal apart from the floors. Everything has a batch axis in front."""

import math
from types import ModuleType

import numpy as np

from mestars_env.problem.system_model import Array, energy

_TINY = 1e-30
_PAIRS_AT_ONCE = 2**16  # of elements, which keeps the memory linear in their number


def legal_moves(xp: ModuleType, positions: Array, steps: Array, half_width: Array, spacing: Array) -> Array:
    """Return the new (..., N_S, 2) positions. The limits have shape (..., 1, 1), and `xp` is NumPy or torch.

    All elements move at once. A step is cut off at the region's edge, and then shortened so that it takes at most half
    of the free space towards each other element. So no two can come too close, whatever the other does.
    """
    ends = xp.minimum(xp.maximum(positions + steps, -half_width), half_width)
    steps = ends - positions
    n_elements = positions.shape[-2]
    movers_at_once = max(_PAIRS_AT_ONCE // math.prod(positions.shape[:-1]), 1)
    fractions = []
    for first in range(0, n_elements, movers_at_once):
        movers = slice(first, first + movers_at_once)
        fractions.append(_free_fractions(xp, positions, movers, steps, spacing))
    return positions + xp.concat(fractions, axis=-2) * steps


def _free_fractions(xp: ModuleType, positions: Array, movers: slice, steps: Array, spacing: Array) -> Array:
    """Return how much of its step each of the `movers` may take, (..., movers, 1)."""
    # From each mover to each element: (..., movers, N_S).
    dx = positions[..., None, :, 0] - positions[..., movers, None, 0]
    dy = positions[..., None, :, 1] - positions[..., movers, None, 1]
    distances = xp.sqrt(dx * dx + dy * dy + _TINY)
    # These two are both multiplied by the distance.
    approach = steps[..., movers, :1] * dx + steps[..., movers, 1:] * dy
    room = distances * (distances - spacing) / 2
    room = xp.where(spacing > 0, xp.clip(room, 0.0, None), xp.inf)
    is_blocked = approach > room
    fractions = xp.where(is_blocked, room, 1.0) / xp.where(is_blocked, approach, 1.0)
    return xp.min(fractions, axis=-1, keepdims=True)


def _nearest_phasors(values: np.ndarray, n_phases: int) -> np.ndarray:
    """Return exp(jφ) for the legal phase φ nearest to each value's. If `n_phases` is zero, every phase is legal."""
    angles = np.angle(values)
    if n_phases:
        levels = np.round(angles * n_phases / (2 * np.pi))
        angles = 2 * np.pi / n_phases * levels
    return np.exp(1j * angles)


def _legal_phasors(wanted: np.ndarray, surface: str, n_phases: int) -> np.ndarray:
    if surface != "coupled-phases":
        return _nearest_phasors(wanted, n_phases)
    # The two sides must be a quarter turn apart, and this is their best common phase.
    reflection = wanted[..., :1, :]
    transmission = wanted[..., 1:, :]
    common_axis = np.sqrt(reflection**2 - transmission**2)
    return _nearest_phasors(common_axis, n_phases) * [[1], [1j]]


def _legal_amplitudes(amplitudes: np.ndarray, surface: str) -> np.ndarray:
    """Return amplitudes with an energy of one: split as wanted where the surface can, and else all on one side."""
    n_elements = amplitudes.shape[-1]
    if surface == "two-halves":
        reflects = np.arange(n_elements) < n_elements // 2
    else:
        reflects = amplitudes[..., :1, :] >= amplitudes[..., 1:, :]
    one_sided = np.where([[True], [False]], reflects, ~reflects)
    norms = np.linalg.norm(amplitudes, axis=-2, keepdims=True)
    can_split = surface in ("energy-splitting", "coupled-phases")
    splits = (norms > 1e-9) & can_split
    return np.where(splits, amplitudes / (norms + _TINY), one_sided)


def legal_surface(wanted: np.ndarray, surface: str, bits: int | None) -> np.ndarray:
    """Return the nearest (..., 2, N_S) coefficients that are legal and lose no energy.

    An element left at zero reflects.
    """
    n_phases = 2**bits if bits else 0
    norms = np.sqrt(energy(wanted).sum(axis=-2, keepdims=True))
    normalised = wanted * (1 / (norms + _TINY**2))
    wanted = np.where(norms > _TINY, normalised, [[1], [0]])
    if surface == "energy-splitting" and not n_phases:
        return wanted
    phasors = _legal_phasors(wanted, surface, n_phases)
    amplitudes = (phasors.conj() * wanted).real
    return phasors * _legal_amplitudes(amplitudes, surface)


def legal_precoders(wanted: np.ndarray, common_stream: np.ndarray) -> np.ndarray:
    """Return (batch, K+1, N_B) precoders with a total power of one, or of zero if nothing is sent."""
    precoders = wanted.copy()
    precoders[:, 0] *= common_stream
    power = energy(precoders).sum(axis=(1, 2), keepdims=True)
    return precoders * (1 / np.sqrt(power + _TINY**2))
