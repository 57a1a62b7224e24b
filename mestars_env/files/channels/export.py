"""The formats that instances are exported in: one each for the paper's model, path lists and given matrices."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from mestars_env import channel
from mestars_env.errors import InputError, checked_array, checked_count
from mestars_env.files.channels.extras import Extras
from mestars_env.files.formats.arrays import ArrayFile
from mestars_env.files.formats.axes import Axes, AxisSizes, arranged
from mestars_env.files.storage import format_tag
from mestars_env.instance import Instance, Matrices, common_scenario, goes_beyond_paper
from mestars_env.paths import Paths
from mestars_env.propagation import line_of_sight, path_gain
from mestars_env.scenario import CSI_MODELS, MAX_PATHS, Scenario, draws_users
from mestars_env.users import PLACE, places_of, reflected

DRAW_FORMATS = ("channels", "variant-channels")
PATH_FORMATS = ("paths", "variant-paths")

# The scenario's values that every export repeats as variables, for programs that do not parse its JSON.
_LIMITS = ("max_power_w", "noise_w", "rate_floors", "wavelength_m", "region_wavelengths", "min_spacing_wavelengths")
_VARIANT_FIELDS = ("objective", "weights", "access", "surface", "csi_model")  # only beyond the paper's problem
_PLACE_DEPENDENT = ("user_gains", "user_waves")  # of the paper's constants, those that follow the users' places

# The axes of each field of `Paths`. "inbound" and "outbound" run over the paths of that hop.
_PATH_AXES = {
    "inbound_gains": ("inbound",),
    "inbound_directions": ("inbound", "xy"),
    "bs_directions": ("inbound",),
    "outbound_gains": ("user", "outbound"),
    "outbound_directions": ("user", "outbound", "xy"),
    "outbound_doppler_hz": ("user", "outbound"),
}
_PerSample = dict[str, list[Any]]  # for each variable, its value in each sample


def exported_arrays(instances: Sequence[Instance], samples_last: bool) -> dict[str, Any]:
    """Return the variables of an export, by name."""
    scenario = common_scenario(instances, "an export")
    first = instances[0]
    per_sample = _hop_variables(instances) | _direct_link_variables(instances)

    constants: dict[str, Any]
    if first.paths is None and first.matrices is None:
        constants = _papers_constants(first.scenario)
    else:
        constants = {"n_antennas": float(scenario.n_antennas)}

    if draws_users(scenario):
        per_sample["user_places"] = [places_of(instance.scenario.users) for instance in instances]
        for name in _PLACE_DEPENDENT:
            if name in constants:
                del constants[name]
                per_sample[name] = [_papers_constants(instance.scenario)[name] for instance in instances]

    is_variant = goes_beyond_paper(first) or draws_users(scenario)
    if is_variant:
        constants |= {name: getattr(scenario, name) for name in _VARIANT_FIELDS}
        constants["phase_bits"] = float(scenario.phase_bits or 0)

    per_sample |= _start_variables(instances)
    sample_axis = -1 if samples_last else 0
    stacked = {name: np.stack(values, axis=sample_axis) for name, values in per_sample.items()}
    error_size_field = CSI_MODELS[scenario.csi_model]
    limits = {name: getattr(scenario, name) for name in (*_LIMITS, error_size_field)}
    return {
        **format_tag(_format_for(first, is_variant)),
        **stacked,
        "sample_axis": "last" if samples_last else "first",
        "instance_digest": np.array([instance.digest for instance in instances]),
        "scenario": json.dumps(scenario.to_dict()),
        "user_reflects": reflected(scenario.users)[:, 0].astype(float),
        **constants,
        **limits,
    }


def _format_for(instance: Instance, is_variant: bool) -> str:
    if instance.paths is not None:
        return "variant-paths" if is_variant else "paths"
    if instance.matrices is not None:
        return "matrices"
    return "variant-channels" if is_variant else "channels"


def _hop_variables(instances: Sequence[Instance]) -> _PerSample:
    """Return what defines the two hops: path lists, matrices or NLoS draws."""
    first = instances[0]
    if first.paths is not None:
        return _padded_paths([instance.paths for instance in instances if instance.paths is not None])
    if first.matrices is None:
        return {"nlos": [instance.nlos for instance in instances]}
    variables = {}
    for name in Matrices._fields:
        variables[name] = [getattr(instance.matrices, name) for instance in instances]
    return variables


def _direct_link_variables(instances: Sequence[Instance]) -> _PerSample:
    variables: _PerSample = {}
    if instances[0].direct is not None:
        variables["direct"] = [instance.direct for instance in instances]
    if any(instance.direct_doppler_hz is not None for instance in instances):
        variables["direct_doppler_hz"] = [channel.direct_doppler_hz(instance) for instance in instances]
    return variables


def _start_variables(instances: Sequence[Instance]) -> _PerSample:
    """Return the start layouts, and both hops at those layouts."""
    return {
        "start_positions": [instance.start_positions for instance in instances],
        "bs_channel": [channel.bs_channel(instance, instance.start_positions) for instance in instances],
        "user_channels": [channel.user_channels(instance, instance.start_positions) for instance in instances],
    }


def _papers_constants(scenario: Scenario) -> dict[str, Any]:
    """Return what another program needs to compute the paper's channel at any layout."""
    los = line_of_sight(scenario)
    user_distances = places_of(scenario.users)[:, 0].tolist()
    antennas = np.arange(scenario.n_antennas)
    return {
        "bs_gain": path_gain(scenario, scenario.bs_distance_m),
        "bs_steering": np.exp(1j * np.pi * antennas * los.bs_directions[0]),
        "incident_wave": 2 * np.pi * los.inbound_directions[0],
        "user_gains": np.array([path_gain(scenario, distance) for distance in user_distances]),
        "user_waves": 2 * np.pi * los.outbound_directions[:, 0],
        "rician_factor": scenario.rician_factor,
    }


def _padded_paths(samples: Sequence[Paths]) -> _PerSample:
    """Return the fields of the path lists, padded with zeros to one length, and their numbers of paths.

    With those numbers a reader removes the padding, since an instance's digest depends on the lengths.
    """
    variables: _PerSample = {
        "inbound_count": [float(len(paths.inbound_gains)) for paths in samples],
        "outbound_count": [float(paths.outbound_gains.shape[1]) for paths in samples],
    }
    for name in _PATH_AXES:
        arrays = [getattr(paths, name) for paths in samples]
        largest_shape = np.max([array.shape for array in arrays], axis=0)
        variables[name] = [_padded_to(largest_shape, array) for array in arrays]
    return variables


def _padded_to(shape: np.ndarray, array: np.ndarray) -> np.ndarray:
    missing_lengths = shape - array.shape
    return np.pad(array, [(0, missing) for missing in missing_lengths])


def is_export(file: ArrayFile) -> bool:
    return file.has_format_tag(*DRAW_FORMATS, *PATH_FORMATS, "matrices")


def stored_scenario(file: ArrayFile) -> Scenario | None:
    """Return an export's scenario, and None for any other file."""
    if not is_export(file):
        return None
    try:
        fields = json.loads("".join(file.lines("scenario")))
        return Scenario().replace(**fields)
    except (TypeError, ValueError) as error:
        raise InputError(f"{file.path}: its stored scenario is damaged: {error}") from None


def _with_sample_axis(file: ArrayFile, *axes: str) -> Axes:
    """Return the axes with a sample axis at the end where this export has it."""
    if file.lines("sample_axis") == ["first"]:
        return ("sample", *axes)
    return (*axes, "sample")


def _read_per_sample(file: ArrayFile, name: str, n_samples: int, sizes: AxisSizes) -> np.ndarray:
    """Return a variable of an export, with the sample axis first."""
    array = file.numbers(name)
    order = _with_sample_axis(file, *sizes)
    return arranged(file, name, array, {"sample": n_samples, **sizes}, order, option="").array


def reading_options(file: ArrayFile) -> dict[str, Any]:
    """Return the channel options that describe an export, and none for any other file."""
    if not is_export(file):
        return {}
    options: dict[str, Any] = {}
    if file.has_format_tag(*DRAW_FORMATS):
        options["variable"] = "nlos"
        options["axes"] = _with_sample_axis(file, "element", "antenna")
    elif file.has_format_tag("matrices"):
        options["axes"] = _with_sample_axis(file, "user", "element", "antenna")
    options["positions_variable"] = "start_positions"
    options["position_axes"] = _with_sample_axis(file, "element", "xy")
    options["position_unit"] = "wavelength"
    return options


def stored_extras(file: ArrayFile, scenario: Scenario, n_samples: int) -> Extras:
    """Return what an export holds besides the two hops. For any other file, that is nothing."""
    stored = stored_scenario(file)
    if stored is None:
        return Extras()

    def read_if_present(name: str, dtype: type, **sizes: int) -> np.ndarray | None:
        if name not in file.top_level:
            return None
        array = _read_per_sample(file, name, n_samples, sizes)
        return checked_array(f"{file.path}: {name}", array, dtype, array.shape)

    return Extras(
        direct=read_if_present("direct", complex, user=scenario.n_users, antenna=scenario.n_antennas),
        places=read_if_present("user_places", float, user=stored.n_users, place=len(PLACE)),
        stored=stored,
        direct_doppler_hz=read_if_present("direct_doppler_hz", float, user=scenario.n_users),
    )


def stored_paths(file: ArrayFile, n_users: int) -> list[Paths]:
    """Return an export's path lists, without their padding."""
    inbound_counts = _path_counts(file, "inbound_count")
    outbound_counts = _path_counts(file, "outbound_count")
    n_samples = len(inbound_counts)
    if n_samples == 0 or len(outbound_counts) != n_samples:
        raise file.error("inbound_count and outbound_count must have one entry for each sample")
    padded_sizes = {"user": n_users, "xy": 2, "inbound": max(inbound_counts), "outbound": max(outbound_counts)}

    samples: list[dict[str, np.ndarray]] = [{} for _ in range(n_samples)]
    for name, axes in _PATH_AXES.items():
        sizes = {axis: padded_sizes[axis] for axis in axes}
        padded = _read_per_sample(file, name, n_samples, sizes)
        for row, fields in enumerate(samples):
            true_sizes = padded_sizes | {"inbound": inbound_counts[row], "outbound": outbound_counts[row]}
            without_padding = tuple(slice(true_sizes[axis]) for axis in axes)
            fields[name] = padded[row][without_padding]
            if np.count_nonzero(fields[name]) != np.count_nonzero(padded[row]):
                raise InputError(f"{file.path}: sample {row} of {name} has more paths than its stored count")
    try:
        return [Paths(**fields) for fields in samples]
    except InputError as error:
        raise InputError(f"{file.path}: {error}") from None


def _path_counts(file: ArrayFile, name: str) -> list[int]:
    return [checked_count(f"{file.path}: {name}", count, high=MAX_PATHS) for count in file.numbers(name).flat]
