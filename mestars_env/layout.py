"""Element layouts: the geometric constraints, and start layouts that meet them."""

import functools
import math

import numpy as np

from mestars_env.errors import InputError
from mestars_env.scenario import Scenario
from mestars_env.violations import Violation, hardware_violation

TOLERANCE = 1e-6  # bit/s/Hz for rates, wavelengths for geometry, relative for power and energy
_TRIES_PER_ELEMENT = 400
_SHAKE_SWEEPS = 20


def uniform(bits: np.random.PCG64, *shape: int) -> np.ndarray:
    """Draws in (0, 1) from raw bits, whose stream NumPy keeps fixed; `Generator` methods may change."""
    return ((bits.random_raw(math.prod(shape)) >> 12).reshape(shape) + 0.5) / 2**52


def pair_distances(positions: np.ndarray) -> np.ndarray:
    """(N_S, N_S) distances, infinite on the diagonal."""
    points = positions[:, 0] + 1j * positions[:, 1]
    distances = np.abs(points[:, None] - points)
    np.fill_diagonal(distances, np.inf)
    return distances


def geometry_faults(scenario: Scenario, positions: np.ndarray) -> list[Violation]:
    """One violation for each of the region and spacing constraints that `positions` breaks."""
    faults = []
    half_width, spacing = scenario.region_wavelengths / 2, scenario.min_spacing_wavelengths
    outside = np.flatnonzero(np.abs(positions).max(axis=1) > half_width + TOLERANCE)
    if outside.size:
        detail = f"elements {outside.tolist()} lie over {half_width:g} wavelengths from the centre along an axis"
        faults.append(hardware_violation("region", detail, np.abs(positions).max() / half_width - 1))
    distances = pair_distances(positions)
    if crowded := np.count_nonzero(distances < spacing - TOLERANCE) // 2:
        first, second = divmod(int(distances.argmin()), len(positions))
        detail = (
            f"elements {first} and {second} are {distances.min():.7g} wavelengths apart, "
            f"under the minimum of {spacing:g}" + (f" ({crowded} pairs are too close)" if crowded > 1 else "")
        )
        faults.append(hardware_violation("spacing", detail, 1 - distances.min() / spacing))
    return faults


def start_layout(scenario: Scenario, bits: np.random.PCG64) -> np.ndarray:
    """(N_S, 2) legal positions. Where random placement jams, a dense packing is shaken instead."""
    count, width, spacing = scenario.n_elements, scenario.region_wavelengths, scenario.min_spacing_wavelengths
    if scenario.layout == "grid":
        return _grid(count, width, spacing)
    scattered = _scatter(count, width, spacing, bits)
    if scattered is not None:
        return scattered
    packed = _packing(count, width, spacing)
    return _shake(packed[np.argsort(uniform(bits, len(packed)))[:count]], width, spacing, bits)


def _scatter(count: int, width: float, spacing: float, bits: np.random.PCG64) -> np.ndarray | None:
    """Place elements one by one, so that a smaller surface's layout is the start of a larger one's."""
    placed: list[complex] = []
    misses = 0
    while True:
        for x, y in ((uniform(bits, 64, 2) - 0.5) * width).tolist():
            point = complex(x, y)
            for other in placed:  # `all` over a generator takes twice as long, in every reset
                if abs(point - other) < spacing:
                    misses += 1
                    break
            else:
                placed.append(point)
                misses = 0
            if len(placed) == count:
                return np.array(placed).view(float).reshape(count, 2)
            if misses > _TRIES_PER_ELEMENT:
                return None


def _grid(count: int, width: float, spacing: float) -> np.ndarray:
    per_side = math.isqrt(count - 1) + 1
    pitch = max(width / per_side, spacing)
    if pitch * (per_side - 1) > width + 1e-12:
        return _packing(count, width, spacing)[:count]
    axis = np.clip((np.arange(per_side) - (per_side - 1) / 2) * pitch, -width / 2, width / 2)
    return np.array([(x, y) for y in axis for x in axis][:count])


def _lattices(width: float, spacing: float) -> list[list[tuple[float, float]]]:
    """The square lattice, and every staggered one that spans the region's width."""
    side = width / spacing + 1e-12
    axis = [i * spacing for i in range(int(side) + 1)]
    lattices = [[(x, y) for y in axis for x in axis]]
    for gaps in range(max(1, int(side)), int(2 * side) + 2):
        stagger = width / gaps
        if gaps > 1 and 2 * stagger < spacing - 1e-12:
            break
        rise = max(math.sqrt(max(spacing**2 - stagger**2, 0.0)), spacing / 2)
        rows = range(int(width / rise + 1e-12) + 1)
        lattices.append([(i * stagger, row * rise) for row in rows for i in range(row % 2, gaps + 1, 2)])
    return lattices


@functools.lru_cache(maxsize=16)
def _packing(count: int, width: float, spacing: float) -> np.ndarray:
    """At least `count` legal positions: a lattice if one holds that many, else a numerical packing."""
    lattice = np.clip(np.array(max(_lattices(width, spacing), key=len)) - width / 2, -width / 2, width / 2)
    if len(lattice) >= count:
        return lattice
    from scipy.optimize import Bounds, minimize
    from scipy.spatial import KDTree

    target = spacing * (1 + 1e-5)

    def overlap(flat: np.ndarray) -> tuple[float, np.ndarray]:
        points = flat.reshape(-1, 2)
        first, second = KDTree(points).query_pairs(target, output_type="ndarray").T
        offsets = points[first] - points[second]
        distances = np.hypot(*offsets.T) + 1e-12
        pushes = offsets * (2 * (distances - target) / distances)[:, None]
        gradient = np.zeros_like(points)
        np.add.at(gradient, first, pushes)
        np.add.at(gradient, second, -pushes)
        return float(np.sum((distances - target) ** 2)), gradient.ravel()

    bits = np.random.PCG64(0)
    bounds, limits = Bounds(-width / 2, width / 2), {"maxiter": 400, "ftol": 1e-14, "gtol": 1e-10}
    for attempt in range(max(2, min(60, 1200 // count))):
        guess = (uniform(bits, count, 2) - 0.5) * width
        if attempt % 2:
            guess[: len(lattice)] = lattice
        points = minimize(overlap, guess.ravel(), jac=True, bounds=bounds, options=limits).x.reshape(-1, 2)
        if pair_distances(points).min() >= spacing:
            return points
    raise InputError(
        f"found no layout for n_elements={count} with region_wavelengths={width:g} and "
        f"min_spacing_wavelengths={spacing:g}; {len(lattice)} elements do fit. Enlarge the region or use fewer"
    )


def _shake(positions: np.ndarray, width: float, spacing: float, bits: np.random.PCG64) -> np.ndarray:
    """Random legal nudges, which leave the uniform distribution over legal layouts unchanged."""
    for sweep in (uniform(bits, _SHAKE_SWEEPS, len(positions), 2) - 0.5) * spacing / 2:
        for element, nudge in enumerate(sweep):
            trial = positions[element] + nudge
            distances = np.hypot(*(positions - trial).T)
            distances[element] = np.inf
            if np.abs(trial).max() <= width / 2 and distances.min() >= spacing:
                positions[element] = trial
    return positions
