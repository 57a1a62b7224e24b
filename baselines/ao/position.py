"""Algorithm 1: the elements' positions, one at a time, by majorisation-minimisation."""

import math
from typing import NamedTuple

import numpy as np

from baselines.ao.element import ORDERS, VALUE, XX, XY, YY, ElementModel, X, add_element, aim_carry, power_terms
from baselines.ao.options import AOOptions
from baselines.ao.relaxation import subproblem_objective
from baselines.convex.cutting_plane import solve_displacement
from baselines.convex.fast import CERTIFIED_GAP, FastSolver
from baselines.convex.programs import PositionProgram, Solver
from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.matrices import blank_real
from mestars_env.tracker.link import Link, Point, RateParameters, phasor
from mestars_env.tracker.objective import BITS, merit

_CURVATURE_RAISES = 6
_HALVINGS = 8
_SPACING_MARGIN = 1e-7  # wavelengths, so that a solver's tolerance cannot break the spacing
_SOLVE_AGAIN, _NO_STEP = -2.0, -1.0  # in place of a gain
_ELEMENT, _STEPS, _SOLVES, _CERTIFIED = range(4)


class Sweep(NamedTuple):
    """One pass over the elements. `program` is refilled for each step."""

    model: ElementModel
    program: PositionProgram
    values: np.ndarray  # (4K,): the terms at Δ = 0
    rate_parameters: RateParameters
    half_width: float
    spacing: float
    progress: np.ndarray  # the element, its steps so far, the solves for this step, and all solves inside kernels


def new_sweep(link: Link, point: Point, carry_phases: bool) -> Sweep:
    terms, others = 4 * len(link.rate_parameters.floors), len(point.positions) - 1
    program = PositionProgram(
        gradients=np.zeros((terms, 2)),
        curvatures=np.zeros(terms),
        rates=np.zeros(terms // 2),
        objective=subproblem_objective(link.rate_parameters),
        lower=np.zeros(2),
        upper=np.zeros(2),
        normals=np.zeros((others, 2)),
        clearances=np.zeros(others),
    )
    model = ElementModel.of(link, point, carry_phases)
    limits = float(link.half_width), float(link.spacing)
    return Sweep(model, program, np.zeros(terms), link.rate_parameters, *limits, np.zeros(4, np.int64))


@compiled_in_place
def _distance(positions: np.ndarray, element: int, other: int, dx: float, dy: float) -> float:
    x, y = positions[element, 0] + dx - positions[other, 0], positions[element, 1] + dy - positions[other, 1]
    return math.sqrt(x * x + y * y)


@compiled_in_place
def _rate(terms: np.ndarray, i: int) -> float:
    """log₂ A_i - log₂ B_i."""
    return BITS * math.log((terms[i] if terms[i] > 1e-300 else 1e-300) / terms[i + terms.shape[0] // 2])


@compiled
def fill_program(sweep: Sweep, element: int) -> None:
    """The element's convex subproblem: Lemma 1's surrogates with curvatures ‖∇²f‖_F, and linearised spacing."""
    model, program, values, _, half_width, spacing, _ = sweep
    positions = model.point.positions
    if model.carry_phases:
        aim_carry(model, element)
    add_element(model, element, -1.0)
    f = power_terms(model, element, 0.0, 0.0, ORDERS)
    add_element(model, element, 1.0)
    for i in range(values.shape[0]):
        values[i] = f[VALUE, i] if f[VALUE, i] > 1e-6 else 1e-6
        frobenius = math.sqrt(f[XX, i] * f[XX, i] + 2 * f[XY, i] * f[XY, i] + f[YY, i] * f[YY, i])
        program.curvatures[i] = frobenius / values[i]
        for axis in range(2):
            program.gradients[i, axis] = f[X + axis, i] / values[i]
    for i in range(program.rates.shape[0]):
        program.rates[i] = _rate(values, i)
    for axis in range(2):
        program.lower[axis] = -half_width - positions[element, axis]
        program.upper[axis] = half_width - positions[element, axis]
    if spacing == 0:
        return
    for row in range(program.normals.shape[0]):
        other = row if row < element else row + 1
        distance = _distance(positions, element, other, 0.0, 0.0)
        clearance = spacing + _SPACING_MARGIN - distance
        program.clearances[row] = clearance if clearance < 0 else 0.0
        for axis in range(2):
            program.normals[row, axis] = (positions[element, axis] - positions[other, axis]) / (distance + 1e-300)


@compiled_in_place
def _raise_curvatures(program: PositionProgram, values: np.ndarray, terms: np.ndarray, dx: float, dy: float) -> bool:
    """Raise each curvature whose surrogate does not bound its term at Δ. Returns whether any missed by much."""
    bend, missed = (dx * dx + dy * dy) / 2, False
    for i in range(values.shape[0]):
        above = 1 + program.gradients[i, 0] * dx + program.gradients[i, 1] * dy - terms[i] / values[i]
        excess = (above if i < program.rates.shape[0] else -above) - program.curvatures[i] * bend
        if excess > 0 and bend > 0:
            program.curvatures[i] = 1.5 * (program.curvatures[i] + excess / bend)
            missed |= excess >= 1e-9
    return missed


@compiled
def _true_merit(terms: np.ndarray, rate_parameters: RateParameters) -> float:
    users = rate_parameters.floors.shape[0]
    common, private = math.inf, blank_real(1, users)[0]
    for u in range(users):
        rate = _rate(terms, u)
        common = rate if rate < common else common
        rate = _rate(terms, users + u)
        private[u] = rate if rate > 0 else 0.0
    return merit(common if common > 0 else 0.0, private, rate_parameters)


@compiled_in_place
def _keeps_spacing(positions: np.ndarray, element: int, dx: float, dy: float, spacing: float) -> bool:
    for other in range(positions.shape[0]):
        distance = _distance(positions, element, other, dx, dy) + 1e-13
        if distance < spacing and distance < _distance(positions, element, other, 0.0, 0.0):
            return False
    return True


@compiled_in_place
def _clipped(program: PositionProgram, step: np.ndarray, axis: int) -> float:
    value = step[axis] if step[axis] > program.lower[axis] else program.lower[axis]
    return value if value < program.upper[axis] else program.upper[axis]


@compiled
def _take_step(sweep: Sweep, element: int, step: np.ndarray, may_raise: bool) -> float:
    """Move by the longest of step, step/2, … that keeps the true constraints and loses no rate. Returns the gain.

    If a surrogate does not bound its term at `step`, its curvature is raised instead.
    Each trial gets its optimal shares, which are feasible whenever the paper's interpolated shares are.
    """
    model, program, values, rate_parameters, _, spacing, _ = sweep
    positions, surface = model.point.positions, model.point.surface
    dx, dy, current = _clipped(program, step, 0), _clipped(program, step, 1), _true_merit(values, rate_parameters)
    solution = _NO_STEP
    add_element(model, element, -1.0)
    for halvings in range(_HALVINGS):
        terms = power_terms(model, element, dx, dy, 1)[VALUE]
        if may_raise and halvings == 0 and _raise_curvatures(program, values, terms, dx, dy):
            solution = _SOLVE_AGAIN
            break
        gain = _true_merit(terms, rate_parameters) - current
        if gain >= 0 and _keeps_spacing(positions, element, dx, dy, spacing):
            positions[element, 0] += dx
            positions[element, 1] += dy
            for side in range(2):
                surface[side, element] *= phasor(model.carry[side, 0] * dx + model.carry[side, 1] * dy)
            solution = gain
            break
        dx, dy = dx / 2, dy / 2
    add_element(model, element, 1.0)
    return solution


@compiled
def _advance(sweep: Sweep, step: np.ndarray, max_steps: int, tolerance: float) -> bool:
    """Algorithm 1 from one subproblem to the next. Returns whether there is another in `sweep.program`.

    `step` solves the last one, or is NaN where the solver failed.
    """
    progress = sweep.progress
    if progress[_SOLVES] > 0:
        may_raise = progress[_SOLVES] < _CURVATURE_RAISES
        gain = _NO_STEP if math.isnan(step[0]) else _take_step(sweep, progress[_ELEMENT], step, may_raise)
        if gain == _SOLVE_AGAIN:
            progress[_SOLVES] += 1
            return True
        progress[_STEPS] += 1
        if gain < tolerance or progress[_STEPS] == max_steps:
            progress[_ELEMENT] += 1
            progress[_STEPS] = 0
        if progress[_ELEMENT] == sweep.model.point.positions.shape[0]:
            return False
    fill_program(sweep, progress[_ELEMENT])
    progress[_SOLVES] = 1
    return True


@compiled
def _advance_on_cutting_planes(sweep: Sweep, step: np.ndarray, max_steps: int, tolerance: float) -> bool:
    """`_advance`, past all subproblems whose answers `FastSolver` would certify. Calls from Python cost more."""
    while _advance(sweep, step, max_steps, tolerance):
        found, gap = solve_displacement(sweep.program)
        if not gap <= CERTIFIED_GAP:
            return True
        step[0], step[1] = found.real, found.imag
        sweep.progress[_CERTIFIED] += 1
    return False


def update_positions(link: Link, point: Point, solver: Solver, options: AOOptions) -> Point:
    sweep, step = new_sweep(link, point, options.carry_phases), np.zeros(2)
    advance = _advance_on_cutting_planes if isinstance(solver, FastSolver) else _advance
    while advance(sweep, step, options.max_position_steps, float(options.position_tolerance)):
        found = solver.displacement(sweep.program)
        step[:] = np.nan if found is None else found
    solver.counts["solves"] += int(sweep.progress[_CERTIFIED])
    return sweep.model.point
