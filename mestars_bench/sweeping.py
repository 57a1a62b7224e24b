"""A study as a function: methods and agents against one or two settings."""

import dataclasses
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from baselines.methods import aware_methods
from mestars_bench.comparison import Results
from mestars_bench.contestants.contestant import Contestant
from mestars_bench.contestants.parsing import Wraps, agent_entries, method_entries
from mestars_bench.hidden_packages import hidden_packages_explained
from mestars_bench.report.study_figures import gain_figure, rate_figure
from mestars_bench.runs.calls import call_text
from mestars_bench.runs.runner import Compute
from mestars_bench.selection import Request
from mestars_bench.studies.reproduce import Entered, run_studies, task_spec_of
from mestars_bench.studies.results import StudyResults
from mestars_bench.studies.study import Study, parse_study
from mestars_env import InputError, Problem, Scenario
from mestars_env.errors import check_names
from mestars_env.files.channels.channel_set import GivenFiles
from mestars_env.instance import Split
from mestars_env.scenario import is_unset
from mestars_env.settings.parts import plain_settings, setting_value
from mestars_env.settings.resolution import SETTING_NAMES

_DEFAULT_CHANNELS = 20
_DEFAULT_METHODS = ("ao-fast", "ao-fast-fixed")


class Sweep(Results):
    """What `sweep` returns. Each of `rows` is one solve, with the swept settings under their own names."""

    @property
    def _results(self) -> StudyResults:
        description = self.report.settings["studies"][0]  # a sweep is a run of one study
        return StudyResults(description, self.report.solves)

    def figure(self) -> Figure:
        """The objective against the first setting: one panel, one column wide. It is yours to change and save."""
        return rate_figure(self._results)

    def gain_figure(self) -> Figure | None:
        """The gains over a method that does not move, and the feasible share. None if there is neither to show."""
        return gain_figure(self._results)


def _plain(value: Any) -> Any:
    """Return the value with lists and Python's own numbers in place of tuples and NumPy's."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value


def _storable_values(name: str, values: Any) -> list[Any]:
    """Return the values of the swept setting `name` as a list that JSON can hold."""
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"give a list of values for {name}, got {values!r}")
    plain_values = [_plain(value) for value in values]
    try:
        json.dumps(plain_values)
    except TypeError as error:
        raise InputError(f"the values of {name} are stored, so they must be numbers, words or lists: {error}") from None
    return plain_values


def _study_over(swept: Mapping[str, list[Any]]) -> Study:
    """Return a study with the first setting along its x axis, and the second, if any, as its series."""
    description: dict[str, Any] = {"title": f"Sweep over {' and '.join(swept)}"}
    for axis, name in zip(("x", "series"), swept, strict=False):
        description[axis] = {"field": name, "values": swept[name]}
    return parse_study("sweep", description)


def _points_of(study: Study) -> list[dict[str, Any]]:
    """Return the swept settings at each point. That of the x axis comes first."""
    names = list(reversed(study.fields))
    points = []
    for _, _, settings in study.settings():
        points.append({name: settings[name] for name in names})
    return points


def _stands_for(key: Any, name: str, value: Any) -> bool:
    """Return whether a key in a dict of agents stands for this value of the setting `name`."""
    if setting_value(name, _plain(key)) == value:
        return True
    return is_unset(key) and is_unset(value)


def _key_at(point: Mapping[str, Any], label: object, agent_by_key: Mapping[Any, Any]) -> object:
    """Return the key of the agent for this point. A pair of both settings' values wins over the first's alone."""
    for key in agent_by_key:
        is_pair = isinstance(key, tuple) and len(key) == len(point)
        if is_pair and all(_stands_for(part, name, point[name]) for part, name in zip(key, point, strict=True)):
            return key
    first_name = next(iter(point))
    for key in agent_by_key:
        if _stands_for(key, first_name, point[first_name]):
            return key
    place = ", ".join(f"{name}={value}" for name, value in point.items())
    raise InputError(f"the agent {label} has no entry for {place}")


def _agents_by_point(agents: Any, points: list[dict[str, Any]], vecnormalize: Any, wrap: Wraps) -> Entered:
    """Return a function that gives the agents at a point, as contestants.

    Where an agent is a dict, its keys are the first setting's values, or pairs of both settings' values.
    """
    agent_by_label = agents if isinstance(agents, Mapping) else {}
    varying_agents = {label: agent for label, agent in agent_by_label.items() if isinstance(agent, Mapping)}
    if not varying_agents:
        same_everywhere = agent_entries(() if agents is None else agents, vecnormalize, wrap)
        return lambda _: same_everywhere

    for label, agent_by_key in varying_agents.items():
        used_keys = {_key_at(point, label, agent_by_key) for point in points}
        unused_keys = set(agent_by_key) - used_keys
        if unused_keys:
            raise InputError(
                f"the agent {label} has an entry for {unused_keys.pop()!r}, which is no point of the sweep"
            )

    def agents_at(point: Mapping[str, Any]) -> list[Contestant]:
        chosen = dict(agent_by_label)
        for label, agent_by_key in varying_agents.items():
            key = _key_at(point, label, agent_by_key)
            chosen[label] = agent_by_key[key]
        return agent_entries(chosen, vecnormalize, wrap)

    return agents_at


def _check_swept_names(values: object, settings: Mapping[str, Any]) -> None:
    if not isinstance(values, Mapping) or not 1 <= len(values) <= 2:
        raise InputError('sweep takes one or two settings with their values, such as {"max_power_dbm": [25, 30, 35]}')
    check_names("argument of sweep", plain_settings(settings), SETTING_NAMES)
    for name in values:
        if name in settings:
            raise InputError(f"{name} is swept, so it cannot also be given one value")


@hidden_packages_explained()
def sweep(
    values: Mapping[str, Iterable[Any]],
    methods: Any = _DEFAULT_METHODS,
    agents: Any = None,
    channels: int | None = None,
    *,
    env: str | None = None,
    scenario: Scenario | str | os.PathLike[str] | None = None,
    problem: Problem | None = None,
    seed: int = 0,
    split: Split | None = None,
    channel_file: GivenFiles | None = None,
    channel_options: Mapping[str, Any] | None = None,
    wrap: Wraps = None,
    vecnormalize: str | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    no_cache: bool = False,
    **settings: Any,
) -> Sweep:
    """Run `compare` at each value of a setting, on the same channels throughout, and fill a run folder.

    Controls are tuned at every point, and agents run as they are. What you leave open follows each point's first agent.
    The arguments `methods`, `env`, `scenario`, `seed`, `split`, `channel_file`, `channel_options`, `wrap`,
    `vecnormalize`, `out`, `jobs`, `scheduler` and `no_cache` are those of `compare`. So is `problem`, with which the
    default methods are `autodiff` and `autodiff-fixed`, or where users move, the latter and the strongest control.

    Args:
        values: Such as `{"max_power_dbm": [25, 30, 35]}`, for any scenario field, rule or drawn error. It may also be
            one user's field, such as "users[0].distance_m", or a problem's attribute, such as "problem.circuit_w".
            The first goes along the x axis. A second gives each method one curve for each of its values.
        agents: As for `compare`. For one agent at each point, give a dict by the first setting's value, or by the pair
            of both: `{"mine": {8: small_model, 16: large_model}}`. A list there pools training seeds.
        channels: How many at each point. By default 20, or all in a shorter `channel_file`.
        **settings: Those of `compare`, which hold at every point.

    Returns:
        The tables, rows and figures. Rates are in bit/s/Hz, and a problem's score is in its own unit.

    Example:
        >>> from mestars_bench import sweep
        >>> found = sweep({"max_power_dbm": [30, 35]}, ["stay"], channels=1, jobs=1)
        >>> [(row["max_power_dbm"], round(row["score"], 1)) for row in found.rows]
        [(30, 9.6), (35, 12.4)]
        >>> found.figure().savefig("power.pdf")
    """
    # This must come first, while the arguments are the only local names and none of them is changed.
    arguments = dict(locals())

    _check_swept_names(values, settings)
    swept = {name: _storable_values(name, given_values) for name, given_values in values.items()}
    study = _study_over(swept)
    points = _points_of(study)
    agents_at = _agents_by_point(agents, points, vecnormalize, wrap)

    if problem is not None:
        settings = {**settings, "problem": problem}  # a copy, since `arguments` holds the original
    request = Request(
        env=env,
        scenario=scenario,
        settings=settings,
        seed=seed,
        channel_file=channel_file,
        channel_options=channel_options,
        split=split,
    )
    first_request = request.following(agents_at(points[0]))
    has_problem = "problem" in settings or "problem" in first_request.defaults.rules
    if methods is _DEFAULT_METHODS and has_problem:
        methods = aware_methods(task_spec_of(first_request, study))
    method_contestants = method_entries(methods or ())

    def contestants_at(point: Mapping[str, Any]) -> list[Contestant]:
        return method_contestants + agents_at(point)

    labels = [contestant.label for contestant in contestants_at(points[0])]
    if not labels:
        raise InputError("nothing to compare: give methods or agents")
    study = dataclasses.replace(study, methods=labels)

    command = call_text(sweep, arguments | {"values": swept})  # the given values may be a spent iterator
    folder = None if out is None else Path(out)
    compute = Compute.asked_for(jobs, scheduler, no_cache)
    report = run_studies([study], request, channels, _DEFAULT_CHANNELS, folder, compute, command, contestants_at)
    return Sweep(report)
