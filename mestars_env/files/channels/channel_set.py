"""The one way in to every kind of channel file: NLoS draws, rays, matrices, and exports."""

import functools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mestars_env.errors import InputError, check_names, checked_count, checked_switch
from mestars_env.files.channels import export
from mestars_env.files.channels.channel_options import ChannelOptions, flag_of
from mestars_env.files.channels.layouts import layout_options
from mestars_env.files.channels.matrix_search import matrix_names
from mestars_env.files.channels.matrix_set import MatrixSet, read_matrix_set
from mestars_env.files.channels.nlos_set import NlosSet, read_nlos_set
from mestars_env.files.channels.path_set import PathSet, read_path_set
from mestars_env.files.channels.ray_file import ray_groups, refuse_raw_deepmimo
from mestars_env.files.formats.arrays import ArrayFile, write_arrays
from mestars_env.instance import Instance
from mestars_env.scenario import Scenario, field_names

ChannelSet = NlosSet | PathSet | MatrixSet
GivenFiles = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
_SCENES = Path(__file__).resolve().parents[2] / "scenes"  # NAME.npz holds the rays, and NAME.toml their scenario


def resolve_channel_file(path: str | os.PathLike[str]) -> Path:
    """Return the file that is read for `path`: itself, or else the shipped scene of that name."""
    if Path(path).is_file():
        return Path(path)
    scenes = {file.stem: file for file in _SCENES.glob("*.npz")}
    return scenes.get(str(path), Path(path))


def _file_names(given: GivenFiles) -> list[str]:
    """Return the names of the files. Matrices may have one for each hop: as a list, or with commas between them."""
    listed: Sequence[Any] = given if isinstance(given, list | tuple) else [given]
    if not listed or not all(isinstance(name, str | os.PathLike) for name in listed):
        raise InputError(f"channel_file must be a file's name, or a list with one for each hop, got {given!r}")
    names = [os.fspath(name) for name in listed]
    if len(names) == 1 and not Path(names[0]).exists():
        return [name.strip() for name in names[0].split(",")]
    return names


def _checked_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that are not None, after the checks that need no file."""
    check_names("channel option", given, field_names(ChannelOptions))
    options = {name: value for name, value in given.items() if value is not None}
    for switch in ("normalise", "remove_los"):
        checked_switch(switch, options.get(switch, False))
    if "max_samples" in options:
        options["max_samples"] = checked_count("max_samples", options["max_samples"])
    if options.get("positions_variable") == "none":
        idle_options = layout_options(options)
        if idle_options:
            raise InputError(f"{flag_of(idle_options[0])} has no effect with --positions-variable none")
    return options


class ChannelFile:
    """What can be known of a channel file before there is a scenario to read it for."""

    def __init__(self, files: GivenFiles, /, **given: Any) -> None:
        user_options = _checked_options(given)
        names = _file_names(files)
        self.given_options = given
        self.name = ",".join(names)
        self.paths = [resolve_channel_file(name) for name in names]
        self._files = [ArrayFile(path) for path in self.paths]
        export_options = export.reading_options(self._files[0])
        self._options = ChannelOptions(**(export_options | user_options))
        self._sets: dict[Scenario, ChannelSet] = {}  # those that have been read

    @functools.cached_property
    def kind(self) -> type[ChannelSet]:
        """The class of the set that `read` returns."""
        file = self._files[0]
        if len(self._files) > 1 or matrix_names(file, self._options.variable):
            return MatrixSet
        refuse_raw_deepmimo(file)
        if file.has_format_tag(*export.PATH_FORMATS):
            return PathSet
        if not export.is_export(file) and ray_groups(file):
            return PathSet
        return NlosSet

    @functools.cached_property
    def scenario(self) -> Scenario | None:
        """The scenario that is stored with an export or a shipped scene. Other files have none."""
        path = self.paths[0].resolve()
        if path in _SCENES.glob("*.npz"):
            return Scenario.from_file(path.with_suffix(".toml"))
        return export.stored_scenario(self._files[0])

    def needs_places(self, error: InputError) -> InputError:
        """Return the `error` of a scenario whose users have no places, with the way out if the file holds matrices."""
        return self._files[0].error(
            f"it is read as NLoS draws, for which users need places: {error}. If it holds the two hops, name them "
            "with --variable, as in --variable G,Hr,Hd"
        )

    def read(self, scenario: Scenario) -> ChannelSet:
        """Return the file's channels for a scenario. They are read once for each."""
        if scenario not in self._sets:
            self._sets[scenario] = self._read(scenario)
        return self._sets[scenario]

    def _read(self, scenario: Scenario) -> ChannelSet:
        if self.kind is MatrixSet:
            return read_matrix_set(self._files, scenario, self._options)
        if self.kind is PathSet:
            return read_path_set(self._files[0], scenario, self._options)
        return read_nlos_set(self._files[0], scenario, self._options)


def write_channels(path: Path, instances: Sequence[Instance]) -> None:
    """Export the instances. The sample axis is first in .npz and last in .mat, as each language's users expect."""
    samples_last = path.suffix.lower() == ".mat"
    write_arrays(path, export.exported_arrays(instances, samples_last))
