"""Finding a tracer's rays in a file by their names, and cutting them into samples.

A *group* is one set of ray variables. It is known by what precedes their names: "" for top-level variables, "S." for
the fields of a struct, and "S(2)." or "A{2}." for one entry of a struct array or cell.
"""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from mestars_env.files.channels.ray_axes import HopOrders, HopShapes, axis_length, hop_orders, sample_ends
from mestars_env.files.channels.rays import DOPPLER, INBOUND, ORIENTATION, OUTBOUND, RAY_NAMES
from mestars_env.files.formats.arrays import ArrayFile
from mestars_env.files.formats.axes import (
    Axes,
    AxisSizes,
    arranged,
    complex_numbers,
    imaginary_partner,
    possible_orders,
    whole_or_real_part,
)

_ANGLES = [name for name in RAY_NAMES if name.endswith(("zenith", "azimuth"))]
_LAST_SUBSCRIPT = re.compile(r"[({]\d+[)}]\.$")
_NAMES_SHOWN = 6

_DEEPMIMO_FILE = re.compile(r"_t\d+_tx\d+_r\d+\.\w+$")
_DEEPMIMO_NAMES = ("aoa_az", "aoa_el", "aod_az", "aod_el", "DoA_phi", "DoD_phi", "DoA_array_full", "CIR_array_full")


def refuse_raw_deepmimo(file: ArrayFile) -> None:
    """Refuse a file that looks like DeepMIMO's own, unless it holds complex numbers that may be NLoS draws."""
    field_names = [name.rpartition(".")[2] for name in file.variables]
    has_deepmimo_rays = any(name in _DEEPMIMO_NAMES for name in field_names) and not ray_groups(file)
    has_deepmimo_name = _DEEPMIMO_FILE.search(file.path.name) is not None
    may_have_draws = any(variable.is_complex for variable in file.variables.values())
    if (has_deepmimo_rays or has_deepmimo_name) and not may_have_draws:
        raise file.error(
            "this is raw DeepMIMO data, which describes one hop, and no option makes it a channel file. Load the "
            "scenario with DeepMIMO, and save the rays to the surface and from it together, in radians and as "
            "complex amplitudes, under the names in docs/paths.md"
        )


def ray_groups(file: ArrayFile) -> list[str]:
    """Return the groups in the file, in their stored order. The names of the angles give a group away."""
    groups = []
    for name in file.variables:
        container, dot, field = name.rpartition(".")
        if field in _ANGLES:
            groups.append(container + dot)
    return list(dict.fromkeys(groups))


def chosen_groups(file: ArrayFile, variable: str | None) -> list[str]:
    """Return the groups to read: a single one, or all entries of one struct array or cell.

    `variable` names the struct or cell. Without it, top-level rays are read, or else the only container of rays.
    """
    groups = ray_groups(file)
    groups_by_container: dict[str, list[str]] = {}
    for group in groups:
        container = _LAST_SUBSCRIPT.sub("", group).removesuffix(".")  # "S" for "S." and "S(2)."
        groups_by_container.setdefault(container, []).append(group)

    containers = list(groups_by_container)
    if variable is not None:
        container = file.listed_name(variable)
    elif "" in containers:
        container = ""
    elif len(containers) == 1:
        container = containers[0]
    else:
        raise file.error(f"{' and '.join(containers[:_NAMES_SHOWN])} each hold rays. Name one with --variable")

    if f"{container}." in groups:  # a single struct, or one entry of an array
        return [f"{container}."]
    if container not in containers:
        raise file.error(f"in a file of rays, --variable names the struct that holds them, and {container} is not one")
    top_level_name = re.split(r"[.({]", container)[0]
    if container and top_level_name in file.partly_listed:
        raise file.error(f"{container} has too many members. Join its samples along a last axis, padded with zeros")
    return groups_by_container[container]


def ray_variables(file: ArrayFile, group: str) -> dict[str, str]:
    """Return the group's variable for each of the rays' names. A struct may leave its orientation to the top level."""
    variables = {}
    for name in RAY_NAMES:
        variable = whole_or_real_part(file, group + name)
        if variable is None and name in ORIENTATION and name in file.variables:
            variable = name
        if variable is None:
            if name == DOPPLER:
                continue
            raise file.error(f"the rays lack {group}{name}")
        if variable.endswith(("_re", "_real")) and not imaginary_partner(file, variable):
            raise file.error(f"{variable} has no imaginary part of the same shape beside it")
        variables[name] = variable
    return variables


def read_rays(
    file: ArrayFile, variables: Mapping[str, str], n_users: int, axes: str | Sequence[str] | None
) -> list[dict[str, np.ndarray]]:
    """Return the arguments of `Paths.from_rays` for each sample. `variables` comes from `ray_variables`."""
    stored = {name: complex_numbers(file, variable) for name, variable in variables.items()}
    shapes = HopShapes(outbound=stored["outbound_gain"].shape, inbound=stored["inbound_gain"].shape)
    orders = hop_orders(file, shapes, n_users, axes)
    outbound_sizes = {"user": n_users, "path": axis_length(shapes.outbound, orders.outbound, "path")}
    inbound_sizes = {"path": axis_length(shapes.inbound, orders.inbound, "path")}

    def with_samples_first(name: str, sizes: AxisSizes, order: Axes) -> np.ndarray:
        return arranged(file, variables[name], stored[name], sizes, order, "--axes ").array

    arrays = {}
    for name in OUTBOUND:
        if name in stored:  # the Doppler shifts may be missing
            arrays[name] = with_samples_first(name, outbound_sizes, orders.outbound)
    for name in INBOUND:
        arrays[name] = with_samples_first(name, inbound_sizes, orders.inbound)
    for name in ORIENTATION:
        arrays[name] = _arranged_vectors(file, variables[name], stored[name], orders)
    return _split_into_samples(file, variables, arrays)


def _arranged_vectors(file: ArrayFile, variable: str, stored: np.ndarray, ray_orders: HopOrders) -> np.ndarray:
    """Return one of the orientation's vectors as (samples, 3)."""
    sizes = {"xyz": 3}
    orders = possible_orders(stored.shape, sizes)
    if len(orders) > 1:  # a 3 × 3 array has its samples at the same end as the rays
        orders = [order for order in orders if sample_ends(order) == sample_ends(*ray_orders)]
    if len(orders) != 1:
        raise file.error(f"{variable} must be one 3-vector, or one for each sample of the rays")
    return arranged(file, variable, stored, sizes, orders[0], option="").array


def _split_into_samples(
    file: ArrayFile, variables: Mapping[str, str], arrays: Mapping[str, np.ndarray]
) -> list[dict[str, np.ndarray]]:
    """Return the arrays of each sample. An array that has a single sample is shared by all."""
    longest = max(arrays, key=lambda name: len(arrays[name]))
    n_samples = len(arrays[longest])
    samples: list[dict[str, np.ndarray]] = [{} for _ in range(n_samples)]
    for name, array in arrays.items():
        if len(array) not in (1, n_samples):
            raise file.error(f"{variables[name]} has {len(array)} samples, but {variables[longest]} has {n_samples}")
        is_shared = len(array) == 1
        for row, sample in enumerate(samples):
            sample[name] = array[0] if is_shared else array[row]
    return samples
