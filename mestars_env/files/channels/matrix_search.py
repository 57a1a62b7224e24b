"""Finding a channel's matrices in its files. A matrix's *role* is one of the keys of `AXES`."""

import warnings
from collections.abc import Mapping, Sequence

from mestars_env.errors import InputError
from mestars_env.files.channels.channel_options import listed_names
from mestars_env.files.channels.matrix_axes import AXES, StoredMatrix, distinct_orders
from mestars_env.files.formats.arrays import ArrayFile
from mestars_env.files.formats.axes import imaginary_partner, whole_or_real_part
from mestars_env.scenario import Scenario

_HOPS = ("bs_to_surface", "surface_to_users")  # the roles that must be there
_NAMES_SHOWN = 6


def matrix_names(file: ArrayFile, variable: str | None) -> dict[str, str]:
    """Return the variable that holds each matrix, by role, or nothing if the file is of another kind.

    `variable` may list two or three of them, or name the struct that holds them.
    """
    listed = listed_names(variable) if isinstance(variable, str) else []
    if len(listed) > len(AXES):
        raise InputError(f"--variable takes at most three names, for {', '.join(AXES)}, got {variable!r}")
    if len(listed) > 1:
        return {role: file.listed_name(name) for role, name in zip(AXES, listed, strict=False)}

    prefix = f"{file.listed_name(listed[0])}." if listed else ""
    names = {}
    for role in AXES:
        name = whole_or_real_part(file, prefix + role)
        if name:
            names[role] = name
    has_a_hop = any(hop in names for hop in _HOPS)
    return names if has_a_hop else {}


def fitting_matrices(file: ArrayFile, role: str, scenario: Scenario) -> list[str]:
    """Return the complex variables whose shape suits that role."""
    names = []
    for name, variable in file.variables.items():
        has_shape = variable.kind == "number" and distinct_orders(variable.shape, role, scenario)
        if has_shape and (variable.is_complex or imaginary_partner(file, name)):
            names.append(name)
    return names


def find_matrices(files: Sequence[ArrayFile], variable: str | None, scenario: Scenario) -> dict[str, StoredMatrix]:
    """Return where each matrix is stored, by role. They are all in one file, or each in its own."""
    if len(files) > 1:
        return _find_one_in_each(files, variable, scenario)
    file = files[0]
    names = matrix_names(file, variable)
    for hop in _HOPS:
        if hop not in names:
            raise file.error(f"{hop} is missing. To use other names, give --variable H,h or --variable H,h,direct")
    if names.get("direct") == "none":  # the user confirms that there is no direct link
        del names["direct"]
    elif "direct" not in names and not file.has_format_tag("matrices"):
        _warn_of_unread_direct_link(file, names, scenario)
    return {role: StoredMatrix(file, name) for role, name in names.items()}


def _warn_of_unread_direct_link(file: ArrayFile, names: Mapping[str, str], scenario: Scenario) -> None:
    candidates = [name for name in fitting_matrices(file, "direct", scenario) if name not in names.values()]
    if candidates:
        warnings.warn(
            f"{file.path}: {' and '.join(candidates[:_NAMES_SHOWN])} could be the direct link, but no direct link is "
            f"read. Give --variable {','.join(names.values())},{candidates[0]}, or none as the third name to confirm",
            stacklevel=3,
        )


def _find_one_in_each(files: Sequence[ArrayFile], variable: str | None, scenario: Scenario) -> dict[str, StoredMatrix]:
    listed = listed_names(variable) if isinstance(variable, str) else [""] * len(files)
    if len(listed) != len(files) or len(files) > len(AXES):
        raise InputError(
            f"several channel files stand for {', '.join(AXES)}, in that order. Give two or three, and with "
            "--variable one name for each"
        )
    matrices = {}
    for role, file, given_name in zip(AXES, files, listed, strict=False):
        name = file.listed_name(given_name) if given_name else _find_unnamed(file, role, scenario)
        matrices[role] = StoredMatrix(file, name)
    return matrices


def _find_unnamed(file: ArrayFile, role: str, scenario: Scenario) -> str:
    """Return the variable that is named after the role, else the file's only one, else the only one that fits."""
    name = whole_or_real_part(file, role)
    if name:
        return name
    if len(file.variables) == 1:
        return next(iter(file.variables))
    candidates = fitting_matrices(file, role, scenario)
    if len(candidates) != 1:
        raise file.error(
            f"{len(candidates)} variables could be {role}. Name one for each file with --variable, as in G,Hr,Hd"
        )
    return candidates[0]
