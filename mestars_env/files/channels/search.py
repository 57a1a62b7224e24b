"""Finding the draws and the start layouts in a file by their shape.

Top-level variables come before members of structs and cells, so that adding a struct to a file never changes what is
read. Throughout, `axes` is the order that the user stated, or None.
"""

import warnings
from collections import Counter
from collections.abc import Collection, Sequence

from mestars_env.files.formats.arrays import ArrayFile
from mestars_env.files.formats.axes import AxisSizes, Shape, check_no_spare_axes, imaginary_partner, possible_orders

_NAMES_SHOWN = 6


def _listed(names: Sequence[str]) -> str:
    """Return the first few names as text for a message."""
    shown = list(names[:_NAMES_SHOWN])
    n_hidden = len(names) - len(shown)
    if n_hidden:
        shown.append(f"{n_hidden:,} more")
    return " and ".join(shown)


def fitting_variables(file: ArrayFile, sizes: AxisSizes, axes: object) -> list[str]:
    """Return the numeric variables whose shape could have these sizes."""
    names = []
    for name, variable in file.variables.items():
        if variable.kind == "number" and _shape_fits(variable.shape, sizes, axes):
            names.append(name)
    return names


def _shape_fits(shape: Shape, sizes: AxisSizes, axes: object) -> bool:
    # A stated order may be one that is never inferred, so it is enough then that each size occurs.
    if axes is not None and all(size == 1 or size in shape for size in sizes.values()):
        return True
    return bool(possible_orders(shape, sizes))


def warn_of_others(file: ArrayFile, chosen: str, others: Sequence[str], role: str, option: str) -> None:
    """Warn if `others`, or members that are not listed, could have had the `role` of the `chosen` variable."""
    unlisted = [f"the unlisted members of {name}" for name in file.partly_listed]
    others = [*others, *unlisted]
    if others:
        warnings.warn(
            f"{file.path}: {chosen} was taken as the {role} for its shape, but {_listed(others)} could fit too. "
            f"Give {option} to choose",
            stacklevel=2,
        )


def _is_real(file: ArrayFile, name: str) -> bool:
    return not file.variables[name].is_complex and imaginary_partner(file, name) is None


def _likely_draws(file: ArrayFile, names: list[str]) -> list[str]:
    """Return the `names` without imaginary parts, and without lone real arrays unless nothing else is left.

    A lone real array is something else, such as positions. Two of the same shape may be a real and an imaginary part.
    """
    imaginary_parts = {imaginary_partner(file, name) for name in names}
    names = [name for name in names if name not in imaginary_parts]
    real_shapes = {name: file.variables[name].shape for name in names if _is_real(file, name)}
    shape_counts = Counter(real_shapes.values())
    lone_real = {name for name, shape in real_shapes.items() if shape_counts[shape] == 1}
    likely = [name for name in names if name not in lone_real]
    return likely or names


def find_nlos(file: ArrayFile, sizes: AxisSizes, axes: object, imaginary_name: str | None) -> str:
    """Return the one variable that could hold the NLoS draws. `imaginary_name` is the user's --imag-variable."""
    candidates = list(file.variables)
    if len(candidates) != 1:
        candidates = fitting_variables(file, sizes, axes)

    top_level_candidates = [name for name in candidates if name in file.top_level]
    names = _likely_draws(file, top_level_candidates)
    may_be_real = imaginary_name is not None or "part" in str(axes).lower()
    found_at_top_level = len(names) == 1 and (may_be_real or not _is_real(file, names[0]))
    if not found_at_top_level:
        all_candidates = [name for name in candidates if name != imaginary_name]
        names = _likely_draws(file, all_candidates)

    if len(names) > 1:
        raise file.error(
            f"{_listed(names)} could each be the NLoS draws. Name one with --variable, "
            "and its imaginary part with --imag-variable if that is kept apart"
        )
    if not names:
        for name, variable in file.variables.items():
            check_no_spare_axes(file, name, variable.shape, sizes)  # its message says more, where it applies
        raise file.error(
            f"no variable has {sizes['element']} elements × {sizes['antenna']} antennas. "
            "Set n_elements and n_antennas to match, or give --variable and --axes"
        )
    return names[0]


def find_positions(
    file: ArrayFile, sizes: AxisSizes, axes: object, used: Collection[str], required: bool
) -> str | None:
    """Return the one variable that could hold the start layouts, or None to draw them.

    `used` are the variables of the draws. If those are at the top level, a member is taken only if layouts are
    `required` and no top-level variable fits.
    """
    candidates = []
    for name in fitting_variables(file, sizes, axes):
        if name not in used and not file.variables[name].is_complex:
            candidates.append(name)

    preferred = candidates
    if all(name in file.top_level for name in used):
        top_level_candidates = [name for name in candidates if name in file.top_level]
        if top_level_candidates or not required:
            preferred = top_level_candidates

    if len(preferred) > 1:
        raise file.error(
            f"{_listed(preferred)} could each be the start layouts. Give --positions-variable NAME or none"
        )
    if preferred:
        chosen = preferred[0]
        others = [name for name in candidates if name != chosen]
        warn_of_others(file, chosen, others, "start layouts", "--positions-variable")
        return chosen
    if required:
        raise file.error(f"no variable has {sizes['element']} elements × 2 coordinates. Give --positions-variable")
    if candidates:
        warnings.warn(
            f"{file.path}: the start layouts are drawn at random, though {_listed(candidates)} could hold them. "
            "Give --positions-variable NAME or none",
            stacklevel=2,
        )
    return None
