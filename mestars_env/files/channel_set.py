"""Channel sets: exporting instances, and reading users' own NLoS draws and start layouts."""

import itertools
import json
import logging
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mestars_env import channel
from mestars_env.errors import InputError, check_names, checked_array, checked_count
from mestars_env.files.arrays import ArrayFile, write_arrays
from mestars_env.files.axes import (
    ORIGINS,
    UNIT_LENGTHS_M,
    arranged,
    complex_numbers,
    imaginary_partner,
    in_wavelengths,
    readings,
)
from mestars_env.files.storage import format_mark
from mestars_env.instance import Instance, Split, draw_layout
from mestars_env.layout import geometry_faults
from mestars_env.scenario import Scenario, field_names

_LOG = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class ChannelOptions:
    """How to read a channel file. docs/files.md describes each option; `None` means "infer if unambiguous"."""

    variable: str | None = None
    imag_variable: str | None = None
    axes: str | Sequence[str] | None = None
    conjugate: bool | None = None
    positions_file: str | None = None
    positions_variable: str | None = None
    position_axes: str | Sequence[str] | None = None
    position_unit: str | None = None
    position_origin: str = "centre"
    max_samples: int | None = None


@dataclass(frozen=True, eq=False)
class ChannelSet:
    nlos: np.ndarray  # (samples, N_S, N_B)
    start_positions: np.ndarray | None  # (samples, N_S, 2), or None to draw them

    def __len__(self) -> int:
        return len(self.nlos)

    def instance(self, index: int, scenario: Scenario, seed: int, split: Split = "test") -> Instance:
        if self.start_positions is None:
            return Instance(scenario, self.nlos[index], draw_layout(scenario, seed, index, split))
        return Instance(scenario, self.nlos[index], self.start_positions[index])


def write_channels(path: Path, instances: Sequence[Instance]) -> None:
    """The sample axis is first in .npz and last in .mat, as each language's users expect."""
    scenario, for_matlab = instances[0].scenario, path.suffix.lower() == ".mat"
    per_sample = {
        "nlos": [instance.nlos for instance in instances],
        "start_positions": [instance.start_positions for instance in instances],
        "bs_channel": [channel.bs_channel(instance, instance.start_positions) for instance in instances],
        "user_channels": [channel.user_channels(scenario, instance.start_positions) for instance in instances],
    }
    users = scenario.users
    arrays = {
        **format_mark("channels"),
        **{name: np.stack(values, axis=-1 if for_matlab else 0) for name, values in per_sample.items()},
        "sample_axis": "last" if for_matlab else "first",
        "instance_digest": np.array([instance.digest for instance in instances]),
        "scenario": json.dumps(scenario.to_dict()),
        "bs_gain": channel.path_gain(scenario, scenario.bs_distance_m),
        "bs_steering": channel.bs_steering(scenario),
        "incident_wave": channel.wave_vector(scenario.arrival_azimuth_deg, scenario.arrival_elevation_deg),
        "user_gains": np.array([channel.path_gain(scenario, user.distance_m) for user in users]),
        "user_waves": np.array([channel.wave_vector(user.azimuth_deg, user.elevation_deg) for user in users]),
        "user_reflects": np.array([float(user.side == "reflect") for user in users]),
    }
    names = ("max_power_w", "noise_w", "rate_floors", "csi_error", "rician_factor", "wavelength_m")
    names += ("region_wavelengths", "min_spacing_wavelengths")  # type: ignore[assignment]
    write_arrays(path, arrays | {name: getattr(scenario, name) for name in names})


def exported_scenario(path: str | os.PathLike[str]) -> Scenario | None:
    """The scenario stored with an exported set, or None for any other file."""
    file = ArrayFile(path)
    if not file.has_mark("channels"):
        return None
    try:
        return Scenario().replace(**json.loads("".join(file.lines("scenario"))))
    except (TypeError, ValueError) as error:
        raise InputError(f"{path}: its stored scenario is damaged: {error}") from None


def read_channels(path: str | os.PathLike[str], scenario: Scenario, /, **given: Any) -> ChannelSet:
    check_names("channel option", given, field_names(ChannelOptions))
    file = ArrayFile(path)
    options = ChannelOptions(**(_export_layout(file) | {name: v for name, v in given.items() if v is not None}))
    nlos, used = _read_nlos(file, scenario, options)
    if options.positions_file is not None:
        file, used = ArrayFile(options.positions_file), set()
    positions = _read_positions(file, scenario, options, len(nlos), used)
    count = len(nlos) if options.max_samples is None else checked_count("max_samples", options.max_samples)
    return ChannelSet(nlos[:count], None if positions is None else positions[:count])


def _export_layout(file: ArrayFile) -> dict[str, Any]:
    if not file.has_mark("channels"):
        return {}
    pattern = "sample,element,{}" if file.lines("sample_axis") == ["first"] else "element,{},sample"
    return {
        "variable": "nlos",
        "axes": pattern.format("antenna"),
        "positions_variable": "start_positions",
        "position_axes": pattern.format("xy"),
        "position_unit": "wavelength",
    }


def _candidates(file: ArrayFile, sizes: dict[str, int], axes: object) -> list[str]:
    def fits(shape: tuple[int, ...]) -> bool:
        stated_fit = axes is not None and all(size in (*shape, 1) for size in sizes.values())
        return stated_fit or bool(readings(shape, sizes))

    return [name for name, variable in file.variables.items() if variable.kind == "number" and fits(variable.shape)]


def _find_nlos(file: ArrayFile, sizes: dict[str, int], axes: object) -> str:
    names = list(file.variables) if len(file.variables) == 1 else _candidates(file, sizes, axes)
    partners = {imaginary_partner(file, name) for name in names}
    names = [name for name in names if name not in partners]
    if len(names) > 1:  # a lone real array is something else, such as positions; two alike may be a pair of parts
        shapes = {name: file.variables[name].shape for name in names}
        real = [name for name in names if not np.iscomplexobj(complex_numbers(file, name))]
        lone = [name for name in real if sum(shapes[other] == shapes[name] for other in real) == 1]
        names = [name for name in names if name not in lone] or names
    if len(names) > 1:
        raise file.problem(
            f"{' and '.join(names)} could each be the NLoS draws. Name one with --variable, "
            "and its imaginary part with --imag-variable if that is kept apart"
        )
    if not names:
        raise file.problem(
            f"no variable has {sizes['element']} elements × {sizes['antenna']} antennas. "
            "Set n_elements and n_antennas to match, or give --variable and --axes"
        )
    return names[0]


def _read_nlos(file: ArrayFile, scenario: Scenario, options: ChannelOptions) -> tuple[np.ndarray, set[str | None]]:
    """The draws, and the variables that they came from."""
    sizes = {"element": scenario.n_elements, "antenna": scenario.n_antennas}
    name = options.variable or _find_nlos(file, sizes, options.axes)
    nlos, axes = arranged(
        file, name, complex_numbers(file, name, options.imag_variable), sizes, options.axes, "--axes "
    )
    if not np.iscomplexobj(nlos):
        if options.variable is None:
            raise file.problem(
                f"{name} is real. Name its imaginary part with --imag-variable, or confirm it with --variable"
            )
        warnings.warn(f"{file.path}: {name} is real; --imag-variable names a separate imaginary part", stacklevel=2)
    if not isinstance(options.conjugate, bool | None):
        raise InputError(f"conjugate must be True or False, got {options.conjugate!r}")
    if options.conjugate is None and [axis for axis in axes if axis in sizes] == ["antenna", "element"]:
        warnings.warn(
            f"{file.path}: {name} is stored antenna by element, and is read as the plain transpose of Z. "
            "Give --conjugate if it is the Hermitian transpose, or --no-conjugate to confirm",
            stacklevel=2,
        )
    nlos = checked_array(f"{file.path}: {name}", nlos.conj() if options.conjugate else nlos, complex, nlos.shape)
    variance = float(np.mean(np.abs(nlos) ** 2))
    leeway = 1.2 * np.exp(4.5 / np.sqrt(nlos.size))  # few entries scatter more
    if not 1 / leeway < variance < leeway:
        warnings.warn(
            f"{file.path}: {name} has variance {variance:.3g}, not 1. The model applies path loss and the Rician "
            "weights itself; if they are already in these draws, divide them out",
            stacklevel=2,
        )
    if len(nlos) >= 20 and np.mean(np.abs(nlos.mean(axis=0)) ** 2) > variance * (0.1 + 8 / len(nlos)):
        warnings.warn(f"{file.path}: {name} has a mean far from zero. The model adds the LoS part itself", stacklevel=2)
    _LOG.info("%s: %d NLoS draws from %s, stored as %s", file.path, len(nlos), name, ",".join(axes))
    return nlos, {name, options.imag_variable, imaginary_partner(file, name)}


def _read_positions(
    file: ArrayFile, scenario: Scenario, options: ChannelOptions, samples: int, used: set[str | None]
) -> np.ndarray | None:
    sizes, name = {"element": scenario.n_elements, "xy": 2}, options.positions_variable
    if name is None:
        names = [name for name in _candidates(file, sizes, options.position_axes) if name not in used]
        names = [name for name in names if not np.iscomplexobj(file.numbers(name))]
        if len(names) > 1:
            raise file.problem(
                f"{' and '.join(names)} could each be the start layouts. Give --positions-variable NAME or none"
            )
        if not names and (options.positions_file or options.position_unit or options.position_axes):
            raise file.problem(
                f"no variable has {scenario.n_elements} elements × 2 coordinates. Give --positions-variable"
            )
        name = names[0] if names else "none"
    if name == "none":
        _LOG.info("%s: no start layouts, so they are drawn at random", file.path)
        return None
    stored = arranged(file, name, file.numbers(name), sizes, options.position_axes, "--position-axes ")[0]
    stored = checked_array(f"{file.path}: {name}", stored, float, stored.shape)
    if len(stored) not in (1, samples):
        raise file.problem(
            f"{name} has {len(stored)} layouts for {samples} draws. Give --positions-variable NAME or none"
        )

    def first_fault(unit: str, origin: str) -> str | None:
        layouts = enumerate(in_wavelengths(stored, scenario, unit, origin))
        return next(
            (f"sample {i} breaks {f}" for i, layout in layouts for f in geometry_faults(scenario, layout)), None
        )

    unit, origin = options.position_unit or "wavelength", options.position_origin
    if fault := first_fault(unit, origin):
        legal = [pair for pair in itertools.product(UNIT_LENGTHS_M, ORIGINS) if not first_fault(*pair)]
        hint = "It is legal with --position-unit {} --position-origin {}".format(*legal[0]) if legal else ""
        raise InputError(
            f"{file.path}: in {name}, {fault}. {hint or 'To draw layouts instead, give --positions-variable none'}"
        )
    if options.position_unit is None and stored.any() and not first_fault("m", origin):
        raise InputError(f"{file.path}: {name} is legal both in wavelengths and in metres. Give --position-unit")
    _LOG.info("%s: start layouts from %s, in the unit %s", file.path, name, unit)
    return np.broadcast_to(in_wavelengths(stored, scenario, unit, origin), (samples, *stored.shape[1:]))
