"""Users' own channel matrices, which are bound to the elements' indices."""

import dataclasses
import logging
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mestars_env.errors import checked_array
from mestars_env.files.channels import export
from mestars_env.files.channels.channel_options import ChannelOptions
from mestars_env.files.channels.extras import DrawKey, Extras
from mestars_env.files.channels.layouts import read_positions
from mestars_env.files.channels.matrix_axes import AXES, Orders, StoredMatrices, StoredMatrix, full_shape, stored_orders
from mestars_env.files.channels.matrix_search import find_matrices
from mestars_env.files.channels.path_set import PROPAGATION
from mestars_env.files.channels.samples import Samples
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
    """The matrices of both hops for each sample."""

    samples: Sequence[Matrices]
    start_positions: np.ndarray
    extras: Extras
    has_doppler = False
    in_metres = False
    on_paths: ClassVar[bool] = False
    SHAPED_BY = ("n_elements", "n_antennas", "n_users")

    def fixes(self, over_time: bool) -> dict[str, str]:
        fixed = super().fixes(over_time)
        fixed |= dict.fromkeys(PROPAGATION, "the file's matrices replace the model's")
        fixed |= dict.fromkeys(_GEOMETRY, "matrices do not depend on positions")
        return fixed

    def instance(self, index: int, scenario: Scenario, seed: int, split: Split = "test") -> Instance:
        row, layout = self._row_and_layout(index, scenario, seed, split)
        scenario = self.extras.scenario_of(row, scenario, key=None)
        direct = self.extras.direct_of(row, scenario, DrawKey(seed, index, split))
        return Instance(scenario, None, layout, direct=direct, matrices=self.samples[row])


def read_matrix_set(files: Sequence[ArrayFile], scenario: Scenario, options: ChannelOptions) -> MatrixSet:
    """Return the matrices in one file, or in one file for each."""
    file = files[0]
    _check_options(file, scenario, options)
    matrices = find_matrices(files, options.variable, scenario)
    arrays = _read_arrays(matrices, scenario, options)

    n_samples = max(len(array) for array in arrays.values())
    kept = slice(options.max_samples)
    for role, array in arrays.items():  # a matrix with a single sample is shared by all
        arrays[role] = np.broadcast_to(array, (n_samples, *array.shape[1:]))[kept]
    inbound = arrays["bs_to_surface"]
    outbound = arrays["surface_to_users"]
    direct = arrays.get("direct")

    direct_is_drawn = direct is None and draws_direct(scenario)  # then no bound on the rates is known yet
    if not direct_is_drawn:
        bounds = _rate_bounds(scenario, inbound, outbound, direct)
        warn_of_floors(f"{file.path}: ", scenario, list(bounds))

    layouts = _start_layouts(file, scenario, options, n_samples)
    _LOG.info("%s: %d sets of matrices. They are bound to the elements, so moving gains nothing", file.path, n_samples)
    extras = export.stored_extras(file, scenario, n_samples)
    extras = dataclasses.replace(extras, direct=direct)
    samples = [Matrices(*hops) for hops in zip(inbound, outbound, strict=True)]
    return MatrixSet(samples, layouts[kept], extras)


def _check_options(file: ArrayFile, scenario: Scenario, options: ChannelOptions) -> None:
    usable = {*_USABLE_OPTIONS, *export.reading_options(file)}
    unusable = [name for name in vars(options) if name not in usable]
    options.refuse(unusable, file.path, "matrices")
    if scenario.channel_model == "multipath":
        raise file.error("matrices have no paths, so they fit only MEStarsRSMA-v0 and the channel_model 'paper'")


def _read_arrays(matrices: StoredMatrices, scenario: Scenario, options: ChannelOptions) -> dict[str, np.ndarray]:
    """Return each role's matrices, conjugated if the user asks, with the samples first and the axes of `AXES`."""
    stored = {role: _read_complex(matrix) for role, matrix in matrices.items()}
    orders = stored_orders(matrices, scenario, options.axes)
    if options.conjugate is None:
        _warn_of_transposes(matrices, orders)
    variables = {role: matrix.name for role, matrix in matrices.items()}
    conjugated_roles = options.roles_to_conjugate(variables, default_role="surface_to_users")

    arrays = {}
    for role, matrix in matrices.items():
        array = stored.pop(role)
        stored_as = ",".join(orders[role])
        if role in conjugated_roles:
            array = array.conj()
            stored_as += ", conjugated"
        arrays[role] = _in_our_order(array, role, orders[role], scenario)
        _LOG.info("%s: %s from %s, stored as %s", matrix.file.path, role, matrix.name, stored_as)
    return arrays


def _read_complex(matrix: StoredMatrix) -> np.ndarray:
    file, name = matrix
    array = complex_numbers(file, name)
    if array.any() and not np.iscomplexobj(array):
        warnings.warn(f"{file.path}: {name} is real. Name a separate imaginary part {name}_im", stacklevel=2)
    return checked_array(f"{file.path}: {name}", array, complex, array.shape)


def _in_our_order(array: np.ndarray, role: str, stored_order: Axes, scenario: Scenario) -> np.ndarray:
    with_all_axes = array.reshape(full_shape(stored_order, array.shape, scenario))
    permutation = [stored_order.index(axis) for axis in ("sample", *AXES[role])]
    return with_all_axes.transpose(permutation)


def _warn_of_transposes(matrices: StoredMatrices, orders: Orders) -> None:
    """Warn of matrices that are transposed but not conjugated.

    Whoever stores a user's channel as a column nearly always takes its Hermitian transpose.
    """
    transposed = {}
    for role, order in orders.items():
        row_axis, column_axis = AXES[role]
        if order.index(row_axis) > order.index(column_axis):
            transposed[role] = matrices[role]
    if not transposed:
        return

    if "direct" in transposed:
        advice = 'If your channel is dᴴ + hᴴ Θ G with d and h as columns, give --conjugate direct (conjugate="direct")'
    else:
        advice = "Name any that is stored as a Hermitian transpose with --conjugate"
    first = next(iter(transposed.values()))
    names = " and ".join(matrix.name for matrix in transposed.values())
    warnings.warn(
        f"{first.file.path}: {names} must be transposed, and nothing is conjugated, so user u's channel is "
        f"direct[u] + h_uᴴ Ξᴴ H. {advice}, or confirm with --no-conjugate",
        stacklevel=2,
    )


def _rate_bounds(
    scenario: Scenario, inbound: np.ndarray, outbound: np.ndarray, direct: np.ndarray | None
) -> np.ndarray:
    """Return the (samples, K) rates that no design can exceed.

    For user u, that is log₂(1 + P (‖direct[u]‖ + Σ_n |h_u[n]| ‖H[n]‖)² / σ_u²).
    """
    inbound_norms = np.linalg.norm(inbound, axis=2)  # (samples, N_S)
    amplitudes = np.sum(np.abs(outbound) * inbound_norms[:, None], axis=2)
    if direct is not None:
        amplitudes = amplitudes + np.linalg.norm(direct, axis=2)
    snr = scenario.max_power_w * amplitudes**2 / scenario.noise_w
    return np.log2(1 + snr)


def _start_layouts(file: ArrayFile, scenario: Scenario, options: ChannelOptions, n_samples: int) -> np.ndarray:
    """Return an export's start layouts, or else one placeholder for all samples, since positions play no part."""
    placeholder = draw_layout(scenario, seed=0, index=0, split="test")
    if export.is_export(file) and options.positions_variable != "none":
        name = options.positions_variable or "start_positions"
        return read_positions(file, name, scenario, options, n_samples)
    return np.broadcast_to(placeholder, (n_samples, scenario.n_elements, 2))
