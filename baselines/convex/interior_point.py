"""A primal-dual interior-point method for `CovarianceProgram`, on native Hermitian blocks.

The blocks X enter only through m = 4K + groups linear functionals. The HKM direction (of Helmberg, Kojima and Monteiro)
therefore needs just their m × m Schur complement, and a step costs O(K n³) where a general conic solver pays O(n⁶).

Rates are in nats here. With the shares eliminated, the scalar variables z are the common rate R, the total shortfall s,
which is penalised, and the common rate n_u that each user needs. These expressions must not be negative:

    expression           count          name in the code
    a_i                  2K             logs: the arguments of the logarithms
    R̃⁰_u - R             K              rates
    R̃ᵖ_u + n_u - floor   K              rates
    1 - Σ diagonal       one per group  budgets
    R + s - Σ n, s, n    K + 2          the constraints on z alone

For max-min, z also holds each user's rate y_u and their level t. Then y_u takes the floor's place above, and 2K more
constraints follow: y_u - floor and y_u - t.

Each constraint has a slack ≥ 0, which equals its expression at the optimum, and a dual variable ≥ 0. Their product is
driven to zero, except for a_i, where it is driven to the weight on that rate. Each block X has a dual block S.

A set of blocks is held as a (blocks, n²) matrix. A name that begins with `d_` is a search direction.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from baselines.convex.dense import as_square, definite_step, invert_definite, lu_factor, lu_solve, product
from baselines.convex.programs import SLACK_PENALTY, CovarianceProgram
from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.matrices import add_row, blank, blank_real, clear, overwrite, real_dot, scaled

_COLD_ITERATIONS = 150  # about 20 are usual; a jammed solve needs some 50 more to recover
_WARM_ITERATIONS = 25
_TARGET_GAP = 2e-6  # much lower, and rounding can undo the last steps
_WARM_START_GAP = 1e-2  # an iterate this far from the optimum is still central enough for the next, similar program
_LONGEST_STEP = 1.03  # so that 0.97 of it is about a full Newton step
_SHORTEST_STEP = 1e-8
_LN2 = math.log(2)

_SLACKS, _DUALS, _SCALARS = range(3)  # the rows of `Iterate.vectors`


class Iterate(NamedTuple):
    primal: np.ndarray  # (blocks, n²): X
    vectors: np.ndarray  # (3, constraints): the slacks, the dual variables, and z at the start of the last row

    def copy(self) -> "Iterate":
        return Iterate(self.primal.copy(), self.vectors.copy())


class _Structure(NamedTuple):
    """The parts of `_Data` that all programs with the same objective and number of budgets share."""

    term_signs: np.ndarray  # (4K, 1)
    scalar_coefficients: np.ndarray
    scalar_weights: np.ndarray
    rate_weights: np.ndarray


class _Data(NamedTuple):
    """A program as the kernels need it. The first 2K terms enter their constraints as F_A, and the next 2K as -F_B."""

    matrices: np.ndarray  # (4K · blocks, n²): F
    signs: np.ndarray  # (4K, blocks): that sign, or 0 where the matrix is zero
    groups: np.ndarray  # (n,)
    constants: np.ndarray  # (constraints,): the constant part of each constraint
    scalar_coefficients: np.ndarray  # (constraints, z): the coefficients of z in the constraints
    scalar_weights: np.ndarray  # (z,): the coefficients of z in the objective
    rate_weights: np.ndarray  # (2K,): those of the common and the private rates in the objective
    functionals: int  # m: how many constraints involve the blocks


def solve_covariances(program: CovarianceProgram, warm_start: Iterate | None) -> tuple[np.ndarray, np.ndarray, Iterate]:
    """Return the blocks, the dual variables in the order above, and a warm start for a similar program.

    The caller must certify the answer.
    """
    _, block_count, size, _ = program.matrices.shape
    data = _data_of(program)
    constraints, scalar_count = data.scalar_coefficients.shape
    start = warm_start
    if start is None:
        start = Iterate(np.zeros((block_count, size * size), complex), np.zeros((3, constraints)))
    iterate = start.copy()
    next_warm_start = start.copy()
    swaps = np.empty(constraints + scalar_count, np.int64)
    _follow_path(data, iterate, next_warm_start, swaps, warm_start is not None)
    blocks = iterate.primal.reshape(block_count, size, size)
    return blocks, iterate.vectors[_DUALS], next_warm_start


def _data_of(program: CovarianceProgram) -> _Data:
    floors, weights, max_min = program.objective
    terms, block_count, _, _ = program.matrices.shape
    users = len(floors)
    logs = 2 * users
    budgets = int(program.groups.max()) + 1
    structure = _structure(tuple(weights.tolist()), max_min, budgets)

    constants = np.zeros(len(structure.scalar_coefficients))
    constants[:logs] = program.offsets[:logs]
    constants[logs:terms] = _LN2 * program.rates + 1 - program.offsets[logs:]
    constants[terms : terms + budgets] = 1
    floor_rows = slice(-2 * users, -users) if max_min else slice(3 * users, terms)
    constants[floor_rows] -= _LN2 * floors

    matrices = np.ascontiguousarray(program.matrices).reshape(terms * block_count, -1)
    is_used = matrices.view(float).any(axis=1).reshape(terms, block_count)
    return _Data(
        matrices=matrices,
        signs=structure.term_signs * is_used,
        groups=program.groups,
        constants=constants,
        scalar_coefficients=structure.scalar_coefficients,
        scalar_weights=structure.scalar_weights,
        rate_weights=structure.rate_weights,
        functionals=terms + budgets,
    )


@functools.lru_cache(maxsize=16)
def _structure(weights: tuple[float, ...], max_min: bool, budgets: int) -> _Structure:
    """Return how the scalar variables z enter the constraints and the objective, as the table above has it."""
    users = len(weights)
    each_user = np.arange(users)
    term_signs = np.repeat([[1.0], [-1.0]], 2 * users, axis=0)

    # The columns of R, s and n.
    common = 0
    shortfall = 1
    needs = 2 + each_user
    # The rows of the constraints.
    common_rows = 2 * users + each_user
    private_rows = 3 * users + each_user
    balance_row = 4 * users + budgets
    shortfall_row = balance_row + 1
    need_rows = balance_row + 2 + each_user

    coefficients = np.zeros((balance_row + users + 2, users + 2))
    coefficients[common_rows, common] = -1.0
    coefficients[private_rows, needs] = 1.0
    coefficients[balance_row, common] = 1.0
    coefficients[balance_row, shortfall] = 1.0
    coefficients[balance_row, needs] = -1.0
    coefficients[shortfall_row, shortfall] = 1.0
    coefficients[need_rows, needs] = 1.0
    if not max_min:  # the objective is R - penalty · s + Σ (w_u - 1) n_u + Σ w_u R̃ᵖ_u
        scalar_weights = np.array([1, -SLACK_PENALTY, *np.subtract(weights, 1)])
        rate_weights = np.pad(weights, (users, 0))
        return _Structure(term_signs, coefficients, scalar_weights, rate_weights)

    # Max-min adds the columns of y and t, and two sets of rows. The objective is K t - penalty · s.
    user_rates = users + 2 + each_user
    level = -1
    floor_rows = len(coefficients) + each_user
    level_rows = floor_rows + users
    coefficients = np.pad(coefficients, ((0, 2 * users), (0, users + 1)))
    coefficients[private_rows, user_rates] = -1.0
    coefficients[floor_rows, user_rates] = 1.0
    coefficients[level_rows, user_rates] = 1.0
    coefficients[level_rows, level] = -1.0
    scalar_weights = np.zeros(coefficients.shape[1])
    scalar_weights[shortfall] = -SLACK_PENALTY
    scalar_weights[level] = users
    return _Structure(term_signs, coefficients, scalar_weights, rate_weights=np.zeros(2 * users))


@compiled
def _follow_path(data: _Data, iterate: Iterate, next_warm_start: Iterate, swaps: np.ndarray, warm: bool) -> None:
    """Take `iterate` to the optimum in place, and leave a copy in `next_warm_start` on the way.

    The unknowns of Newton's system are the changes of the dual variables, and then those of z. `swaps` is scratch with
    an entry for each.
    """
    primal, vectors = iterate
    slacks = vectors[_SLACKS]
    duals = vectors[_DUALS]
    block_count, entries = primal.shape
    terms = data.signs.shape[0]
    logs = terms // 2
    constraints = slacks.shape[0]
    unknowns = swaps.shape[0]
    barrier_degree = block_count * data.groups.shape[0] + constraints - logs  # how many products go to zero

    dual_inverse = blank(block_count, entries)
    scratch = blank(terms, entries)
    system = blank_real(unknowns, unknowns)
    residual = _zero_vector(unknowns)
    dual = _initialise(data, iterate, dual_inverse, warm)
    has_warm_start = False

    max_iterations = _WARM_ITERATIONS if warm else _COLD_ITERATIONS
    for _ in range(max_iterations):
        infeasibility = _linearise(data, iterate, system, residual)
        duality_gap = 0.0
        for block in range(block_count):
            duality_gap += real_dot(primal, block, dual, block)
        for i in range(logs, constraints):
            duality_gap += slacks[i] * duals[i]
        error = duality_gap + infeasibility
        if not error > _TARGET_GAP or not _invert_blocks(dual, dual_inverse):
            break
        if not has_warm_start:
            overwrite(next_warm_start.primal, primal)
            overwrite(next_warm_start.vectors, vectors)
            has_warm_start = error < _WARM_START_GAP

        _add_schur_complement(data, primal, dual_inverse, scratch, system)
        lu_factor(system, swaps)

        # Mehrotra's two passes: a predictor aimed at zero sets the corrector's target and second-order terms.
        target = 0.0  # for each product of a slack and its dual variable
        damping = 0.0  # the weight on the second-order terms
        step = 0.0
        d_primal = primal  # these two only give Numba the types. The predictor does not read them
        d_dual = dual
        d_slacks = _zero_vector(constraints)
        d_unknowns = _zero_vector(unknowns)
        for is_corrector in range(2):
            # The part of the direction of X that does not depend on the unknowns.
            known_part = blank(block_count, entries)
            _add_blocks(known_part, -1.0, primal)
            if is_corrector:
                _add_blocks(known_part, target, dual_inverse)
                _subtract_product(known_part, damping, d_primal, d_dual, dual_inverse)

            d_functionals = _functionals(data, known_part)
            _fill_right_side(data, vectors, residual, d_functionals, target, damping, d_slacks, d_unknowns)
            lu_solve(system, swaps, d_unknowns)

            # The other directions follow from the unknowns.
            for i in range(constraints):
                d_weight = d_unknowns[logs + i] if i < logs else 0.0
                d_slacks[i] += (d_weight - slacks[i] * d_unknowns[i]) / duals[i]
            d_dual = _dual_blocks(data, d_unknowns, False)
            d_primal = known_part
            _subtract_product(d_primal, 1.0, primal, d_dual, dual_inverse)

            step = _positive_step(duals, d_unknowns, _LONGEST_STEP)
            step = _positive_step(slacks, d_slacks, step)
            step = definite_step(dual, d_dual, step)
            step = definite_step(primal, d_primal, step)

            remaining = _at_least(1 - step, 0.1)  # about the share of the gap that this step would leave
            target = remaining * remaining * _at_least(duality_gap, 0.1 * infeasibility) / barrier_degree
            damping = step if step < 0.3 else 1.0  # after a short predictor its second-order terms mislead

        step *= 0.97 if step > 0.8 else 0.9  # stay inside the cones
        if not step > _SHORTEST_STEP:
            break
        _add_blocks(primal, step, d_primal)
        _add_blocks(dual, step, d_dual)
        _move_vectors(data, vectors, step, d_slacks, d_unknowns)


@compiled
def _initialise(data: _Data, iterate: Iterate, dual_inverse: np.ndarray, warm: bool) -> np.ndarray:
    """Make `iterate` an interior point, and return its dual blocks. Unless it is `warm`, it must be all zeros."""
    slacks = iterate.vectors[_SLACKS]
    duals = iterate.vectors[_DUALS]
    constraints = slacks.shape[0]
    terms = data.signs.shape[0]
    functionals = data.functionals
    if not warm:
        for i in range(constraints):
            slacks[i] = 1.0
            duals[i] = 1.0
        duals[functionals + 1] = SLACK_PENALTY - 1  # that of s ≥ 0

    # Raise the budgets' dual variables until the dual blocks are positive definite, which they then stay.
    rise = 1e-3 if warm else 1.0
    is_definite = False
    while not is_definite and duals[terms] < 1e200 and rise < 1e200:
        is_definite = _invert_blocks(_dual_blocks(data, duals, True), dual_inverse)
        for i in range(terms, functionals):
            duals[i] *= 1 + rise
        if warm:
            rise *= 2.0
    dual = _dual_blocks(data, duals, True)
    if warm:
        return dual

    # Begin on the central path, X = μ S⁻¹, with μ ≥ 1 such that X spends at least half of the budgets on average.
    _invert_blocks(dual, dual_inverse)
    values = _functionals(data, dual_inverse)
    mean_spent = 0.0
    for i in range(terms, functionals):
        mean_spent -= values[i] / (functionals - terms)
    mu = _at_least(0.5 / mean_spent, 1.0)
    _add_blocks(iterate.primal, mu, dual_inverse)
    for i in range(terms // 2, constraints):
        slacks[i] = mu / duals[i]
    return dual


@compiled
def _linearise(data: _Data, iterate: Iterate, system: np.ndarray, residual: np.ndarray) -> float:
    """Fill in the residuals and the scalar part of Newton's system. Return the residuals' effect in nats."""
    slacks = iterate.vectors[_SLACKS]
    duals = iterate.vectors[_DUALS]
    scalars = iterate.vectors[_SCALARS]
    constraints, scalar_count = data.scalar_coefficients.shape
    logs = data.rate_weights.shape[0]
    values = _functionals(data, iterate.primal)
    infeasibility = 0.0

    clear(system)
    for scalar in range(scalar_count):
        residual[constraints + scalar] = data.scalar_weights[scalar]
    for i in range(constraints):
        residual[i] = values[i] + data.constants[i] - slacks[i]
        if logs <= i < 2 * logs:  # a rate, which contains log a
            residual[i] += math.log(slacks[i - logs])
        for scalar in range(scalar_count):
            unknown = constraints + scalar
            coefficient = data.scalar_coefficients[i, scalar]
            residual[i] += coefficient * scalars[scalar]
            residual[unknown] += coefficient * duals[i]
            system[i, unknown] = coefficient
            system[unknown, i] = coefficient
        system[i, i] = slacks[i] / duals[i]
        infeasibility += abs(residual[i]) * (duals[i] + 1)

    # Each logarithm ties its argument's row to its rate's row.
    for i in range(logs):
        rate_row = logs + i
        weight = _rate_weight(data, duals, i)
        mismatch = duals[i] * slacks[i] - weight
        infeasibility += mismatch * mismatch / (weight + 1e-3)
        system[i, rate_row] = system[rate_row, i] = -1 / duals[i]
        system[rate_row, rate_row] += 1 / (duals[i] * slacks[i])
    return infeasibility


@compiled
def _add_schur_complement(
    data: _Data, primal: np.ndarray, dual_inverse: np.ndarray, right_products: np.ndarray, system: np.ndarray
) -> None:
    """Add Re Σ_blocks Tr(F_i X F_j S⁻¹) to system[i, j]. `right_products` is scratch for each S⁻¹ F_j."""
    terms, block_count = data.signs.shape
    size = data.groups.shape[0]
    left_product = blank(1, size * size)  # F_i X
    for block in range(block_count):
        x = as_square(primal, block)
        s_inverse = as_square(dual_inverse, block)
        for i in range(terms):
            sign = data.signs[i, block]
            if sign == 0:
                continue
            matrix = as_square(data.matrices, i * block_count + block)
            right_product = as_square(right_products, i)
            product(as_square(left_product, 0), matrix, x)
            product(right_product, s_inverse, matrix)

            # This term with itself and with each earlier one.
            for j in range(i + 1):
                if data.signs[j, block] != 0:
                    trace = sign * data.signs[j, block] * real_dot(left_product, 0, right_products, j)
                    system[i, j] += trace
                    if j < i:
                        system[j, i] += trace

            # This term with the budgets, whose matrices are diagonal.
            for row in range(size):
                budget = terms + data.groups[row]
                trace = sign * real_dot(x, row, right_product, row)
                system[i, budget] -= trace
                system[budget, i] -= trace

        # The budgets with each other.
        for row in range(size):
            budget = terms + data.groups[row]
            for column in range(size):
                other_budget = terms + data.groups[column]
                system[budget, other_budget] += (x[row, column] * s_inverse[row, column].conjugate()).real


@compiled_in_place
def _fill_right_side(
    data: _Data,
    vectors: np.ndarray,
    residual: np.ndarray,
    d_functionals: np.ndarray,
    target: float,
    damping: float,
    d_slacks: np.ndarray,
    d_unknowns: np.ndarray,
) -> None:
    """Write the right side of Newton's system into `d_unknowns`, and the known part of their direction into `d_slacks`.

    On entry those two hold the predictor's direction, or zeros.
    """
    slacks = vectors[_SLACKS]
    duals = vectors[_DUALS]
    constraints = slacks.shape[0]
    logs = data.rate_weights.shape[0]
    for i in range(constraints):
        second_order = damping * d_slacks[i] * d_unknowns[i]
        wanted_product = _rate_weight(data, duals, i) if i < logs else target - second_order
        d_slacks[i] = wanted_product / duals[i] - slacks[i]
    for i in range(d_unknowns.shape[0]):
        known_change = d_slacks[i] - d_functionals[i] if i < constraints else 0.0
        d_unknowns[i] = -residual[i] + known_change
        if logs <= i < 2 * logs:  # a rate, which contains log a
            d_unknowns[i] -= d_slacks[i - logs] / slacks[i - logs]


@compiled_in_place
def _move_vectors(data: _Data, vectors: np.ndarray, step: float, d_slacks: np.ndarray, d_unknowns: np.ndarray) -> None:
    """Move the slacks, the dual variables and z by `step` along their directions."""
    slacks = vectors[_SLACKS]
    duals = vectors[_DUALS]
    constraints = slacks.shape[0]
    for i in range(constraints):
        slacks[i] += step * d_slacks[i]
        duals[i] += step * d_unknowns[i]
    # A logarithm whose product lags far under its weight sends that dual variable to zero, and jams the steps.
    for i in range(data.rate_weights.shape[0]):
        least_slack = 0.5 * _rate_weight(data, duals, i) / duals[i]
        slacks[i] = _at_least(slacks[i], least_slack)
    for scalar in range(data.scalar_weights.shape[0]):
        vectors[_SCALARS, scalar] += step * d_unknowns[constraints + scalar]


@compiled_in_place
def _rate_weight(data: _Data, duals: np.ndarray, rate: int) -> float:
    """Return the weight of one of the 2K rates in the Lagrangian: its dual variable, plus that in the objective."""
    logs = data.rate_weights.shape[0]
    return duals[logs + rate] + data.rate_weights[rate]


@compiled
def _functionals(data: _Data, blocks: np.ndarray) -> np.ndarray:
    """Return the part of each constraint that is linear in the blocks."""
    terms, block_count = data.signs.shape
    size = data.groups.shape[0]
    values = _zero_vector(data.constants.shape[0])
    for block in range(block_count):
        for i in range(terms):
            sign = data.signs[i, block]
            if sign != 0:
                values[i] += sign * real_dot(data.matrices, i * block_count + block, blocks, block)
        for row in range(size):
            budget = terms + data.groups[row]
            values[budget] -= blocks[block, row * size + row].real
    return values


@compiled
def _dual_blocks(data: _Data, duals: np.ndarray, with_objective: bool) -> np.ndarray:
    """Return S = -Σ dual_i F_i, which is minus the adjoint of `_functionals`.

    `with_objective` adds the rates' weights in the objective to their dual variables. A direction leaves those out.
    """
    terms, block_count = data.signs.shape
    logs = terms // 2
    size = data.groups.shape[0]
    blocks = blank(block_count, size * size)
    for block in range(block_count):
        for i in range(terms):
            sign = data.signs[i, block]
            if sign != 0:
                objective_weight = data.rate_weights[i - logs] if with_objective and i >= logs else 0.0
                weight = duals[i] + objective_weight
                add_row(blocks, block, -sign * weight, data.matrices, i * block_count + block)
        for row in range(size):
            budget = terms + data.groups[row]
            blocks[block, row * size + row] += duals[budget]
    return blocks


@compiled
def _invert_blocks(blocks: np.ndarray, out: np.ndarray) -> bool:
    """Write each block's inverse into `out`. Return whether all are positive definite."""
    all_definite = True
    for block in range(blocks.shape[0]):
        all_definite &= invert_definite(as_square(blocks, block), as_square(out, block))
    return all_definite


@compiled
def _subtract_product(
    target: np.ndarray, weight: float, first: np.ndarray, second: np.ndarray, third: np.ndarray
) -> None:
    """Subtract weight · the Hermitian part of first · second · third from `target`, block by block."""
    scratch = blank(2, target.shape[1])
    pair = as_square(scratch, 0)
    triple = as_square(scratch, 1)
    for block in range(target.shape[0]):
        product(pair, as_square(first, block), as_square(second, block))
        product(triple, pair, as_square(third, block))
        out = as_square(target, block)
        for row in range(out.shape[0]):
            for column in range(out.shape[0]):
                twice_hermitian = triple[row, column] + triple[column, row].conjugate()
                out[row, column] -= scaled(weight / 2, twice_hermitian)


@compiled_in_place
def _add_blocks(target: np.ndarray, weight: float, source: np.ndarray) -> None:
    """Add weight · source to `target`."""
    for block in range(target.shape[0]):
        add_row(target, block, weight, source, block)


@compiled_in_place
def _positive_step(values: np.ndarray, directions: np.ndarray, step: float) -> float:
    """Return the longest step, up to `step`, that takes no value below zero."""
    for i in range(values.shape[0]):
        if values[i] + step * directions[i] < 0:
            step = -values[i] / directions[i]
    return step


@compiled_in_place
def _at_least(value: float, low: float) -> float:
    return value if value > low else low


@compiled
def _zero_vector(size: int) -> np.ndarray:
    return blank_real(1, size)[0]
