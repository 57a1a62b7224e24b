"""The one way in to every kind of channel file: NLoS draws, rays, matrices, and exports."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mestars_env.errors import InputError, check_names, checked_count, checked_switch
from mestars_env.files import export
from mestars_env.files.arrays import ArrayFile, write_arrays
from mestars_env.files.channel_options import ChannelOptions
from mestars_env.files.layouts import layout_options
from mestars_env.files.matrix_set import MatrixSet, matrix_names, read_matrix_set
from mestars_env.files.nlos_set import NlosSet, read_nlos_set
from mestars_env.files.path_set import PathSet, read_path_set
from mestars_env.files.ray_file import ray_groups, refuse_raw_deepmimo
from mestars_env.instance import Instance
from mestars_env.scenario import Scenario, field_names

ChannelSet = NlosSet | PathSet | MatrixSet
_SCENES = Path(__file__).resolve().parents[1] / "scenes"  # NAME.npz holds the rays, and NAME.toml their scenario


def resolve_channel_file(path: str | os.PathLike[str]) -> Path:
    """The file that is read for `path`: itself, or else the shipped scene of that name."""
    scenes = {file.stem: file for file in _SCENES.glob("*.npz")}
    return Path(path) if Path(path).is_file() else scenes.get(str(path), Path(path))


def holds_paths(path: str | os.PathLike[str]) -> bool:
    """Whether the file holds rays or exported path lists, and not NLoS draws."""
    return _holds_paths(ArrayFile(resolve_channel_file(path)))


def _holds_paths(file: ArrayFile) -> bool:
    refuse_raw_deepmimo(file)
    return file.has_mark(*export.OF_PATHS) or (not export.is_export(file) and bool(ray_groups(file)))


def exported_scenario(path: str | os.PathLike[str]) -> Scenario | None:
    """The scenario stored with an exported set or a shipped scene, or None for any other file."""
    found = resolve_channel_file(path)
    if found.resolve() in _SCENES.glob("*.npz"):
        return Scenario.from_file(found.resolve().with_suffix(".toml"))
    return export.stored_scenario(ArrayFile(found))


def read_channels(path: str | os.PathLike[str], scenario: Scenario, /, **given: Any) -> ChannelSet:
    check_names("channel option", given, field_names(ChannelOptions))
    given = {name: value for name, value in given.items() if value is not None}
    for switch in ("conjugate", "normalise", "remove_los"):
        checked_switch(switch, given.get(switch, False))
    if "max_samples" in given:
        given["max_samples"] = checked_count("max_samples", given["max_samples"])
    if given.get("positions_variable") == "none" and (idle := layout_options(given)):
        raise InputError(f"--{idle[0].replace('_', '-')} has no effect with --positions-variable none")
    file = ArrayFile(resolve_channel_file(path))
    options = ChannelOptions(**(export.reading_options(file) | given))
    if names := matrix_names(file, options.variable):
        return read_matrix_set(file, names, scenario, options)
    return (read_path_set if _holds_paths(file) else read_nlos_set)(file, scenario, options)


def write_channels(path: Path, instances: Sequence[Instance]) -> None:
    """The sample axis is first in .npz and last in .mat, as each language's users expect."""
    write_arrays(path, export.exported_arrays(instances, samples_last=path.suffix.lower() == ".mat"))
