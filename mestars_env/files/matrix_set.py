"""Users' own channel matrices, which are bound to the elements' indices."""

import logging
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mestars_env.errors import InputError, check_names, checked_array
from mestars_env.files import export
from mestars_env.files.arrays import ArrayFile
from mestars_env.files.axes import arranged, complex_numbers, long_axes
from mestars_env.files.channel_options import ChannelOptions
from mestars_env.files.extras import Extras
from mestars_env.files.layouts import Samples, read_positions
from mestars_env.files.path_set import warn_of_replaced
from mestars_env.instance import Instance, Matrices, Split, draw_layout
from mestars_env.scenario import Scenario

_LOG = logging.getLogger(__name__)
_AXES = {
    "bs_to_surface": ("element", "antenna"),
    "surface_to_users": ("user", "element"),
    "direct": ("user", "antenna"),
}
_ORDERS = (("sample", "user", "element", "antenna"), ("user", "element", "antenna", "sample"))
_USABLE_OPTIONS = ("variable", "axes", "conjugate", "max_samples")
_COMMA_BETWEEN_NAMES = re.compile(r",(?![^({]*[)}])")


@dataclass(frozen=True, eq=False)
class MatrixSet(Samples):
    samples: Sequence[Matrices]
    start_positions: np.ndarray
    extras: Extras
    on_paths: ClassVar[bool] = False

    def instance(self, index: int, scenario: Scenario, seed: int, split: Split = "test") -> Instance:
        row, layout = self._row_and_layout(index, scenario, seed, split)
        scenario = self.extras.scenario_of(row, scenario, None)
        direct = self.extras.direct_of(row, scenario, (seed, index, split))
        return Instance(scenario, None, layout, direct=direct, matrices=self.samples[row])


def matrix_names(file: ArrayFile, variable: str | None) -> dict[str, str]:
    """The variable that holds each matrix, or nothing if the file is of another kind.

    `variable` may list two or three of them, or name the struct that holds them.
    """
    listed = [name.strip() for name in _COMMA_BETWEEN_NAMES.split(variable)] if isinstance(variable, str) else []
    if len(listed) > len(_AXES):
        raise InputError(f"--variable takes at most three names, for {', '.join(_AXES)}, got {variable!r}")
    if len(listed) > 1:
        return dict(zip(_AXES, map(file.listed_name, listed), strict=False))
    owner, names = f"{file.listed_name(listed[0])}." if listed else "", {}
    for role in _AXES:
        if found := [name for end in ("", "_re", "_real") if (name := owner + role + end) in file.variables]:
            names[role] = found[0]
    return names if set(names) - {"direct"} else {}


def _stated_order(axes: str | Sequence[str]) -> tuple[str, ...]:
    order = tuple(axis.strip().lower() for axis in (axes.split(",") if isinstance(axes, str) else axes))
    check_names("axis", order, _ORDERS[0])
    if sorted({*order, "sample"}) != sorted(_ORDERS[0]) or len(set(order)) < len(order):
        raise InputError(f"--axes gives one order for all the matrices, such as {','.join(_ORDERS[1])}")
    return order


def _axes_of(role: str, order: Sequence[str]) -> list[str]:
    return [axis for axis in order if axis in ("sample", *_AXES[role])]


def _in_fitting_order(
    file: ArrayFile, arrays: Mapping[str, np.ndarray], sizes: Mapping[str, int]
) -> tuple[dict[str, np.ndarray], tuple[str, ...]]:
    """The arrays with all their axes, and the order that fits: the documented one, with the samples first or last."""
    samples = max(arrays["bs_to_surface"].size // (sizes["element"] * sizes["antenna"]), 1)

    def shapes(order: Sequence[str]) -> list[tuple[int, ...]]:
        return [tuple(sizes.get(axis, samples) for axis in _axes_of(role, order)) for role in arrays]

    stored = [long_axes(array.shape) for array in arrays.values()]
    fitting = [order for order in _ORDERS if list(map(long_axes, shapes(order))) == stored]
    if len(fitting) > 1 and samples > 1:
        raise file.problem(f"the samples could be first or last. Give --axes {' or '.join(map(','.join, _ORDERS))}")
    if not fitting:
        wanted = "; ".join(f"{role} {' × '.join(f'{sizes[axis]} ({axis})' for axis in _AXES[role])}" for role in arrays)
        raise file.problem(
            f"the scenario needs {wanted}, each with the same samples first or last. Set n_elements, n_antennas and "
            "the users to match, or give the stored order with --axes"
        )
    return dict(zip(arrays, map(np.reshape, arrays.values(), shapes(fitting[0])), strict=True)), fitting[0]


def read_matrix_set(
    file: ArrayFile, names: Mapping[str, str], scenario: Scenario, options: ChannelOptions
) -> MatrixSet:
    stored = export.stored_scenario(file)
    usable = {**dict.fromkeys(_USABLE_OPTIONS), **export.reading_options(file)}
    for name, value in vars(options).items():
        if name not in usable and value != getattr(ChannelOptions, name):
            raise InputError(
                f"{file.path}: --{name.replace('_', '-')} ({name}) does not apply to matrices. Leave it out"
            )
    if missing := [role for role in Matrices._fields if role not in names]:
        raise file.problem(f"{missing[0]} is missing. To use other names, give --variable H,h or --variable H,h,direct")
    if scenario.channel_model == "multipath":
        raise file.problem("matrices have no paths, so they fit only MEStarsRSMA-v0 and the channel_model 'paper'")
    sizes = {"user": scenario.n_users, "element": scenario.n_elements, "antenna": scenario.n_antennas}
    arrays = {role: complex_numbers(file, name) for role, name in names.items()}
    if options.axes is None:
        arrays, order = _in_fitting_order(file, arrays, sizes)
    else:
        order = _stated_order(options.axes)
    for role, name in names.items():
        if arrays[role].any() and not np.iscomplexobj(arrays[role]):
            warnings.warn(f"{file.path}: {name} is real. Name a separate imaginary part {name}_im", stacklevel=2)
        own_sizes = {axis: sizes[axis] for axis in _AXES[role]}
        array = arranged(file, name, arrays[role], own_sizes, _axes_of(role, order), "--axes ")[0]
        arrays[role] = checked_array(f"{file.path}: {name}", array, complex, array.shape)
    if len({len(array) for array in arrays.values()}) > 1:
        raise file.problem(f"{' and '.join(names.values())} must have the same number of samples")

    inbound, outbound = arrays["bs_to_surface"], arrays["surface_to_users"]
    samples = list(map(Matrices, inbound, outbound.conj() if options.conjugate else outbound))
    layouts = np.broadcast_to(draw_layout(scenario, 0, 0, "test"), (len(samples), scenario.n_elements, 2))
    if stored and options.positions_variable != "none":
        layouts = read_positions(file, options.positions_variable or "start_positions", scenario, options, len(samples))
    warn_of_replaced(f"{file.path}: its matrices replace the model's", scenario, stored or Scenario())
    _LOG.info(
        "%s: %d sets of matrices. They are bound to the elements, so moving gains nothing", file.path, len(samples)
    )
    extras = export.stored_extras(file, scenario, len(samples)) if stored else Extras(arrays.get("direct"))
    return MatrixSet(samples[: options.max_samples], layouts[: options.max_samples], extras)
