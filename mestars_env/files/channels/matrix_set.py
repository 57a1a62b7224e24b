"""Users' own channel matrices, which are bound to the elements' indices."""

import dataclasses
import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mestars_env.errors import checked_array
from mestars_env.files.channels import export
from mestars_env.files.channels.channel_options import ChannelOptions
from mestars_env.files.channels.extras import Extras
from mestars_env.files.channels.layouts import Samples, read_positions
from mestars_env.files.channels.matrix_search import AXES, Orders, Stored, find_matrices, shape_in, stored_orders
from mestars_env.files.channels.path_set import PROPAGATION
from mestars_env.files.formats.arrays import ArrayFile
from mestars_env.files.formats.axes import Axes, complex_numbers
from mestars_env.instance import Instance, Matrices, Split, draw_layout
from mestars_env.paths import warn_of_floors
from mestars_env.scenario import Scenario, draws_direct

_LOG = logging.getLogger(__name__)
_USABLE_OPTIONS = ("variable", "axes", "conjugate", "max_samples")
_GEOMETRY = ("layout", "region_wavelengths", "min_spacing_wavelengths", "max_step_wavelengths", "tracker_restarts")


@dataclass(frozen=True, eq=False)
class MatrixSet(Samples):
    samples: Sequence[Matrices]
    start_positions: np.ndarray
    extras: Extras
    has_doppler = in_metres = False
    on_paths: ClassVar[bool] = False
    SHAPED_BY = ("n_elements", "n_antennas", "n_users")

    def fixes(self, over_time: bool) -> dict[str, str]:
        replaced = dict.fromkeys(PROPAGATION, "the file's matrices replace the model's")
        return super().fixes(over_time) | replaced | dict.fromkeys(_GEOMETRY, "matrices do not depend on positions")

    def instance(self, index: int, scenario: Scenario, seed: int, split: Split = "test") -> Instance:
        row, layout = self._row_and_layout(index, scenario, seed, split)
        scenario = self.extras.scenario_of(row, scenario, None)
        direct = self.extras.direct_of(row, scenario, (seed, index, split))
        return Instance(scenario, None, layout, direct=direct, matrices=self.samples[row])


def _check_options(file: ArrayFile, scenario: Scenario, options: ChannelOptions) -> None:
    usable = {*_USABLE_OPTIONS, *export.reading_options(file)}
    options.refuse([name for name in vars(options) if name not in usable], file.path, "matrices")
    if scenario.channel_model == "multipath":
        raise file.problem("matrices have no paths, so they fit only MEStarsRSMA-v0 and the channel_model 'paper'")


def _numbers(matrix: Stored) -> np.ndarray:
    file, name = matrix
    array = complex_numbers(file, name)
    if array.any() and not np.iscomplexobj(array):
        warnings.warn(f"{file.path}: {name} is real. Name a separate imaginary part {name}_im", stacklevel=2)
    return checked_array(f"{file.path}: {name}", array, complex, array.shape)


def _in_our_order(array: np.ndarray, role: str, order: Axes, scenario: Scenario) -> np.ndarray:
    whole = array.reshape(shape_in(order, array.shape, scenario))
    return whole.transpose([order.index(axis) for axis in ("sample", *AXES[role])])


def _warn_of_transposes(matrices: Mapping[str, Stored], orders: Orders) -> None:
    """Whoever stores a user's channel as a column nearly always takes its Hermitian transpose."""
    turned = [role for role, order in orders.items() if order.index(AXES[role][0]) > order.index(AXES[role][1])]
    if not turned:
        return
    advice = "Name any that is stored as a Hermitian transpose with --conjugate"
    if "direct" in turned:
        advice = 'If your channel is dᴴ + hᴴ Θ G with d and h as columns, give --conjugate direct (conjugate="direct")'
    warnings.warn(
        f"{matrices[turned[0]].file.path}: {' and '.join(matrices[role].name for role in turned)} must be transposed, "
        f"and nothing is conjugated, so user u's channel is direct[u] + h_uᴴ Ξᴴ H. {advice}, or confirm with "
        "--no-conjugate",
        stacklevel=2,
    )


def _rate_bounds(scenario: Scenario, inbound: np.ndarray, outbound: np.ndarray, direct: np.ndarray) -> np.ndarray:
    """(samples, K): log₂(1 + P (‖direct[u]‖ + Σ_n |h_u[n]| ‖H[n]‖)² / σ_u²). No design gives a user more."""
    amplitudes = np.sum(np.abs(outbound) * np.linalg.norm(inbound, axis=2)[:, None], axis=2)
    amplitudes = amplitudes + np.linalg.norm(direct, axis=2)
    return np.log2(1 + scenario.max_power_w * amplitudes**2 / scenario.noise_w)


def read_matrix_set(files: Sequence[ArrayFile], scenario: Scenario, options: ChannelOptions) -> MatrixSet:
    file = files[0]
    _check_options(file, scenario, options)
    matrices = find_matrices(files, options.variable, scenario)
    arrays = {role: _numbers(matrix) for role, matrix in matrices.items()}
    orders = stored_orders(matrices, scenario, options.axes)
    if options.conjugate is None:
        _warn_of_transposes(matrices, orders)
    conjugated = options.conjugated({role: one.name for role, one in matrices.items()}, usual="surface_to_users")
    for role, array in arrays.items():
        arrays[role] = _in_our_order(array.conj() if role in conjugated else array, role, orders[role], scenario)
        how = ",".join(orders[role]) + (", conjugated" if role in conjugated else "")
        _LOG.info("%s: %s from %s, stored as %s", matrices[role].file.path, role, matrices[role].name, how)
    count, kept = max(map(len, arrays.values())), slice(options.max_samples)
    arrays = {role: np.broadcast_to(array, (count, *array.shape[1:]))[kept] for role, array in arrays.items()}
    inbound, outbound, direct = arrays["bs_to_surface"], arrays["surface_to_users"], arrays.get("direct")
    if direct is not None or not draws_direct(scenario):
        bounds = _rate_bounds(scenario, inbound, outbound, np.zeros((1, 1, 1)) if direct is None else direct)
        warn_of_floors(f"{file.path}: ", scenario, list(bounds))

    layouts = np.broadcast_to(draw_layout(scenario, 0, 0, "test"), (count, scenario.n_elements, 2))
    if export.is_export(file) and options.positions_variable != "none":
        layouts = read_positions(file, options.positions_variable or "start_positions", scenario, options, count)
    _LOG.info("%s: %d sets of matrices. They are bound to the elements, so moving gains nothing", file.path, count)
    extras = dataclasses.replace(export.stored_extras(file, scenario, count), direct=direct)
    return MatrixSet(list(map(Matrices, inbound, outbound)), layouts[kept], extras)
