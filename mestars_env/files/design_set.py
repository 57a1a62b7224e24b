"""Designs in array files: those that other programs hand in, and those that `mestars solve` saves."""

import dataclasses
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mestars_env.design import AnyDesign, Design, TimeDivisionDesign
from mestars_env.errors import InputError, check_names
from mestars_env.evaluation import evaluate
from mestars_env.files.arrays import ArrayFile, write_arrays
from mestars_env.files.axes import arranged, complex_numbers, in_wavelengths
from mestars_env.files.storage import format_mark
from mestars_env.instance import Instance
from mestars_env.problem.objective import best_shares
from mestars_env.scenario import Scenario

_COMPLEX = ("reflection", "transmission", "precoders")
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
    write_arrays(path, {**format_mark("designs"), "instance_digest": instance.digest, **vars(design)})


def _field_sizes(scenario: Scenario, time_division: bool) -> dict[str, dict[str, int]]:
    element, user = {"element": scenario.n_elements}, {"user": scenario.n_users}
    antenna = {"antenna": scenario.n_antennas}
    surface = user | element if time_division else element
    return {
        "positions": element | {"xy": 2},
        "reflection": surface,
        "transmission": surface,
        "precoders": (user if time_division else {"stream": scenario.n_users + 1}) | antenna,
        "time_shares" if time_division else "common_shares": user,
        "seconds": {},
    }


def _read_fields(file: ArrayFile, scenario: Scenario, samples: int, options: DesignOptions) -> dict[str, np.ndarray]:
    time_division = options.variables.get("time_shares", "time_shares") in file.variables
    shapes = {name: {"sample": samples} | sizes for name, sizes in _field_sizes(scenario, time_division).items()}
    check_names("design field", [*options.variables, *options.axes, *options.conjugate], shapes)
    stored = {}
    for name in shapes:
        spellings = [options.variables[name]] if name in options.variables else [name, f"{name}_re", f"{name}_real"]
        if found := [spelling for spelling in spellings if spelling in file.variables]:
            stored[name] = complex_numbers(file, found[0])
        elif name not in _OPTIONAL or name in options.variables:
            raise file.problem(f"there is no variable {spellings[0]!r}. Name the right one with --variable {name}=NAME")

    ours, fields = file.has_mark("designs"), {}
    for name, array in stored.items():
        if name in _COMPLEX and array.any() and not np.iscomplexobj(array):
            warnings.warn(f"{file.path}: {name} is real. Name a separate imaginary part {name}_im", stacklevel=2)
        axes = options.axes.get(name, list(shapes[name])[1:] if ours else None)
        fields[name] = arranged(file, name, array, shapes[name], axes, f"--axes {name}=")[0]
    fields |= {name: fields[name].conj() for name in options.conjugate if name in fields}
    fields["positions"] = in_wavelengths(fields["positions"], scenario, options.position_unit, options.position_origin)
    return fields


def _with_best_shares(instance: Instance, design: Design) -> Design:
    score = evaluate(instance, design)
    shares = best_shares(score.common_rates.min(), score.private_rates, instance.scenario.rate_floors)
    return dataclasses.replace(design, common_shares=shares)


def read_designs(
    path: str | os.PathLike[str], instances: Sequence[Instance], options: DesignOptions
) -> list[tuple[AnyDesign | None, float | None]]:
    """For each instance, its design (None where the other program failed) and the seconds it reported."""
    file, scenario = ArrayFile(path), instances[0].scenario
    if "instance_digest" in file.variables and file.lines("instance_digest") != [one.digest for one in instances]:
        raise InputError(f"{path}: its instance_digest shows that it was made for other channels, or another order")
    fields = _read_fields(file, scenario, len(instances), options)
    entries: list[tuple[AnyDesign | None, float | None]] = []
    for index, instance in enumerate(instances):
        values = {name: array[index] for name, array in fields.items()}
        reported = float(values.pop("seconds", np.array(np.nan)).real)
        broken = [name for name, array in values.items() if not np.isfinite(array).all()]
        if broken and not options.nan_as_failed:
            raise InputError(
                f"{path}: {broken[0]} holds NaN or infinite values for channel {index}. "
                "If your solver failed there, give --nan-as-failed to score it as zero"
            )
        design: AnyDesign | None
        if broken:
            design = None
        elif "time_shares" in values:
            design = TimeDivisionDesign(**values)
        elif "common_shares" in values:
            design = Design(**values)
        else:
            design = _with_best_shares(instance, Design(**values, common_shares=np.zeros(scenario.n_users)))
        entries.append((design, reported if 0 < reported < np.inf else None))
    return entries
