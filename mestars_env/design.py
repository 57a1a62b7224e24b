"""What a method hands in: values for every variable of the problem."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mestars_env.errors import checked_array


def _freeze(design: Any, **forms: tuple[type, tuple[int | None, ...]]) -> None:
    for name, (dtype, shape) in forms.items():
        object.__setattr__(design, name, checked_array(name, getattr(design, name), dtype, shape))


class _ByValue:
    """Designs travel in `info` dicts, which tools compare."""

    def _content(self) -> tuple[object, ...]:
        return type(self), *((array.shape, array.tobytes()) for array in vars(self).values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByValue) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash(self._content())


@dataclass(frozen=True, eq=False)
class Design(_ByValue):
    """A rate-splitting design.

    positions: (N_S, 2) in wavelengths, with the origin at the region's centre.
    reflection, transmission: (N_S,) complex, the diagonals of Ξ, so that g = hᴴ Ξᴴ H.
    precoders: (K+1, N_B) complex, in √W. Row 0 is the common stream.
    common_shares: (K,) in bit/s/Hz.
    """

    positions: np.ndarray
    reflection: np.ndarray
    transmission: np.ndarray
    precoders: np.ndarray
    common_shares: np.ndarray

    def __post_init__(self) -> None:
        _freeze(
            self,
            positions=(float, (None, 2)),
            reflection=(complex, (None,)),
            transmission=(complex, (None,)),
            precoders=(complex, (None, None)),
            common_shares=(float, (None,)),
        )


@dataclass(frozen=True, eq=False)
class TimeDivisionDesign(_ByValue):
    """An orthogonal design with one time slot per user and one layout for all slots.

    positions: (N_S, 2) in wavelengths.
    reflection, transmission: (K, N_S) complex, one row per slot.
    precoders: (K, N_B) complex, in √W. The power limit holds in each slot.
    time_shares: (K,) fractions of the frame.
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


AnyDesign = Design | TimeDivisionDesign
