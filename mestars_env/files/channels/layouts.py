"""The start layouts that come with a channel file."""

import itertools
import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from mestars_env.errors import InputError, checked_array
from mestars_env.files.channels.channel_options import ChannelOptions
from mestars_env.files.channels.search import find_positions
from mestars_env.files.formats.arrays import ArrayFile
from mestars_env.files.formats.axes import ORIGINS, UNIT_LENGTHS_M, AxisSizes, arranged, in_wavelengths
from mestars_env.layout import geometry_violations
from mestars_env.scenario import Scenario

_LOG = logging.getLogger(__name__)
_LAYOUT_OPTIONS = ("positions_file", "position_axes", "position_unit", "position_origin")


def layout_options(given: Mapping[str, Any]) -> list[str]:
    """Return the given options that mean nothing without start layouts."""
    names = []
    for name in _LAYOUT_OPTIONS:
        default = getattr(ChannelOptions, name)
        if given.get(name) not in (None, default):
            names.append(name)
    return names


def _layout_sizes(scenario: Scenario) -> AxisSizes:
    return {"element": scenario.n_elements, "xy": 2}


def positions_name(file: ArrayFile, scenario: Scenario, options: ChannelOptions, used: set[str]) -> str | None:
    """Return the variable that holds the start layouts, or None to draw them. Those in `used` hold something else."""
    name = options.positions_variable
    if name is None:
        required = bool(layout_options(vars(options)))
        name = find_positions(file, _layout_sizes(scenario), options.position_axes, used, required)
    if name is None or name == "none":
        _LOG.info("%s: no start layouts, so they are drawn at random", file.path)
        return None
    return file.listed_name(name)


def read_positions(
    file: ArrayFile, name: str, scenario: Scenario, options: ChannelOptions, n_samples: int
) -> np.ndarray:
    """Return the (samples, N_S, 2) start layouts, in wavelengths from the centre. A single one serves all samples."""
    stored = file.numbers(name)
    stored = arranged(file, name, stored, _layout_sizes(scenario), options.position_axes, "--position-axes ").array
    stored = checked_array(f"{file.path}: {name}", stored, float, stored.shape)
    if len(stored) not in (1, n_samples):
        raise file.error(
            f"{name} has {len(stored)} layouts for {n_samples} draws. Give --positions-variable NAME or none"
        )

    unit = options.position_unit or "wavelength"
    origin = options.position_origin
    fault = _first_fault(stored, scenario, unit, origin)
    if fault:
        raise InputError(f"{file.path}: in {name}, {fault}. {_advice_on_illegal_layouts(stored, scenario)}")
    unit_is_guessed = options.position_unit is None and stored.any()  # zeros are the same in every unit
    if unit_is_guessed and not _first_fault(stored, scenario, "m", origin):
        raise InputError(f"{file.path}: {name} is legal both in wavelengths and in metres. Give --position-unit")

    _LOG.info("%s: start layouts from %s, in the unit %s", file.path, name, unit)
    layouts = in_wavelengths(stored, scenario, unit, origin)
    return np.broadcast_to(layouts, (n_samples, *layouts.shape[1:]))


def _first_fault(stored: np.ndarray, scenario: Scenario, unit: str, origin: str) -> str | None:
    """Return the first limit that the layouts break if they have this unit and origin, or None if all are legal."""
    layouts = in_wavelengths(stored, scenario, unit, origin)
    for sample, layout in enumerate(layouts):
        faults = geometry_violations(scenario, layout)
        if faults:
            return f"sample {sample} breaks {faults[0]}"
    return None


def _advice_on_illegal_layouts(stored: np.ndarray, scenario: Scenario) -> str:
    for unit, origin in itertools.product(UNIT_LENGTHS_M, ORIGINS):
        if not _first_fault(stored, scenario, unit, origin):
            return f"It is legal with --position-unit {unit} --position-origin {origin}"
    return "To draw layouts instead, give --positions-variable none"
