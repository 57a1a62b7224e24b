"""Working out how a stored array is laid out: its axes, and its real and imaginary parts.

An *order* names an array's axes as they are stored, such as ("element", "antenna", "sample"). A *long* axis is one
whose length is not one. Only those can be trusted, since programs add and drop axes of length one.
"""

import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mestars_env.errors import check_names
from mestars_env.files.formats.arrays import ArrayFile
from mestars_env.scenario import Scenario

Axes = tuple[str, ...]  # an order
Shape = tuple[int, ...]
AxisSizes = Mapping[str, int]  # the length that each axis must have. If "sample" is left out, any number will do
UNIT_LENGTHS_M = {"wavelength": None, "m": 1.0, "cm": 1e-2, "mm": 1e-3}
ORIGINS = ("centre", "corner")


class Arranged(NamedTuple):
    array: np.ndarray  # with the sample axis first
    stored_order: Axes


def long_axes(shape: Shape) -> Shape:
    """Return the shape without its axes of length one."""
    return tuple(length for length in shape if length != 1)


def listed_axes(axes: str | Sequence[str]) -> Axes:
    """Return the order that a user gave, as a list of names or as text with commas."""
    names = axes.split(",") if isinstance(axes, str) else axes
    return tuple(name.strip().lower() for name in names)


def check_no_spare_axes(file: ArrayFile, name: str, shape: Shape, sizes: AxisSizes) -> None:
    """Refuse an array that has the right sizes among more axes than any order can name."""
    named_axes = [axis for axis in sizes if axis != "sample"]
    needed_lengths = Counter(sizes[axis] for axis in named_axes if sizes[axis] != 1)
    stored_lengths = Counter(long_axes(shape))
    has_needed_lengths = needed_lengths <= stored_lengths
    spare_lengths = stored_lengths - needed_lengths
    n_spare = spare_lengths.total()

    # Two spare axes of a real array may be the samples, and the real and imaginary part.
    may_hold_parts = False
    if n_spare == 2 and 2 in spare_lengths:
        may_hold_parts = not file.variables[file.listed_name(name)].is_complex

    if has_needed_lengths and n_spare > 1 and not may_hold_parts:
        raise file.error(
            f"{name} has shape {shape}: besides {' and '.join(named_axes)} it has {n_spare} axes, and only one can be "
            "the samples. If one is the users', these are cascaded channels, which are not read: give both hops as "
            "matrices. The model is narrowband, so of a frequency response keep one symbol and one subcarrier. "
            "Reshape other axes into the sample axis only if they hold independent draws"
        )


def possible_orders(shape: Shape, sizes: AxisSizes) -> list[Axes]:
    """Return every way to name the long axes of `shape`. A sample axis is first, last or absent."""
    lengths = long_axes(shape)
    named_axes = [axis for axis, size in sizes.items() if size != 1 and axis != "sample"]
    orders = []
    for permutation in itertools.permutations(named_axes):
        for order in (permutation, ("sample", *permutation), (*permutation, "sample")):
            if order not in orders and _order_fits(order, lengths, sizes):
                orders.append(order)
    return orders


def _order_fits(order: Axes, lengths: Shape, sizes: AxisSizes) -> bool:
    if len(order) != len(lengths) or 0 in lengths:
        return False
    needs_sample_axis = sizes.get("sample", 1) != 1
    if needs_sample_axis and "sample" not in order:
        return False
    return all(sizes.get(axis, length) == length for axis, length in zip(order, lengths, strict=True))


def arranged(
    file: ArrayFile,
    name: str,
    array: np.ndarray,
    sizes: AxisSizes,
    axes: str | Sequence[str] | None,
    option: str,
) -> Arranged:
    """Return `array` with the sample axis first and the others in the order of `sizes`, and its stored order.

    `axes` is the stored order as the user stated it, or None to infer it. A stated axis "part" holds the real and the
    imaginary part. `option` is the flag with which the user states the axes, for messages.
    """
    check_no_spare_axes(file, name, array.shape, sizes)
    target_order = _sample_first_order(sizes)
    if axes is None:
        stored_order = _infer_order(file, name, array.shape, sizes, option)
        array = array.squeeze()
    else:
        stored_order = listed_axes(axes)
        check_names("axis", stored_order, [*target_order, "part"])
        if array.ndim > len(stored_order):
            array = array.squeeze()
        array = _append_unit_axes(array, len(stored_order) - array.ndim)  # MATLAB drops trailing ones

    absent_axes = [axis for axis in target_order if axis not in stored_order]
    array = _append_unit_axes(array, len(absent_axes))
    order = [*stored_order, *absent_axes]
    if not _has_sizes(array, order, {**sizes, "part": 2}):
        raise file.error(
            f"{name} does not fit the axes {','.join(stored_order)}; it needs {_describe_sizes(sizes)}. "
            f"{_advice_on_sizes(sizes)}"
        )

    if "part" in order:
        real, imaginary = np.moveaxis(array, order.index("part"), 0)
        array = real + 1j * imaginary
        order.remove("part")
    permutation = [order.index(axis) for axis in target_order]
    return Arranged(array.transpose(permutation), stored_order)


def _sample_first_order(sizes: AxisSizes) -> Axes:
    other_axes = [axis for axis in sizes if axis != "sample"]
    return ("sample", *other_axes)


def _infer_order(file: ArrayFile, name: str, shape: Shape, sizes: AxisSizes, option: str) -> Axes:
    """Return the order of the long axes, and refuse a shape that fits several orders or none."""
    orders = possible_orders(shape, sizes)
    if len(orders) > 1:
        choices = " or ".join(",".join(order) for order in orders)
        raise file.error(f"the axes of {name} are ambiguous. Give {option}{choices}")
    if not orders:
        example = ",".join(_sample_first_order(sizes))
        raise file.error(
            f"{name} has shape {shape}, but needs {_describe_sizes(sizes)}. {_advice_on_sizes(sizes)}, or give "
            f"{option}{example} in the stored order"
        )
    return orders[0]


def _append_unit_axes(array: np.ndarray, count: int) -> np.ndarray:
    return array.reshape(array.shape + (1,) * count)


def _has_sizes(array: np.ndarray, order: Sequence[str], sizes: AxisSizes) -> bool:
    """Return whether `order` names each axis of a non-empty array once, and each axis has its size."""
    has_repeated_axis = len(set(order)) < len(order)
    if array.size == 0 or array.ndim != len(order) or has_repeated_axis:
        return False
    return all(sizes.get(axis, length) == length for axis, length in zip(order, array.shape, strict=True))


def _describe_sizes(sizes: AxisSizes) -> str:
    return " × ".join(f"{size} ({axis})" for axis, size in sizes.items())


def _advice_on_sizes(sizes: AxisSizes) -> str:
    fields = [f"n_{axis}s" for axis in sizes if axis in ("element", "antenna", "user")]
    listed_fields = " and ".join(fields) or "sizes"
    return f"The scenario's {listed_fields} must match"


def whole_or_real_part(file: ArrayFile, name: str) -> str | None:
    """Return the variable that holds `name`, or else the one that holds its real part, or else None."""
    for candidate in (name, f"{name}_re", f"{name}_real"):
        if candidate in file.variables:
            return candidate
    return None


def imaginary_partner(file: ArrayFile, name: str) -> str | None:
    """Return the variable of the same shape that is named as the imaginary part of `name`: Z_im for Z_re or Z.

    If there are several, it is the first in the file.
    """
    if name not in file.variables:
        return None
    shape = file.variables[name].shape
    partners = []
    for spelling in _imaginary_spellings(name, is_top_level=name in file.top_level):
        for other in file.names_by_lower_case.get(spelling, ()):
            if file.variables[other].shape == shape:
                partners.append(other)
    if len(partners) > 1:
        partners.sort(key=list(file.variables).index)
    return partners[0] if partners else None


def _imaginary_spellings(name: str, is_top_level: bool) -> set[str]:
    """Return the names, in lower case, that the imaginary part of the variable `name` may have."""
    name = name.lower()
    field_start = "^" if is_top_level else r"(?<=\.)(?=[^.]*$)"  # a member's own name starts after the last dot
    spellings = {re.sub("r$", "i", name)}  # Zr and Zi
    for imaginary in ("im", "imag"):
        spellings.add(re.sub(f"{field_start}re(al)?", imaginary, name))  # reZ and imZ
        spellings.add(re.sub("re(al)?$", imaginary, name))  # Z_re and Z_im
        spellings.add(f"{name}_{imaginary}")  # Z and Z_im
    return spellings - {name}


def complex_numbers(file: ArrayFile, name: str, imaginary_name: str | None = None) -> np.ndarray:
    """Return a variable's numbers, joined with an imaginary part that is stored apart. Without one they may be real."""
    array = file.numbers(name)
    if imaginary_name is None and not np.iscomplexobj(array):
        imaginary_name = imaginary_partner(file, name)
    if imaginary_name is None:
        return array
    imaginary = file.numbers(imaginary_name)
    if imaginary.shape != array.shape or np.iscomplexobj(array) or np.iscomplexobj(imaginary):
        raise file.error(f"{name} and {imaginary_name} must both be real and have one shape")
    return array + 1j * imaginary


def in_wavelengths(positions: np.ndarray, scenario: Scenario, unit: str, origin: str) -> np.ndarray:
    """Return the positions in wavelengths from the region's centre."""
    check_names("position unit", [unit], UNIT_LENGTHS_M)
    check_names("position origin", [origin], ORIGINS)
    unit_length_m = UNIT_LENGTHS_M[unit] or scenario.wavelength_m
    wavelengths_per_unit = unit_length_m / scenario.wavelength_m
    centre = scenario.region_wavelengths / 2 if origin == "corner" else 0.0
    positions = positions.astype(np.result_type(positions, float))
    return positions * wavelengths_per_unit - centre
