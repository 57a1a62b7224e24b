"""Running studies. Every point uses the same seeds, so differences between points are paired."""

import dataclasses
import functools
import json
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from baselines.methods import aware_methods
from mestars_bench.contestants.contestant import Contestant
from mestars_bench.contestants.parsing import names_a_file, parse_agent, parse_method
from mestars_bench.plan import RunPlan, StudyPoint
from mestars_bench.report.build import Report
from mestars_bench.report.trained_otherwise import trained_otherwise
from mestars_bench.runs.runner import Compute
from mestars_bench.runs.tasks import fingerprint
from mestars_bench.selection import Request, Selection, check_entries
from mestars_bench.studies.study import Study, paper_studies, value_label
from mestars_env import ENV_ID, MOBILE_ID, InputError, Scenario
from mestars_env.errors import check_names, checked_count
from mestars_env.scenario import differences, values_of
from mestars_env.tasks.rules import Rules
from mestars_env.tasks.specs import TaskSpec

_MAX_SOLVES = 2_000_000
Entered = Callable[[Mapping[str, Any]], list[Contestant]]  # returns the contestants at a point, from its varied values
_Selections = dict[tuple[Scenario, Rules], Selection]


class _PlannedStudy(NamedTuple):
    points: list[StudyPoint]
    description: dict[str, Any]  # for the run's manifest
    first_request: Request  # that of the first point


def thinned(study: Study) -> Study:
    """Return the study with only the ends and the middle of its x axis."""
    if not study.x:
        return study
    values = study.x["values"]
    if len(values) <= 3:
        return study
    middle = len(values) // 2
    kept_values = [values[0], values[middle], values[-1]]
    return dataclasses.replace(study, x={**study.x, "values": kept_values})


def _without_fast(text: str) -> str:
    """Return the text of a method, which may start with "LABEL=", with `ao` in the place of `ao-fast`."""
    return re.sub(r"(^|=)ao-fast\b", r"\1ao", text)


def on_clarabel(study: Study) -> Study:
    """Return the same study with `ao` wherever it has `ao-fast`."""
    claims = []
    for claim in study.claims:
        claims.append({key: _without_fast(value) for key, value in claim.items()})
    return dataclasses.replace(
        study,
        methods=[_without_fast(method) for method in study.methods],
        extra_methods=[_without_fast(method) for method in study.extra_methods],
        claims=claims,
    )


def with_aware_methods(study: Study, request: Request) -> Study:
    """Return the study with the methods added that can solve a user's problem, which its own optimisers do not know."""
    present = [*study.methods, *study.extra_methods]
    aware = aware_methods(task_spec_of(request, study))
    added = [name for name in aware if name not in present]
    return dataclasses.replace(study, methods=[*added, *study.methods])


def task_spec_of(request: Request, study: Study) -> TaskSpec:
    """Return the task spec of the study's environment."""
    first_point = next(study.settings())
    with warnings.catch_warnings(action="ignore"):  # they come again when the study runs
        selection = _select(study, _request_for(study, request), first_point.settings)
    return selection.rules.task_spec


def run_studies(
    studies: Sequence[Study],
    request: Request,
    channels: int | None,
    usual_channels: int,
    out: Path | None,
    compute: Compute,
    command: str,
    entered: Entered | None = None,
) -> Report:
    """Run the studies into one folder, and return its report.

    Without `channels`, each point has `usual_channels`, or as many as a channel file holds if that is fewer.
    The contestants that are `entered` take the place of the methods that the studies name.
    """
    names = {study.name.lower() for study in studies}
    if len(names) < len(studies):
        raise InputError("two studies have the same name. Give each study once, and rename a file that clashes")
    selections: _Selections = {}
    planned_studies = [_plan_study(study, request, entered, selections) for study in studies]
    points = []
    for planned in planned_studies:
        points += planned.points

    channels = _checked_channels(channels, usual_channels, points)
    check_entries([scenario for scenario, _ in selections], channels)
    instances = {selection: selection.instances(channels) for selection in selections.values()}
    plan = RunPlan({point: instances[point.selection] for point in points})
    settings = _manifest_settings(planned_studies, plan, channels)
    notes = [{**point.place, "notes": point.notes} for point in points if point.notes]
    return plan.run("reproduce", settings, out, compute, command, notes=notes)


def _checked_channels(channels: int | None, usual_channels: int, points: Sequence[StudyPoint]) -> int:
    """Return the number of channels at each point. Refuse one that makes the run too large."""
    if channels is None:
        channels = usual_channels
        selection = points[0].selection
        if selection.file is not None:
            channels = min(channels, len(selection.file_rows))
    channels = checked_count("channels", channels)
    solves = channels * sum(len(point.contestants) for point in points)
    if solves > _MAX_SOLVES:
        raise InputError(f"that is {solves:,} solves, over the limit of {_MAX_SOLVES:,} in one run")
    return channels


def _manifest_settings(planned_studies: Sequence[_PlannedStudy], plan: RunPlan, channels: int) -> dict[str, Any]:
    """Return what the run's manifest stores under "settings"."""
    first_study = planned_studies[0]
    common = _common_selection(first_study.first_request, first_study.points[0].selection)
    solves_and_rules = [(cell["key"], cell["rules"]) for cell in plan.cells.values()]
    settings = {
        "kind": "study",
        "scenario": common.scenario.to_dict(),
        "channels": {"count": channels, "digest": fingerprint(solves_and_rules)},
        "studies": tuple(planned.description for planned in planned_studies),
        **common.source(),
    }
    rules = common.rules.to_dict()
    if rules:
        settings["rules"] = rules
    return settings


def _common_selection(request: Request, first: Selection) -> Selection:
    """Return what all points start from, for the record.

    It is never run, and need not be valid without the points' settings. If it is not, the `first` point's is returned.
    """
    with warnings.catch_warnings(action="ignore"), suppress(InputError):
        return request.select(first.rules.env)
    return first


def _plan_study(study: Study, request: Request, entered: Entered | None, selections: _Selections) -> _PlannedStudy:
    """Return the study's points, each with its scenario, rules and contestants.

    New selections are added to `selections`, so that equal points of different studies share one.
    """
    methods = [] if entered else [parse_method(text) for text in study.methods]
    extra_methods = [parse_method(text) for text in study.extra_methods]
    parse_agent_once = functools.cache(parse_agent)
    points: list[StudyPoint] = []
    first_request = None
    for series, x, settings in study.settings():
        varied_values = {name: settings[name] for name in reversed(study.fields)}  # x first
        main = entered(varied_values) if entered else methods
        agents: list[Contestant] = []
        for text in study.agents:
            agents += parse_agent_once(_with_fields_filled_in(text, study, varied_values))

        # The paper's studies follow no agent, since they get the shipped agent of whichever task they run in.
        followed = [] if study.name in paper_studies() else [*main, *agents]
        point_request = _request_for(study, request, followed)
        if first_request is None:
            first_request = point_request
        selection = _select(study, point_request, settings)
        selection = selections.setdefault((selection.scenario, selection.rules), selection)

        extra = _with_agent_of_task([*extra_methods, *agents], selection, study)
        contestants = main + extra
        if points and _labels(contestants) != _labels(points[0].contestants):
            raise InputError(f"study {study.name}: an agent needs the same label, and as many seeds, at every point")

        point = StudyPoint(selection, contestants, study=study.name, series=series, x=x)
        if point_request.env != first_request.env or point_request.defaults != first_request.defaults:
            point.notes += _notes_on_agent_settings(study, selection, first_request, settings)
        point.notes += trained_otherwise(point.training(), selection.scenario, selection.rules, selection.file_digest)
        points.append(point)

    assert first_request is not None  # a grid has at least one point
    _check_claimed_methods(study, _groups(contestants))
    description = {
        "study": _stored_keys(study),
        "panels": [_groups(part) for part in (main, extra) if part],
        "methods": points[-1].describe(),
    }
    return _PlannedStudy(points, description, first_request)


def _labels(contestants: Sequence[Contestant]) -> list[str]:
    return [contestant.label for contestant in contestants]


def _groups(contestants: Sequence[Contestant]) -> list[str]:
    """Return the name of each group once. The training seeds of an agent share one."""
    return list(dict.fromkeys(contestant.group for contestant in contestants))


def _check_claimed_methods(study: Study, groups: Sequence[str]) -> None:
    claimed = []
    for claim in study.claims:
        claimed += [claim[key] for key in ("method", "other") if key in claim]
    check_names(f"method in a claim of study {study.name}:", claimed, groups)


def _stored_keys(study: Study) -> dict[str, Any]:
    """Return the study as the manifest stores it, without `env` and `panel_per_series` unless they are set."""
    stored = dict(vars(study))
    for name in ("env", "panel_per_series"):
        if not stored[name]:
            del stored[name]
    return stored


def _request_for(study: Study, request: Request, agents: Sequence[Contestant] = ()) -> Request:
    """Return the request for a point of the study. What the user leaves open follows these `agents`, as in `compare`.

    A study has one environment, so users who stand still at one point are in the mobile one too.
    """
    if study.env and request.env not in (None, study.env):
        raise InputError(f"study {study.name} is for {study.env}, so it cannot run with --env {request.env}")
    completed = request.following(agents, study.env)
    if completed.env is None and _has_moving_users(study):
        return completed.following((), MOBILE_ID)
    return completed


def _has_moving_users(study: Study) -> bool:
    return any(point.settings.get("user_speed_mps") for point in study.settings())


def _select(study: Study, request: Request, settings: Mapping[str, Any]) -> Selection:
    """Return the scenario, rules and channels for a point's settings. An error names the study."""
    try:
        return request.select(None, settings, study.fields)
    except InputError as error:
        raise InputError(f"study {study.name}: {error}") from None


def _with_fields_filled_in(text: str, study: Study, varied_values: Mapping[str, Any]) -> str:
    """Return an agent's path with the point's values in the place of varied fields, as in runs/{n_elements}.

    A value is spelt as tables show it. A list is "set 2" there, but in a path it may also be written out, as [1,2] or
    [1, 2]. The first spelling that names a file is taken.
    """
    compact = text
    spaced = text
    as_in_tables = text
    for name, value in varied_values.items():
        placeholder = "{" + name + "}"
        axis_values = study.axis(name)["values"]
        label = value_label(axis_values, axis_values.index(value))
        as_in_tables = as_in_tables.replace(placeholder, label)
        if isinstance(value, list):
            compact = compact.replace(placeholder, json.dumps(value, separators=(",", ":")))
            spaced = spaced.replace(placeholder, json.dumps(value))
        else:
            compact = compact.replace(placeholder, label)
            spaced = spaced.replace(placeholder, label)
    for spelling in (compact, spaced, as_in_tables):
        if names_a_file(spelling):
            return spelling
    return compact


def _with_agent_of_task(extra: Sequence[Contestant], selection: Selection, study: Study) -> list[Contestant]:
    """Return the `extra` contestants, with the shipped agent that fits the environment.

    The paper's studies show the default agent. In another environment, that environment's agent takes its place.
    """
    shows_shipped_agent = study.name in paper_studies() and study.agents
    if not shows_shipped_agent or selection.rules.env == ENV_ID:
        return list(extra)
    others = [contestant for contestant in extra if not contestant.trained_env()]
    return [*others, *parse_agent(f"agent={selection.rules.task_spec.agent}")]


def _scoring_key(rules: Rules) -> tuple[object, ...]:
    """Return what must be equal at two points for their scores to share a figure."""
    return (
        rules.task_spec.on_paths,
        rules.task_spec.over_time,
        rules.problem is None,
        rules.has_errors,
        rules.pilots is None,
        rules.measure,
    )


def _notes_on_agent_settings(
    study: Study, selection: Selection, first_request: Request, settings: Mapping[str, Any]
) -> list[str]:
    """Return a note if the point's live model has brought other settings than the first point's would have."""
    with warnings.catch_warnings(action="ignore"):
        expected = _select(study, first_request, settings)
    if _scoring_key(selection.rules) != _scoring_key(expected.rules):
        raise InputError(
            f"study {study.name}: the agents were trained on different tasks, whose scores cannot share a figure. "
            "Give env=, and the problem, the pilots or the drawn errors"
        )
    values = values_of(selection.scenario)
    changes = [f"{name}={values[name]}" for name in differences(selection.scenario, expected.scenario)]
    for name, value in vars(selection.rules).items():
        if name == "env" or value == getattr(expected.rules, name):
            continue
        changes.append("another problem" if name == "problem" else f"{name}={value}")
    if not changes:
        return []
    return [f"all methods have {', '.join(changes)}, as the agent was trained there, unlike at the first point."]
