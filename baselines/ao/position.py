"""Algorithm 1: the elements' positions, one at a time, by majorisation-minimisation (MM).

    for each element:
        until a step gains less than `position_tolerance`, and at most `max_position_steps` times:
            build the convex subproblem in the element's displacement Δ                        `fill_program`
            solve it                                                                           the solver
            if a surrogate does not bound its term there, raise its curvature and solve again  `_raise_curvatures`
            move by the longest of Δ, Δ/2, … that keeps the spacing and loses no rate          `_take_step`

These loops run in Numba kernels, which cannot call a solver in Python. So `_advance` returns whenever it needs a
solution, and `Sweep.progress` remembers where it was.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.ao.element import (
    ALL_ORDERS,
    VALUE,
    VALUE_ONLY,
    XX,
    XY,
    YY,
    ElementModel,
    X,
    add_element,
    power_terms,
    set_phase_slopes,
)
from baselines.ao.options import AOOptions
from baselines.ao.relaxation import SMALLEST_TERM, subproblem_objective
from baselines.convex.cutting_plane import solve_displacement
from baselines.convex.fast import CERTIFIED_GAP, FastSolver
from baselines.convex.programs import PositionProgram, Solver
from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.matrices import blank_real
from mestars_env.tracker.link import Link, Point, RateParameters, phasor
from mestars_env.tracker.objective import BITS, merit

_MAX_SOLVES_PER_STEP = 6  # after the last of them, no curvature is raised
_CURVATURE_MARGIN = 1.5  # a raised curvature is this multiple of the least that would have been enough
_NEGLIGIBLE_EXCESS = 1e-9  # a surrogate that crosses its term by less than this share causes no new solve
_BACKTRACKING_TRIALS = 8
_SPACING_MARGIN = 1e-7  # wavelengths, so that a solver's tolerance cannot break the spacing

# `_take_step` returns these in place of a gain, which is never negative.
_SOLVE_AGAIN = -2.0
_NO_STEP = -1.0

# The entries of `Sweep.progress`. It is an array because a kernel cannot set the fields of a record.
_ELEMENT = 0  # the element that is moving
_STEPS = 1  # its steps so far
_SOLVES = 2  # the solves for its present step
_KERNEL_SOLVES = 3  # all solves that were made inside a kernel, which the solver has not counted


class Sweep(NamedTuple):
    """The state of one pass over the elements."""

    model: ElementModel
    program: PositionProgram  # it is refilled for each step
    current_terms: np.ndarray  # (4K,): the terms at Δ = 0
    rate_parameters: RateParameters
    half_width: float  # of the region
    spacing: float
    progress: np.ndarray  # (4,)


def update_positions(link: Link, point: Point, solver: Solver, options: AOOptions) -> Point:
    """Return a copy of `point` after one pass over the elements. With `carry_phases`, its surface changes too."""
    sweep = new_sweep(link, point, options.carry_phases)
    advance = _advance_with_cutting_planes if isinstance(solver, FastSolver) else _advance
    step = np.zeros(2)
    while advance(sweep, step, options.max_position_steps, float(options.position_tolerance)):
        displacement = solver.displacement(sweep.program)
        step[:] = np.nan if displacement is None else displacement
    solver.counts["solves"] += int(sweep.progress[_KERNEL_SOLVES])
    return sweep.model.point


def new_sweep(link: Link, point: Point, carry_phases: bool) -> Sweep:
    """Return a sweep that stands before the first element of a copy of `point`."""
    users = len(link.rate_parameters.floors)
    other_elements = len(point.positions) - 1
    program = PositionProgram(
        gradients=np.zeros((4 * users, 2)),
        curvatures=np.zeros(4 * users),
        rates=np.zeros(2 * users),
        objective=subproblem_objective(link.rate_parameters),
        lower=np.zeros(2),
        upper=np.zeros(2),
        normals=np.zeros((other_elements, 2)),
        clearances=np.zeros(other_elements),
    )
    return Sweep(
        model=ElementModel.of(link, point, carry_phases),
        program=program,
        current_terms=np.zeros(4 * users),
        rate_parameters=link.rate_parameters,
        half_width=float(link.half_width),
        spacing=float(link.spacing),
        progress=np.zeros(4, np.int64),
    )


@compiled
def _advance(sweep: Sweep, step: np.ndarray, max_steps: int, tolerance: float) -> bool:
    """Run Algorithm 1 up to its next subproblem, and put that in `sweep.program`. Return False if none is left.

    `step` is the solution of the last subproblem, or NaN where the solver failed. The first call ignores it.
    """
    progress = sweep.progress
    if progress[_SOLVES] > 0:
        if math.isnan(step[0]):
            gain = _NO_STEP
        else:
            may_solve_again = progress[_SOLVES] < _MAX_SOLVES_PER_STEP
            gain = _take_step(sweep, progress[_ELEMENT], step, may_solve_again)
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
def _advance_with_cutting_planes(sweep: Sweep, step: np.ndarray, max_steps: int, tolerance: float) -> bool:
    """Do as `_advance`, but solve each subproblem here as `FastSolver` would, which saves the calls from Python.

    It stops only at a subproblem whose answer cannot be certified.
    """
    while _advance(sweep, step, max_steps, tolerance):
        displacement, gap = solve_displacement(sweep.program)
        if not gap <= CERTIFIED_GAP:
            return True
        step[0] = displacement.real
        step[1] = displacement.imag
        sweep.progress[_KERNEL_SOLVES] += 1
    return False


@compiled
def fill_program(sweep: Sweep, element: int) -> None:
    """Write the element's convex subproblem into `sweep.program`, and its terms into `sweep.current_terms`."""
    model = sweep.model
    program = sweep.program
    current_terms = sweep.current_terms
    positions = model.point.positions
    if model.carry_phases:
        set_phase_slopes(model, element)
    add_element(model, element, -1.0)
    derivatives = power_terms(model, element, 0.0, 0.0, ALL_ORDERS)
    add_element(model, element, 1.0)

    # Lemma 1's surrogates, with the curvatures ‖∇²f‖_F. Each term f is divided by its current value.
    for term in range(current_terms.shape[0]):
        value = derivatives[VALUE, term]
        value = value if value > SMALLEST_TERM else SMALLEST_TERM
        current_terms[term] = value
        f_xx = derivatives[XX, term]
        f_xy = derivatives[XY, term]
        f_yy = derivatives[YY, term]
        hessian_norm = math.sqrt(f_xx * f_xx + 2 * f_xy * f_xy + f_yy * f_yy)
        program.curvatures[term] = hessian_norm / value
        for axis in range(2):
            program.gradients[term, axis] = derivatives[X + axis, term] / value
    for index in range(program.rates.shape[0]):
        program.rates[index] = _rate(current_terms, index)

    # The region.
    for axis in range(2):
        program.lower[axis] = -sweep.half_width - positions[element, axis]
        program.upper[axis] = sweep.half_width - positions[element, axis]

    # The spacing, linearised: each other element leaves a half-plane.
    if sweep.spacing == 0:
        return
    for row in range(program.normals.shape[0]):
        other = row if row < element else row + 1
        distance = _distance(positions, element, other, 0.0, 0.0)
        clearance = sweep.spacing + _SPACING_MARGIN - distance
        program.clearances[row] = clearance if clearance < 0 else 0.0  # Δ = 0 must stay feasible
        for axis in range(2):
            offset = positions[element, axis] - positions[other, axis]
            program.normals[row, axis] = offset / (distance + 1e-300)


@compiled
def _take_step(sweep: Sweep, element: int, step: np.ndarray, may_solve_again: bool) -> float:
    """Move by the longest of step, step/2, … that keeps the true constraints and loses no rate. Return the gain.

    Return `_NO_STEP` if there is none. If a surrogate does not bound its term at `step`, and `may_solve_again`, raise
    its curvature instead of moving, and return `_SOLVE_AGAIN`.

    Each trial gets its optimal shares, which are feasible whenever the paper's interpolated shares are.
    """
    model = sweep.model
    program = sweep.program
    positions = model.point.positions
    surface = model.point.surface
    dx = _within_region(program, step, 0)
    dy = _within_region(program, step, 1)
    current_merit = _merit_of_terms(sweep.current_terms, sweep.rate_parameters)

    result = _NO_STEP
    add_element(model, element, -1.0)
    for trial in range(_BACKTRACKING_TRIALS):
        terms = power_terms(model, element, dx, dy, VALUE_ONLY)[VALUE]
        if may_solve_again and trial == 0 and _raise_curvatures(program, sweep.current_terms, terms, dx, dy):
            result = _SOLVE_AGAIN
            break
        gain = _merit_of_terms(terms, sweep.rate_parameters) - current_merit
        if gain >= 0 and _keeps_spacing(positions, element, dx, dy, sweep.spacing):
            positions[element, 0] += dx
            positions[element, 1] += dy
            for side in range(2):
                turn = model.phase_slopes[side, 0] * dx + model.phase_slopes[side, 1] * dy
                surface[side, element] *= phasor(turn)
            result = gain
            break
        dx /= 2
        dy /= 2
    add_element(model, element, 1.0)
    return result


@compiled_in_place
def _raise_curvatures(
    program: PositionProgram, current_terms: np.ndarray, moved_terms: np.ndarray, dx: float, dy: float
) -> bool:
    """Raise each curvature whose surrogate does not bound its term at Δ. Return whether any missed by much."""
    half_square = (dx * dx + dy * dy) / 2  # ‖Δ‖² / 2
    missed_by_much = False
    for term in range(current_terms.shape[0]):
        tangent = 1 + program.gradients[term, 0] * dx + program.gradients[term, 1] * dy
        tangent_error = tangent - moved_terms[term] / current_terms[term]
        if term >= program.rates.shape[0]:  # a surrogate must lie under a term A, but over a term B
            tangent_error = -tangent_error
        excess = tangent_error - program.curvatures[term] * half_square
        if excess > 0 and half_square > 0:
            least_curvature = program.curvatures[term] + excess / half_square
            program.curvatures[term] = _CURVATURE_MARGIN * least_curvature
            missed_by_much |= excess >= _NEGLIGIBLE_EXCESS
    return missed_by_much


@compiled
def _merit_of_terms(terms: np.ndarray, rate_parameters: RateParameters) -> float:
    """Return the merit of the rates that these (4K,) power terms give. A negative rate counts as zero."""
    users = rate_parameters.floors.shape[0]
    common_rate = math.inf
    private_rates = blank_real(1, users)[0]
    for user in range(users):
        decodable_rate = _rate(terms, user)
        if decodable_rate < common_rate:
            common_rate = decodable_rate
        private_rate = _rate(terms, users + user)
        private_rates[user] = private_rate if private_rate > 0 else 0.0
    common_rate = common_rate if common_rate > 0 else 0.0
    return merit(common_rate, private_rates, rate_parameters)


@compiled_in_place
def _rate(terms: np.ndarray, index: int) -> float:
    """Return log₂ A - log₂ B for one of the 2K rates, of which the first K are the common ones."""
    a = terms[index] if terms[index] > 1e-300 else 1e-300
    b = terms[index + terms.shape[0] // 2]
    return BITS * math.log(a / b)


@compiled_in_place
def _keeps_spacing(positions: np.ndarray, element: int, dx: float, dy: float, spacing: float) -> bool:
    """Return whether the move leaves each other element `spacing` away, or at least comes no nearer to it."""
    for other in range(positions.shape[0]):
        distance = _distance(positions, element, other, dx, dy) + 1e-13  # allows for rounding
        if distance < spacing and distance < _distance(positions, element, other, 0.0, 0.0):
            return False
    return True


@compiled_in_place
def _distance(positions: np.ndarray, element: int, other: int, dx: float, dy: float) -> float:
    """Return the distance between two elements if the first is displaced by (dx, dy)."""
    x = positions[element, 0] + dx - positions[other, 0]
    y = positions[element, 1] + dy - positions[other, 1]
    return math.sqrt(x * x + y * y)


@compiled_in_place
def _within_region(program: PositionProgram, step: np.ndarray, axis: int) -> float:
    """Return one coordinate of the step, clipped so that the element stays in the region."""
    lower = program.lower[axis]
    upper = program.upper[axis]
    value = step[axis] if step[axis] > lower else lower
    return value if value < upper else upper
