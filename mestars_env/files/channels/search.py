"""Finding the draws and the start layouts in a file by their shape.

Plain variables come before members of structs and cells, so that adding a struct to a file never changes what is read.
"""

import warnings
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from mestars_env.files.formats.arrays import ArrayFile
from mestars_env.files.formats.axes import check_no_spare_axes, imaginary_partner, readings

_NAMES_SHOWN = 6


def _listed(names: Sequence[str]) -> str:
    more = [f"{len(names) - _NAMES_SHOWN:,} more"] if len(names) > _NAMES_SHOWN else []
    return " and ".join([*names[:_NAMES_SHOWN], *more])


def fitting(file: ArrayFile, sizes: Mapping[str, int], axes: object) -> list[str]:
    def fits(shape: tuple[int, ...]) -> bool:
        stated_fit = axes is not None and all(size in (*shape, 1) for size in sizes.values())
        return stated_fit or bool(readings(shape, sizes))

    return [name for name, variable in file.variables.items() if variable.kind == "number" and fits(variable.shape)]


def warn_of_others(file: ArrayFile, chosen: str, others: Sequence[str], role: str, option: str) -> None:
    others = [*others, *(f"the unlisted members of {name}" for name in file.partly_listed)]
    if others:
        warnings.warn(
            f"{file.path}: {chosen} was taken as the {role} for its shape, but {_listed(others)} could fit too. "
            f"Give {option} to choose",
            stacklevel=2,
        )


def _is_real(file: ArrayFile, name: str) -> bool:
    return not file.variables[name].is_complex and imaginary_partner(file, name) is None


def _likely_draws(file: ArrayFile, names: list[str]) -> list[str]:
    """A lone real array is something else, such as positions; two alike may be a pair of parts."""
    partners = {imaginary_partner(file, name) for name in names}
    names = [name for name in names if name not in partners]
    real = {name: file.variables[name].shape for name in names if _is_real(file, name)}
    alike = Counter(real.values())
    return [name for name in names if name not in real or alike[real[name]] > 1] or names


def find_nlos(file: ArrayFile, sizes: Mapping[str, int], axes: object, imaginary_name: str | None) -> str:
    candidates = list(file.variables) if len(file.variables) == 1 else fitting(file, sizes, axes)
    names = _likely_draws(file, [name for name in candidates if name in file.plain])
    may_be_real = imaginary_name is not None or "part" in str(axes).lower()
    if len(names) != 1 or (_is_real(file, names[0]) and not may_be_real):
        names = _likely_draws(file, [name for name in candidates if name != imaginary_name])
    if len(names) > 1:
        raise file.problem(
            f"{_listed(names)} could each be the NLoS draws. Name one with --variable, "
            "and its imaginary part with --imag-variable if that is kept apart"
        )
    if not names:
        for name, variable in file.variables.items():
            check_no_spare_axes(file, name, variable.shape, sizes)
        raise file.problem(
            f"no variable has {sizes['element']} elements × {sizes['antenna']} antennas. "
            "Set n_elements and n_antennas to match, or give --variable and --axes"
        )
    return names[0]


def find_positions(
    file: ArrayFile, sizes: Mapping[str, int], axes: object, used: Collection[str], required: bool
) -> str | None:
    """`used` are the variables of the draws. Beside plain draws, a member is taken only if layouts are `required`."""
    real = [name for name in fitting(file, sizes, axes) if name not in used and not file.variables[name].is_complex]
    names = real
    if all(name in file.plain for name in used):
        names = [name for name in real if name in file.plain] or (real if required else [])
    if len(names) > 1:
        raise file.problem(f"{_listed(names)} could each be the start layouts. Give --positions-variable NAME or none")
    if names:
        warn_of_others(file, names[0], [n for n in real if n != names[0]], "start layouts", "--positions-variable")
        return names[0]
    if required:
        raise file.problem(f"no variable has {sizes['element']} elements × 2 coordinates. Give --positions-variable")
    if real:
        warnings.warn(
            f"{file.path}: the start layouts are drawn at random, though {_listed(real)} could hold them. "
            "Give --positions-variable NAME or none",
            stacklevel=2,
        )
    return None
