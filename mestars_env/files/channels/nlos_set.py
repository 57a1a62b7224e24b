"""Users' own NLoS draws, for the paper's channel model."""

import logging
import warnings
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mestars_env.errors import InputError, checked_array
from mestars_env.files.channels import export, fading
from mestars_env.files.channels.channel_options import ChannelOptions
from mestars_env.files.channels.extras import Extras
from mestars_env.files.channels.layouts import Samples, positions_name, read_positions
from mestars_env.files.channels.matrix_search import fitting_matrices
from mestars_env.files.channels.search import find_nlos, fitting, warn_of_others
from mestars_env.files.formats.arrays import ArrayFile
from mestars_env.files.formats.axes import arranged, complex_numbers, imaginary_partner
from mestars_env.instance import Instance, Split
from mestars_env.scenario import Scenario

_LOG = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class NlosSet(Samples):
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
        stream = seed, index, split
        scenario = self.extras.scenario_of(row, scenario, stream)
        return Instance(scenario, self.nlos[row], layout, direct=self.extras.direct_of(row, scenario, stream))


def read_nlos_set(file: ArrayFile, scenario: Scenario, options: ChannelOptions) -> NlosSet:
    if scenario.channel_model == "multipath":
        raise file.problem(
            "a multipath scenario needs rays or exported path lists, and this file has neither. Rays have names such "
            "as inbound_gain and outbound_departure_zenith (see docs/paths.md). NLoS draws are bound "
            "to the elements' indices, so they fit only the paper's channel model and MEStarsRSMA-v0"
        )
    sizes = {"element": scenario.n_elements, "antenna": scenario.n_antennas}
    imaginary = options.imag_variable and file.listed_name(options.imag_variable)
    name = file.listed_name(options.variable or find_nlos(file, sizes, options.axes, imaginary))
    draws = _read_nlos(file, name, sizes, options)
    if not (options.variable or options.normalise or options.remove_los):
        _mind_matrices(file, name, draws, scenario)
    nlos = _as_scattering(f"{file.path}: {name}", draws, options)
    if not imaginary and not file.variables[name].is_complex:
        imaginary = imaginary_partner(file, name)
    used = {name, imaginary} if imaginary else {name}

    layout_file = file if options.positions_file is None else ArrayFile(options.positions_file)
    layouts = positions_name(layout_file, scenario, options, used if layout_file is file else set())
    if not options.variable:
        taken = {*used, layouts} if layout_file is file else used
        others = [other for other in fitting(file, sizes, options.axes) if other not in taken]
        warn_of_others(file, name, others, "NLoS draws", "--variable")
    positions = None if layouts is None else read_positions(layout_file, layouts, scenario, options, len(nlos))
    kept = slice(options.max_samples)
    extras = export.stored_extras(file, scenario, len(nlos))
    return NlosSet(nlos[kept], None if positions is None else positions[kept], extras, options.in_metres)


def _read_nlos(file: ArrayFile, name: str, sizes: dict[str, int], options: ChannelOptions) -> np.ndarray:
    stored = complex_numbers(file, name, options.imag_variable)
    nlos, axes = arranged(file, name, stored, sizes, options.axes, "--axes ")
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
    conjugated = options.conjugated({"nlos": name}, usual="nlos")
    return checked_array(f"{file.path}: {name}", nlos.conj() if conjugated else nlos, complex, nlos.shape)


def _mind_matrices(file: ArrayFile, name: str, draws: np.ndarray, scenario: Scenario) -> None:
    """The variable that was found by its shape may be the first of two or three matrices."""
    hops = [name]
    for role in ("surface_to_users", "direct"):
        others = [other for other in fitting_matrices(file, role, scenario) if other not in hops]
        if not others:
            break
        hops.append(others[0])
    if len(hops) > 1:
        choice = f"Give --variable {','.join(hops)} to read them as matrices, or --variable {name} for NLoS draws"
        if not fading.has_unit_variance(draws):
            raise file.problem(f"{' and '.join(hops)} could be the hops of a whole channel. {choice}")
        if file.variables[hops[1]].shape != file.variables[name].shape:  # else it is named as other NLoS draws
            warnings.warn(f"{file.path}: {name} is taken as NLoS draws, without {hops[1]}. {choice}", stacklevel=2)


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
