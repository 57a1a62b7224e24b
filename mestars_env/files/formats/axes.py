"""Working out how a stored array is laid out: its axes, and its real and imaginary parts."""

import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from mestars_env.errors import check_names
from mestars_env.files.formats.arrays import ArrayFile
from mestars_env.scenario import Scenario

Axes = tuple[str, ...]
UNIT_LENGTHS_M = {"wavelength": None, "m": 1.0, "cm": 1e-2, "mm": 1e-3}
ORIGINS = ("centre", "corner")


def long_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def listed_axes(axes: str | Sequence[str]) -> Axes:
    return tuple(axis.strip().lower() for axis in (axes.split(",") if isinstance(axes, str) else axes))


def check_no_spare_axes(file: ArrayFile, name: str, shape: tuple[int, ...], sizes: Mapping[str, int]) -> None:
    """Refuse an array that has the right sizes among more axes than any order can name."""
    named = [axis for axis in sizes if axis != "sample"]
    spare = list((Counter(long_axes(shape)) - Counter(sizes[axis] for axis in named)).elements())
    has_sizes = len(long_axes(shape)) - len(spare) == len(long_axes(tuple(sizes[axis] for axis in named)))
    may_be_parts = len(spare) == 2 and 2 in spare and not file.variables[file.listed_name(name)].is_complex
    if has_sizes and len(spare) > 1 and not may_be_parts:
        raise file.problem(
            f"{name} has shape {shape}: besides {' and '.join(named)} it has {len(spare)} axes, and only one can be "
            "the samples. If one is the users', these are cascaded channels, which are not read: give both hops as "
            "matrices. The model is narrowband, so of a frequency response keep one symbol and one subcarrier. "
            "Reshape other axes into the sample axis only if they hold independent draws"
        )


def readings(shape: tuple[int, ...], sizes: Mapping[str, int]) -> list[Axes]:
    """Every way to name the axes of `shape` that are longer than one. A sample axis is first, last or absent."""
    lengths = long_axes(shape)
    named = [name for name, size in sizes.items() if size != 1 and name != "sample"]
    options = [
        axes
        for order in itertools.permutations(named)
        for axes in (order, ("sample", *order), (*order, "sample"))
        if len(axes) == len(lengths) and ("sample" in axes or sizes.get("sample", 1) == 1)
        if all(sizes.get(name, length) == length > 0 for name, length in zip(axes, lengths, strict=True))
    ]
    return list(dict.fromkeys(options))


def _match(sizes: Mapping[str, int]) -> str:
    fields = [f"n_{axis}s" for axis in sizes if axis in ("element", "antenna", "user")]
    return f"The scenario's {' and '.join(fields) or 'sizes'} must match"


def arranged(
    file: ArrayFile,
    name: str,
    array: np.ndarray,
    sizes: Mapping[str, int],
    axes: str | Sequence[str] | None,
    option: str,
) -> tuple[np.ndarray, Axes]:
    """`array` with the sample axis first and the others in the order of `sizes`, and the axes it was stored with.

    `option` is how the user names the axes. A stated axis "part" holds the real and the imaginary part.
    """
    order = ["sample", *(axis for axis in sizes if axis != "sample")]
    wanted = " × ".join(f"{size} ({axis})" for axis, size in sizes.items())
    check_no_spare_axes(file, name, array.shape, sizes)
    if axes is None:
        found = readings(array.shape, sizes)
        if len(found) > 1:
            choices = " or ".join(",".join(reading) for reading in found)
            raise file.problem(f"the axes of {name} are ambiguous. Give {option}{choices}")
        if not found:
            raise file.problem(
                f"{name} has shape {array.shape}, but needs {wanted}. {_match(sizes)}, or give "
                f"{option}{','.join(order)} in the stored order"
            )
        stored, array = found[0], array.squeeze()
    else:
        stored = listed_axes(axes)
        check_names("axis", stored, [*order, "part"])
        if array.ndim > len(stored):
            array = array.squeeze()
        array = array.reshape(array.shape + (1,) * (len(stored) - array.ndim))  # MATLAB drops trailing ones

    present = [*stored, *(axis for axis in order if axis not in stored)]
    expected = {**sizes, "part": 2}
    array = array.reshape(array.shape + (1,) * (len(present) - len(stored)))
    lengths: dict[str, int] = dict(zip(present, array.shape, strict=False))
    wanted_shape = tuple(expected.get(axis, length) for axis, length in lengths.items())
    if not array.ndim == len(set(present)) == len(present) or array.shape != wanted_shape or not array.size:
        raise file.problem(f"{name} does not fit the axes {','.join(stored)}; it needs {wanted}. {_match(sizes)}")
    if "part" in present:
        real, imaginary = np.moveaxis(array, present.index("part"), 0)
        array, present = real + 1j * imaginary, [axis for axis in present if axis != "part"]
    return array.transpose([present.index(axis) for axis in order]), stored


def whole_or_real_part(file: ArrayFile, name: str) -> str | None:
    """The variable that holds `name`, or else the one that holds its real part."""
    return next((name + end for end in ("", "_re", "_real") if name + end in file.variables), None)


def imaginary_partner(file: ArrayFile, name: str) -> str | None:
    """The variable of the same shape whose name marks it as the imaginary part of `name`: Z_im for Z_re or Z."""
    if name not in file.variables:
        return None
    lower = name.lower()
    field = "^" if name in file.plain else r"(?<=\.)(?=[^.]*$)"  # where the last part of the name starts
    wanted = {re.sub("r$", "i", lower)}
    for imaginary in ("im", "imag"):
        wanted |= {re.sub(real, imaginary, lower) for real in (f"{field}re(al)?", "re(al)?$")}
        wanted.add(f"{lower}_{imaginary}")
    others = [other for spelling in wanted - {lower} for other in file.spellings.get(spelling, ())]
    others = [other for other in others if file.variables[other].shape == file.variables[name].shape]
    if len(others) > 1:
        others.sort(key=list(file.variables).index)
    return others[0] if others else None


def complex_numbers(file: ArrayFile, name: str, imaginary_name: str | None = None) -> np.ndarray:
    array = file.numbers(name)
    if imaginary_name is None and not np.iscomplexobj(array):
        imaginary_name = imaginary_partner(file, name)
    if imaginary_name is None:
        return array
    imaginary = file.numbers(imaginary_name)
    if imaginary.shape != array.shape or np.iscomplexobj(array) or np.iscomplexobj(imaginary):
        raise file.problem(f"{name} and {imaginary_name} must both be real and have one shape")
    return array + 1j * imaginary


def in_wavelengths(positions: np.ndarray, scenario: Scenario, unit: str, origin: str) -> np.ndarray:
    """Positions in wavelengths from the region's centre."""
    check_names("position unit", [unit], UNIT_LENGTHS_M)
    check_names("position origin", [origin], ORIGINS)
    scale = (UNIT_LENGTHS_M[unit] or scenario.wavelength_m) / scenario.wavelength_m
    offset = scenario.region_wavelengths / 2 if origin == "corner" else 0.0
    return positions.astype(np.result_type(positions, float)) * scale - offset
