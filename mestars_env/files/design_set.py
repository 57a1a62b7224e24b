"""Designs in array files: those that other programs hand in, and those that `mestars solve` saves."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mestars_env.design import AnyDesign, arrays_of, design_from
from mestars_env.errors import InputError, check_names
from mestars_env.files.formats.arrays import ArrayFile, write_arrays
from mestars_env.files.formats.axes import AxisSizes, arranged, complex_numbers, in_wavelengths, whole_or_real_part
from mestars_env.files.storage import format_tag
from mestars_env.instance import Instance
from mestars_env.problem.checked_problem import CheckedProblem
from mestars_env.scenario import Scenario

_COMPLEX_FIELDS = ("reflection", "transmission", "precoders")
_OPTIONAL_FIELDS = ("common_shares", "seconds")


@dataclass(frozen=True, kw_only=True)
class DesignOptions:
    """How to read a file of designs. `variables` and `axes` are keyed by the design's field."""

    variables: Mapping[str, str] = field(default_factory=dict)
    axes: Mapping[str, str] = field(default_factory=dict)
    conjugate: Sequence[str] = ()  # the fields to conjugate
    position_unit: str = "wavelength"
    position_origin: str = "centre"
    nan_as_failed: bool = False


class DesignEntry(NamedTuple):
    """What a file holds for one instance."""

    design: AnyDesign | None  # None where the other program failed
    seconds: float | None  # the time that it reported, if any


def write_design(path: Path, instance: Instance, design: AnyDesign) -> None:
    write_arrays(path, {**format_tag("designs"), "instance_digest": instance.digest, **arrays_of(design)})


def read_designs(
    path: str | os.PathLike[str],
    instances: Sequence[Instance],
    options: DesignOptions,
    problem: CheckedProblem | None = None,
) -> list[DesignEntry]:
    """Return the file's design for each instance, with the seconds that it took."""
    file = ArrayFile(path)
    if "instance_digest" in file.variables:
        digests = [instance.digest for instance in instances]
        if file.lines("instance_digest") != digests:
            raise InputError(f"{path}: its instance_digest shows that it was made for other channels, or another order")

    fields = _read_fields(file, instances, options, problem)
    entries = []
    for index in range(len(instances)):
        values = {name: array[index] for name, array in fields.items()}
        seconds = _reported_seconds(values.pop("seconds", None))
        non_finite = [name for name, array in values.items() if not np.isfinite(array).all()]
        if non_finite and not options.nan_as_failed:
            raise InputError(
                f"{path}: {non_finite[0]} holds NaN or infinite values for channel {index}. "
                "If your solver failed there, give --nan-as-failed to score it as zero"
            )
        if "decoding_order" in values and values["decoding_order"].min() == 1:  # as MATLAB counts
            values["decoding_order"] = values["decoding_order"] - 1
        design = None if non_finite else design_from(values)
        entries.append(DesignEntry(design, seconds))
    return entries


def _reported_seconds(stored: np.ndarray | None) -> float | None:
    """Return the stored time, or None unless it is positive and finite."""
    if stored is None:
        return None
    seconds = float(stored.real)
    return seconds if 0 < seconds < np.inf else None


def _read_fields(
    file: ArrayFile, instances: Sequence[Instance], options: DesignOptions, problem: CheckedProblem | None
) -> dict[str, np.ndarray]:
    """Return the array of each field of the designs, with the sample axis first and positions in wavelengths."""
    scenario = instances[0].scenario
    field_sizes = _field_sizes(scenario, _access_field(file, options), problem)
    check_names("design field", [*options.variables, *options.axes, *options.conjugate], field_sizes)
    optional = list(_OPTIONAL_FIELDS)
    if instances[0].matrices is not None:
        optional.append("positions")  # they play no part there
    stored = _load_fields(file, list(field_sizes), optional, options)

    is_our_format = file.has_format_tag("designs")
    fields = {}
    for name, array in stored.items():
        if name in _COMPLEX_FIELDS and array.any() and not np.iscomplexobj(array):
            warnings.warn(f"{file.path}: {name} is real. Name a separate imaginary part {name}_im", stacklevel=2)
        default_axes = list(field_sizes[name]) if is_our_format else None
        axes = options.axes.get(name, default_axes)
        sizes = {"sample": len(instances), **field_sizes[name]}
        fields[name] = arranged(file, name, array, sizes, axes, f"--axes {name}=").array
        if name in options.conjugate:
            fields[name] = fields[name].conj()

    if "positions" in fields:
        positions = in_wavelengths(fields["positions"], scenario, options.position_unit, options.position_origin)
    else:
        positions = np.array([instance.start_positions for instance in instances])
    fields["positions"] = positions
    return fields


def _access_field(file: ArrayFile, options: DesignOptions) -> str:
    """Return the field that tells the file's access scheme: OMA and NOMA have one in place of the common shares."""
    for name in ("time_shares", "decoding_order"):
        if options.variables.get(name, name) in file.variables:
            return name
    return "common_shares"


def _field_sizes(scenario: Scenario, access_field: str, problem: CheckedProblem | None) -> dict[str, AxisSizes]:
    """Return the axes of each field of one design, with their sizes."""
    per_element = {"element": scenario.n_elements}
    per_user = {"user": scenario.n_users}
    per_antenna = {"antenna": scenario.n_antennas}
    per_stream = {"stream": scenario.n_users + 1}

    coefficient_sizes = per_element
    if access_field == "time_shares":  # the surface is set anew for each user's turn
        coefficient_sizes = per_user | per_element
    precoder_rows = per_stream if access_field == "common_shares" else per_user

    sizes: dict[str, AxisSizes] = {
        "positions": per_element | {"xy": 2},
        "reflection": coefficient_sizes,
        "transmission": coefficient_sizes,
        "precoders": precoder_rows | per_antenna,
        access_field: per_user,
        "seconds": {},
    }
    if problem:
        for name, bounds in problem.variables(scenario).items():
            shape = bounds.low.shape
            sizes[f"extra_{name}"] = {f"axis{number}": size for number, size in enumerate(shape, start=1)}
    return sizes


def _load_fields(
    file: ArrayFile, names: Sequence[str], optional: Sequence[str], options: DesignOptions
) -> dict[str, np.ndarray]:
    """Return each field's array as it is stored. An `optional` one may be missing, unless the user named a variable."""
    stored = {}
    for name in names:
        user_named_it = name in options.variables
        variable = options.variables[name] if user_named_it else whole_or_real_part(file, name)
        if variable is not None and variable in file.variables:
            stored[name] = complex_numbers(file, variable)
        elif user_named_it or name not in optional:
            missing = options.variables.get(name, name)
            raise file.error(f"there is no variable {missing!r}. Name the right one with --variable {name}=NAME")
    return stored
