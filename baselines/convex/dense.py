"""Factorisations of small dense matrices. At these sizes a call into LAPACK costs more than the arithmetic.

`load` and `store` move `WIDTH` neighbouring entries of a row at once, and `add_product(a, b, c)` is a + b · c for them.
"""

import math

import numpy as np

from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.intrinsics import dot
from mestars_env.jit.lanes import WIDTH, add_product, load, store, zeros
from mestars_env.jit.matrices import add_row, blank, clear, scaled

_SHORTEST_STEP = 1e-10
_BACKTRACKING_FACTOR = 0.6
_BISECTIONS = 3


@compiled_in_place
def product(out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """Set out = left @ right for square matrices. Four rows at a time keep the processor's pipelines full."""
    size = out.shape[0]
    last = size - 1
    for row_0 in range(0, size, 4):
        # At the end, the last row repeats.
        row_1 = min(row_0 + 1, last)
        row_2 = min(row_0 + 2, last)
        row_3 = min(row_0 + 3, last)
        for column in range(0, size, WIDTH):
            sum_0 = sum_1 = sum_2 = sum_3 = zeros()
            for k in range(size):
                entries = load(right, k, column)
                sum_0 = add_product(sum_0, left[row_0, k], entries)
                sum_1 = add_product(sum_1, left[row_1, k], entries)
                sum_2 = add_product(sum_2, left[row_2, k], entries)
                sum_3 = add_product(sum_3, left[row_3, k], entries)
            store(out, row_0, column, sum_0)
            store(out, row_1, column, sum_1)
            store(out, row_2, column, sum_2)
            store(out, row_3, column, sum_3)


@compiled_in_place
def is_definite(matrix: np.ndarray, direction: np.ndarray, step: float, upper: np.ndarray) -> bool:
    """Return whether `matrix + step * direction` is positive definite, by Gaussian elimination.

    If so, it equals Uᴴ diag(U)⁻¹ U, and U is left in the upper triangle of `upper`.
    """
    size = matrix.shape[0]
    for row in range(size):
        first_column = row - row % WIDTH  # of the group of entries that holds the diagonal
        for column in range(first_column, size, WIDTH):
            entries = add_product(load(matrix, row, column), step, load(direction, row, column))
            store(upper, row, column, entries)

    for pivot in range(size):
        if not upper[pivot, pivot].real > 0:
            return False
        minus_reciprocal = -1 / upper[pivot, pivot].real
        for row in range(pivot + 1, size):
            factor = scaled(minus_reciprocal, upper[pivot, row].conjugate())
            first_column = row - row % WIDTH
            for column in range(first_column, size, WIDTH):
                entries = add_product(load(upper, row, column), factor, load(upper, pivot, column))
                store(upper, row, column, entries)
    return True


@compiled
def invert_definite(matrix: np.ndarray, out: np.ndarray) -> bool:
    """Write the inverse of a Hermitian matrix into `out` and return True, unless it is not positive definite."""
    size = matrix.shape[0]
    upper = blank(size, size)
    elimination = blank(size, size)  # E, with E @ matrix = U. So the inverse is Eᴴ diag(U)⁻¹ E
    if not is_definite(matrix, matrix, 0.0, upper):
        return False
    clear(out)
    for pivot in range(size):
        elimination[pivot, pivot] = 1 + 0j
        reciprocal = 1 / upper[pivot, pivot].real
        for row in range(pivot + 1):  # this row of E is now final, so add its part of the inverse
            factor = scaled(reciprocal, elimination[pivot, row].conjugate())
            add_row(out, row, factor, elimination, pivot)
        for row in range(pivot + 1, size):  # repeat the elimination on E
            factor = scaled(-reciprocal, upper[pivot, row].conjugate())
            add_row(elimination, row, factor, elimination, pivot)
    return True


@compiled
def as_square(blocks: np.ndarray, row: int) -> np.ndarray:
    """Return a view of one row as a square matrix. Blocks are kept as rows, so sums and traces are row operations."""
    size = int(math.sqrt(blocks.shape[1]))
    return blocks[row].reshape((size, size))


@compiled
def definite_step(blocks: np.ndarray, directions: np.ndarray, step: float) -> float:
    """Return nearly the longest step, up to `step`, that keeps every block positive definite."""
    scratch = as_square(blank(1, blocks.shape[1]), 0)
    for block in range(blocks.shape[0]):
        matrix = as_square(blocks, block)
        direction = as_square(directions, block)
        too_long = step
        while step > _SHORTEST_STEP and not is_definite(matrix, direction, step, scratch):
            too_long = step
            step *= _BACKTRACKING_FACTOR
        if not too_long > step:  # the whole step is allowed
            continue
        for _ in range(_BISECTIONS):
            middle = (step + too_long) / 2
            if is_definite(matrix, direction, middle, scratch):
                step = middle
            else:
                too_long = middle
    return step


@compiled_in_place
def lu_factor(matrix: np.ndarray, swaps: np.ndarray) -> None:
    """Replace a real matrix by its LU factors, with partial pivoting. `swaps` receives the row of each pivot."""
    size = matrix.shape[0]
    for k in range(size):
        pivot_row = k
        largest = 0.0
        for row in range(k, size):
            magnitude = abs(matrix[row, k])
            if magnitude > largest:
                pivot_row = row
                largest = magnitude
        swaps[k] = pivot_row
        if pivot_row > k:
            for column in range(size):
                matrix[k, column], matrix[pivot_row, column] = matrix[pivot_row, column], matrix[k, column]

        rest_of_pivot_row = matrix[k, k + 1 :]
        for row in range(k + 1, size):
            if matrix[row, k] != 0:
                matrix[row, k] /= matrix[k, k]
                multiple = matrix[row, k]
                rest_of_row = matrix[row, k + 1 :]
                for column in range(rest_of_row.shape[0]):
                    rest_of_row[column] -= multiple * rest_of_pivot_row[column]


@compiled_in_place
def lu_solve(factors: np.ndarray, swaps: np.ndarray, vector: np.ndarray) -> None:
    """Replace `vector` by the solution x of matrix @ x = vector, given what `lu_factor` made of the matrix."""
    size = vector.shape[0]
    for row in range(size):
        other = swaps[row]
        vector[row], vector[other] = vector[other], vector[row]
    for row in range(size):  # forward substitution
        vector[row] -= dot(factors[row, :row], vector[:row])
    for row in range(size - 1, -1, -1):  # back substitution
        known_part = dot(factors[row, row + 1 :], vector[row + 1 :])
        vector[row] = (vector[row] - known_part) / factors[row, row]
