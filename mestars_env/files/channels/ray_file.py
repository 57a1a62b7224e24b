"""Finding a tracer's rays in a file by their names, and cutting them into samples."""

import itertools
import math
import re
import warnings
from collections.abc import Sequence

import numpy as np

from mestars_env.errors import check_names
from mestars_env.files.channels.rays import AXES, DOPPLER, INBOUND, OUTBOUND, RAY_NAMES
from mestars_env.files.formats.arrays import ArrayFile
from mestars_env.files.formats.axes import (
    Axes,
    arranged,
    complex_numbers,
    imaginary_partner,
    listed_axes,
    long_axes,
    readings,
    whole_or_real_part,
)

Shape = tuple[int, ...]
_ANGLES = [name for name in RAY_NAMES if name.endswith(("zenith", "azimuth"))]
_LAST_INDEX = re.compile(r"[({]\d+[)}]\.$")

_DEEPMIMO_FILE = re.compile(r"_t\d+_tx\d+_r\d+\.\w+$")
_DEEPMIMO_NAMES = ("aoa_az", "aoa_el", "aod_az", "aod_el", "DoA_phi", "DoD_phi", "DoA_array_full", "CIR_array_full")


def refuse_raw_deepmimo(file: ArrayFile) -> None:
    names = [name.rpartition(".")[2] for name in file.variables]
    has_rays = any(name in _DEEPMIMO_NAMES for name in names) and not ray_groups(file)
    has_draws = any(variable.is_complex for variable in file.variables.values())
    if (has_rays or _DEEPMIMO_FILE.search(file.path.name)) and not has_draws:
        raise file.problem(
            "this is raw DeepMIMO data, which describes one hop, and no option makes it a channel file. Load the "
            "scenario with DeepMIMO, and save the rays to the surface and from it together, in radians and as "
            "complex amplitudes, under the names in docs/paths.md"
        )


def ray_groups(file: ArrayFile) -> list[str]:
    """What precedes the names of each set of rays: "" for plain variables, or a struct such as "S." or "S(2)."."""
    parts = (name.rpartition(".") for name in file.variables)
    return list(dict.fromkeys(owner + dot for owner, dot, field in parts if field in _ANGLES))


def chosen_groups(file: ArrayFile, variable: str | None) -> list[str]:
    """The one set of rays, or the entries of one struct array or cell. `variable` names the struct or cell."""
    groups = ray_groups(file)
    owners: dict[str, list[str]] = {}
    for group in groups:
        owners.setdefault(_LAST_INDEX.sub("", group).removesuffix("."), []).append(group)
    if variable is None and len(owners) > 1 and "" not in owners:
        raise file.problem(f"{' and '.join(list(owners)[:6])} each hold rays. Name one with --variable")
    owner = min(owners) if variable is None else file.listed_name(variable)
    if f"{owner}." in groups:
        return [f"{owner}."]
    if owner not in owners:
        raise file.problem(f"in a file of rays, --variable names the struct that holds them, and {owner} is not one")
    if owner and re.split(r"[.({]", owner)[0] in file.partly_listed:
        raise file.problem(f"{owner} has too many members. Join its samples along a last axis, padded with zeros")
    return owners[owner]


def ray_names(file: ArrayFile, group: str) -> dict[str, str]:
    """The variable for each of the rays' names. Axes that a struct lacks may be plain variables."""
    names = {}
    for name in RAY_NAMES:
        found = whole_or_real_part(file, group + name)
        if found is None and name in AXES and name in file.variables:
            found = name
        if found is None:
            if name == DOPPLER:
                continue
            raise file.problem(f"the rays lack {group}{name}")
        if found.endswith(("_re", "_real")) and not imaginary_partner(file, found):
            raise file.problem(f"{found} has no imaginary part of the same shape beside it")
        names[name] = found
    return names


def read_rays(
    file: ArrayFile, names: dict[str, str], users: int, axes: str | Sequence[str] | None
) -> list[dict[str, np.ndarray]]:
    """The arguments of `Paths.from_rays` for each sample. A hop or an axis with no sample axis is shared."""
    stored = {name: complex_numbers(file, variable) for name, variable in names.items()}
    outbound, inbound = _hop_axes(file, stored[OUTBOUND[0]].shape, stored[INBOUND[0]].shape, users, axes)
    arrays = {}
    for hop, order, sizes in ((OUTBOUND, outbound, {"user": users}), (INBOUND, inbound, {})):
        sizes = sizes | {"path": _lengths(stored[hop[0]].shape, order).get("path", 1)}
        for name in (name for name in hop if name in stored):
            arrays[name] = arranged(file, names[name], stored[name], sizes, order, "--axes ")[0]
    ends = _sample_ends(outbound, inbound)
    for name in AXES:
        found = readings(stored[name].shape, {"xyz": 3})
        if len(found) > 1:
            found = [order for order in found if _sample_ends(order) == ends]
        if len(found) != 1:
            raise file.problem(f"{names[name]} must be one 3-vector, or one for each sample of the rays")
        arrays[name] = arranged(file, names[name], stored[name], {"xyz": 3}, found[0], "")[0]
    longest = max(arrays, key=lambda name: len(arrays[name]))
    count = len(arrays[longest])
    for name, array in arrays.items():
        if len(array) not in (1, count):
            raise file.problem(f"{names[name]} has {len(array)} samples, but {names[longest]} has {count}")
    return [{name: array[row % len(array)] for name, array in arrays.items()} for row in range(count)]


def _lengths(shape: Shape, axes: Axes) -> dict[str, int]:
    """Spare axes of length one are passed over, as `arranged` does."""
    return dict(zip(axes, [n for n in shape if n != 1 or len(shape) <= len(axes)], strict=False))


def _sample_ends(*orders: Axes) -> set[bool]:
    """For each order with a sample axis, whether it is first."""
    return {order[0] == "sample" for order in orders if "sample" in order}


def _stated(axes: str | Sequence[str]) -> list[Axes]:
    text = axes if isinstance(axes, str) else ",".join(axes)
    orders = [listed_axes(part) for part in text.split("/", 1)]
    for order, known in zip(orders, (("sample", "user", "path"), ("sample", "path")), strict=False):
        check_names("axis", order, known)
    return orders


def _hop_axes(
    file: ArrayFile, outbound: Shape, inbound: Shape, users: int, axes: str | Sequence[str] | None
) -> tuple[Axes, Axes]:
    """The one pair of orders that fits both hops. Axes of length one are passed over if no order has room for them."""
    stated = [] if axes is None else _stated(axes)
    if len(stated) == 2:
        return stated[0], stated[1]
    as_stored = _fitting_orders(outbound, inbound, users, stated)
    squeezed = _fitting_orders(long_axes(outbound) or (1,), long_axes(inbound), users, stated)
    found = as_stored or squeezed
    if not found:
        too_many = len(long_axes(outbound)) > 3 or len(long_axes(inbound)) > 2
        advice = (
            "Give n_users or list the users in the scenario, or give the stored orders, such as "
            "--axes sample,path,user/sample,path"
        )
        raise file.problem(
            f"outbound_gain has shape {outbound} and inbound_gain {inbound}, but they need ({users} users, rays) and "
            "(rays), with the same samples first, last or absent. "
            + ("Keep one antenna at each end and one time step" if too_many else advice)
        )
    single_rays = math.prod(outbound) == 1 and len(long_axes(inbound)) < 2  # then every order reads alike
    if len(found) > 1 and not single_rays:
        raise file.problem(f"the axes of the rays are ambiguous. Give --axes {_choices(found)}")
    if squeezed and _lengths(outbound, found[0][0]).get("path", 1) != _lengths(outbound, squeezed[0][0]).get("path", 1):
        warnings.warn(
            f"{file.path}: outbound_gain has shape {outbound}, and is read as one ray for each user and sample. "
            f"Give --axes {_choices([found[0], squeezed[0]])} to choose",
            stacklevel=2,
        )
    return found[0]


def _choices(pairs: Sequence[tuple[Axes, Axes]]) -> str:
    return " or ".join("/".join(",".join(order) for order in pair) for pair in pairs)


def _fitting_orders(outbound: Shape, inbound: Shape, users: int, stated: list[Axes]) -> list[tuple[Axes, Axes]]:
    """Each outbound and inbound order that fits, with their sample axes at the same end."""
    usual: list[Axes] = [("path",), ("user", "path"), ("sample", "user", "path"), ("user", "path", "sample")]
    orders = stated or [order for order in usual if len(order) == len(outbound)]
    if not stated and len(outbound) == 1 and users > 1:
        orders = [("user", "path")]  # one ray each
    is_vector = math.prod(inbound) == max(inbound, default=1)

    def fits(outer: Axes, inner: Axes) -> bool:
        lengths = _lengths(outbound, outer)
        if lengths.get("user", 1) != users or len(_sample_ends(outer, inner)) > 1:
            return False
        if "sample" not in inner:
            return is_vector
        samples, own = lengths.get("sample", 1), _lengths(inbound, inner).get("sample", 1)
        return len(inbound) == 2 and own > 1 and (own == samples or ("sample" not in outer and not is_vector))

    inner_orders: list[Axes] = [("path",), ("sample", "path"), ("path", "sample")]
    return [pair for pair in itertools.product(orders, inner_orders) if fits(*pair)]
