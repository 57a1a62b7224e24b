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

For max-min, z also holds each user's rate y_u and their level t. Then y_u takes the floor's place above, and 2K more
constraints follow: y_u - floor and y_u - t.

Price × gap is driven to zero, except for a_i, where it equals the weight on that rate.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from baselines.convex.dense import block, definite_step, invert_definite, lu_factor, lu_solve, product
from baselines.convex.programs import SLACK_PRICE, CovarianceProgram
from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.matrices import add_row, blank, blank_real, clear, overwrite, real_dot, scaled

_COLD_ITERATIONS = 150  # about 20 are usual; a jammed solve needs some 50 more to recover
_WARM_ITERATIONS = 25
_TARGET_GAP = 2e-6  # much lower, and rounding can undo the last steps
_WAYPOINT_GAP = 1e-2  # an iterate this far from the optimum is still central enough for the next, similar program
_LN2 = math.log(2)


class Iterate(NamedTuple):
    primal: np.ndarray  # (blocks, n²)
    numbers: np.ndarray  # (3, constraints): the gaps, the prices, and z at the start of the last row


class _Data(NamedTuple):
    """Term i < 2K enters its constraint as F_A, and the next 2K as -F_B."""

    matrices: np.ndarray  # (4K · blocks, n²)
    signs: np.ndarray  # (4K, blocks): that sign, or 0 where the matrix is zero
    groups: np.ndarray
    constants: np.ndarray  # the constant part of each constraint
    coupling: np.ndarray  # (constraints, z): the coefficients of z
    gains: np.ndarray  # (z,): those in the objective
    weights: np.ndarray  # (2K,): those of the common and the private rates in the objective
    functionals: int  # how many constraints involve the blocks


@functools.lru_cache(maxsize=16)
def _layout(
    weights: tuple[float, ...], max_min: bool, budgets: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each term's sign, and the coupling, gains and weights of `_Data`."""
    users = len(weights)
    each, last = np.arange(users), 4 * users + budgets
    coupling = np.zeros((last + users + 2, users + 2))
    coupling[last, :2] = coupling[last + 1, 1] = 1.0
    coupling[2 * users + each, 0] = coupling[last, 2:] = -1.0
    coupling[3 * users + each, 2 + each] = coupling[last + 2 + each, 2 + each] = 1.0
    gains, rate_weights = np.array([1, -SLACK_PRICE, *np.subtract(weights, 1)]), np.pad(weights, (users, 0))
    if max_min:
        first, rates = len(coupling), users + 2 + each
        coupling = np.pad(coupling, ((0, 2 * users), (0, users + 1)))
        coupling[first + each, rates] = coupling[first + users + each, rates] = 1.0
        coupling[3 * users + each, rates] = coupling[first + users + each, -1] = -1.0
        gains, rate_weights = np.array([0, -SLACK_PRICE, *np.zeros(2 * users), users]), np.zeros(2 * users)
    return np.repeat([[1.0], [-1.0]], 2 * users, axis=0), coupling, gains, rate_weights


def solve_covariances(program: CovarianceProgram, waypoint: Iterate | None) -> tuple[np.ndarray, np.ndarray, Iterate]:
    """The blocks, the prices in the order above, and a waypoint from which to start a similar program.

    The caller must certify the answer.
    """
    matrices, offsets, rates, (floors, weights, max_min), groups = program
    (terms, count, size, _), users, budgets = matrices.shape, len(floors), int(groups.max()) + 1
    signs, coupling, gains, rate_weights = _layout(tuple(weights.tolist()), max_min, budgets)
    constants = np.concatenate([offsets, np.ones(budgets), np.zeros(len(coupling) - terms - budgets)])
    constants[2 * users : terms] = _LN2 * rates + 1 - offsets[2 * users :]
    with_floors = slice(-2 * users, -users) if max_min else slice(3 * users, terms)
    constants[with_floors] -= _LN2 * floors
    rows = np.ascontiguousarray(matrices).reshape(terms * count, -1)
    signs = signs * rows.view(float).any(axis=1).reshape(terms, count)
    data = _Data(rows, signs, groups, constants, coupling, gains, rate_weights, terms + budgets)
    start = waypoint or Iterate(np.zeros((count, size * size), complex), np.zeros((3, len(constants))))
    iterate, saved = (Iterate(start.primal.copy(), start.numbers.copy()) for _ in range(2))
    _follow_path(data, iterate, saved, np.empty(sum(coupling.shape), np.int64), waypoint is not None)
    return iterate.primal.reshape(count, size, size), iterate.numbers[1], saved


@compiled
def _vector(size: int) -> np.ndarray:
    return blank_real(1, size)[0]


@compiled
def _functionals(data: _Data, blocks: np.ndarray) -> np.ndarray:
    """The part of each constraint that is linear in the blocks."""
    values, (terms, count), size = _vector(data.constants.shape[0]), data.signs.shape, data.groups.shape[0]
    for k in range(count):
        for i in range(terms):
            if data.signs[i, k] != 0:
                values[i] += data.signs[i, k] * real_dot(data.matrices, i * count + k, blocks, k)
        for d in range(size):
            values[terms + data.groups[d]] -= blocks[k, d * size + d].real
    return values


@compiled
def _dual_blocks(data: _Data, prices: np.ndarray, with_objective: bool) -> np.ndarray:
    """S = -Σ price_i F_i: minus the adjoint of `_functionals`. Rates may be in the objective too."""
    (terms, count), size = data.signs.shape, data.groups.shape[0]
    blocks = blank(count, size * size)
    for k in range(count):
        for i in range(terms):
            if data.signs[i, k] != 0:
                weight = prices[i] + (data.weights[i - terms // 2] if with_objective and 2 * i >= terms else 0.0)
                add_row(blocks, k, -data.signs[i, k] * weight, data.matrices, i * count + k)
        for d in range(size):
            blocks[k, d * size + d] += prices[terms + data.groups[d]]
    return blocks


@compiled
def _invert(blocks: np.ndarray, out: np.ndarray) -> bool:
    definite = True
    for k in range(blocks.shape[0]):
        definite &= invert_definite(block(blocks, k), block(out, k))
    return definite


@compiled
def _add_schur(data: _Data, primal: np.ndarray, inverse: np.ndarray, right: np.ndarray, system: np.ndarray) -> None:
    """system[i, j] += Re Σ_blocks Tr(F_i X F_j S⁻¹). `right` is scratch for each S⁻¹ F_j."""
    (terms, count), size, groups = data.signs.shape, data.groups.shape[0], data.groups
    left = blank(1, size * size)
    for k in range(count):
        x, s = block(primal, k), block(inverse, k)
        for i in range(terms):
            if data.signs[i, k] == 0:
                continue
            matrix, weighted = block(data.matrices, i * count + k), block(right, i)
            product(block(left, 0), matrix, x)
            product(weighted, s, matrix)
            for j in range(i + 1):
                if data.signs[j, k] != 0:
                    trace = data.signs[i, k] * data.signs[j, k] * real_dot(left, 0, right, j)
                    system[i, j] += trace
                    if j < i:
                        system[j, i] += trace
            for p in range(size):
                cross = data.signs[i, k] * real_dot(x, p, weighted, p)
                system[i, terms + groups[p]] -= cross
                system[terms + groups[p], i] -= cross
        for p in range(size):
            for q in range(size):
                system[terms + groups[p], terms + groups[q]] += (x[p, q] * s[p, q].conjugate()).real


@compiled
def _subtract_product(
    target: np.ndarray, weight: float, first: np.ndarray, second: np.ndarray, third: np.ndarray
) -> None:
    """target -= weight · the Hermitian part of first · second · third, block by block."""
    scratch = blank(2, target.shape[1])
    pair, triple = block(scratch, 0), block(scratch, 1)
    for k in range(target.shape[0]):
        product(pair, block(first, k), block(second, k))
        product(triple, pair, block(third, k))
        out = block(target, k)
        for p in range(out.shape[0]):
            for q in range(out.shape[0]):
                out[p, q] -= scaled(weight / 2, triple[p, q] + triple[q, p].conjugate())


@compiled_in_place
def _add(target: np.ndarray, weight: float, source: np.ndarray) -> None:
    for k in range(target.shape[0]):
        add_row(target, k, weight, source, k)


@compiled_in_place
def _positive_step(values: np.ndarray, directions: np.ndarray, step: float) -> float:
    for i in range(values.shape[0]):
        if values[i] + step * directions[i] < 0:
            step = -values[i] / directions[i]
    return step


@compiled_in_place
def _at_least(value: float, low: float) -> float:
    return value if value > low else low


@compiled
def _start(data: _Data, iterate: Iterate, inverse: np.ndarray, warm: bool) -> np.ndarray:
    """Raise the budgets' prices until the dual blocks are feasible, which they then stay. Returns those blocks."""
    gaps, prices, terms = iterate.numbers[0], iterate.numbers[1], data.signs.shape[0]
    constraints, functionals = gaps.shape[0], data.functionals
    if not warm:
        for i in range(constraints):
            gaps[i] = prices[i] = 1.0
        prices[functionals + 1] = SLACK_PRICE - 1
    rise, definite = 1e-3 if warm else 1.0, False
    while not definite and prices[terms] < 1e200 and rise < 1e200:
        definite = _invert(_dual_blocks(data, prices, True), inverse)
        for i in range(terms, functionals):
            prices[i] *= 1 + rise
        rise *= 2.0 if warm else 1.0
    dual = _dual_blocks(data, prices, True)
    if not warm:
        _invert(dual, inverse)
        values, spent = _functionals(data, inverse), 0.0
        for i in range(terms, functionals):
            spent -= values[i] / (functionals - terms)
        centre = _at_least(0.5 / spent, 1.0)
        _add(iterate.primal, centre, inverse)
        for i in range(terms // 2, constraints):
            gaps[i] = centre / prices[i]
    return dual


@compiled
def _linearise(data: _Data, iterate: Iterate, system: np.ndarray, residual: np.ndarray) -> float:
    """Fill in the residuals and the scalar part of Newton's system. Returns the residuals' worth in nats."""
    gaps, prices, scalars = iterate.numbers[0], iterate.numbers[1], iterate.numbers[2]
    constraints, users = gaps.shape[0], data.signs.shape[0] // 4
    values, logs, error = _functionals(data, iterate.primal), 2 * users, 0.0
    clear(system)
    for v in range(data.gains.shape[0]):
        residual[constraints + v] = data.gains[v]
    for i in range(constraints):
        residual[i] = values[i] + data.constants[i] - gaps[i]
        if logs <= i < 2 * logs:
            residual[i] += math.log(gaps[i - logs])
        for v in range(data.gains.shape[0]):
            residual[i] += data.coupling[i, v] * scalars[v]
            residual[constraints + v] += data.coupling[i, v] * prices[i]
            system[i, constraints + v] = system[constraints + v, i] = data.coupling[i, v]
        system[i, i] = gaps[i] / prices[i]
        error += abs(residual[i]) * (prices[i] + 1)
    for i in range(logs):
        weight = _rate_weight(data, prices, i)
        miss = prices[i] * gaps[i] - weight
        error += miss * miss / (weight + 1e-3)
        system[i, logs + i] = system[logs + i, i] = -1 / prices[i]
        system[logs + i, logs + i] += 1 / (prices[i] * gaps[i])
    return error


@compiled_in_place
def _rate_weight(data: _Data, prices: np.ndarray, i: int) -> float:
    return prices[data.weights.shape[0] + i] + data.weights[i]


@compiled
def _follow_path(data: _Data, iterate: Iterate, waypoint: Iterate, swaps: np.ndarray, warm: bool) -> None:
    """Take `iterate` to the optimum in place, and leave a copy in `waypoint` on the way."""
    primal, numbers = iterate
    gaps, prices, scalars = numbers[0], numbers[1], numbers[2]
    (count, entries), users, constraints = primal.shape, data.signs.shape[0] // 4, gaps.shape[0]
    logs, unknowns = 2 * users, swaps.shape[0]
    degree = count * data.groups.shape[0] + constraints - logs
    inverse, scratch = blank(count, entries), blank(4 * users, entries)
    system, residual = blank_real(unknowns, unknowns), _vector(unknowns)
    dual, saved = _start(data, iterate, inverse, warm), False

    for _ in range(_WARM_ITERATIONS if warm else _COLD_ITERATIONS):
        error, gap = _linearise(data, iterate, system, residual), 0.0
        for k in range(count):
            gap += real_dot(primal, k, dual, k)
        for i in range(logs, constraints):
            gap += gaps[i] * prices[i]
        if not gap + error > _TARGET_GAP or not _invert(dual, inverse):
            break
        if not saved:
            overwrite(waypoint.primal, primal)
            overwrite(waypoint.numbers, numbers)
            saved = gap + error < _WAYPOINT_GAP
        _add_schur(data, primal, inverse, scratch, system)
        lu_factor(system, swaps)

        # Mehrotra: a predictor aimed at zero sets the corrector's target and second-order terms.
        target, step, damping = 0.0, 0.0, 0.0
        d_primal, d_dual, d_gaps, change = primal, dual, _vector(constraints), _vector(unknowns)
        for correcting in range(2):
            pull = blank(count, entries)
            _add(pull, -1.0, primal)
            if correcting:
                _add(pull, target, inverse)
                _subtract_product(pull, damping, d_primal, d_dual, inverse)
            drift = _functionals(data, pull)
            for i in range(constraints):
                wanted = _rate_weight(data, prices, i) if i < logs else target - damping * d_gaps[i] * change[i]
                d_gaps[i] = wanted / prices[i] - gaps[i]
            for i in range(unknowns):
                change[i] = -residual[i] + (d_gaps[i] - drift[i] if i < constraints else 0.0)
                if logs <= i < 2 * logs:
                    change[i] -= d_gaps[i - logs] / gaps[i - logs]
            lu_solve(system, swaps, change)
            for i in range(constraints):
                d_gaps[i] += ((change[logs + i] if i < logs else 0.0) - gaps[i] * change[i]) / prices[i]
            d_dual, d_primal = _dual_blocks(data, change, False), pull
            _subtract_product(d_primal, 1.0, primal, d_dual, inverse)
            step = _positive_step(gaps, d_gaps, _positive_step(prices, change, 1.03))
            step = definite_step(primal, d_primal, definite_step(dual, d_dual, step))
            left = _at_least(1 - step, 0.1)
            target = left * left * _at_least(gap, 0.1 * error) / degree
            damping = step if step < 0.3 else 1.0  # after a short predictor its second-order terms mislead

        step *= 0.97 if step > 0.8 else 0.9
        if not step > 1e-8:
            break
        _add(primal, step, d_primal)
        _add(dual, step, d_dual)
        for i in range(constraints):
            gaps[i] += step * d_gaps[i]
            prices[i] += step * change[i]
        for i in range(logs):  # a product that lags far under its weight sends that price to zero and jams the steps
            gaps[i] = _at_least(gaps[i], 0.5 * _rate_weight(data, prices, i) / prices[i])
        for v in range(data.gains.shape[0]):
            scalars[v] += step * change[constraints + v]
