"""What a method hands in: values for every variable of the problem."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mestars_env.errors import InputError, as_numbers, checked_array

# The shapes of a design's arrays. None admits any length, since a design does not know its scenario.
_VECTOR = (None,)
_MATRIX = (None, None)
_POSITIONS = (None, 2)
_EXTRA_PREFIX = "extra_"


def _freeze(design: Any, name: str, dtype: type, shape: tuple[int | None, ...]) -> None:
    """Replace one of the design's fields by a checked, read-only array."""
    array = checked_array(name, getattr(design, name), dtype, shape)
    object.__setattr__(design, name, array)


def _freeze_shared_fields(design: "Design | NomaDesign") -> None:
    """Freeze the fields that designs with one surface setting for all users have in common."""
    _freeze_extra(design)
    _freeze(design, "positions", float, _POSITIONS)
    _freeze(design, "reflection", complex, _VECTOR)
    _freeze(design, "transmission", complex, _VECTOR)
    _freeze(design, "precoders", complex, _MATRIX)


def arrays_of(design: "_ByValue") -> dict[str, np.ndarray]:
    """Return a design's fields by name, without shares that were left open. A problem's variable is `extra_NAME`."""
    arrays = {}
    for name, array in vars(design).items():
        if name != "extra" and array is not None:
            arrays[name] = array
    for name, array in design.extra.items():
        arrays[_EXTRA_PREFIX + name] = array
    return arrays


def _freeze_extra(design: Any) -> None:
    """Replace the design's `extra` by checked, read-only arrays, in the order of their names."""
    if not isinstance(design.extra, Mapping):
        raise InputError(f"extra must be a dict of arrays by name, got {type(design.extra).__name__}")
    arrays = {name: as_numbers(f"extra[{name!r}]", design.extra[name]) for name in sorted(design.extra)}
    frozen = {}
    for name, array in arrays.items():
        frozen[name] = checked_array(f"extra[{name!r}]", array, float, array.shape)
    del vars(design)["extra"]  # `_NoExtra` then answers for an empty one
    if frozen:
        vars(design)["extra"] = frozen


class _NoExtra:
    """A descriptor that gives an empty `extra` to a design that has none.

    An empty one is not stored, so that `vars(design)` holds only arrays, as programs that save it expect.
    """

    def __get__(self, *_: object) -> dict[str, np.ndarray]:
        return {}


class _ByValue:
    """A base class that compares and hashes designs by value, since tools compare the `info` dicts that hold them."""

    extra: Any = _NoExtra()

    def _content(self) -> tuple[object, ...]:
        arrays = [(name, array.shape, array.tobytes()) for name, array in arrays_of(self).items()]
        return type(self), *arrays

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByValue) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash(self._content())


@dataclass(frozen=True, eq=False)
class Design(_ByValue):
    """A value for every variable of the rate-splitting problem. Methods hand in designs, and `evaluate` scores them.

    Args:
        positions: (N_S, 2) in wavelengths, with the origin at the region's centre.
        reflection: (N_S,) complex: the diagonal of Ξ for users on the reflecting side, where g = hᴴ Ξᴴ H.
        transmission: (N_S,) complex: the same for users behind the surface.
        precoders: (K+1, N_B) complex, in √W. Row 0 is the common stream, and row u + 1 is user u's private stream.
        common_shares: (K,) each user's part of the common rate, in bit/s/Hz. Without them, `evaluate` takes the best
            ones for the objective.
        extra: The values of a `Problem`'s own variables, by name.

    Example:
        >>> import numpy as np
        >>> from mestars_env import Design, Instance, Scenario, evaluate
        >>> instance, half = Instance.draw(Scenario(min_rate=0)), np.full(16, 0.5**0.5)
        >>> design = Design(instance.start_positions, half, half, np.full((5, 8), 0.25))
        >>> evaluate(instance, design).feasible
        True
    """

    positions: np.ndarray
    reflection: np.ndarray
    transmission: np.ndarray
    precoders: np.ndarray
    common_shares: np.ndarray | None = None
    extra: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _freeze_shared_fields(self)
        if self.common_shares is not None:
            _freeze(self, "common_shares", float, _VECTOR)


@dataclass(frozen=True, eq=False)
class NomaDesign(_ByValue):
    """A design for non-orthogonal access (NOMA): users cancel each other's streams, and there is no common stream.

    Args:
        positions: (N_S, 2) in wavelengths.
        reflection: (N_S,) complex, as in `Design`.
        transmission: (N_S,) complex, as in `Design`.
        precoders: (K, N_B) complex, in √W. Row u is user u's stream.
        decoding_order: (K,) the users' indices, the first decoded first. The stream at place k is decoded by the users
            at places k and later, with the later streams as interference. Its rate is the least of theirs.
        extra: As in `Design`.

    Example:
        >>> import baselines
        >>> from mestars_env import Instance, Scenario
        >>> instance = Instance.draw(Scenario().replace(n_users=2))
        >>> baselines.solve(instance, "joint-fixed", access="noma").design.decoding_order  # the far user first
        array([0, 1])
    """

    positions: np.ndarray
    reflection: np.ndarray
    transmission: np.ndarray
    precoders: np.ndarray
    decoding_order: np.ndarray
    extra: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _freeze_shared_fields(self)
        _freeze(self, "decoding_order", float, _VECTOR)  # not yet as integers, which would hide a fraction
        order = self.decoding_order.tolist()
        if sorted(order) != list(range(len(order))):
            raise InputError(f"decoding_order must list each user once, counting from 0, got {order}")
        _freeze(self, "decoding_order", int, _VECTOR)


@dataclass(frozen=True, eq=False)
class TimeDivisionDesign(_ByValue):
    """A design for orthogonal access (OMA), with one time slot for each user and one layout for all slots.

    Args:
        positions: (N_S, 2) in wavelengths.
        reflection: (K, N_S) complex, one row for each slot.
        transmission: (K, N_S) complex, one row for each slot.
        precoders: (K, N_B) complex, in √W. The power limit holds in each slot.
        time_shares: (K,) each slot's fraction of the time.

    Example:
        >>> import baselines
        >>> from mestars_env import Instance, Scenario
        >>> design = baselines.solve(Instance.draw(Scenario()), "oma-fixed").design
        >>> design.time_shares.round(1)
        array([0.1, 0.2, 0.1, 0.6])
    """

    positions: np.ndarray
    reflection: np.ndarray
    transmission: np.ndarray
    precoders: np.ndarray
    time_shares: np.ndarray

    def __post_init__(self) -> None:
        _freeze(self, "positions", float, _POSITIONS)
        _freeze(self, "time_shares", float, _VECTOR)
        _freeze(self, "reflection", complex, _MATRIX)
        _freeze(self, "transmission", complex, _MATRIX)
        _freeze(self, "precoders", complex, _MATRIX)


AnyDesign = Design | NomaDesign | TimeDivisionDesign


def design_from(arrays: Mapping[str, Any]) -> AnyDesign:
    """Return the kind of design that has these fields. This undoes `arrays_of`."""
    fields = {}
    extra = {}
    for name, array in arrays.items():
        if name.startswith(_EXTRA_PREFIX):
            extra[name.removeprefix(_EXTRA_PREFIX)] = array
        else:
            fields[name] = array
    if "time_shares" in fields:
        return TimeDivisionDesign(**fields)
    if "decoding_order" in fields:
        return NomaDesign(**fields, extra=extra)
    return Design(**fields, extra=extra)
