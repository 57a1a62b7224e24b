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
    """Return the settings in --set, and the problem if there is one."""
    settings = settings_in(parse_assignments(options.set, "--set"))
    if options.problem is None:
        return settings
    return {"problem": problem_from(options), **settings}


def problem_from(options: Namespace) -> object:
    """Load and return the user's problem, or return None without --problem."""
    return None if options.problem is None else load_problem(options.problem)


def channel_options_from(options: Namespace) -> dict[str, Any]:
    """Return those options for reading a channel file that differ from their defaults."""
    defaults = vars(ChannelOptions())
    channel_options = {}
    for name in field_names(ChannelOptions):
        value = getattr(options, name, None)  # not every field has a flag
        if value not in (None, defaults[name]):
            channel_options[name] = value
    return channel_options


def request_from(options: Namespace, channel_options: dict[str, Any]) -> Request:
    return Request(
        env=options.env,
        scenario=options.scenario,
        settings=settings_from(options),
        seed=options.seed or 0,
        channel_file=options.channel_file,
        channel_options=channel_options,
        split=options.split,
    )


def compute_from(options: Namespace) -> Compute:
    return Compute.asked_for(options.jobs, options.scheduler, options.no_cache)
