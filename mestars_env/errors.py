"""The one exception for bad input, and the checks that raise it."""

import difflib
import math
import numbers
from collections.abc import Collection, Iterable
from typing import Any

import array_api_compat
import numpy as np
from numpy.typing import DTypeLike


class InputError(ValueError):
    """Something that you supplied cannot be used. The message names the cause.

    Example:
        >>> from mestars_env import Scenario
        >>> Scenario(csi_error=2)
        Traceback (most recent call last):
        mestars_env.errors.InputError: csi_error must be in [0, 1), got 2.0
    """


class UnknownArgumentError(InputError, TypeError):
    """An unknown keyword argument.

    It is a `TypeError` too. Libraries such as TorchRL offer an argument to every environment, and withdraw it on that.
    """


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Return the error for a misspelt name, which suggests the nearest known one."""
    names = list(known)
    typed = str(name).lower()
    completions = []
    if len(typed) > 2:
        completions = [candidate for candidate in names if candidate.startswith(typed)]
    nearest = completions or difflib.get_close_matches(typed, names, 1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"unknown {kind} {name!r}.{hint} Choose from: {', '.join(names)}")


def check_names(kind: str, names: Iterable[object], known: Iterable[str]) -> None:
    """Refuse the first of the `names` that is not `known`. `kind` says in the message what they name."""
    allowed = list(known)
    for name in names:
        if name not in allowed:
            raise unknown_name(kind, name, allowed)


def check_keywords(kind: str, names: Iterable[str], known: Collection[str]) -> None:
    """Refuse unknown names as `check_names` does, but in Python's own words for an unknown keyword argument."""
    for name in names:
        if name not in known:
            explanation = unknown_name(kind, name, known)
            raise UnknownArgumentError(f"got an unexpected keyword argument {name!r}: {explanation}")


def checked_switch(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be True or False, got {value!r}")
    return value


def checked_number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """Return the value as a float, if it is a finite number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, got {value!r}")
    if not -1e300 < value < 1e300:  # type: ignore[operator]
        raise InputError(f"{name} must be finite, got {value}")
    if not low <= float(value) <= high:
        raise InputError(f"{name} must be between {low:g} and {high:g}, got {value}")
    return float(value) + 0.0  # + 0.0 turns -0.0 into 0.0, which digests would tell apart


def checked_count(name: str, value: Any, low: int = 1, high: int = 2**63 - 1) -> int:
    """Return the value as an int, if it is a whole number from `low` to `high`."""
    if not checked_number(name, value).is_integer():
        raise InputError(f"{name} must be a whole number, got {value}")
    if value < low:
        raise InputError(f"{name} must be at least {low}, got {value}")
    if value > high:
        raise InputError(f"{name} must be at most {high}, got {value}")
    return int(value)


def as_numbers(name: str, value: Any) -> np.ndarray:
    """Return the value as a NumPy array, if it holds numbers."""
    try:
        # `np.asarray` refuses a torch tensor that has a gradient, is conjugated or lies on a GPU.
        array = value.numpy(force=True) if array_api_compat.is_torch_array(value) else np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must be an array of numbers, got {array.dtype} values")
    return array


def checked_array(name: str, value: Any, dtype: DTypeLike, shape: tuple[int | None, ...]) -> np.ndarray:
    """Return a finite, read-only copy of `value`. `None` in `shape` admits any length."""
    array = as_numbers(name, value)
    if not _has_shape(array, shape):
        wanted = str(shape).replace("None", "any")
        raise InputError(f"{name} must have shape {wanted}, got {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinite values")
    if np.iscomplexobj(array) and np.dtype(dtype).kind != "c":
        if array.imag.any():
            raise InputError(f"{name} must be real, got complex values")
        array = array.real
    frozen = np.array(array, dtype=dtype, order="C")
    frozen.flags.writeable = False
    return frozen


def _has_shape(array: np.ndarray, shape: tuple[int | None, ...]) -> bool:
    if array.ndim != len(shape):
        return False
    return all(wanted in (None, length) for wanted, length in zip(shape, array.shape, strict=True))
