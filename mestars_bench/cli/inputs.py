"""From the shared options to a request for channels and a way to compute."""

from argparse import Namespace
from typing import Any

from mestars_bench.contestants.parsing import parse_assignments
from mestars_bench.contestants.user_code import load_problem
from mestars_bench.runs.runner import Compute
from mestars_bench.selection import Request
from mestars_env.files.channels.channel_set import ChannelOptions
from mestars_env.scenario import field_names
from mestars_env.settings.parts import settings_in


def settings_from(options: Namespace) -> dict[str, Any]:
    settings = settings_in(parse_assignments(options.set, "--set"))
    return settings if options.problem is None else {"problem": problem_from(options), **settings}


def problem_from(options: Namespace) -> object:
    return None if options.problem is None else load_problem(options.problem)


def channel_options_from(options: Namespace) -> dict[str, Any]:
    defaults = vars(ChannelOptions())
    return {
        name: value
        for name in field_names(ChannelOptions)
        if (value := getattr(options, name, None)) not in (None, defaults[name])
    }


def request_from(options: Namespace, channel_options: dict[str, Any]) -> Request:
    choice = options.env, options.scenario, settings_from(options), options.seed or 0
    return Request(*choice, options.channel_file, channel_options, options.split)


def compute_from(options: Namespace) -> Compute:
    return Compute.asked_for(options.jobs, options.scheduler, options.no_cache)
