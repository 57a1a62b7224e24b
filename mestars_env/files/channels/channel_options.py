"""The options of a channel file."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from mestars_env.errors import InputError, check_names


@dataclass(frozen=True, kw_only=True)
class ChannelOptions:
    """How to read a channel file. docs/files.md describes each option; `None` means "infer if unambiguous"."""

    variable: str | None = None
    imag_variable: str | None = None
    axes: str | Sequence[str] | None = None
    conjugate: bool | str | Sequence[str] | None = None
    normalise: bool = False
    remove_los: bool = False
    positions_file: str | None = None
    positions_variable: str | None = None
    position_axes: str | Sequence[str] | None = None
    position_unit: str | None = None
    position_origin: str = "centre"
    max_samples: int | None = None

    @property
    def in_metres(self) -> bool:
        return self.position_unit not in (None, "wavelength")

    def refuse(self, names: Iterable[str], source: object, kind: str) -> None:
        """Raise `InputError` if any of these options is given, since they mean nothing for this `kind` of file."""
        for name in names:
            if getattr(self, name) != getattr(ChannelOptions, name):
                raise InputError(
                    f"{source}: --{name.replace('_', '-')} ({name}) does not apply to {kind}. Leave it out"
                )

    def conjugated(self, roles: Mapping[str, str], usual: str) -> set[str]:
        """The `roles` that `conjugate` names, as such or by their variable. True stands for the `usual` one."""
        if self.conjugate is None or isinstance(self.conjugate, bool):
            return {usual} if self.conjugate else set()
        names = listed_names(self.conjugate) if isinstance(self.conjugate, str) else self.conjugate
        if not isinstance(names, list | tuple):
            raise InputError(f"conjugate must be True or False, or name variables, got {names!r}")
        check_names("variable to conjugate", names, dict.fromkeys([*roles, *roles.values()]))
        return {role for role, variable in roles.items() if role in names or variable in names}


def listed_names(text: str) -> list[str]:
    """Split at the commas, but not at those in a subscript such as A{1,2}."""
    return [name.strip() for name in re.split(r",(?![^({]*[)}])", text)]
