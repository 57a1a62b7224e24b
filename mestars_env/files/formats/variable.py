"""What the header of a stored array tells, in any format."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

# In the order of their class codes in a v5 file.
MATLAB_NUMBERS = ("double", "single", "int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64")
_PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"))
_MAX_COMPLEX_BYTES = 16
_MAX_TEXT_BYTES = 2**20


@dataclass(frozen=True)
class Variable:
    """A stored array, struct or cell, whose data is read only when `load` or `members` is called."""

    shape: tuple[int, ...]  # as the program that saved it shows it
    kind: str  # "number", "char", "struct", "cell", or the name of a type that cannot be loaded
    load: Callable[[], Any] = tuple  # by default there is nothing to load
    is_complex: bool = False
    members: Callable[[], Iterable[tuple[str, "Variable"]]] = tuple  # each with its suffix: .H, {2} or (2).H


def cell_suffix(index: int) -> str:
    """Return how MATLAB names a cell's entry: {2} for index 1."""
    return f"{{{index + 1}}}"


def field_suffix(index: int, n_structs: int, field: str) -> str:
    """Return how MATLAB names a field: .H in a single struct, and (2).H at index 1 of a struct array."""
    if n_structs == 1:
        return f".{field}"
    return f"({index + 1}).{field}"


def complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    """Return the names of the real and the imaginary field, if `dtype` is a record of just those two."""
    field_names = set(dtype.names or ())
    for part_names in _PART_NAMES:
        if field_names == set(part_names):
            return part_names
    return None


def typed_variable(shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], Any]) -> Variable:
    """Return the variable for an array that has a NumPy type."""
    if dtype.hasobject:
        return Variable(shape, "pickled object")
    if dtype.kind in "iuf":  # signed, unsigned or floating
        return Variable(shape, "number", load)
    is_complex_record = complex_fields(dtype) is not None and dtype.itemsize <= _MAX_COMPLEX_BYTES
    if dtype.kind == "c" or is_complex_record:
        return Variable(shape, "number", load, is_complex=True)
    if dtype.kind == "U" and dtype.itemsize <= _MAX_TEXT_BYTES:
        return Variable(shape, "char", load)
    return Variable(shape, str(dtype), load)
