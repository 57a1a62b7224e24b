"""Users' own NLoS draws, for the paper's channel model."""

import logging
import warnings
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mestars_env.errors import InputError, checked_array
from mestars_env.files.channels import export, fading
from mestars_env.files.channels.channel_options import ChannelOptions
from mestars_env.files.channels.extras import DrawKey, Extras
from mestars_env.files.channels.layouts import positions_name, read_positions
from mestars_env.files.channels.matrix_search import fitting_matrices
from mestars_env.files.channels.samples import Samples
from mestars_env.files.channels.search import find_nlos, fitting_variables, warn_of_others
from mestars_env.files.formats.arrays import ArrayFile
from mestars_env.files.formats.axes import AxisSizes, arranged, complex_numbers, imaginary_partner
from mestars_env.instance import Instance, Split
from mestars_env.scenario import Scenario

_LOG = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class NlosSet(Samples):
    """A draw of the scattered part Z for each sample."""

    samples: np.ndarray  # (samples, N_S, N_B)
    start_positions: np.ndarray | None
    extras: Extras
    in_metres: bool
    has_doppler = False
    on_paths: ClassVar[bool] = False
    SHAPED_BY = ("n_elements", "n_antennas")

    @property
    def nlos(self) -> np.ndarray:
        return self.samples

    def instance(self, index: int, scenario: Scenario, seed: int, split: Split = "test") -> Instance:
        row, layout = self._row_and_layout(index, scenario, seed, split)
        key = DrawKey(seed, index, split)
        scenario = self.extras.scenario_of(row, scenario, key)
        direct = self.extras.direct_of(row, scenario, key)
        return Instance(scenario, self.nlos[row], layout, direct=direct)


def read_nlos_set(file: ArrayFile, scenario: Scenario, options: ChannelOptions) -> NlosSet:
    """Return the file's NLoS draws, with its start layouts if it has any."""
    if scenario.channel_model == "multipath":
        raise file.error(
            "a multipath scenario needs rays or exported path lists, and this file has neither. Rays have names such "
            "as inbound_gain and outbound_departure_zenith (see docs/paths.md). NLoS draws are bound "
            "to the elements' indices, so they fit only the paper's channel model and MEStarsRSMA-v0"
        )
    sizes = {"element": scenario.n_elements, "antenna": scenario.n_antennas}
    imaginary_name = options.imag_variable
    if imaginary_name:
        imaginary_name = file.listed_name(imaginary_name)
    name = options.variable or find_nlos(file, sizes, options.axes, imaginary_name)
    name = file.listed_name(name)

    draws = _read_draws(file, name, sizes, options)
    user_means_nlos = options.variable or options.normalise or options.remove_los
    if not user_means_nlos:
        _check_not_matrices(file, name, draws, scenario)
    nlos = _as_scattering(f"{file.path}: {name}", draws, options)

    used = _variables_of_draws(file, name, imaginary_name)
    if options.positions_file is None:
        layout_file = file
        layout_name = positions_name(file, scenario, options, used)
        if layout_name is not None:
            used.add(layout_name)
    else:
        layout_file = ArrayFile(options.positions_file)
        layout_name = positions_name(layout_file, scenario, options, used=set())
    if not options.variable:
        others = [other for other in fitting_variables(file, sizes, options.axes) if other not in used]
        warn_of_others(file, name, others, "NLoS draws", "--variable")

    kept = slice(options.max_samples)
    layouts = None
    if layout_name is not None:
        layouts = read_positions(layout_file, layout_name, scenario, options, len(nlos))[kept]
    extras = export.stored_extras(file, scenario, len(nlos))
    return NlosSet(nlos[kept], layouts, extras, options.in_metres)


def _variables_of_draws(file: ArrayFile, name: str, imaginary_name: str | None) -> set[str]:
    """Return `name`, and the variable of its imaginary part if that is stored apart."""
    if not imaginary_name and not file.variables[name].is_complex:
        imaginary_name = imaginary_partner(file, name)
    return {name, imaginary_name} if imaginary_name else {name}


def _read_draws(file: ArrayFile, name: str, sizes: AxisSizes, options: ChannelOptions) -> np.ndarray:
    """Return the variable as complex draws, of shape (samples, N_S, N_B)."""
    stored = complex_numbers(file, name, options.imag_variable)
    draws, stored_order = arranged(file, name, stored, sizes, options.axes, "--axes ")
    if not np.iscomplexobj(draws):
        if options.variable is None:
            raise file.error(
                f"{name} is real. Name its imaginary part with --imag-variable, or confirm it with --variable"
            )
        warnings.warn(f"{file.path}: {name} is real; --imag-variable names a separate imaginary part", stacklevel=2)

    matrix_order = [axis for axis in stored_order if axis in sizes]
    if options.conjugate is None and matrix_order == ["antenna", "element"]:
        warnings.warn(
            f"{file.path}: {name} is stored antenna by element, and is read as the plain transpose of Z. "
            "Give --conjugate if it is the Hermitian transpose, or --no-conjugate to confirm",
            stacklevel=2,
        )
    _LOG.info("%s: %d NLoS draws from %s, stored as %s", file.path, len(draws), name, ",".join(stored_order))
    if options.roles_to_conjugate({"nlos": name}, default_role="nlos"):
        draws = draws.conj()
    return checked_array(f"{file.path}: {name}", draws, complex, draws.shape)


def _check_not_matrices(file: ArrayFile, name: str, draws: np.ndarray, scenario: Scenario) -> None:
    """Refuse, or warn of, a variable that was found by its shape but may be the first of two or three matrices."""
    matrix_names = [name]
    for role in ("surface_to_users", "direct"):
        candidates = [other for other in fitting_matrices(file, role, scenario) if other not in matrix_names]
        if not candidates:
            break
        matrix_names.append(candidates[0])
    if len(matrix_names) == 1:
        return

    advice = f"Give --variable {','.join(matrix_names)} to read them as matrices, or --variable {name} for NLoS draws"
    if not fading.has_unit_variance(draws):
        raise file.error(f"{' and '.join(matrix_names)} could be the hops of a whole channel. {advice}")
    second_hop = matrix_names[1]
    if file.variables[second_hop].shape != file.variables[name].shape:  # else `warn_of_others` names it
        warnings.warn(f"{file.path}: {name} is taken as NLoS draws, without {second_hop}. {advice}", stacklevel=2)


def _as_scattering(source: str, draws: np.ndarray, options: ChannelOptions) -> np.ndarray:
    """Return the draws, read-only, after `normalise` and `remove_los`. Warn where one seems needed or wrong."""
    los_sign = fading.los_sign(draws)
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
    if los_sign and not options.remove_los:
        warnings.warn(
            f"{source} {los_sign}, so it seems to include a line of sight. The model adds the LoS part itself; "
            "unless this is correlated scattering, give --remove-los (remove_los=True)",
            stacklevel=2,
        )
    if options.remove_los and not los_sign:
        warnings.warn(f"{source} shows no line of sight, so --remove-los may have removed scattering", stacklevel=2)
    draws.flags.writeable = False
    return draws
