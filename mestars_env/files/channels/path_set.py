"""Channel sets of path lists, from a tracer's rays or from an export."""

import dataclasses
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mestars_env.errors import InputError
from mestars_env.files.channels import export
from mestars_env.files.channels.channel_options import ChannelOptions
from mestars_env.files.channels.extras import DrawKey, Extras
from mestars_env.files.channels.layouts import positions_name, read_positions
from mestars_env.files.channels.ray_file import chosen_groups, ray_groups, ray_variables, read_rays
from mestars_env.files.channels.rays import path_fields_from_rays, warn_of_dropped
from mestars_env.files.channels.samples import Samples
from mestars_env.files.formats.arrays import ArrayFile
from mestars_env.files.formats.axes import imaginary_partner
from mestars_env.instance import Instance, Split
from mestars_env.paths import Paths, from_array_centre, rate_bounds, warn_of_floors
from mestars_env.scenario import Scenario
from mestars_env.users import PLACE, of_users

_LOG = logging.getLogger(__name__)
_NLOS_OPTIONS = ("imag_variable", "conjugate", "normalise", "remove_los")
PROPAGATION = (  # the settings that decide the model's channel
    "n_paths",
    "inbound_paths",
    "outbound_paths",
    "rician_factor",
    "user_rician_factor",
    "bs_distance_m",
    "departure_deg",
    "arrival_azimuth_deg",
    "arrival_elevation_deg",
    "reference_gain_db",
    "path_loss_exponent",
    *map(of_users, PLACE),
)


@dataclass(frozen=True, eq=False)
class PathSet(Samples):
    """A path list for each sample."""

    samples: Sequence[Paths]
    centred: bool  # whether the inbound phases are at the array's centre, as a tracer gives them
    start_positions: np.ndarray | None
    sides: list[str]  # of the users to whom the paths lead
    extras: Extras
    has_doppler: bool
    in_metres: bool
    draws_doppler: bool  # whether the scenario's speed gives the paths or the direct rows their Doppler shifts
    on_paths: ClassVar[bool] = True
    SHAPED_BY = ("n_users", "users")

    def fixes(self, over_time: bool) -> dict[str, str]:
        fixed = super().fixes(over_time)
        fixed |= dict.fromkeys(PROPAGATION, "the file's paths replace the random ones")
        if over_time and not self.draws_doppler:
            fixed["user_speed_mps"] = "the file has its own Doppler shifts"
        return fixed

    def instance(self, index: int, scenario: Scenario, seed: int, split: Split = "test") -> Instance:
        row, layout = self._row_and_layout(index, scenario, seed, split)
        _check_sides("", self.sides, scenario)
        scenario = self.extras.scenario_of(row, scenario, key=None)
        key = DrawKey(seed, index, split)

        paths = self.samples[row]
        if self.centred:
            paths = from_array_centre(paths, scenario.n_antennas)
        if scenario.user_speed_mps and not self.has_doppler:
            paths = _with_drawn_doppler(paths, scenario, key)
        direct = self.extras.direct_of(row, scenario, key)
        direct_doppler = self.extras.direct_doppler_of(row, scenario, key)
        return Instance.from_paths(scenario, paths, layout, direct, direct_doppler)


def _with_drawn_doppler(paths: Paths, scenario: Scenario, key: DrawKey) -> Paths:
    """Return the paths with the Doppler shifts of a random instance that has as many outbound paths."""
    n_scattered_paths = paths.outbound_gains.shape[1] - 1  # a drawn instance adds a line of sight
    same_size = scenario.replace(inbound_paths=0, outbound_paths=n_scattered_paths)
    drawn = Instance.draw(same_size, key.seed, index=key.instance_index, split=key.split)
    assert drawn.paths is not None
    return dataclasses.replace(paths, outbound_doppler_hz=drawn.paths.outbound_doppler_hz)


def _sides(scenario: Scenario) -> list[str]:
    return [user.side for user in scenario.users]


def _check_sides(prefix: str, sides: list[str], scenario: Scenario) -> None:
    """Refuse a scenario whose users are not on these sides. `prefix` starts the message."""
    if sides != _sides(scenario):
        raise InputError(
            f"{prefix}the paths lead to users on the sides {', '.join(sides)}, "
            f"but the scenario's are on {', '.join(_sides(scenario))}. Set n_users or list the users to match"
        )


def read_path_set(file: ArrayFile, scenario: Scenario, options: ChannelOptions) -> PathSet:
    """Return the path lists in an export, or those that a tracer's rays give."""
    stored_scenario = export.stored_scenario(file)
    if stored_scenario is None:
        path_lists, layouts = _read_traced(file, scenario, options)
    else:
        path_lists, layouts = _read_exported(file, stored_scenario, scenario, options)

    prefix = f"{file.path}: "
    kept = slice(options.max_samples)
    warn_of_floors(prefix, scenario, [rate_bounds(scenario, paths) for paths in path_lists[kept]])

    exported_with_speed = stored_scenario is not None and bool(stored_scenario.user_speed_mps)
    has_doppler = exported_with_speed or any(paths.outbound_doppler_hz.any() for paths in path_lists)
    if has_doppler:
        _LOG.info("%sits own Doppler shifts are used, not those of user_speed_mps=%g", prefix, scenario.user_speed_mps)
    elif scenario.user_speed_mps:
        _LOG.info("%sno Doppler shifts, so they are drawn for user_speed_mps=%g", prefix, scenario.user_speed_mps)

    extras = export.stored_extras(file, scenario, len(path_lists))
    return PathSet(
        samples=path_lists[kept],
        centred=stored_scenario is None,
        start_positions=None if layouts is None else layouts[kept],
        sides=_sides(scenario),
        extras=extras,
        has_doppler=has_doppler,
        in_metres=options.in_metres,
        draws_doppler=not has_doppler or extras.draws_direct_doppler(scenario),
    )


def _read_exported(
    file: ArrayFile, stored_scenario: Scenario, scenario: Scenario, options: ChannelOptions
) -> tuple[list[Paths], np.ndarray | None]:
    """Return an export's path lists, and its start layouts or None."""
    prefix = f"{file.path}: "
    options.refuse((*_NLOS_OPTIONS, "variable", "axes"), file.path, "exported path lists")
    _check_sides(prefix, _sides(stored_scenario), scenario)
    path_lists = export.stored_paths(file, scenario.n_users)
    layouts = _read_layouts(file, scenario, options, used=set(), samples_by_group={"": len(path_lists)})
    _LOG.info("%s%d path lists", prefix, len(path_lists))
    return path_lists, layouts


def _read_traced(file: ArrayFile, scenario: Scenario, options: ChannelOptions) -> tuple[list[Paths], np.ndarray | None]:
    """Return the path lists for a tracer's rays, and the file's start layouts or None."""
    options.refuse(_NLOS_OPTIONS, file.path, "rays")
    path_lists: list[Paths] = []
    dropped_shares = []
    samples_by_group = {}
    used: set[str] = set()  # the variables that cannot be start layouts
    for group in chosen_groups(file, options.variable):
        variables = ray_variables(file, group)
        used |= _with_imaginary_parts(file, variables.values())
        samples = read_rays(file, variables, scenario.n_users, options.axes)
        samples_by_group[group] = len(samples)
        for rays in samples:
            try:
                fields, shares = path_fields_from_rays(scenario, rays)
                path_lists.append(Paths(**fields))
            except InputError as error:
                raise InputError(f"{file.path}, sample {len(path_lists)}: {error}") from None
            dropped_shares.append(shares)

    # Any layouts in the structs that are not read belong to other rays.
    unread_structs = tuple(group for group in ray_groups(file) if group and group not in samples_by_group)
    used |= {name for name in file.variables if name.startswith(unread_structs)}

    outcome = "some were" if np.any(dropped_shares) else "none of their power was"
    _LOG.info("%s: rays for %d sample(s); %s dropped", file.path, len(path_lists), outcome)
    warn_of_dropped(f"{file.path}: ", dropped_shares[: options.max_samples])
    return path_lists, _read_layouts(file, scenario, options, used, samples_by_group)


def _with_imaginary_parts(file: ArrayFile, variables: Iterable[str]) -> set[str]:
    names = set()
    for variable in variables:
        names.add(variable)
        imaginary_part = imaginary_partner(file, variable)
        if imaginary_part:
            names.add(imaginary_part)
    return names


def _read_layouts(
    file: ArrayFile, scenario: Scenario, options: ChannelOptions, used: set[str], samples_by_group: Mapping[str, int]
) -> np.ndarray | None:
    """Return the start layouts of all samples, or None to draw them.

    A variable named start_positions beside each group of rays comes before any that only fits by its shape.
    """
    samples_by_name = {f"{group}start_positions": count for group, count in samples_by_group.items()}
    if options.positions_file is not None:
        file = ArrayFile(options.positions_file)
        used = set()
    elif options.positions_variable is None and any(name in file.variables for name in samples_by_name):
        layouts = [read_positions(file, name, scenario, options, count) for name, count in samples_by_name.items()]
        return np.concatenate(layouts)

    name = positions_name(file, scenario, options, used)
    if name is None:
        return None
    return read_positions(file, name, scenario, options, sum(samples_by_group.values()))
