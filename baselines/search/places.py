"""Candidate places for elements, with the channel tabulated there, and a greedy choice among them."""

import math
from typing import NamedTuple

import numpy as np

from mestars_env.jit.compiled import compiled_in_place
from mestars_env.tracker.link import Link

_LATTICE_PITCH = 0.125  # wavelengths. The two hops together vary with a period of half a wavelength or more
_MAX_LATTICE_SIDE = 64  # places along each axis; in a large region they are merely samples
_CHUNK = 1024  # places tabulated at once, which bounds the memory for long path lists


class Places(NamedTuple):
    """The plane waves of `Waves` at each of P places, in single precision, which is enough to rank them."""

    points: np.ndarray  # (P, 2)
    inbound: np.ndarray  # (N_B, P), without the part that is bound to an element
    outbound: np.ndarray  # (K, P)


def lattice(columns: int, rows: int, pitch: float) -> np.ndarray:
    """Return a (rows, columns, 2) lattice of points around the region's centre."""
    x = (np.arange(columns) - (columns - 1) / 2) * pitch
    y = (np.arange(rows) - (rows - 1) / 2) * pitch
    return np.stack(np.meshgrid(x, y), axis=-1)


def places_in_region(link: Link) -> Places:
    """Return a fine lattice of places over the whole region."""
    width = 2 * link.half_width
    side = min(math.ceil(width / _LATTICE_PITCH) + 1, _MAX_LATTICE_SIDE)
    points = lattice(side, side, pitch=width / (side - 1))
    return tabulate(link, points.reshape(-1, 2))


def tabulate(link: Link, points: np.ndarray) -> Places:
    """Return both hops at each of the (P, 2) points."""
    waves = link.waves
    inbound_chunks = []
    outbound_chunks = []
    for chunk in np.split(points, range(_CHUNK, len(points), _CHUNK)):
        arrivals = _phasors(waves.incident @ chunk.T)
        inbound_chunks.append(waves.rows.T @ arrivals)
        to_each_user = []
        for amplitudes, departing in zip(waves.amplitudes, waves.departing, strict=True):
            departures = _phasors(-departing @ chunk.T)
            to_each_user.append(amplitudes @ departures)
        outbound_chunks.append(to_each_user)
    inbound = np.hstack(inbound_chunks).astype(np.complex64)
    outbound = np.hstack(outbound_chunks).astype(np.complex64)
    return Places(points, inbound, outbound)


def _phasors(angles: np.ndarray) -> np.ndarray:
    """Return exp(j · angles) in single precision."""
    angles = angles.astype(np.float32)
    return np.cos(angles) + 1j * np.sin(angles)


def choose_places(
    points: np.ndarray, marginal_rates: np.ndarray, positions: np.ndarray, movers: np.ndarray, spacing: float
) -> np.ndarray | None:
    """Lift the `movers`, and give each in turn the point of highest marginal rate that is `spacing` from all others.

    `marginal_rates` is (movers, P), or (1, P) if they all agree.
    Return the points' indices, or None if a mover finds no free point.
    """
    stays = np.ones(len(positions), bool)
    stays[movers] = False
    x, y = points.T.astype(float, order="C")
    is_free = np.ones(len(points), bool)
    chosen = np.empty(len(movers), np.int64)
    all_fit = _choose(x, y, marginal_rates.astype(np.float32), positions[stays], spacing, is_free, chosen)
    return chosen if all_fit else None


@compiled_in_place
def _choose(
    x: np.ndarray,
    y: np.ndarray,
    marginal_rates: np.ndarray,
    staying_positions: np.ndarray,
    spacing: float,
    is_free: np.ndarray,
    chosen: np.ndarray,
) -> bool:
    """Write each mover's place into `chosen`, and return whether all have found one."""
    for element in range(staying_positions.shape[0]):
        _occupy(x, y, staying_positions[element, 0], staying_positions[element, 1], spacing, is_free)
    for mover in range(chosen.shape[0]):
        row = mover if marginal_rates.shape[0] > 1 else 0
        best_place = -1
        highest = -1.0
        for place in range(x.shape[0]):
            # The product comes first because that branch is rarely taken, which makes it fast.
            if marginal_rates[row, place] * is_free[place] > highest and is_free[place]:
                best_place = place
                highest = marginal_rates[row, place]
        if best_place < 0:
            return False
        chosen[mover] = best_place
        _occupy(x, y, x[best_place], y[best_place], spacing, is_free)
    return True


@compiled_in_place
def _occupy(x: np.ndarray, y: np.ndarray, at_x: float, at_y: float, spacing: float, is_free: np.ndarray) -> None:
    """Mark the places nearer than `spacing` to an element at (at_x, at_y) as not free."""
    for place in range(x.shape[0]):
        dx = x[place] - at_x
        dy = y[place] - at_y
        is_free[place] &= dx * dx + dy * dy >= spacing * spacing
