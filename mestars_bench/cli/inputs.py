"""From the shared options to a scenario, instances and a way to compute."""

from argparse import Namespace
from typing import Any

from mestars_bench.contestants import parse_assignments
from mestars_bench.runs.runner import Compute
from mestars_env import InputError, Instance, Scenario
from mestars_env.files.arrays import MAX_ENTRIES
from mestars_env.files.channel_set import ChannelOptions, exported_scenario, read_channels
from mestars_env.files.scenario_file import field_values
from mestars_env.machine import usable_cores
from mestars_env.scenario import field_names

DEFAULT_CHANNELS = 30


def scenario_from(options: Namespace, default: Scenario | None = None) -> Scenario:
    """--scenario, else the one stored with exported channels, else `default`; then --set."""
    if options.scenario is not None:
        base = Scenario.from_file(options.scenario)
    else:
        base = (options.channel_file and exported_scenario(options.channel_file)) or default or Scenario()
    return base.replace(**field_values(parse_assignments(options.set, "--set")))


def channel_options_from(options: Namespace) -> dict[str, Any]:
    defaults = vars(ChannelOptions())
    given = {
        name: value
        for name in field_names(ChannelOptions)
        if (value := getattr(options, name, None)) not in (None, defaults[name])
    }
    if given and options.channel_file is None:
        raise InputError(f"--{next(iter(given)).replace('_', '-')} needs a --channel-file")
    return given


def instances_from(options: Namespace, channel_options: dict[str, Any], only: int | None = None) -> list[Instance]:
    """The first --channels test instances, or only the one with that index."""
    scenario, seed = scenario_from(options), options.seed or 0
    count = options.channels if only is None else only + 1
    if options.channel_file is None:
        indices = range(only or 0, count or DEFAULT_CHANNELS)
        if len(indices) * scenario.n_elements * scenario.n_antennas > MAX_ENTRIES:
            raise InputError(f"{len(indices)} channels of this size exceed the limit of {MAX_ENTRIES:,} entries")
        return [Instance.draw(scenario, seed, index=index) for index in indices]
    channels = read_channels(options.channel_file, scenario, **channel_options)
    if (count or 0) > len(channels):
        raise InputError(f"{options.channel_file} holds {len(channels)} channels, but {count} are needed")
    return [channels.instance(index, scenario, seed) for index in range(only or 0, count or len(channels))]


def compute_from(options: Namespace) -> Compute:
    return Compute(options.jobs or usable_cores(), options.scheduler, use_cache=not options.no_cache)


def split_list(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]
