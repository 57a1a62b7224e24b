"""Factorisations of small dense matrices. At these sizes a call into LAPACK costs more than the arithmetic."""

import math

import numpy as np

from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.intrinsics import dot
from mestars_env.jit.lanes import WIDTH, add_product, load, store, zeros
from mestars_env.jit.matrices import add_row, blank, clear, scaled

_SHORTEST_STEP, _BISECTIONS = 1e-10, 3


@compiled_in_place
def product(out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """out = left @ right for square matrices. Four rows at a time keep the processor's pipelines full."""
    last = out.shape[0] - 1
    for p in range(0, last + 1, 4):
        q, r, s = min(p + 1, last), min(p + 2, last), min(p + 3, last)  # at the end, the last row repeats
        for column in range(0, last + 1, WIDTH):
            row_p = row_q = row_r = row_s = zeros()
            for k in range(last + 1):
                entries = load(right, k, column)
                row_p, row_q = add_product(row_p, left[p, k], entries), add_product(row_q, left[q, k], entries)
                row_r, row_s = add_product(row_r, left[r, k], entries), add_product(row_s, left[s, k], entries)
            store(out, p, column, row_p)
            store(out, q, column, row_q)
            store(out, r, column, row_r)
            store(out, s, column, row_s)


@compiled_in_place
def is_definite(matrix: np.ndarray, direction: np.ndarray, step: float, upper: np.ndarray) -> bool:
    """Whether `matrix + step * direction` is positive definite. If so it is Uᴴ diag(U)⁻¹ U, with U in `upper`."""
    size = matrix.shape[0]
    for i in range(size):
        for column in range(i - i % WIDTH, size, WIDTH):
            store(upper, i, column, add_product(load(matrix, i, column), step, load(direction, i, column)))
    for k in range(size):
        if not upper[k, k].real > 0:
            return False
        reciprocal = -1 / upper[k, k].real
        for i in range(k + 1, size):
            factor = scaled(reciprocal, upper[k, i].conjugate())
            for column in range(i - i % WIDTH, size, WIDTH):
                store(upper, i, column, add_product(load(upper, i, column), factor, load(upper, k, column)))
    return True


@compiled
def invert_definite(matrix: np.ndarray, out: np.ndarray) -> bool:
    size = matrix.shape[0]
    upper, undo = blank(size, size), blank(size, size)  # undo @ matrix = upper
    if not is_definite(matrix, matrix, 0.0, upper):
        return False
    clear(out)
    for k in range(size):
        undo[k, k] = 1 + 0j
        reciprocal = 1 / upper[k, k].real
        for i in range(k + 1):  # out = undoᴴ diag(upper)⁻¹ undo
            add_row(out, i, scaled(reciprocal, undo[k, i].conjugate()), undo, k)
        for i in range(k + 1, size):  # repeat the elimination on `undo`
            add_row(undo, i, scaled(-reciprocal, upper[k, i].conjugate()), undo, k)
    return True


@compiled
def block(blocks: np.ndarray, k: int) -> np.ndarray:
    """Row k as a square matrix. Blocks are kept as rows, so that sums and traces are row operations."""
    size = int(math.sqrt(blocks.shape[1]))
    return blocks[k].reshape((size, size))


@compiled
def definite_step(blocks: np.ndarray, directions: np.ndarray, step: float) -> float:
    """Nearly the longest step, up to `step`, that keeps every block positive definite."""
    upper = block(blank(1, blocks.shape[1]), 0)
    for k in range(blocks.shape[0]):
        matrix, direction, too_long = block(blocks, k), block(directions, k), step
        while step > _SHORTEST_STEP and not is_definite(matrix, direction, step, upper):
            too_long, step = step, 0.6 * step
        for _ in range(_BISECTIONS if too_long > step else 0):
            middle = (step + too_long) / 2
            if is_definite(matrix, direction, middle, upper):
                step = middle
            else:
                too_long = middle
    return step


@compiled_in_place
def lu_factor(matrix: np.ndarray, swaps: np.ndarray) -> None:
    """LU with partial pivoting, in place. `swaps` receives the pivots' rows."""
    size = matrix.shape[0]
    for k in range(size):
        pivot, largest = k, 0.0
        for i in range(k, size):
            if abs(matrix[i, k]) > largest:
                pivot, largest = i, abs(matrix[i, k])
        swaps[k] = pivot
        if pivot > k:
            for j in range(size):
                matrix[k, j], matrix[pivot, j] = matrix[pivot, j], matrix[k, j]
        top = matrix[k, k + 1 :]
        for i in range(k + 1, size):
            if matrix[i, k] != 0:
                matrix[i, k] /= matrix[k, k]
                multiple, row = matrix[i, k], matrix[i, k + 1 :]
                for j in range(row.shape[0]):
                    row[j] -= multiple * top[j]


@compiled_in_place
def lu_solve(factors: np.ndarray, swaps: np.ndarray, vector: np.ndarray) -> None:
    size = vector.shape[0]
    for k in range(size):
        vector[k], vector[swaps[k]] = vector[swaps[k]], vector[k]
    for i in range(size):
        vector[i] -= dot(factors[i, :i], vector[:i])
    for i in range(size - 1, -1, -1):
        vector[i] = (vector[i] - dot(factors[i, i + 1 :], vector[i + 1 :])) / factors[i, i]
