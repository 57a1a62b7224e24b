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
from mestars_env.files import fading
from mestars_env.files.arrays import ArrayFile, write_arrays
from mestars_env.files.axes import (
    ORIGINS,
    UNIT_LENGTHS_M,
    arranged,
    complex_numbers,
    imaginary_partner,
    in_wavelengths,
)
from mestars_env.files.search import find_nlos, find_positions, fitting, warn_of_others
from mestars_env.files.storage import format_mark
from mestars_env.instance import Instance, Split, draw_layout
from mestars_env.layout import geometry_faults
from mestars_env.propagation import line_of_sight, path_gain
from mestars_env.scenario import Scenario, field_names

_LOG = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class ChannelOptions:
    """How to read a channel file. docs/files.md describes each option; `None` means "infer if unambiguous"."""

    variable: str | None = None
    imag_variable: str | None = None
    axes: str | Sequence[str] | None = None
    conjugate: bool | None = None
    normalise: bool = False
    remove_los: bool = False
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
        "user_channels": [channel.user_channels(instance, instance.start_positions) for instance in instances],
    }
    users, sight = scenario.users, line_of_sight(scenario)
    arrays = {
        **format_mark("channels"),
        **{name: np.stack(values, axis=-1 if for_matlab else 0) for name, values in per_sample.items()},
        "sample_axis": "last" if for_matlab else "first",
        "instance_digest": np.array([instance.digest for instance in instances]),
        "scenario": json.dumps(scenario.to_dict()),
        "bs_gain": path_gain(scenario, scenario.bs_distance_m),
        "bs_steering": np.exp(1j * np.pi * np.arange(scenario.n_antennas) * sight.bs_directions[0]),
        "incident_wave": 2 * np.pi * sight.inbound_directions[0],
        "user_gains": np.array([path_gain(scenario, user.distance_m) for user in users]),
        "user_waves": 2 * np.pi * sight.outbound_directions[:, 0],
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
    for switch in ("conjugate", "normalise", "remove_los"):
        if not isinstance(getattr(options, switch), bool | None):
            raise InputError(f"{switch} must be True or False, got {getattr(options, switch)!r}")
    sizes = {"element": scenario.n_elements, "antenna": scenario.n_antennas}
    imaginary = options.imag_variable and file.listed_name(options.imag_variable)
    name = file.listed_name(options.variable or find_nlos(file, sizes, options.axes, imaginary))
    nlos = _as_scattering(f"{file.path}: {name}", _read_nlos(file, name, sizes, options), options)
    if not imaginary and not file.variables[name].is_complex:
        imaginary = imaginary_partner(file, name)
    used = {name, imaginary} if imaginary else {name}

    layout_file = file if options.positions_file is None else ArrayFile(options.positions_file)
    layouts = _positions_name(layout_file, scenario, options, used if layout_file is file else set())
    if not options.variable:
        taken = {*used, layouts} if layout_file is file else used
        others = [other for other in fitting(file, sizes, options.axes) if other not in taken]
        warn_of_others(file, name, others, "NLoS draws", "--variable")
    positions = None if layouts is None else _read_positions(layout_file, layouts, scenario, options, len(nlos))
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


def _read_nlos(file: ArrayFile, name: str, sizes: dict[str, int], options: ChannelOptions) -> np.ndarray:
    nlos, axes = arranged(
        file, name, complex_numbers(file, name, options.imag_variable), sizes, options.axes, "--axes "
    )
    if not np.iscomplexobj(nlos):
        if options.variable is None:
            raise file.problem(
                f"{name} is real. Name its imaginary part with --imag-variable, or confirm it with --variable"
            )
        warnings.warn(f"{file.path}: {name} is real; --imag-variable names a separate imaginary part", stacklevel=2)
    if options.conjugate is None and [axis for axis in axes if axis in sizes] == ["antenna", "element"]:
        warnings.warn(
            f"{file.path}: {name} is stored antenna by element, and is read as the plain transpose of Z. "
            "Give --conjugate if it is the Hermitian transpose, or --no-conjugate to confirm",
            stacklevel=2,
        )
    _LOG.info("%s: %d NLoS draws from %s, stored as %s", file.path, len(nlos), name, ",".join(axes))
    return checked_array(f"{file.path}: {name}", nlos.conj() if options.conjugate else nlos, complex, nlos.shape)


def _as_scattering(source: str, draws: np.ndarray, options: ChannelOptions) -> np.ndarray:
    """Applies `normalise` and `remove_los`, and warns where one that is not given seems needed."""
    sign = fading.los_sign(draws)
    try:
        if options.normalise:
            _LOG.info("%s is scaled from variance %.3g to 1", source, fading.power(draws))
            draws = fading.normalised(draws)
        if options.remove_los:
            draws, subtracted = fading.without_los(draws)
            _LOG.info("%s: subtracted as the line of sight: %s", source, subtracted)
    except InputError as error:
        action = "have its line of sight removed" if options.remove_los else "be normalised"
        raise InputError(f"{source} cannot {action}: {error}") from None
    if not fading.has_unit_variance(draws):
        warnings.warn(
            f"{source} has variance {fading.power(draws):.3g}, not 1. The model applies path loss and the Rician "
            "weights itself; if they are already in these draws, give --normalise (normalise=True)",
            stacklevel=2,
        )
    if sign and not options.remove_los:
        warnings.warn(
            f"{source} {sign}, so it seems to include a line of sight. The model adds the LoS part itself; "
            "unless this is correlated scattering, give --remove-los (remove_los=True)",
            stacklevel=2,
        )
    if options.remove_los and not sign:
        warnings.warn(f"{source} shows no line of sight, so --remove-los may have removed scattering", stacklevel=2)
    draws.flags.writeable = False
    return draws


def _positions_name(file: ArrayFile, scenario: Scenario, options: ChannelOptions, used: set[str]) -> str | None:
    name = options.positions_variable
    if name is None:
        required = bool(options.positions_file or options.position_unit or options.position_axes)
        name = find_positions(file, {"element": scenario.n_elements, "xy": 2}, options.position_axes, used, required)
    if name is None or name == "none":
        _LOG.info("%s: no start layouts, so they are drawn at random", file.path)
        return None
    return file.listed_name(name)


def _read_positions(
    file: ArrayFile, name: str, scenario: Scenario, options: ChannelOptions, samples: int
) -> np.ndarray:
    sizes = {"element": scenario.n_elements, "xy": 2}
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
