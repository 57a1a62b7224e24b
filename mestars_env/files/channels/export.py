"""The formats that instances are exported in: one each for the paper's model, path lists and given matrices."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from mestars_env import channel
from mestars_env.errors import InputError, checked_array, checked_count
from mestars_env.files.channels.extras import Extras
from mestars_env.files.formats.arrays import ArrayFile
from mestars_env.files.formats.axes import arranged
from mestars_env.files.storage import format_tag
from mestars_env.instance import Instance, Matrices, common_scenario, goes_beyond_paper
from mestars_env.paths import Paths
from mestars_env.propagation import line_of_sight, path_gain
from mestars_env.scenario import CSI_MODELS, MAX_PATHS, Scenario, draws_users
from mestars_env.users import PLACE, places_of, reflected

OF_DRAWS, OF_PATHS = ("channels", "variant-channels"), ("paths", "variant-paths")
_LIMITS = ("max_power_w", "noise_w", "rate_floors", "wavelength_m", "region_wavelengths", "min_spacing_wavelengths")
_VARIANT = ("objective", "weights", "access", "surface", "csi_model")
_PATH_AXES = {
    "inbound_gains": ("inbound",),
    "inbound_directions": ("inbound", "xy"),
    "bs_directions": ("inbound",),
    "outbound_gains": ("user", "outbound"),
    "outbound_directions": ("user", "outbound", "xy"),
    "outbound_doppler_hz": ("user", "outbound"),
}


def exported_arrays(instances: Sequence[Instance], samples_last: bool) -> dict[str, Any]:
    scenario, first = common_scenario(instances, "an export"), instances[0]
    per_sample: dict[str, list[Any]]
    constants: dict[str, Any] = {"n_antennas": float(scenario.n_antennas)}
    if first.paths is not None:
        kind, per_sample = "paths", _padded([one.paths for one in instances if one.paths is not None])
    elif first.matrices is not None:
        kind = "matrices"
        per_sample = {name: [getattr(one.matrices, name) for one in instances] for name in Matrices._fields}
    else:
        kind, per_sample = "channels", {"nlos": [one.nlos for one in instances]}
        constants = _papers_constants(first.scenario)
    if first.direct is not None:
        per_sample["direct"] = [one.direct for one in instances]
    if any(one.direct_doppler_hz is not None for one in instances):
        per_sample["direct_doppler_hz"] = [channel.direct_doppler_hz(one) for one in instances]
    if draws_users(scenario):
        per_sample["user_places"] = [places_of(one.scenario.users) for one in instances]
        for name in {"user_gains", "user_waves"} & set(constants):
            per_sample[name] = [_papers_constants(one.scenario)[name] for one in instances]
            del constants[name]
    if goes_beyond_paper(first) or draws_users(scenario):
        kind = kind if kind == "matrices" else f"variant-{kind}"
        constants |= {name: getattr(scenario, name) for name in _VARIANT}
        constants["phase_bits"] = float(scenario.phase_bits or 0)
    per_sample |= {
        "start_positions": [instance.start_positions for instance in instances],
        "bs_channel": [channel.bs_channel(instance, instance.start_positions) for instance in instances],
        "user_channels": [channel.user_channels(instance, instance.start_positions) for instance in instances],
    }
    return {
        **format_tag(kind),
        **{name: np.stack(values, axis=-1 if samples_last else 0) for name, values in per_sample.items()},
        "sample_axis": "last" if samples_last else "first",
        "instance_digest": np.array([instance.digest for instance in instances]),
        "scenario": json.dumps(scenario.to_dict()),
        "user_reflects": reflected(scenario.users)[:, 0].astype(float),
        **constants,
        **{name: getattr(scenario, name) for name in (*_LIMITS, CSI_MODELS[scenario.csi_model])},
    }


def _papers_constants(scenario: Scenario) -> dict[str, Any]:
    sight, distances = line_of_sight(scenario), places_of(scenario.users)[:, 0].tolist()
    return {
        "bs_gain": path_gain(scenario, scenario.bs_distance_m),
        "bs_steering": np.exp(1j * np.pi * np.arange(scenario.n_antennas) * sight.bs_directions[0]),
        "incident_wave": 2 * np.pi * sight.inbound_directions[0],
        "user_gains": np.array([path_gain(scenario, distance) for distance in distances]),
        "user_waves": 2 * np.pi * sight.outbound_directions[:, 0],
        "rician_factor": scenario.rician_factor,
    }


def _padded(samples: Sequence[Paths]) -> dict[str, list[Any]]:
    """Zeros bring all lists to one length. The counts undo that, since a digest depends on the lengths."""
    padded: dict[str, list[Any]] = {
        "inbound_count": [float(len(paths.inbound_gains)) for paths in samples],
        "outbound_count": [float(paths.outbound_gains.shape[1]) for paths in samples],
    }
    for name in _PATH_AXES:
        arrays = [getattr(paths, name) for paths in samples]
        shape = np.max([array.shape for array in arrays], axis=0)
        padded[name] = [np.pad(array, [(0, extra) for extra in shape - array.shape]) for array in arrays]
    return padded


def is_export(file: ArrayFile) -> bool:
    return file.has_format_tag(*OF_DRAWS, *OF_PATHS, "matrices")


def stored_scenario(file: ArrayFile) -> Scenario | None:
    if not is_export(file):
        return None
    try:
        return Scenario().replace(**json.loads("".join(file.lines("scenario"))))
    except (TypeError, ValueError) as error:
        raise InputError(f"{file.path}: its stored scenario is damaged: {error}") from None


def _with_samples(file: ArrayFile, *axes: str) -> tuple[str, ...]:
    return ("sample", *axes) if file.lines("sample_axis") == ["first"] else (*axes, "sample")


def _stored(file: ArrayFile, name: str, samples: int, sizes: dict[str, int]) -> np.ndarray:
    """With the sample axis first."""
    return arranged(file, name, file.numbers(name), {"sample": samples, **sizes}, _with_samples(file, *sizes), "")[0]


def reading_options(file: ArrayFile) -> dict[str, Any]:
    """The channel options that describe an export, and none for any other file."""
    if not is_export(file):
        return {}
    options: dict[str, Any] = {}
    if file.has_format_tag(*OF_DRAWS):
        options = {"variable": "nlos", "axes": _with_samples(file, "element", "antenna")}
    elif file.has_format_tag("matrices"):
        options = {"axes": _with_samples(file, "user", "element", "antenna")}
    return options | {
        "positions_variable": "start_positions",
        "position_axes": _with_samples(file, "element", "xy"),
        "position_unit": "wavelength",
    }


def stored_extras(file: ArrayFile, scenario: Scenario, samples: int) -> Extras:
    if (stored := stored_scenario(file)) is None:
        return Extras()

    def read(name: str, dtype: type, **sizes: int) -> np.ndarray | None:
        if name not in file.plain:
            return None
        array = _stored(file, name, samples, sizes)
        return checked_array(f"{file.path}: {name}", array, dtype, array.shape)

    direct = read("direct", complex, user=scenario.n_users, antenna=scenario.n_antennas)
    places = read("user_places", float, user=stored.n_users, place=len(PLACE))
    return Extras(direct, places, stored, read("direct_doppler_hz", float, user=scenario.n_users))


def stored_paths(file: ArrayFile, users: int) -> list[Paths]:
    counts = {
        hop: [checked_count(f"{file.path}: {hop}_count", n, high=MAX_PATHS) for n in file.numbers(f"{hop}_count").flat]
        for hop in ("inbound", "outbound")
    }
    if not len(counts["inbound"]) == len(counts["outbound"]) > 0:
        raise file.problem("inbound_count and outbound_count must have one entry for each sample")
    sizes = {"sample": len(counts["inbound"]), "user": users, "xy": 2} | {hop: max(n) for hop, n in counts.items()}
    samples: list[dict[str, np.ndarray]] = [{} for _ in range(sizes["sample"])]
    for name, axes in _PATH_AXES.items():
        array = _stored(file, name, sizes["sample"], {axis: sizes[axis] for axis in axes})
        for row, fields in enumerate(samples):
            fields[name] = array[row][tuple(slice(counts[axis][row] if axis in counts else None) for axis in axes)]
            if np.count_nonzero(fields[name]) != np.count_nonzero(array[row]):
                raise InputError(f"{file.path}: sample {row} of {name} has more paths than its stored count")
    try:
        return [Paths(**fields) for fields in samples]
    except InputError as error:
        raise InputError(f"{file.path}: {error}") from None
