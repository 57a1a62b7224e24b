"""What the header of a stored array tells, in any format."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

# In the order of their class codes in a v5 file.
MATLAB_NUMBERS = ("double", "single", *(f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u")))
_PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"))


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]  # as the program that saved it shows it
    kind: str  # "number", "char", or the name of a type that cannot be loaded
    load: Callable[[], Any] = tuple
    is_complex: bool = False
    members: Callable[[], Iterable[tuple[str, "Variable"]]] = tuple  # each with its suffix: .H, {2} or (2).H


def cell_suffix(index: int) -> str:
    return f"{{{index + 1}}}"


def field_suffix(index: int, count: int, field: str) -> str:
    return f".{field}" if count == 1 else f"({index + 1}).{field}"


def complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    return next((pair for pair in _PART_NAMES if set(dtype.names or ()) == set(pair)), None)


def typed_variable(shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], Any]) -> Variable:
    if dtype.hasobject:
        return Variable(shape, "pickled object")
    if dtype.kind in "iufc" or (complex_fields(dtype) and dtype.itemsize <= 16):
        return Variable(shape, "number", load, is_complex=dtype.kind not in "iuf")
    return Variable(shape, "char" if dtype.kind == "U" and dtype.itemsize <= 2**20 else str(dtype), load)
