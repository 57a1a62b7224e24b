"""What a method hands in: values for every variable of the problem."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mestars_env.errors import InputError, as_numbers, checked_array

_Form = tuple[type, tuple[int | None, ...]]
_ONE_SETTING: dict[str, _Form] = {
    "positions": (float, (None, 2)),
    "reflection": (complex, (None,)),
    "transmission": (complex, (None,)),
    "precoders": (complex, (None, None)),
}


def _freeze(design: Any, **forms: _Form) -> None:
    for name, (dtype, shape) in forms.items():
        object.__setattr__(design, name, checked_array(name, getattr(design, name), dtype, shape))


def arrays_of(design: "_ByValue") -> dict[str, np.ndarray]:
    """A design's fields, without shares that were left open. A problem's variable is `extra_NAME`."""
    arrays = {name: array for name, array in vars(design).items() if array is not None and name != "extra"}
    return arrays | {f"extra_{name}": array for name, array in design.extra.items()}


def _freeze_extra(design: Any) -> None:
    if not isinstance(design.extra, Mapping):
        raise InputError(f"extra must be a dict of arrays by name, got {type(design.extra).__name__}")
    arrays = {name: as_numbers(f"extra[{name!r}]", design.extra[name]) for name in sorted(design.extra)}
    frozen = {name: checked_array(f"extra[{name!r}]", array, float, array.shape) for name, array in arrays.items()}
    del vars(design)["extra"]
    if frozen:
        vars(design)["extra"] = frozen


class _NoExtra:
    """An empty `extra` is not stored, so that `vars(design)` holds only arrays, as programs that save it expect."""

    def __get__(self, *_: object) -> dict[str, np.ndarray]:
        return {}


class _ByValue:
    """Designs travel in `info` dicts, which tools compare."""

    extra: Any = _NoExtra()

    def _content(self) -> tuple[object, ...]:
        return type(self), *((name, array.shape, array.tobytes()) for name, array in arrays_of(self).items())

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
        _freeze_extra(self)
        _freeze(self, **_ONE_SETTING)
        if self.common_shares is not None:
            _freeze(self, common_shares=(float, (None,)))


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
        _freeze_extra(self)
        _freeze(self, **_ONE_SETTING, decoding_order=(float, (None,)))
        if sorted(order := self.decoding_order.tolist()) != list(range(len(order))):
            raise InputError(f"decoding_order must list each user once, counting from 0, got {order}")
        _freeze(self, decoding_order=(int, (None,)))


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
        matrix = (complex, (None, None))
        _freeze(self, positions=(float, (None, 2)), time_shares=(float, (None,)))
        _freeze(self, reflection=matrix, transmission=matrix, precoders=matrix)


AnyDesign = Design | NomaDesign | TimeDivisionDesign


def design_from(arrays: Mapping[str, Any]) -> AnyDesign:
    """The kind of design that has these fields."""
    extra = {name.removeprefix("extra_"): array for name, array in arrays.items() if name.startswith("extra_")}
    fields = {name: array for name, array in arrays.items() if not name.startswith("extra_")}
    if "time_shares" in arrays:
        return TimeDivisionDesign(**fields)
    return (NomaDesign if "decoding_order" in arrays else Design)(**fields, extra=extra)
