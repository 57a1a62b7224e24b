"""Factorisations of small dense matrices. At these sizes a call into LAPACK costs more than the arithmetic."""

import numpy as np

from mestars_env.compiled import compiled


@compiled
def cholesky(matrix: np.ndarray, direction: np.ndarray, step: float, factor: np.ndarray) -> bool:
    """Factor `matrix + step * direction` into the lower triangle of `factor`. False if it is not positive definite."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            entry = matrix[i, j] + step * direction[i, j]
            for k in range(j):
                entry -= factor[i, k] * factor[j, k].conjugate()
            if i > j:
                factor[i, j] = entry * (1 / factor[j, j].real)
            elif entry.real > 0:
                factor[i, i] = np.sqrt(entry.real)
            else:
                return False
    return True


@compiled
def invert_definite(matrix: np.ndarray, out: np.ndarray) -> bool:
    size = len(matrix)
    factor, upper = np.zeros_like(matrix), np.zeros_like(matrix)
    if not cholesky(matrix, matrix, 0.0, factor):
        return False
    for j in range(size):  # row j of `upper` is column j of the factor's inverse
        for i in range(j, size):
            entry = 1.0 + 0j if i == j else 0j
            for k in range(j, i):
                entry -= factor[i, k] * upper[j, k]
            upper[j, i] = entry * (1 / factor[i, i].real)
    for i in range(size):
        for j in range(i + 1):
            entry = 0j
            for k in range(i, size):
                entry += upper[i, k].conjugate() * upper[j, k]
            out[i, j], out[j, i] = entry, entry.conjugate()
    return True


@compiled
def definite_step(blocks: np.ndarray, directions: np.ndarray, step: float, bisections: int) -> float:
    """Nearly the longest step, up to `step`, that keeps every block positive definite."""
    factor = np.empty_like(blocks[0])
    for k in range(len(blocks)):
        too_long = step
        while step > 1e-10 and not cholesky(blocks[k], directions[k], step, factor):
            too_long, step = step, 0.6 * step
        for _ in range(bisections if too_long > step else 0):
            middle = (step + too_long) / 2
            if cholesky(blocks[k], directions[k], middle, factor):
                step = middle
            else:
                too_long = middle
    return step


@compiled
def lu_factor(matrix: np.ndarray) -> np.ndarray:
    """LU with partial pivoting, in place. Returns the row swaps."""
    size = len(matrix)
    swaps = np.empty(size, np.int64)
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            if abs(matrix[i, k]) > abs(matrix[pivot, k]):
                pivot = i
        swaps[k] = pivot
        for j in range(size):
            matrix[k, j], matrix[pivot, j] = matrix[pivot, j], matrix[k, j]
        top = matrix[k, k + 1 :]
        for i in range(k + 1, size):
            if matrix[i, k] != 0:
                matrix[i, k] /= matrix[k, k]
                multiple, row = matrix[i, k], matrix[i, k + 1 :]
                for j in range(len(row)):
                    row[j] -= multiple * top[j]
    return swaps


@compiled
def lu_solve(factors: np.ndarray, swaps: np.ndarray, vector: np.ndarray) -> None:
    for k in range(len(vector)):
        vector[k], vector[swaps[k]] = vector[swaps[k]], vector[k]
    for i in range(len(vector)):
        for j in range(i):
            vector[i] -= factors[i, j] * vector[j]
    for i in range(len(vector) - 1, -1, -1):
        for j in range(i + 1, len(vector)):
            vector[i] -= factors[i, j] * vector[j]
        vector[i] /= factors[i, i]
