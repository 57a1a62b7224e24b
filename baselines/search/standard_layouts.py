"""Layouts that the movable-antenna literature compares with. Each is finished as `joint-fixed` would solve it."""

import math
from dataclasses import dataclass

import numpy as np

from baselines.search.fixed_layout import best_of, polish, solve_layout
from baselines.search.joint import JointOptions, search_places, solution_of, solve_fixed
from baselines.search.layout_search import Jumps
from baselines.search.places import lattice, tabulate
from baselines.solution import Solution
from mestars_env import InputError, Instance, Scenario
from mestars_env.errors import checked_count, checked_number
from mestars_env.layout import start_layout
from mestars_env.tracker.link import link_of

_HALF_WAVELENGTH = 0.5
_ROUNDING = 1e-9  # wavelengths, or grid steps
_RANDOM_FINALISTS = 5  # the random layouts that get a full solve
_GRID_EFFORT = 3  # times the jumps of `joint`, since no ascent on the positions follows
_MAX_GRID_SIDE = 512


@dataclass(frozen=True, kw_only=True)
class RandomOptions(JointOptions):
    layouts: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "layouts", checked_count("layouts", self.layouts, high=10**6))


@dataclass(frozen=True, kw_only=True)
class GridOptions(JointOptions):
    pitch: float = _HALF_WAVELENGTH

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "pitch", checked_number("pitch", self.pitch, 1e-6, 1e6))


def array_layout(scenario: Scenario, options: JointOptions) -> np.ndarray:
    """Return the positions of an array that is as nearly square as can be, filled row by row. Raise if too wide."""
    elements = scenario.n_elements
    pitch = max(_HALF_WAVELENGTH, scenario.min_spacing_wavelengths)
    columns = math.isqrt(elements - 1) + 1  # the square root, rounded up
    rows = math.ceil(elements / columns)
    width = (columns - 1) * pitch
    if width > scenario.region_wavelengths + _ROUNDING:
        raise InputError(
            f"an array of {elements} elements, {pitch:g} wavelengths apart, is {width:g} wide, "
            f"but region_wavelengths is {scenario.region_wavelengths:g}"
        )
    points = lattice(columns, rows, pitch).reshape(-1, 2)
    return points[:elements]


def centred_array(instance: Instance, options: JointOptions, movable: bool) -> Solution:
    """Return the solution of `array`."""
    link = link_of(instance)
    layout = array_layout(instance.scenario, options)
    return solution_of(instance, solve_fixed(link, layout, options))


def best_random_layout(instance: Instance, options: RandomOptions, movable: bool) -> Solution:
    """Return the solution of `best-random`.

    The start layout counts as the first. Every other gets a quick solve, and the best few a full one.
    """
    link = link_of(instance)
    scenario = instance.scenario.replace(layout="random")
    bits = np.random.PCG64(options.seed)
    screened = []
    for _ in range(options.layouts - 1):
        layout = start_layout(scenario, bits)
        screened.append(solve_layout(link, layout))
    screened.sort(key=lambda candidate: -candidate.merit)

    best_layouts = [candidate.point.positions for candidate in screened[:_RANDOM_FINALISTS]]
    candidates = []
    for layout in (instance.start_positions, *best_layouts):
        candidates.append(best_of(solve_fixed(link, layout, options)))
    return solution_of(instance, candidates)


def grid_points(scenario: Scenario, options: GridOptions) -> tuple[np.ndarray, np.ndarray]:
    """Return the points of a centred grid, and those of its densest square subgrid that keeps the spacing.

    Raise an `InputError` if the grid is too fine, or if the subgrid has too few points.
    """
    pitch = options.pitch
    side = math.floor(scenario.region_wavelengths / pitch + _ROUNDING) + 1
    if side > _MAX_GRID_SIDE:
        raise InputError(f"pitch={pitch:g} gives {side} places along each axis, over {_MAX_GRID_SIDE}. Raise it")
    points = lattice(side, side, pitch)

    steps_per_spacing = math.ceil(scenario.min_spacing_wavelengths / pitch - _ROUNDING)
    stride = max(steps_per_spacing, 1)
    spaced_points = points[::stride, ::stride].reshape(-1, 2)
    if len(spaced_points) < scenario.n_elements:
        raise InputError(
            f"pitch={pitch:g} leaves room for {len(spaced_points)} elements in rows and columns, "
            f"but n_elements is {scenario.n_elements}. Choose a pitch that divides the minimum spacing"
        )
    return points.reshape(-1, 2), spaced_points


def select_on_grid(instance: Instance, options: GridOptions, movable: bool) -> Solution:
    """Return the solution of `grid`: that of `joint`'s greedy jumps, with the grid's points as the only places."""
    link = link_of(instance)
    rng = np.random.default_rng(options.seed)
    points, spaced_points = grid_points(instance.scenario, options)
    spacing = max(link.spacing, options.pitch) - _ROUNDING
    jumps = Jumps(link, tabulate(link, points), spacing, rng)
    start = rng.permutation(spaced_points)[: instance.scenario.n_elements]

    survivors = search_places(jumps, start, options, _GRID_EFFORT)
    candidates = [polish(link, tuned.state) for tuned in survivors]
    best_layout = best_of(candidates).point.positions
    candidates += solve_fixed(link, best_layout, options)
    return solution_of(instance, candidates)
