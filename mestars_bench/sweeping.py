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
from mestars_bench.contestants.kinds import Contestant
from mestars_bench.contestants.parsing import Wraps, agent_entries, method_entries
from mestars_bench.hidden_packages import hidden_packages_explained
from mestars_bench.report.study_figures import gain_figure, rate_figure
from mestars_bench.runs.calls import call_text
from mestars_bench.runs.runner import Compute
from mestars_bench.selection import Request
from mestars_bench.studies.reproduce import Entered, kind_of, run_studies
from mestars_bench.studies.results import StudyResults
from mestars_bench.studies.study import parse_study
from mestars_env import InputError, Problem, Scenario
from mestars_env.errors import check_names
from mestars_env.files.channels.channel_set import GivenFiles
from mestars_env.instance import Split
from mestars_env.scenario import is_unset
from mestars_env.settings.parts import plain_settings, setting_value
from mestars_env.settings.resolution import SETTING_NAMES

_CHANNELS, _USUAL_METHODS = 20, ("ao-fast", "ao-fast-fixed")


class Sweep(Results):
    """What `sweep` returns. Each of `rows` is one solve, with the swept settings under their own names."""

    @property
    def _results(self) -> StudyResults:
        return StudyResults(self.report.settings["studies"][0], self.report.solves)

    def figure(self) -> Figure:
        """The objective against the first setting: one panel, one column wide. It is yours to change and save."""
        return rate_figure(self._results)

    def gain_figure(self) -> Figure | None:
        """The gains over a method that does not move, and the feasible share. None if there is neither to show."""
        return gain_figure(self._results)


def _plain(value: Any) -> Any:
    """Lists and Python's own numbers, in place of tuples and NumPy's."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


def _axis(name: str, values: Any) -> dict[str, Any]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"give a list of values for {name}, got {values!r}")
    plain = [_plain(value) for value in values]
    try:
        json.dumps(plain)
    except TypeError as error:
        raise InputError(f"the values of {name} are stored, so they must be numbers, words or lists: {error}") from None
    return {"field": name, "values": plain}


def _is_value(key: Any, name: str, value: Any) -> bool:
    """Whether the key of a dict of agents stands for this value of the setting."""
    return bool(setting_value(name, _plain(key)) == value) or (is_unset(key) and is_unset(value))


def _policies_at(agents: Any, grid: list[dict[str, Any]], vecnormalize: Any, wrap: Wraps) -> Entered:
    """Where an agent is a dict, its keys are the first setting's values, or pairs of both settings' values."""
    labelled = agents if isinstance(agents, Mapping) else {}
    by_value = {label: one for label, one in labelled.items() if isinstance(one, Mapping)}
    if not by_value:
        shared = agent_entries(() if agents is None else agents, vecnormalize, wrap)
        return lambda _: shared

    def key(label: object, point: Mapping[str, Any]) -> object:
        for candidate in by_value[label]:
            is_pair = isinstance(candidate, tuple) and len(candidate) == len(point)
            if is_pair and all(map(_is_value, candidate, point, point.values())):
                return candidate
        for candidate in by_value[label]:
            if _is_value(candidate, *next(iter(point.items()))):
                return candidate
        place = ", ".join(f"{name}={value}" for name, value in point.items())
        raise InputError(f"the agent {label} has no entry for {place}")

    def at(point: Mapping[str, Any]) -> list[Contestant]:
        chosen = {label: entries[key(label, point)] for label, entries in by_value.items()}
        return agent_entries({**labelled, **chosen}, vecnormalize, wrap)

    for label, entries in by_value.items():
        if unused := set(entries) - {key(label, point) for point in grid}:
            raise InputError(f"the agent {label} has an entry for {unused.pop()!r}, which is no point of the sweep")
    return at


@hidden_packages_explained()
def sweep(
    values: Mapping[str, Iterable[Any]],
    methods: Any = _USUAL_METHODS,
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
    The arguments `methods`, `env`, `scenario`,
    `seed`, `split`, `channel_file`, `channel_options`, `wrap`, `vecnormalize`, `out`, `jobs`, `scheduler` and
    `no_cache` are those of `compare`. So is `problem`, with which the default methods are `autodiff` and
    `autodiff-fixed`, or where users move, the latter and the strongest control.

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
    arguments = dict(locals())
    if not isinstance(values, Mapping) or not 1 <= len(values) <= 2:
        raise InputError('sweep takes one or two settings with their values, such as {"max_power_dbm": [25, 30, 35]}')
    check_names("argument of sweep", plain_settings(settings), SETTING_NAMES)
    if twice := [name for name in values if name in settings]:
        raise InputError(f"{twice[0]} is swept, so it cannot also be given one value")
    axes = dict(zip(("x", "series"), map(_axis, values, values.values()), strict=False))
    study = parse_study("sweep", {"title": f"Sweep over {' and '.join(values)}", **axes})
    grid = [{name: point[name] for name in reversed(study.fields)} for _, _, point in study.settings()]
    policies = _policies_at(agents, grid, vecnormalize, wrap)
    settings = settings if problem is None else {**settings, "problem": problem}
    request = Request(env, scenario, settings, seed, channel_file, channel_options, split)
    first = request.following(policies(grid[0]))
    if methods is _USUAL_METHODS and "problem" in {**first.defaults.rules, **settings}:
        methods = aware_methods(kind_of(first, study))
    others = method_entries(methods or ())
    if not (labels := [one.label for one in (*others, *policies(grid[0]))]):
        raise InputError("nothing to compare: give methods or agents")
    study = dataclasses.replace(study, methods=labels)
    swept = {axis["field"]: axis["values"] for axis in axes.values()}  # the given values may be a spent iterator
    command = call_text(sweep, arguments | {"values": swept})
    folder = None if out is None else Path(out)
    compute = Compute.asked_for(jobs, scheduler, no_cache)
    report = run_studies(
        [study], request, channels, _CHANNELS, folder, compute, command, lambda at: others + policies(at)
    )
    return Sweep(report)
