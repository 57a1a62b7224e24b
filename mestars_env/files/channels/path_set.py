"""Channel sets of path lists, from a tracer's rays or from an export."""

import dataclasses
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mestars_env.errors import InputError
from mestars_env.files.channels import export
from mestars_env.files.channels.channel_options import ChannelOptions
from mestars_env.files.channels.extras import Extras
from mestars_env.files.channels.layouts import Samples, positions_name, read_positions
from mestars_env.files.channels.ray_file import chosen_groups, ray_groups, ray_names, read_rays
from mestars_env.files.channels.rays import on_the_surface, warn_of_dropped
from mestars_env.files.formats.arrays import ArrayFile
from mestars_env.files.formats.axes import imaginary_partner
from mestars_env.instance import Instance, Split
from mestars_env.paths import Paths, from_array_centre, rate_bounds, warn_of_floors
from mestars_env.scenario import Scenario
from mestars_env.users import PLACE, of_users

_LOG = logging.getLogger(__name__)
_NLOS_OPTIONS = ("imag_variable", "conjugate", "normalise", "remove_los")
PROPAGATION = (  # what decides the model's channel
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
    samples: Sequence[Paths]
    centred: bool  # whether the inbound phases are at the array's centre, as a tracer gives them
    start_positions: np.ndarray | None
    sides: list[str]
    extras: Extras
    has_doppler: bool
    in_metres: bool
    draws_doppler: bool  # whether the scenario's speed gives the paths or the direct rows their Doppler shifts
    on_paths: ClassVar[bool] = True
    SHAPED_BY = ("n_users", "users")

    def fixes(self, over_time: bool) -> dict[str, str]:
        fixed = super().fixes(over_time) | dict.fromkeys(PROPAGATION, "the file's paths replace the random ones")
        if over_time and not self.draws_doppler:
            fixed["user_speed_mps"] = "the file has its own Doppler shifts"
        return fixed

    def instance(self, index: int, scenario: Scenario, seed: int, split: Split = "test") -> Instance:
        row, layout = self._row_and_layout(index, scenario, seed, split)
        _check_sides("", self.sides, scenario)
        scenario = self.extras.scenario_of(row, scenario, None)
        paths = from_array_centre(self.samples[row], scenario.n_antennas) if self.centred else self.samples[row]
        if scenario.user_speed_mps and not self.has_doppler:
            as_many = scenario.replace(inbound_paths=0, outbound_paths=paths.outbound_gains.shape[1] - 1)
            drawn = Instance.draw(as_many, seed, index=index, split=split).paths
            assert drawn is not None
            paths = dataclasses.replace(paths, outbound_doppler_hz=drawn.outbound_doppler_hz)
        direct = self.extras.direct_of(row, scenario, (seed, index, split))
        direct_doppler = self.extras.direct_doppler_of(row, scenario, (seed, index, split))
        return Instance.from_paths(scenario, paths, layout, direct, direct_doppler)


def _sides(scenario: Scenario) -> list[str]:
    return [user.side for user in scenario.users]


def _check_sides(source: str, sides: list[str], scenario: Scenario) -> None:
    if sides != _sides(scenario):
        raise InputError(
            f"{source}the paths lead to users on the sides {', '.join(sides)}, "
            f"but the scenario's are on {', '.join(_sides(scenario))}. Set n_users or list the users to match"
        )


def read_path_set(file: ArrayFile, scenario: Scenario, options: ChannelOptions) -> PathSet:
    stored, source, kept = export.stored_scenario(file), f"{file.path}: ", slice(options.max_samples)
    if stored:
        options.refuse((*_NLOS_OPTIONS, "variable", "axes"), file.path, "exported path lists")
        _check_sides(source, _sides(stored), scenario)
        lists = export.stored_paths(file, scenario.n_users)
        positions = _read_layouts(file, scenario, options, set(), {"": len(lists)})
        _LOG.info("%s%d path lists", source, len(lists))
    else:
        options.refuse(_NLOS_OPTIONS, file.path, "rays")
        lists, positions = _read_traced(file, scenario, options)
    warn_of_floors(source, scenario, [rate_bounds(scenario, paths) for paths in lists[kept]])

    has_doppler = any(paths.outbound_doppler_hz.any() for paths in lists) or bool(stored and stored.user_speed_mps)
    if has_doppler:
        _LOG.info("%sits own Doppler shifts are used, not those of user_speed_mps=%g", source, scenario.user_speed_mps)
    elif scenario.user_speed_mps:
        _LOG.info("%sno Doppler shifts, so they are drawn for user_speed_mps=%g", source, scenario.user_speed_mps)
    layouts = None if positions is None else positions[kept]
    extras = export.stored_extras(file, scenario, len(lists))
    draws_doppler = not has_doppler or extras.draws_direct_doppler(scenario)
    sides = _sides(scenario)
    return PathSet(lists[kept], not stored, layouts, sides, extras, has_doppler, options.in_metres, draws_doppler)


def _read_traced(file: ArrayFile, scenario: Scenario, options: ChannelOptions) -> tuple[list[Paths], np.ndarray | None]:
    lists, dropped, counts, used = list[Paths](), [], {}, set()
    for group in chosen_groups(file, options.variable):
        names = ray_names(file, group)
        used |= {*names.values(), *(imaginary_partner(file, name) or name for name in names.values())}
        samples = read_rays(file, names, scenario.n_users, options.axes)
        counts[group] = len(samples)
        for rays in samples:
            try:
                fields, shares = on_the_surface(scenario, rays)
                lists.append(Paths(**fields))
                dropped.append(shares)
            except InputError as error:
                raise InputError(f"{file.path}, sample {len(lists)}: {error}") from None
    if others := tuple(set(ray_groups(file)) - {"", *counts}):  # their layouts belong to other rays
        used |= {name for name in file.variables if name.startswith(others)}
    outcome = "some were" if np.any(dropped) else "none of their power was"
    _LOG.info("%s: rays for %d sample(s); %s dropped", file.path, len(lists), outcome)
    warn_of_dropped(f"{file.path}: ", dropped[: options.max_samples])
    return lists, _read_layouts(file, scenario, options, used, counts)


def _read_layouts(
    file: ArrayFile, scenario: Scenario, options: ChannelOptions, used: set[str], counts: dict[str, int]
) -> np.ndarray | None:
    """`counts` has the samples of each group. A variable named start_positions comes before any that only fits."""
    beside = {f"{group}start_positions": count for group, count in counts.items()}
    if options.positions_file is not None:
        file, used = ArrayFile(options.positions_file), set()
    elif options.positions_variable is None and any(name in file.variables for name in beside):
        return np.concatenate([read_positions(file, name, scenario, options, n) for name, n in beside.items()])
    name = positions_name(file, scenario, options, used)
    return None if name is None else read_positions(file, name, scenario, options, sum(counts.values()))
