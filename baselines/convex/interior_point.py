"""A primal-dual interior-point method for `CovarianceProgram`, on native Hermitian blocks.

The blocks X enter only through m = 4K + groups linear functionals y. The HKM direction therefore needs
just their m × m Schur complement, and a step costs O(K n³) where a general conic solver pays O(n⁶).

Rates are in nats here. With the shares eliminated, the scalar variables z are the common rate R, the
total slack s and each user's need n_u. Each scalar constraint has a gap ≥ 0 and a price ≥ 0:

    a_i                  2K   the arguments of the logarithms
    R̃⁰_u - R             K
    R̃ᵖ_u + n_u - floor   K
    1 - Σ diagonal       one per group
    R + s - Σ n, s, n    K + 2

Price × gap is driven to zero, except for a_i, where it equals the weight on that rate.
"""

from typing import NamedTuple

import numpy as np

from baselines.convex.dense import definite_step, invert_definite, lu_factor, lu_solve
from baselines.convex.programs import SLACK_PRICE
from mestars_env.compiled import compiled
from mestars_env.intrinsics import dot

_MAX_ITERATIONS = 150  # about 20 are usual; a jammed solve needs some 50 more to recover
_TARGET_GAP = 2e-7


class _Data(NamedTuple):
    """Row i < 2K of `matrices` is F_A, and the next 2K are -F_B, so that each row has the price of that index."""

    matrices: np.ndarray  # (blocks, 4K, n, n)
    used: np.ndarray  # (blocks, 4K): which matrices are not zero
    groups: np.ndarray
    constants: np.ndarray  # the constant part of each constraint
    coupling: np.ndarray  # (constraints, K + 2): the coefficients of z
    functionals: int


@compiled
def _functionals(data: _Data, blocks: np.ndarray) -> np.ndarray:
    """The part of each constraint that is linear in the blocks. They need not be Hermitian."""
    values, terms = np.zeros(len(data.constants)), data.used.shape[1]
    for k in range(len(blocks)):
        entries = blocks[k].reshape(-1).view(np.float64)
        for i in range(terms):
            if data.used[k, i]:
                values[i] += dot(data.matrices[k, i].reshape(-1).view(np.float64), entries)
        for d in range(len(data.groups)):
            values[terms + data.groups[d]] -= blocks[k, d, d].real
    return values


@compiled
def _dual_blocks(data: _Data, weights: np.ndarray) -> np.ndarray:
    """S = -Σ weight_i F_i: minus the adjoint of `_functionals`."""
    count, terms, size, _ = data.matrices.shape
    blocks = np.zeros((count, size, size), np.complex128)
    for k in range(count):
        entries = blocks[k].reshape(-1).view(np.float64)
        for i in range(terms):
            if data.used[k, i]:
                matrix, weight = data.matrices[k, i].reshape(-1).view(np.float64), weights[i]
                for e in range(len(entries)):
                    entries[e] -= weight * matrix[e]
        for d in range(size):
            blocks[k, d, d] += weights[terms + data.groups[d]]
    return blocks


@compiled
def _add_schur(data: _Data, primal: np.ndarray, inverse: np.ndarray, system: np.ndarray) -> None:
    """system[i, j] += Re Σ_blocks Tr(F_i X F_j S⁻¹)."""
    count, terms, size, _ = data.matrices.shape
    for k in range(count):
        rows = np.flatnonzero(data.used[k])
        stack = np.empty((len(rows) * size, size), np.complex128)
        for r in range(len(rows)):
            for p in range(size):
                for q in range(size):
                    stack[r * size + p, q] = data.matrices[k, rows[r], p, q]
        left, right = np.dot(stack, primal[k]), np.dot(stack, inverse[k])
        for r in range(len(rows)):
            for p in range(size):
                cross = 0.0
                for q in range(size):
                    stack[r * size + p, q] = right[r * size + q, p].conjugate()
                    cross += (primal[k, p, q] * right[r * size + q, p]).real
                system[rows[r], terms + data.groups[p]] -= cross
                system[terms + data.groups[p], rows[r]] -= cross
        if len(rows):
            flat_left = left.reshape(len(rows), size * size).view(np.float64)
            products = np.dot(flat_left, stack.reshape(len(rows), size * size).view(np.float64).T)
            for r in range(len(rows)):
                for c in range(len(rows)):
                    system[rows[r], rows[c]] += products[r, c]
        for p in range(size):
            for q in range(size):
                system[terms + data.groups[p], terms + data.groups[q]] += (primal[k, p, q] * inverse[k, q, p]).real


@compiled
def _subtract_product(target: np.ndarray, first: np.ndarray, second: np.ndarray, third: np.ndarray) -> None:
    """target -= the Hermitian part of first · second · third, block by block."""
    for k in range(len(target)):
        product = np.dot(np.dot(first[k], second[k]), third[k])
        for p in range(len(product)):
            for q in range(len(product)):
                target[k, p, q] -= 0.5 * (product[p, q] + product[q, p].conjugate())


@compiled
def _combined(first_weight: float, first: np.ndarray, second_weight: float, second: np.ndarray) -> np.ndarray:
    result = np.empty_like(first)
    out, a, b = result.reshape(-1), first.reshape(-1), second.reshape(-1)
    for e in range(len(out)):
        out[e] = first_weight * a[e] + second_weight * b[e]
    return result


@compiled
def _complementarity(primal: np.ndarray, dual: np.ndarray, gaps: np.ndarray, prices: np.ndarray, logs: int) -> float:
    total = dot(primal.reshape(-1).view(np.float64), dual.reshape(-1).view(np.float64))
    for i in range(logs, len(gaps)):
        total += gaps[i] * prices[i]
    return total


@compiled
def _positive_step(values: np.ndarray, directions: np.ndarray, step: float) -> float:
    for i in range(len(values)):
        if directions[i] < 0:
            step = min(step, -values[i] / directions[i])
    return step


@compiled
def _prepare(
    matrices: np.ndarray, offsets: np.ndarray, rates: np.ndarray, floors: np.ndarray, groups: np.ndarray
) -> _Data:
    terms, count, size, _ = matrices.shape
    users, functionals = len(floors), terms + groups.max() + 1
    signed, used = np.empty((count, terms, size, size), np.complex128), np.zeros((count, terms), np.bool_)
    constants, coupling = np.zeros(functionals + users + 2), np.zeros((functionals + users + 2, users + 2))
    for i in range(terms):
        sign = 1.0 if i < 2 * users else -1.0
        constants[i] = offsets[i] if sign > 0 else np.log(2) * rates[i - 2 * users] + 1 - offsets[i]
        for k in range(count):
            for p in range(size):
                for q in range(size):
                    signed[k, i, p, q] = sign * matrices[i, k, p, q]
                    used[k, i] |= matrices[i, k, p, q] != 0
    for i in range(terms, functionals):
        constants[i] = 1.0
    coupling[functionals, 0] = coupling[functionals, 1] = coupling[functionals + 1, 1] = 1.0
    for u in range(users):
        constants[3 * users + u] -= np.log(2) * floors[u]
        coupling[2 * users + u, 0] = coupling[functionals, 2 + u] = -1.0
        coupling[3 * users + u, 2 + u] = coupling[functionals + 2 + u, 2 + u] = 1.0
    return _Data(signed, used, groups, constants, coupling, functionals)


@compiled
def _dual_at(data: _Data, prices: np.ndarray) -> np.ndarray:
    weights, users = prices.copy(), data.used.shape[1] // 4
    for u in range(users):
        weights[3 * users + u] += 1  # the private rates are in the objective too
    return _dual_blocks(data, weights)


@compiled
def _start(data: _Data) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Blocks, gaps and prices. The dual blocks are feasible from the start, and stay so."""
    count, terms, _, _ = data.matrices.shape
    constraints, budgets = len(data.constants), data.functionals - terms
    gaps, prices = np.ones(constraints), np.ones(constraints)
    prices[data.functionals + 1], gaps[data.functionals + 1] = SLACK_PRICE - 1, 1 / SLACK_PRICE
    while True:
        dual = _dual_at(data, prices)
        for i in range(terms, data.functionals):
            prices[i] *= 2
        if definite_step(dual, dual, 1e-9, 0) == 1e-9 or not prices[terms] < 1e200:
            break
    dual = _dual_at(data, prices)
    primal = np.empty_like(dual)
    for k in range(count):
        invert_definite(dual[k], primal[k])
    spent = -_functionals(data, primal)[terms : data.functionals].sum() / budgets
    centre = max(0.5 / spent, 1.0)
    for i in range(terms // 2, constraints):
        gaps[i] = centre / prices[i]
    return _combined(centre, primal, 0.0, primal), gaps, prices


@compiled
def solve_covariances(
    matrices: np.ndarray, offsets: np.ndarray, rates: np.ndarray, floors: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The blocks, and the prices in the order above. The caller must certify them."""
    data = _prepare(matrices, offsets, rates, floors, groups)
    primal, gaps, prices = _start(data)
    users, constraints = len(floors), len(gaps)
    logs, unknowns = 2 * users, constraints + users + 2
    degree = primal.shape[0] * primal.shape[1] + constraints - logs
    scalars, inverse, residual = np.zeros(users + 2), np.empty_like(primal), np.empty(unknowns)
    dual = _dual_at(data, prices)

    for _ in range(_MAX_ITERATIONS):
        definite = True
        for k in range(len(dual)):
            definite &= invert_definite(dual[k], inverse[k])
        values = _functionals(data, primal)
        system = np.zeros((unknowns, unknowns))
        error = 0.0
        for v in range(users + 2):
            residual[constraints + v] = 1.0 if v == 0 else -SLACK_PRICE if v == 1 else 0.0
        for i in range(constraints):
            residual[i] = (
                values[i] + data.constants[i] - gaps[i] + (np.log(gaps[i - logs]) if logs <= i < 2 * logs else 0)
            )
            for v in range(users + 2):
                residual[i] += data.coupling[i, v] * scalars[v]
                residual[constraints + v] += data.coupling[i, v] * prices[i]
                system[i, constraints + v] = system[constraints + v, i] = data.coupling[i, v]
            system[i, i] = gaps[i] / prices[i]
            error += abs(residual[i]) * (prices[i] + 1)
        for i in range(logs):
            weight = prices[logs + i] + (i >= users)
            error += (prices[i] * gaps[i] - weight) ** 2 / (weight + 1e-3)
            system[i, logs + i] = -1 / prices[i]
            system[logs + i, i] = -1 / prices[i]
            system[logs + i, logs + i] += 1 / (prices[i] * gaps[i])
        gap = _complementarity(primal, dual, gaps, prices, logs)
        if not definite or not gap + error > _TARGET_GAP:
            break
        _add_schur(data, primal, inverse, system)
        swaps = lu_factor(system)

        # Mehrotra: a predictor aimed at zero sets the corrector's target and second-order terms.
        target, step = 0.0, 0.0
        d_primal, d_dual, d_gaps, change = (
            np.zeros_like(primal),
            np.zeros_like(dual),
            np.zeros(constraints),
            np.zeros(unknowns),
        )
        for correcting in (False, True):
            pull = _combined(target, inverse, -1.0, primal)
            if correcting:
                _subtract_product(pull, d_primal, d_dual, inverse)
            drift = _functionals(data, pull)
            for i in range(constraints):
                wanted = prices[logs + i] + (i >= users) if i < logs else target - d_gaps[i] * change[i]
                d_gaps[i] = wanted / prices[i] - gaps[i]
            for i in range(unknowns):
                change[i] = -residual[i] + (d_gaps[i] - drift[i] if i < constraints else 0.0)
                if logs <= i < 2 * logs:
                    change[i] -= d_gaps[i - logs] / gaps[i - logs]
            lu_solve(system, swaps, change)
            for i in range(constraints):
                d_gaps[i] += ((change[logs + i] if i < logs else 0.0) - gaps[i] * change[i]) / prices[i]
            d_dual, d_primal = _dual_blocks(data, change), pull
            _subtract_product(d_primal, primal, d_dual, inverse)
            step = _positive_step(gaps, d_gaps, _positive_step(prices, change, 1.03))
            step = definite_step(primal, d_primal, definite_step(dual, d_dual, step, 3), 3)
            if not correcting:
                target = max(1 - step, 0.1) ** 2 * max(gap, 0.1 * error) / degree
                damping = step if step < 0.3 else 1.0  # after a short predictor its second-order terms mislead
                d_primal, d_gaps = _combined(damping, d_primal, 0.0, d_primal), _combined(damping, d_gaps, 0.0, d_gaps)

        step *= 0.97 if step > 0.8 else 0.9
        if not step > 1e-8:
            break
        primal, dual = _combined(1.0, primal, step, d_primal), _combined(1.0, dual, step, d_dual)
        for i in range(constraints):
            gaps[i] += step * d_gaps[i]
            prices[i] += step * change[i]
        for i in range(logs):  # a product that lags far under its weight sends that price to zero and jams the steps
            gaps[i] = max(gaps[i], 0.5 * (prices[logs + i] + (i >= users)) / prices[i])
        for v in range(users + 2):
            scalars[v] += step * change[constraints + v]
    return primal, prices
