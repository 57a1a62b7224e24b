"""Small complex matrix operations for kernels. At these sizes a call into BLAS costs more than the arithmetic.

A row is given as a matrix and an index, such as `first, i`, since `lanes` loads from matrices.
"""

from functools import partial

import numpy as np

from mestars_env.jit.compiled import compiled, compiled_in_callers, compiled_in_place
from mestars_env.jit.lanes import WIDTH, add_parts, add_product, conjugate, load, store, total, zeros


@compiled_in_place
def energy(value: complex) -> float:
    """Return |value|²."""
    return value.real * value.real + value.imag * value.imag


@compiled_in_place
def scaled(factor: float, value: complex) -> complex:
    """Return `factor * value` in two multiplications; Numba would promote `factor` and use four."""
    return complex(factor * value.real, factor * value.imag)


@compiled_in_place
def unit(value: complex) -> complex:
    """Return value / |value|, or one where that has no meaning."""
    squared_size = energy(value)
    if squared_size > 1e-200:
        return scaled(1 / np.sqrt(squared_size), value)
    return 1 + 0j


@compiled_in_callers
def blank(rows: int, columns: int) -> np.ndarray:
    """Return a complex matrix of zeros. Each other way of making an array would have to be compiled too."""
    matrix = np.empty((rows, columns), np.complex128)
    clear(matrix)
    return matrix


@compiled_in_callers
def blank_real(rows: int, columns: int) -> np.ndarray:
    """Return a real matrix of zeros. For a vector, kernels take the only row of `blank_real(1, size)`."""
    matrix = np.empty((rows, columns))
    clear(matrix)
    return matrix


@compiled
def copied(matrix: np.ndarray) -> np.ndarray:
    """Return a copy of a complex matrix."""
    result = blank(matrix.shape[0], matrix.shape[1])
    overwrite(result, matrix)
    return result


@partial(compiled_in_callers, allocates=False, in_python=lambda matrix: matrix.fill(0))
def clear(matrix: np.ndarray) -> None:
    """Fill the matrix with zeros."""
    for row in range(matrix.shape[0]):
        for column in range(matrix.shape[1]):
            matrix[row, column] = 0


@compiled_in_place
def overwrite(target: np.ndarray, source: np.ndarray) -> None:
    """Do `target[:] = source` for matrices; Numba takes seconds to compile each slice assignment."""
    for row in range(target.shape[0]):
        for column in range(target.shape[1]):
            target[row, column] = source[row, column]


@compiled_in_place
def real_dot(first: np.ndarray, i: int, second: np.ndarray, j: int) -> float:
    """Return Re Σ conj(first[i]) second[j], which is the dot product of two rows as real vectors."""
    sums = zeros()
    for column in range(0, first.shape[1], WIDTH):
        first_entries = load(first, i, column)
        second_entries = load(second, j, column)
        sums = add_parts(sums, first_entries, second_entries)
    by_part = total(sums)
    return by_part.real + by_part.imag


@compiled_in_place
def row_energy(matrix: np.ndarray, row: int) -> float:
    """Return ‖matrix[row]‖²."""
    return real_dot(matrix, row, matrix, row)


@compiled_in_place
def row_product(first: np.ndarray, i: int, second: np.ndarray, j: int) -> complex:
    """Return Σ first[i] second[j]."""
    sums = zeros()
    for column in range(0, first.shape[1], WIDTH):
        first_entries = load(first, i, column)
        second_entries = load(second, j, column)
        sums = add_product(sums, first_entries, second_entries)
    return total(sums)


@compiled_in_place
def row_overlap(first: np.ndarray, i: int, second: np.ndarray, j: int) -> complex:
    """Return Σ conj(first[i]) second[j]."""
    sums = zeros()
    for column in range(0, first.shape[1], WIDTH):
        first_entries = load(first, i, column)
        second_entries = load(second, j, column)
        sums = add_product(sums, conjugate(first_entries), second_entries)
    return total(sums)


@compiled_in_place
def scale_row(target: np.ndarray, i: int, factor: float, source: np.ndarray, j: int) -> None:
    """Set target[i] = factor · source[j]. With a factor of one, this copies a row."""
    for column in range(0, target.shape[1], WIDTH):
        source_entries = load(source, j, column)
        store(target, i, column, add_product(zeros(), factor, source_entries))


@compiled_in_place
def add_row(target: np.ndarray, i: int, factor: complex, source: np.ndarray, j: int) -> None:
    """Add factor · source[j] to target[i]."""
    for column in range(0, target.shape[1], WIDTH):
        target_entries = load(target, i, column)
        source_entries = load(source, j, column)
        store(target, i, column, add_product(target_entries, factor, source_entries))


@compiled_in_place
def add_row_and_dot(matrix: np.ndarray, target: int, factor: float, source: int, other: int) -> float:
    """Add factor · matrix[source] to matrix[target], and return the result's `real_dot` with matrix[other].

    One pass does both.
    """
    sums = zeros()
    for column in range(0, matrix.shape[1], WIDTH):
        target_entries = load(matrix, target, column)
        source_entries = load(matrix, source, column)
        new_entries = add_product(target_entries, factor, source_entries)
        sums = add_parts(sums, new_entries, load(matrix, other, column))
        store(matrix, target, column, new_entries)
    by_part = total(sums)
    return by_part.real + by_part.imag


@compiled_in_place
def add_conjugate_row(target: np.ndarray, i: int, factor: complex, source: np.ndarray, j: int) -> None:
    """Add factor · conj(source[j]) to target[i]."""
    for column in range(0, target.shape[1], WIDTH):
        target_entries = load(target, i, column)
        source_entries = conjugate(load(source, j, column))
        store(target, i, column, add_product(target_entries, factor, source_entries))


@compiled_in_place
def multiply(out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """Set out = left @ right.

    It takes two rows at a time, and the real and imaginary parts of `left` apart. The processor can then work on four
    sums at once.
    """
    rows, columns = out.shape
    for upper in range(0, rows, 2):
        lower = upper + 1 if upper + 1 < rows else upper  # an odd last row is computed twice
        for column in range(0, columns, WIDTH):
            upper_real = zeros()
            upper_imag = zeros()
            lower_real = zeros()
            lower_imag = zeros()
            for inner in range(left.shape[1]):
                entries = load(right, inner, column)
                upper_factor = left[upper, inner]
                lower_factor = left[lower, inner]
                upper_real = add_product(upper_real, upper_factor.real, entries)
                upper_imag = add_product(upper_imag, upper_factor.imag, entries)
                lower_real = add_product(lower_real, lower_factor.real, entries)
                lower_imag = add_product(lower_imag, lower_factor.imag, entries)
            store(out, upper, column, add_product(upper_real, 1j, upper_imag))
            store(out, lower, column, add_product(lower_real, 1j, lower_imag))
