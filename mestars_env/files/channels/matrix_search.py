"""Finding a channel's matrices in its files, and the order of their axes."""

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from mestars_env.errors import InputError, check_names
from mestars_env.files.channels.channel_options import listed_names
from mestars_env.files.formats.arrays import ArrayFile
from mestars_env.files.formats.axes import Axes, imaginary_partner, listed_axes, long_axes, whole_or_real_part
from mestars_env.scenario import Scenario

AXES = {
    "bs_to_surface": ("element", "antenna"),
    "surface_to_users": ("user", "element"),
    "direct": ("user", "antenna"),
}
_USUAL = ("user", "element", "antenna")
_ORDERS = [full for order in itertools.permutations(_USUAL) for full in (("sample", *order), (*order, "sample"))]
Orders = dict[str, Axes]  # for each matrix, its axes as stored


class Stored(NamedTuple):
    file: ArrayFile
    name: str

    @property
    def shape(self) -> tuple[int, ...]:
        return self.file.variables[self.name].shape


def sizes_of(scenario: Scenario) -> dict[str, int]:
    return {"user": scenario.n_users, "element": scenario.n_elements, "antenna": scenario.n_antennas}


def matrix_names(file: ArrayFile, variable: str | None) -> dict[str, str]:
    """The variable that holds each matrix, or nothing if the file is of another kind.

    `variable` may list two or three of them, or name the struct that holds them.
    """
    listed = listed_names(variable) if isinstance(variable, str) else []
    if len(listed) > len(AXES):
        raise InputError(f"--variable takes at most three names, for {', '.join(AXES)}, got {variable!r}")
    if len(listed) > 1:
        return dict(zip(AXES, map(file.listed_name, listed), strict=False))
    owner = f"{file.listed_name(listed[0])}." if listed else ""
    names = {role: name for role in AXES if (name := whole_or_real_part(file, owner + role))}
    return names if set(names) - {"direct"} else {}


def fitting_matrices(file: ArrayFile, role: str, scenario: Scenario) -> list[str]:
    """The complex variables whose shape suits that matrix."""
    return [
        name
        for name, variable in file.variables.items()
        if variable.kind == "number" and _readings(variable.shape, role, scenario)
        if variable.is_complex or imaginary_partner(file, name)
    ]


def find_matrices(files: Sequence[ArrayFile], variable: str | None, scenario: Scenario) -> dict[str, Stored]:
    """In one file, or in one for each. A direct link that is named "none" is left out without a warning."""
    if len(files) > 1:
        return _one_in_each(files, variable, scenario)
    file = files[0]
    names = matrix_names(file, variable)
    if missing := [role for role in list(AXES)[:2] if role not in names]:
        raise file.problem(f"{missing[0]} is missing. To use other names, give --variable H,h or --variable H,h,direct")
    if "direct" not in names and not file.has_format_tag("matrices"):
        others = [name for name in fitting_matrices(file, "direct", scenario) if name not in names.values()]
        if others:
            warnings.warn(
                f"{file.path}: {' and '.join(others[:6])} could be the direct link, but no direct link is read. "
                f"Give --variable {','.join(names.values())},{others[0]}, or none as the third name to confirm",
                stacklevel=2,
            )
    return {role: Stored(file, name) for role, name in names.items() if (role, name) != ("direct", "none")}


def _one_in_each(files: Sequence[ArrayFile], variable: str | None, scenario: Scenario) -> dict[str, Stored]:
    listed = listed_names(variable) if isinstance(variable, str) else [""] * len(files)
    if not len(listed) == len(files) <= len(AXES):
        raise InputError(
            f"several channel files stand for {', '.join(AXES)}, in that order. Give two or three, and with "
            "--variable one name for each"
        )
    found = {}
    for role, file, name in zip(AXES, files, listed, strict=False):
        named = file.listed_name(name) if name else whole_or_real_part(file, role)
        if named:
            found[role] = Stored(file, named)
            continue
        candidates = list(file.variables) if len(file.variables) == 1 else fitting_matrices(file, role, scenario)
        if len(candidates) != 1:
            raise file.problem(
                f"{len(candidates)} variables could be {role}. Name one for each file with --variable, as in G,Hr,Hd"
            )
        found[role] = Stored(file, candidates[0])
    return found


def shape_in(order: Axes, shape: tuple[int, ...], scenario: Scenario) -> tuple[int, ...]:
    """What an array of this `shape` would have with all the axes of that `order`."""
    sizes = sizes_of(scenario)
    samples = math.prod(shape) // math.prod(sizes.get(axis, 1) for axis in order)
    return tuple(sizes.get(axis, samples) for axis in order)


def _fits(order: Axes, shape: tuple[int, ...], scenario: Scenario) -> bool:
    return 0 not in shape and long_axes(shape_in(order, shape, scenario)) == long_axes(shape)


def _for_role(order: Axes, role: str) -> Axes:
    return tuple(axis for axis in order if axis in ("sample", *AXES[role]))


def _effect(order: Axes, shape: tuple[int, ...], scenario: Scenario) -> Axes:
    """The axes that are longer than one. Orders that agree in those read the same numbers."""
    return tuple(axis for axis, size in zip(order, shape_in(order, shape, scenario), strict=True) if size != 1)


def _readings(shape: tuple[int, ...], role: str, scenario: Scenario) -> list[Axes]:
    """The orders that fit and differ in effect. Of equal ones, one that has the axes of length one in their places."""

    def is_literal(order: Axes) -> bool:
        full = shape_in(order, shape, scenario)
        return shape in (full, tuple(size for axis, size in zip(order, full, strict=True) if axis != "sample"))

    possible = dict.fromkeys(_for_role(order, role) for order in _ORDERS)
    orders = [order for order in possible if _fits(order, shape, scenario)]
    distinct: dict[Axes, Axes] = {}
    for order in sorted(orders, key=is_literal, reverse=True):
        distinct.setdefault(_effect(order, shape, scenario), order)
    return list(distinct.values())


def _stated(axes: str | Sequence[str], roles: Sequence[str]) -> Orders:
    """One order for all the matrices, or one for each with slashes between them."""
    text = axes if isinstance(axes, str) else ",".join(axes)
    orders = [listed_axes(part) for part in text.split("/")]
    check_names("axis", itertools.chain(*orders), _ORDERS[0])
    wanted = [_USUAL] if len(orders) == 1 else [AXES[role] for role in roles]
    orders = [order if "sample" in order else (*order, "sample") for order in orders]
    if list(map(sorted, orders)) != [sorted((*own, "sample")) for own in wanted]:
        raise InputError(
            f"--axes gives one order for all the matrices, such as {','.join(_ORDERS[1])}, or one for each with "
            "slashes between them"
        )
    return {role: _for_role(order, role) for role, order in zip(roles, itertools.cycle(orders))}


def stored_orders(matrices: Mapping[str, Stored], scenario: Scenario, axes: str | Sequence[str] | None) -> Orders:
    """A matrix without samples is shared by all."""
    file, names = matrices["bs_to_surface"].file, " and ".join(one.name for one in matrices.values())

    def effects(orders: Orders) -> list[Axes]:
        return [_effect(orders[role], one.shape, scenario) for role, one in matrices.items()]

    def agree(orders: Orders) -> bool:
        if not all(_fits(orders[role], one.shape, scenario) for role, one in matrices.items()):
            return False
        counts, ends = set(), set()
        for (role, order), effect in zip(orders.items(), effects(orders), strict=True):
            if "sample" in effect:
                counts.add(shape_in(order, matrices[role].shape, scenario)[order.index("sample")])
                if len(effect) > 1:
                    ends.add(effect[0] == "sample")
        return len(counts) <= 1 and (len(ends) <= 1 or axes is not None)

    if axes is not None:
        fitting = list(filter(agree, [_stated(axes, list(matrices))]))
    else:
        each = itertools.product(*(_readings(one.shape, role, scenario) for role, one in matrices.items()))
        fitting = list(filter(agree, (dict(zip(matrices, orders, strict=True)) for orders in each)))
    if not fitting:
        sizes = sizes_of(scenario)
        wanted = "; ".join(
            f"{role} {' × '.join(f'{sizes[axis]} ({axis})' for axis in AXES[role])}" for role in matrices
        )
        found = ", ".join(f"{one.name} is {'×'.join(map(str, one.shape))}" for one in matrices.values())
        raise file.problem(
            f"the scenario needs {wanted}, each with the same samples or none, but {found}. Set n_elements, "
            "n_antennas and n_users to match, or give the stored order with --axes"
        )
    if len(fitting) == 1:
        return fitting[0]

    # Square matrices fit either way round. One order for all of them may still tell.
    for_all = {",".join(order): {role: _for_role(order, role) for role in matrices} for order in _ORDERS}
    choices = {}
    for orders in fitting:
        alike = (text for text, same in for_all.items() if agree(same) and effects(same) == effects(orders))
        choices[next(alike, "/".join(map(",".join, orders.values())))] = orders
    uniform = [text for text in choices if text in for_all]
    if all(one.name.rpartition(".")[2] == role for role, one in matrices.items()):  # our names come with our order
        uniform = [text for text in uniform if "user,element,antenna" in text] or uniform
    if len(uniform) != 1:
        raise file.problem(
            f"{names} fit more than one order of their axes, with the samples first or last. "
            f"Give --axes {' or '.join(uniform or choices)}"
        )
    warnings.warn(
        f"{file.path}: {names} are read in the order {uniform[0]}, but a square one also fits the other way round. "
        f"Give --axes {' or '.join(choices)} to choose",
        stacklevel=2,
    )
    return choices[uniform[0]]
