"""Element layouts: the geometric constraints, and start layouts that meet them."""

import functools
import math

import numpy as np

from mestars_env.errors import InputError
from mestars_env.scenario import Scenario
from mestars_env.violations import Violation, hardware_violation

TOLERANCE = 1e-6  # bit/s/Hz for rates, wavelengths for geometry, relative for power and energy
_TRIES_PER_ELEMENT = 400
_CANDIDATES_AT_ONCE = 64  # random places that are drawn together
_RANDOM_WALK_SWEEPS = 20
_ROUNDING = 1e-12  # lets points lie exactly on the region's edge, or exactly the least spacing apart


def uniform(bits: np.random.PCG64, *shape: int) -> np.ndarray:
    """Return uniform draws in (0, 1) from raw bits, whose stream NumPy keeps fixed. `Generator` methods may change."""
    top_52_bits = bits.random_raw(math.prod(shape)) >> 12
    return (top_52_bits.reshape(shape) + 0.5) / 2**52


def pair_distances(positions: np.ndarray) -> np.ndarray:
    """Return the (N_S, N_S) distances between the elements, with infinity on the diagonal."""
    points = positions[:, 0] + 1j * positions[:, 1]
    distances = np.abs(points[:, None] - points)
    np.fill_diagonal(distances, np.inf)
    return distances


def geometry_violations(scenario: Scenario, positions: np.ndarray) -> list[Violation]:
    """Return one violation for each of the region and spacing constraints that `positions` breaks."""
    return _region_faults(scenario, positions) + _spacing_faults(scenario, positions)


def _region_faults(scenario: Scenario, positions: np.ndarray) -> list[Violation]:
    half_width = scenario.region_wavelengths / 2
    from_centre = np.abs(positions).max(axis=1)  # along the axis on which it is further
    outside = np.flatnonzero(from_centre > half_width + TOLERANCE)
    if not outside.size:
        return []
    detail = f"elements {outside.tolist()} lie over {half_width:g} wavelengths from the centre along an axis"
    return [hardware_violation("region", detail, from_centre.max() / half_width - 1)]


def _spacing_faults(scenario: Scenario, positions: np.ndarray) -> list[Violation]:
    spacing = scenario.min_spacing_wavelengths
    distances = pair_distances(positions)
    close_pairs = np.count_nonzero(distances < spacing - TOLERANCE) // 2
    if not close_pairs:
        return []
    least = distances.min()
    first, second = divmod(int(distances.argmin()), len(positions))
    detail = f"elements {first} and {second} are {least:.7g} wavelengths apart, under the minimum of {spacing:g}"
    if close_pairs > 1:
        detail += f" ({close_pairs} pairs are too close)"
    return [hardware_violation("spacing", detail, 1 - least / spacing)]


def start_layout(scenario: Scenario, bits: np.random.PCG64) -> np.ndarray:
    """Return (N_S, 2) legal positions. Where random placement runs out of room, a dense packing is randomised."""
    count = scenario.n_elements
    width = scenario.region_wavelengths
    spacing = scenario.min_spacing_wavelengths
    if scenario.layout == "grid":
        return _grid(count, width, spacing)
    positions = _place_at_random(count, width, spacing, bits)
    if positions is not None:
        return positions
    packing = _packing(count, width, spacing)
    random_order = np.argsort(uniform(bits, len(packing)))
    return _random_walk(packing[random_order[:count]], width, spacing, bits)


def _place_at_random(count: int, width: float, spacing: float, bits: np.random.PCG64) -> np.ndarray | None:
    """Return random legal positions, or None if an element finds no room.

    Elements are placed one by one, so that a smaller surface's layout is the start of a larger one's.
    """
    placed: list[complex] = []
    misses = 0
    while True:
        candidates = (uniform(bits, _CANDIDATES_AT_ONCE, 2) - 0.5) * width
        for x, y in candidates.tolist():
            point = complex(x, y)
            for other in placed:  # `all` over a generator takes twice as long, in every reset
                if abs(point - other) < spacing:
                    misses += 1
                    break
            else:  # no other element is too close
                placed.append(point)
                misses = 0
            if len(placed) == count:
                return np.array(placed).view(float).reshape(count, 2)
            if misses > _TRIES_PER_ELEMENT:
                return None


def _grid(count: int, width: float, spacing: float) -> np.ndarray:
    """Return the first `count` points of a centred square grid, or of a denser packing if no such grid fits."""
    per_side = math.isqrt(count - 1) + 1
    pitch = max(width / per_side, spacing)
    if pitch * (per_side - 1) > width + _ROUNDING:
        return _packing(count, width, spacing)[:count]
    steps_from_centre = np.arange(per_side) - (per_side - 1) / 2
    axis = np.clip(steps_from_centre * pitch, -width / 2, width / 2)
    points = [(x, y) for y in axis for x in axis]
    return np.array(points[:count])


def _lattices(width: float, spacing: float) -> list[list[tuple[float, float]]]:
    """Return the square lattice, and every staggered one that spans the region's width. Each starts at (0, 0)."""
    width_in_spacings = width / spacing + _ROUNDING
    square_gaps = int(width_in_spacings)
    axis = [column * spacing for column in range(square_gaps + 1)]
    square = [(x, y) for y in axis for x in axis]

    lattices = [square]
    most_gaps = int(2 * width_in_spacings) + 1
    for gaps in range(max(1, square_gaps), most_gaps + 1):
        neighbour_distance = 2 * (width / gaps)  # within a row
        if gaps > 1 and neighbour_distance < spacing - _ROUNDING:
            break
        lattices.append(_staggered_lattice(width, spacing, gaps))
    return lattices


def _staggered_lattice(width: float, spacing: float, gaps: int) -> list[tuple[float, float]]:
    """Return a lattice with this many gaps between its columns. Even rows use even columns, and odd rows odd ones."""
    column_pitch = width / gaps
    diagonal_rise = math.sqrt(max(spacing**2 - column_pitch**2, 0.0))  # keeps the spacing to the next row
    row_pitch = max(diagonal_rise, spacing / 2)  # and to the row after that
    rows = int(width / row_pitch + _ROUNDING) + 1
    points = []
    for row in range(rows):
        for column in range(row % 2, gaps + 1, 2):
            points.append((column * column_pitch, row * row_pitch))
    return points


@functools.lru_cache(maxsize=16)
def _packing(count: int, width: float, spacing: float) -> np.ndarray:
    """Return at least `count` legal positions: a lattice if one holds that many, or else a numerical packing."""
    densest = np.array(max(_lattices(width, spacing), key=len))
    lattice = np.clip(densest - width / 2, -width / 2, width / 2)
    if len(lattice) >= count:
        return lattice
    points = _numerical_packing(count, width, spacing, lattice)
    if points is None:
        raise InputError(
            f"found no layout for n_elements={count} with region_wavelengths={width:g} and "
            f"min_spacing_wavelengths={spacing:g}; {len(lattice)} elements do fit. Enlarge the region or use fewer"
        )
    return points


def _numerical_packing(count: int, width: float, spacing: float, lattice: np.ndarray) -> np.ndarray | None:
    """Minimise the elements' overlap from several starts. Return the first legal result, or None."""
    from scipy.optimize import Bounds, minimize

    target_spacing = spacing * (1 + 1e-5)  # a little more, since the overlap does not reach exactly zero
    bounds = Bounds(-width / 2, width / 2)
    options = {"maxiter": 400, "ftol": 1e-14, "gtol": 1e-10}
    attempts = max(2, min(60, 1200 // count))
    bits = np.random.PCG64(0)
    for attempt in range(attempts):
        start = (uniform(bits, count, 2) - 0.5) * width
        if attempt % 2:  # every other start is the lattice, with the remaining elements at random
            start[: len(lattice)] = lattice
        result = minimize(_overlap, start.ravel(), args=(target_spacing,), jac=True, bounds=bounds, options=options)
        points = result.x.reshape(-1, 2)
        if pair_distances(points).min() >= spacing:
            return points
    return None


def _overlap(coordinates: np.ndarray, spacing: float) -> tuple[float, np.ndarray]:
    """Return Σ (distance - spacing)² over the pairs that are too close, and its gradient in the flat coordinates."""
    from scipy.spatial import KDTree

    points = coordinates.reshape(-1, 2)
    first, second = KDTree(points).query_pairs(spacing, output_type="ndarray").T
    offsets = points[first] - points[second]
    distances = np.hypot(*offsets.T) + 1e-12
    deficits = distances - spacing
    pair_gradients = offsets * (2 * deficits / distances)[:, None]
    gradient = np.zeros_like(points)
    np.add.at(gradient, first, pair_gradients)
    np.add.at(gradient, second, -pair_gradients)
    return float(np.sum(deficits**2)), gradient.ravel()


def _random_walk(positions: np.ndarray, width: float, spacing: float, bits: np.random.PCG64) -> np.ndarray:
    """Move the `positions` in place by small random legal steps, and return them.

    Such steps leave the uniform distribution over legal layouts unchanged.
    """
    steps = (uniform(bits, _RANDOM_WALK_SWEEPS, len(positions), 2) - 0.5) * spacing / 2
    for sweep in steps:
        for element, step in enumerate(sweep):
            trial = positions[element] + step
            offsets = positions - trial
            distances = np.hypot(*offsets.T)
            distances[element] = np.inf
            is_inside = np.abs(trial).max() <= width / 2
            if is_inside and distances.min() >= spacing:
                positions[element] = trial
    return positions
