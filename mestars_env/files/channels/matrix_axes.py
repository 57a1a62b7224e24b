"""Working out the stored order of the axes of a channel's matrices.

Every order here includes a sample axis, first or last. Its length is one for a matrix that all samples share.
"""

import itertools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from mestars_env.errors import InputError, check_names
from mestars_env.files.formats.arrays import ArrayFile
from mestars_env.files.formats.axes import Axes, Shape, listed_axes, long_axes
from mestars_env.scenario import Scenario

AXES = {  # for each role that a matrix can have, its axes in our own order
    "bs_to_surface": ("element", "antenna"),
    "surface_to_users": ("user", "element"),
    "direct": ("user", "antenna"),
}
_OUR_ORDER = ("user", "element", "antenna")
Orders = dict[str, Axes]  # for each role, the matrix's axes as stored


class StoredMatrix(NamedTuple):
    file: ArrayFile
    name: str

    @property
    def shape(self) -> Shape:
        return self.file.variables[self.name].shape


StoredMatrices = Mapping[str, StoredMatrix]  # by role


def stored_orders(matrices: StoredMatrices, scenario: Scenario, axes: str | Sequence[str] | None) -> Orders:
    """Return the stored order of each matrix. `axes` is what the user stated, or None to infer it from the shapes."""
    if axes is not None:
        stated = _stated_orders(axes, list(matrices))
        if not _fit_together(stated, matrices, scenario):
            raise _no_order_fits_error(matrices, scenario)
        return stated

    orders_of_each = [distinct_orders(matrix.shape, role, scenario) for role, matrix in matrices.items()]
    fitting = []
    for combination in itertools.product(*orders_of_each):
        orders = dict(zip(matrices, combination, strict=True))
        if _is_plausible(orders, matrices, scenario):
            fitting.append(orders)
    if not fitting:
        raise _no_order_fits_error(matrices, scenario)
    if len(fitting) == 1:
        return fitting[0]
    return _choose_common_order(fitting, matrices, scenario)


def distinct_orders(shape: Shape, role: str, scenario: Scenario) -> list[Axes]:
    """Return the orders that fit one matrix and read different numbers.

    Of orders that read the same numbers, it prefers one that has the axes of length one in their stored places.
    """
    possible = dict.fromkeys(_for_role(order, role) for order in _common_orders())
    fitting = [order for order in possible if _fits(order, shape, scenario)]
    fitting.sort(key=lambda order: _fits_literally(order, shape, scenario), reverse=True)
    by_long_axes: dict[Axes, Axes] = {}
    for order in fitting:
        by_long_axes.setdefault(_long_axis_names(order, shape, scenario), order)
    return list(by_long_axes.values())


def full_shape(order: Axes, shape: Shape, scenario: Scenario) -> Shape:
    """Return the shape that an array would have with all the axes of that `order`, even those of length one."""
    sizes = _axis_sizes(scenario)
    entries_per_sample = math.prod(sizes[axis] for axis in order if axis != "sample")
    sizes["sample"] = math.prod(shape) // entries_per_sample
    return tuple(sizes[axis] for axis in order)


def _axis_sizes(scenario: Scenario) -> dict[str, int]:
    return {"user": scenario.n_users, "element": scenario.n_elements, "antenna": scenario.n_antennas}


def _common_orders() -> Iterator[Axes]:
    """Yield each order of all four axes. Such a *common* order gives one for every matrix, by `_for_role`."""
    for permutation in itertools.permutations(_OUR_ORDER):
        yield ("sample", *permutation)
        yield (*permutation, "sample")


def _for_role(order: Axes, role: str) -> Axes:
    """Return the order without the axis that this matrix lacks."""
    return tuple(axis for axis in order if axis == "sample" or axis in AXES[role])


def _fits(order: Axes, shape: Shape, scenario: Scenario) -> bool:
    """Return whether the order fits the shape, apart from axes of length one."""
    if 0 in shape:
        return False
    return long_axes(full_shape(order, shape, scenario)) == long_axes(shape)


def _fits_literally(order: Axes, shape: Shape, scenario: Scenario) -> bool:
    """Return whether the order fits the shape axis by axis, with its sample axis or without it."""
    with_samples = full_shape(order, shape, scenario)
    without_samples = tuple(size for axis, size in zip(order, with_samples, strict=True) if axis != "sample")
    return shape in (with_samples, without_samples)


def _long_axis_names(order: Axes, shape: Shape, scenario: Scenario) -> Axes:
    """Return the axes that are longer than one. Orders that agree in those read the same numbers."""
    lengths = full_shape(order, shape, scenario)
    return tuple(axis for axis, length in zip(order, lengths, strict=True) if length != 1)


def _long_axes_of_each(orders: Orders, matrices: StoredMatrices, scenario: Scenario) -> list[Axes]:
    return [_long_axis_names(orders[role], matrix.shape, scenario) for role, matrix in matrices.items()]


def _fit_together(orders: Orders, matrices: StoredMatrices, scenario: Scenario) -> bool:
    """Return whether each matrix fits its order, and those with several samples have equally many."""
    sample_counts = set()
    for role, matrix in matrices.items():
        order = orders[role]
        if not _fits(order, matrix.shape, scenario):
            return False
        lengths = full_shape(order, matrix.shape, scenario)
        sample_counts.add(lengths[order.index("sample")])
    return len(sample_counts - {1}) <= 1


def _is_plausible(orders: Orders, matrices: StoredMatrices, scenario: Scenario) -> bool:
    """Return whether the orders may be inferred: they fit together, and have their samples at the same end."""
    if not _fit_together(orders, matrices, scenario):
        return False
    sample_ends = set()
    for axes in _long_axes_of_each(orders, matrices, scenario):
        if "sample" in axes and len(axes) > 1:
            sample_ends.add("first" if axes[0] == "sample" else "last")
    return len(sample_ends) <= 1


def _stated_orders(axes: str | Sequence[str], roles: Sequence[str]) -> Orders:
    """Return the orders that the user stated: a common one, or one for each matrix with slashes between them."""
    text = axes if isinstance(axes, str) else ",".join(axes)
    orders = []
    for part in text.split("/"):
        order = listed_axes(part)
        check_names("axis", order, ("sample", *_OUR_ORDER))
        if "sample" not in order:
            order = (*order, "sample")
        orders.append(order)

    needed_axes: list[Axes]
    if len(orders) == 1:
        needed_axes = [_OUR_ORDER] * len(roles)
        orders = orders * len(roles)
    else:
        needed_axes = [AXES[role] for role in roles]
    stated_names = [sorted(order) for order in orders]
    needed_names = [sorted((*needed, "sample")) for needed in needed_axes]
    if stated_names != needed_names:
        raise InputError(
            f"--axes gives one order for all the matrices, such as {','.join(_OUR_ORDER)},sample, or one for each with "
            "slashes between them"
        )
    return {role: _for_role(order, role) for role, order in zip(roles, orders, strict=True)}


def _no_order_fits_error(matrices: StoredMatrices, scenario: Scenario) -> InputError:
    sizes = _axis_sizes(scenario)
    needed = []
    stored = []
    for role, matrix in matrices.items():
        needed_shape = " × ".join(f"{sizes[axis]} ({axis})" for axis in AXES[role])
        stored_shape = "×".join(map(str, matrix.shape))
        needed.append(f"{role} {needed_shape}")
        stored.append(f"{matrix.name} is {stored_shape}")
    return matrices["bs_to_surface"].file.error(
        f"the scenario needs {'; '.join(needed)}, each with the same samples or none, but {', '.join(stored)}. "
        "Set n_elements, n_antennas and n_users to match, or give the stored order with --axes"
    )


def _choose_common_order(fitting: Sequence[Orders], matrices: StoredMatrices, scenario: Scenario) -> Orders:
    """Return, with a warning, the only `fitting` orders that follow from a common one. Refuse if that does not decide.

    Several orders fit where a matrix is square, since it fits either way round.
    """
    orders_by_option = {}  # by the value of --axes that states them
    common_options = []
    for orders in fitting:
        option = _common_option(orders, matrices, scenario)
        if option is None:
            option = "/".join(",".join(order) for order in orders.values())
        else:
            common_options.append(option)
        orders_by_option[option] = orders

    has_our_names = all(matrix.name.rpartition(".")[2] == role for role, matrix in matrices.items())
    if has_our_names:  # our names come with our order
        in_our_order = [option for option in common_options if ",".join(_OUR_ORDER) in option]
        common_options = in_our_order or common_options

    file = matrices["bs_to_surface"].file
    names = " and ".join(matrix.name for matrix in matrices.values())
    if len(common_options) != 1:
        raise file.error(
            f"{names} fit more than one order of their axes, with the samples first or last. "
            f"Give --axes {' or '.join(common_options or orders_by_option)}"
        )
    chosen = common_options[0]
    warnings.warn(
        f"{file.path}: {names} are read in the order {chosen}, but a square one also fits the other way round. "
        f"Give --axes {' or '.join(orders_by_option)} to choose",
        stacklevel=3,
    )
    return orders_by_option[chosen]


def _common_option(orders: Orders, matrices: StoredMatrices, scenario: Scenario) -> str | None:
    """Return the first common order that reads the same numbers as `orders`, as text. Return None if there is none."""
    wanted = _long_axes_of_each(orders, matrices, scenario)
    for common_order in _common_orders():
        candidate = {role: _for_role(common_order, role) for role in matrices}
        if _is_plausible(candidate, matrices, scenario) and _long_axes_of_each(candidate, matrices, scenario) == wanted:
            return ",".join(common_order)
    return None
