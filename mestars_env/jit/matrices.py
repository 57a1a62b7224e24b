"""Small complex matrix operations for kernels. At these sizes a call into BLAS costs more than the arithmetic."""

from functools import partial

import numpy as np

from mestars_env.jit.compiled import compiled, compiled_in_callers, compiled_in_place
from mestars_env.jit.lanes import WIDTH, add_parts, add_product, conjugate, load, store, total, zeros


@compiled_in_place
def energy(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@compiled_in_place
def scaled(factor: float, value: complex) -> complex:
    """`factor * value` in two multiplications; Numba would promote `factor` and use four."""
    return complex(factor * value.real, factor * value.imag)


@compiled_in_place
def unit(value: complex) -> complex:
    """value / |value|, or one where that has no meaning."""
    size = energy(value)
    return scaled(1 / np.sqrt(size), value) if size > 1e-200 else 1 + 0j


@compiled_in_callers
def blank(rows: int, columns: int) -> np.ndarray:
    """A complex matrix of zeros. Each other way of making an array would have to be compiled too."""
    matrix = np.empty((rows, columns), np.complex128)
    clear(matrix)
    return matrix


@compiled_in_callers
def blank_real(rows: int, columns: int) -> np.ndarray:
    matrix = np.empty((rows, columns))
    clear(matrix)
    return matrix


@compiled
def copied(matrix: np.ndarray) -> np.ndarray:
    result = blank(matrix.shape[0], matrix.shape[1])
    overwrite(result, matrix)
    return result


@partial(compiled_in_callers, allocates=False, in_python=lambda matrix: matrix.fill(0))
def clear(matrix: np.ndarray) -> None:
    for row in range(matrix.shape[0]):
        for column in range(matrix.shape[1]):
            matrix[row, column] = 0


@compiled_in_place
def overwrite(target: np.ndarray, source: np.ndarray) -> None:
    """`target[:] = source` for matrices; Numba takes seconds to compile each slice assignment."""
    for row in range(target.shape[0]):
        for column in range(target.shape[1]):
            target[row, column] = source[row, column]


@compiled_in_place
def real_dot(first: np.ndarray, i: int, second: np.ndarray, j: int) -> float:
    """Re Σ conj(first[i]) second[j]: the dot product of two rows as real vectors."""
    parts = zeros()
    for column in range(0, first.shape[1], WIDTH):
        parts = add_parts(parts, load(first, i, column), load(second, j, column))
    both = total(parts)
    return both.real + both.imag


@compiled_in_place
def row_energy(matrix: np.ndarray, row: int) -> float:
    return real_dot(matrix, row, matrix, row)


@compiled_in_place
def row_product(first: np.ndarray, i: int, second: np.ndarray, j: int) -> complex:
    """Σ first[i] second[j]."""
    parts = zeros()
    for column in range(0, first.shape[1], WIDTH):
        parts = add_product(parts, load(first, i, column), load(second, j, column))
    return total(parts)


@compiled_in_place
def row_overlap(first: np.ndarray, i: int, second: np.ndarray, j: int) -> complex:
    """Σ conj(first[i]) second[j]."""
    parts = zeros()
    for column in range(0, first.shape[1], WIDTH):
        parts = add_product(parts, conjugate(load(first, i, column)), load(second, j, column))
    return total(parts)


@compiled_in_place
def scale_row(target: np.ndarray, i: int, factor: float, source: np.ndarray, j: int) -> None:
    """target[i] = factor · source[j]."""
    for column in range(0, target.shape[1], WIDTH):
        store(target, i, column, add_product(zeros(), factor, load(source, j, column)))


@compiled_in_place
def add_row(target: np.ndarray, i: int, factor: complex, source: np.ndarray, j: int) -> None:
    """target[i] += factor · source[j]."""
    for column in range(0, target.shape[1], WIDTH):
        store(target, i, column, add_product(load(target, i, column), factor, load(source, j, column)))


@compiled_in_place
def add_row_and_dot(matrix: np.ndarray, target: int, factor: float, source: int, other: int) -> float:
    """`add_row`, and the `real_dot` of the result with another row, in one pass."""
    parts = zeros()
    for column in range(0, matrix.shape[1], WIDTH):
        entries = add_product(load(matrix, target, column), factor, load(matrix, source, column))
        parts = add_parts(parts, entries, load(matrix, other, column))
        store(matrix, target, column, entries)
    both = total(parts)
    return both.real + both.imag


@compiled_in_place
def add_conjugate_row(target: np.ndarray, i: int, factor: complex, source: np.ndarray, j: int) -> None:
    """target[i] += factor · conj(source[j])."""
    for column in range(0, target.shape[1], WIDTH):
        store(target, i, column, add_product(load(target, i, column), factor, conjugate(load(source, j, column))))


@compiled_in_place
def multiply(out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """out = left @ right. Two rows at a time, with real and imaginary factors apart, so that sums need not wait."""
    for upper in range(0, out.shape[0], 2):
        lower = upper + 1 if upper + 1 < out.shape[0] else upper
        for column in range(0, out.shape[1], WIDTH):
            upper_real, upper_imag, lower_real, lower_imag = zeros(), zeros(), zeros(), zeros()
            for k in range(left.shape[1]):
                entries, above, below = load(right, k, column), left[upper, k], left[lower, k]
                upper_real = add_product(upper_real, above.real, entries)
                upper_imag = add_product(upper_imag, above.imag, entries)
                lower_real = add_product(lower_real, below.real, entries)
                lower_imag = add_product(lower_imag, below.imag, entries)
            store(out, upper, column, add_product(upper_real, 1j, upper_imag))
            store(out, lower, column, add_product(lower_real, 1j, lower_imag))
