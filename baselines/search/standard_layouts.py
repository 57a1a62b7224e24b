"""Layouts that the movable-antenna literature compares with. Each is finished as `joint-fixed` would solve it."""

import math
from dataclasses import dataclass

import numpy as np

from baselines.search.fixed_layout import best, polish, solve_layout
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
_RANDOM_FINALISTS = 5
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
    """As nearly square as can be, filled row by row."""
    pitch, elements = max(_HALF_WAVELENGTH, scenario.min_spacing_wavelengths), scenario.n_elements
    columns = math.isqrt(elements - 1) + 1
    if (width := (columns - 1) * pitch) > scenario.region_wavelengths + _ROUNDING:
        raise InputError(
            f"an array of {elements} elements, {pitch:g} wavelengths apart, is {width:g} wide, "
            f"but region_wavelengths is {scenario.region_wavelengths:g}"
        )
    return lattice(columns, math.ceil(elements / columns), pitch).reshape(-1, 2)[:elements]


def centred_array(instance: Instance, options: JointOptions, movable: bool) -> Solution:
    return solution_of(instance, solve_fixed(link_of(instance), array_layout(instance.scenario, options), options))


def best_random_layout(instance: Instance, options: RandomOptions, movable: bool) -> Solution:
    """The start layout counts as the first. Every other gets a quick solve, and the best few a full one."""
    link, scenario, bits = link_of(instance), instance.scenario.replace(layout="random"), np.random.PCG64(options.seed)
    layouts = (start_layout(scenario, bits) for _ in range(options.layouts - 1))
    screened = sorted((solve_layout(link, one) for one in layouts), key=lambda one: -one.merit)
    finalists = [instance.start_positions, *(one.point.positions for one in screened[:_RANDOM_FINALISTS])]
    return solution_of(instance, [best(solve_fixed(link, layout, options)) for layout in finalists])


def grid_points(scenario: Scenario, options: GridOptions) -> tuple[np.ndarray, np.ndarray]:
    """The points of a centred grid, and those of its densest square subgrid that keeps the spacing."""
    pitch = options.pitch
    side = math.floor(scenario.region_wavelengths / pitch + _ROUNDING) + 1
    if side > _MAX_GRID_SIDE:
        raise InputError(f"pitch={pitch:g} gives {side} places along each axis, over {_MAX_GRID_SIDE}. Raise it")
    points, stride = lattice(side, side, pitch), max(math.ceil(scenario.min_spacing_wavelengths / pitch - _ROUNDING), 1)
    apart = points[::stride, ::stride].reshape(-1, 2)
    if len(apart) < scenario.n_elements:
        raise InputError(
            f"pitch={pitch:g} leaves room for {len(apart)} elements in rows and columns, "
            f"but n_elements is {scenario.n_elements}. Choose a pitch that divides the minimum spacing"
        )
    return points.reshape(-1, 2), apart


def select_on_grid(instance: Instance, options: GridOptions, movable: bool) -> Solution:
    """The search of `joint` by greedy jumps of one element or several, with the grid's points as its only places."""
    link, rng = link_of(instance), np.random.default_rng(options.seed)
    points, apart = grid_points(instance.scenario, options)
    jumps = Jumps(link, tabulate(link, points), max(link.spacing, options.pitch) - _ROUNDING, rng)
    start = rng.permutation(apart)[: instance.scenario.n_elements]
    found = [polish(link, one.state) for one in search_places(jumps, start, options, _GRID_EFFORT)]
    return solution_of(instance, [*found, *solve_fixed(link, best(found).point.positions, options)])
