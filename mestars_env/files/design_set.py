"""Designs in array files: those that other programs hand in, and those that `mestars solve` saves."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mestars_env.design import AnyDesign, arrays_of, design_from
from mestars_env.errors import InputError, check_names
from mestars_env.files.formats.arrays import ArrayFile, write_arrays
from mestars_env.files.formats.axes import arranged, complex_numbers, in_wavelengths, whole_or_real_part
from mestars_env.files.storage import format_tag
from mestars_env.instance import Instance
from mestars_env.problem.checked_problem import CheckedProblem
from mestars_env.scenario import Scenario

_COMPLEX = ("reflection", "transmission", "precoders")
_OF_OTHER_KINDS = ("time_shares", "decoding_order")  # in place of the common shares
_OPTIONAL = ("common_shares", "seconds")


@dataclass(frozen=True, kw_only=True)
class DesignOptions:
    """`variables` and `axes` are keyed by the design's field, and `conjugate` lists fields."""

    variables: Mapping[str, str] = field(default_factory=dict)
    axes: Mapping[str, str] = field(default_factory=dict)
    conjugate: Sequence[str] = ()
    position_unit: str = "wavelength"
    position_origin: str = "centre"
    nan_as_failed: bool = False


def write_design(path: Path, instance: Instance, design: AnyDesign) -> None:
    write_arrays(path, {**format_tag("designs"), "instance_digest": instance.digest, **arrays_of(design)})


def _field_sizes(scenario: Scenario, per_user: str) -> dict[str, dict[str, int]]:
    """`per_user` is the field that tells the kinds of design apart."""
    element, user = {"element": scenario.n_elements}, {"user": scenario.n_users}
    antenna = {"antenna": scenario.n_antennas}
    surface = user | element if per_user == "time_shares" else element
    return {
        "positions": element | {"xy": 2},
        "reflection": surface,
        "transmission": surface,
        "precoders": ({"stream": scenario.n_users + 1} if per_user == "common_shares" else user) | antenna,
        per_user: user,
        "seconds": {},
    }


def _read_fields(
    file: ArrayFile, instances: Sequence[Instance], options: DesignOptions, problem: CheckedProblem | None
) -> dict[str, np.ndarray]:
    scenario, samples = instances[0].scenario, len(instances)
    optional = _OPTIONAL if instances[0].matrices is None else (*_OPTIONAL, "positions")  # they play no part there
    per_user = [name for name in _OF_OTHER_KINDS if options.variables.get(name, name) in file.variables]
    sizes = _field_sizes(scenario, per_user[0] if per_user else "common_shares")
    for name, bounds in problem.variables(scenario).items() if problem else ():
        sizes[f"extra_{name}"] = {f"axis{axis}": size for axis, size in enumerate(bounds.low.shape, 1)}
    shapes = {name: {"sample": samples} | own for name, own in sizes.items()}
    check_names("design field", [*options.variables, *options.axes, *options.conjugate], shapes)
    stored = {}
    for name in shapes:
        variable = options.variables.get(name, name)
        found = variable if name in options.variables else whole_or_real_part(file, name)
        if found is not None and found in file.variables:
            stored[name] = complex_numbers(file, found)
        elif name not in optional or name in options.variables:
            raise file.problem(f"there is no variable {variable!r}. Name the right one with --variable {name}=NAME")

    ours, fields = file.has_format_tag("designs"), {}
    for name, array in stored.items():
        if name in _COMPLEX and array.any() and not np.iscomplexobj(array):
            warnings.warn(f"{file.path}: {name} is real. Name a separate imaginary part {name}_im", stacklevel=2)
        axes = options.axes.get(name, list(shapes[name])[1:] if ours else None)
        fields[name] = arranged(file, name, array, shapes[name], axes, f"--axes {name}=")[0]
    fields |= {name: fields[name].conj() for name in options.conjugate if name in fields}
    if "positions" not in fields:
        return fields | {"positions": np.array([instance.start_positions for instance in instances])}
    unit, origin = options.position_unit, options.position_origin
    return fields | {"positions": in_wavelengths(fields["positions"], scenario, unit, origin)}


def read_designs(
    path: str | os.PathLike[str],
    instances: Sequence[Instance],
    options: DesignOptions,
    problem: CheckedProblem | None = None,
) -> list[tuple[AnyDesign | None, float | None]]:
    """For each instance, its design (None where the other program failed) and the seconds it reported."""
    file = ArrayFile(path)
    if "instance_digest" in file.variables and file.lines("instance_digest") != [one.digest for one in instances]:
        raise InputError(f"{path}: its instance_digest shows that it was made for other channels, or another order")
    fields = _read_fields(file, instances, options, problem)
    entries: list[tuple[AnyDesign | None, float | None]] = []
    for index in range(len(instances)):
        values = {name: array[index] for name, array in fields.items()}
        reported = float(values.pop("seconds", np.array(np.nan)).real)
        broken = [name for name, array in values.items() if not np.isfinite(array).all()]
        if broken and not options.nan_as_failed:
            raise InputError(
                f"{path}: {broken[0]} holds NaN or infinite values for channel {index}. "
                "If your solver failed there, give --nan-as-failed to score it as zero"
            )
        if "decoding_order" in values and values["decoding_order"].min() == 1:  # as MATLAB counts
            values["decoding_order"] = values["decoding_order"] - 1
        design = None if broken else design_from(values)
        entries.append((design, reported if 0 < reported < np.inf else None))
    return entries
