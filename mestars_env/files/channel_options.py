"""The options of a channel file."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class ChannelOptions:
    """How to read a channel file. docs/files.md describes each option; `None` means "infer if unambiguous"."""

    variable: str | None = None
    imag_variable: str | None = None
    axes: str | Sequence[str] | None = None
    conjugate: bool | None = None
    normalise: bool = False
    remove_los: bool = False
    positions_file: str | None = None
    positions_variable: str | None = None
    position_axes: str | Sequence[str] | None = None
    position_unit: str | None = None
    position_origin: str = "centre"
    max_samples: int | None = None
