"""From the shared options to a selection of channels and a way to compute."""

from argparse import Namespace
from typing import Any

from mestars_bench.contestants.parsing import parse_assignments
from mestars_bench.runs.runner import Compute
from mestars_bench.selection import Selection, select
from mestars_env import Scenario
from mestars_env.files.channel_set import ChannelOptions
from mestars_env.files.scenario_fields import field_values
from mestars_env.host.machine import usable_cores
from mestars_env.scenario import field_names


def settings_from(options: Namespace) -> dict[str, Any]:
    return field_values(parse_assignments(options.set, "--set"))


def channel_options_from(options: Namespace) -> dict[str, Any]:
    defaults = vars(ChannelOptions())
    return {
        name: value
        for name in field_names(ChannelOptions)
        if (value := getattr(options, name, None)) not in (None, defaults[name])
    }


def selection_from(options: Namespace, channel_options: dict[str, Any], default: Scenario | None = None) -> Selection:
    choice = options.env, options.scenario, settings_from(options), options.seed or 0
    return select(*choice, options.channel_file, channel_options, default, options.split)


def compute_from(options: Namespace) -> Compute:
    return Compute(options.jobs or usable_cores(), options.scheduler, use_cache=not options.no_cache)
