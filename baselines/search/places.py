"""Candidate places for elements, with the channel tabulated there, and a greedy choice among them."""

import math
from typing import NamedTuple

import numpy as np

from mestars_env.jit.compiled import compiled_in_place
from mestars_env.tracker.link import Link

_SURVEY_PITCH = 0.125  # wavelengths. The two hops together vary with a period of half a wavelength or more
_SURVEY_SIDE = 64  # places along each axis at most; in a large region they are merely samples
_CHUNK = 1024  # places tabulated at once, which bounds the memory for long path lists


class Places(NamedTuple):
    """The plane waves of `Waves` at each place, in single precision, which is enough to rank them."""

    points: np.ndarray  # (P, 2)
    inbound: np.ndarray  # (N_B, P), without the part that is bound to an element
    outbound: np.ndarray  # (K, P)


def lattice(columns: int, rows: int, pitch: float) -> np.ndarray:
    """(rows, columns, 2) points around the region's centre."""
    return np.stack(np.meshgrid(*((np.arange(count) - (count - 1) / 2) * pitch for count in (columns, rows))), axis=-1)


def tabulate(link: Link, points: np.ndarray) -> Places:
    waves, inbound, outbound = link.waves, [], []
    for chunk in np.split(points, range(_CHUNK, len(points), _CHUNK)):
        inbound.append(waves.rows.T @ _phasors(waves.incident @ chunk.T))
        users = zip(waves.amplitudes, waves.departing, strict=True)
        outbound.append([amplitudes @ _phasors(-departing @ chunk.T) for amplitudes, departing in users])
    return Places(points, np.hstack(inbound).astype(np.complex64), np.hstack(outbound).astype(np.complex64))


def _phasors(angles: np.ndarray) -> np.ndarray:
    single = angles.astype(np.float32)
    return np.cos(single) + 1j * np.sin(single)


def survey(link: Link) -> Places:
    """A fine lattice over the whole region."""
    side = min(math.ceil(2 * link.half_width / _SURVEY_PITCH) + 1, _SURVEY_SIDE)
    return tabulate(link, lattice(side, side, 2 * link.half_width / (side - 1)).reshape(-1, 2))


def choose(
    points: np.ndarray, marginal_rates: np.ndarray, positions: np.ndarray, movers: np.ndarray, spacing: float
) -> np.ndarray | None:
    """Lift the `movers`, and give each in turn the point of highest worth that is `spacing` from all others.

    `marginal_rates` is (movers, P), or (1, P) if they all agree.
    Returns the points' indices, or None if the region jams.
    """
    staying, chosen = np.ones(len(positions), bool), np.empty(len(movers), np.int64)
    staying[movers] = False
    x, y = points.T.astype(float, order="C")
    fits = _choose(x, y, marginal_rates.astype(np.float32), positions[staying], spacing, np.ones(len(x), bool), chosen)
    return chosen if fits else None


@compiled_in_place
def _choose(
    x: np.ndarray,
    y: np.ndarray,
    marginal_rates: np.ndarray,
    staying: np.ndarray,
    spacing: float,
    free: np.ndarray,
    chosen: np.ndarray,
) -> bool:
    for n in range(staying.shape[0]):
        _occupy(x, y, staying[n, 0], staying[n, 1], spacing, free)
    for turn in range(chosen.shape[0]):
        row = turn if marginal_rates.shape[0] > 1 else 0
        best, highest = -1, -1.0
        for place in range(x.shape[0]):
            if (
                marginal_rates[row, place] * free[place] > highest and free[place]
            ):  # the product makes a rarely taken branch
                best, highest = place, marginal_rates[row, place]
        if best < 0:
            return False
        chosen[turn] = best
        _occupy(x, y, x[best], y[best], spacing, free)
    return True


@compiled_in_place
def _occupy(x: np.ndarray, y: np.ndarray, at_x: float, at_y: float, spacing: float, free: np.ndarray) -> None:
    for place in range(x.shape[0]):
        dx, dy = x[place] - at_x, y[place] - at_y
        free[place] &= dx * dx + dy * dy >= spacing * spacing
