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
        """Whether the positions are lengths, in m, cm or mm, so that the carrier's wavelength matters."""
        return self.position_unit not in (None, "wavelength")

    def refuse(self, names: Iterable[str], source: object, kind: str) -> None:
        """Raise `InputError` if any of these options is given, since they mean nothing for this `kind` of file."""
        for name in names:
            default = getattr(ChannelOptions, name)
            if getattr(self, name) != default:
                raise InputError(f"{source}: {flag_of(name)} ({name}) does not apply to {kind}. Leave it out")

    def roles_to_conjugate(self, variables: Mapping[str, str], default_role: str) -> set[str]:
        """Return the roles, such as "direct", whose arrays are to be conjugated.

        `variables` has the variable for each role. `conjugate` may name either, and True stands for `default_role`.
        """
        if self.conjugate is None or self.conjugate is False:
            return set()
        if self.conjugate is True:
            return {default_role}
        names = listed_names(self.conjugate) if isinstance(self.conjugate, str) else self.conjugate
        if not isinstance(names, list | tuple):
            raise InputError(f"conjugate must be True or False, or name variables, got {names!r}")
        known_names = dict.fromkeys([*variables, *variables.values()])
        check_names("variable to conjugate", names, known_names)
        return {role for role, variable in variables.items() if role in names or variable in names}


def flag_of(option: str) -> str:
    """Return how an option is written in a command: --max-samples for max_samples."""
    return "--" + option.replace("_", "-")


def listed_names(text: str) -> list[str]:
    """Split at the commas, but not at those in a subscript such as A{1,2}."""
    return [name.strip() for name in re.split(r",(?![^({]*[)}])", text)]
