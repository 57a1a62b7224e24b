"""Running studies. Every point uses the same seeds, so differences between points are paired."""

import dataclasses
import functools
import itertools
import json
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from baselines.methods import aware_methods
from mestars_bench.contestants.kinds import Contestant
from mestars_bench.contestants.parsing import names_a_file, parse_agent, parse_method
from mestars_bench.plan import RunPlan, StudyPoint
from mestars_bench.report.build import Report
from mestars_bench.report.trained_otherwise import trained_otherwise
from mestars_bench.runs.runner import Compute
from mestars_bench.runs.tasks import fingerprint
from mestars_bench.selection import Request, Selection, check_entries
from mestars_bench.studies.study import Study, paper_studies, value_labels
from mestars_env import ENV_ID, MOBILE_ID, InputError, Scenario
from mestars_env.errors import check_names, checked_count
from mestars_env.scenario import differences, values_of
from mestars_env.tasks.rules import Rules
from mestars_env.tasks.specs import TaskSpec

_MAX_SOLVES = 2_000_000
Entered = Callable[[Mapping[str, Any]], list[Contestant]]  # those at a point, from its varied values
_Selections = dict[tuple[Scenario, Rules], Selection]


def thinned(study: Study) -> Study:
    """Only the ends and the middle of the x axis."""
    if not study.x or len(values := study.x["values"]) <= 3:
        return study
    return dataclasses.replace(study, x={**study.x, "values": [values[0], values[len(values) // 2], values[-1]]})


def on_clarabel(study: Study) -> Study:
    """The same study with `ao` wherever it has `ao-fast`."""
    rename = functools.partial(re.sub, r"(^|=)ao-fast\b", r"\1ao")
    return dataclasses.replace(
        study,
        methods=[rename(method) for method in study.methods],
        extra_methods=[rename(method) for method in study.extra_methods],
        claims=[{key: rename(value) for key, value in claim.items()} for claim in study.claims],
    )


def with_aware_methods(study: Study, request: Request) -> Study:
    """For a user's problem, which the study's own optimisers do not know."""
    added = [
        name for name in aware_methods(kind_of(request, study)) if name not in (*study.methods, *study.extra_methods)
    ]
    return dataclasses.replace(study, methods=[*added, *study.methods])


def _request_for(study: Study, request: Request, agents: Sequence[Contestant] = ()) -> Request:
    """What the user leaves open follows these `agents`, as in `compare`.

    A study has one environment, so users who stand still at one point are in the mobile one too.
    """
    if study.env and request.env not in (None, study.env):
        raise InputError(f"study {study.name} is for {study.env}, so it cannot run with --env {request.env}")
    followed = request.following(agents, study.env)
    if followed.env is None and any(settings.get("user_speed_mps") for _, _, settings in study.settings()):
        return followed.following((), MOBILE_ID)
    return followed


def _selected(study: Study, request: Request, settings: Mapping[str, Any]) -> Selection:
    try:
        return request.select(None, settings, study.fields)
    except InputError as error:
        raise InputError(f"study {study.name}: {error}") from None


def kind_of(request: Request, study: Study) -> TaskSpec:
    """The study's environment."""
    with warnings.catch_warnings(action="ignore"):  # they come again when the study runs
        _, _, settings = next(study.settings())
        return _selected(study, _request_for(study, request), settings).rules.task_spec


def _common(request: Request, first: Selection) -> Selection:
    """What all points start from, for the record. It is never run, and need not be valid without their settings."""
    with warnings.catch_warnings(action="ignore"), suppress(InputError):
        return request.select(first.rules.env)
    return first


def _filled_in(text: str, study: Study, values: Mapping[str, Any]) -> str:
    """An agent's path may name a varied field, as in runs/{n_elements}.

    It stands for the value as tables show it. A list is "set 2" there, but in a path it may also be written out.
    """
    forms = [text] * 3
    for name, value in values.items():
        listed = study.axis(name)["values"]
        label = value_labels(listed)[listed.index(value)]
        spellings = [label] * 3
        if isinstance(value, list):
            spellings = [json.dumps(value, separators=(",", ":")), json.dumps(value), label]
        forms = [form.replace(f"{{{name}}}", spelling) for form, spelling in zip(forms, spellings, strict=True)]
    return next((form for form in forms if names_a_file(form)), forms[0])


def _how_it_is_scored(selection: Selection) -> tuple[object, ...]:
    rules = selection.rules
    task = rules.task_spec.on_paths, rules.task_spec.over_time
    return task, rules.problem is None, rules.has_errors, rules.pilots is None, rules.measure


def _own_settings(study: Study, selection: Selection, first: Request, settings: Mapping[str, Any]) -> list[str]:
    """A note if the point's live model has brought other settings than the first point's would have."""
    with warnings.catch_warnings(action="ignore"):
        usual = _selected(study, first, settings)
    if _how_it_is_scored(selection) != _how_it_is_scored(usual):
        raise InputError(
            f"study {study.name}: the agents were trained on different tasks, whose scores cannot share a figure. "
            "Give env=, and the problem, the pilots or the drawn errors"
        )
    values = values_of(selection.scenario)
    changed = [f"{name}={values[name]}" for name in differences(selection.scenario, usual.scenario)]
    for name, value in vars(selection.rules).items():
        if value != getattr(usual.rules, name) and name != "env":
            changed.append("another problem" if name == "problem" else f"{name}={value}")
    if not changed:
        return []
    return [f"all methods have {', '.join(changed)}, as the agent was trained there, unlike at the first point."]


def _points(
    study: Study, request: Request, entered: Entered | None, selections: _Selections
) -> tuple[list[StudyPoint], dict[str, Any], Request]:
    """The study's points, its description and its first point's request. Studies share equal `selections`."""
    methods = [] if entered else list(map(parse_method, study.methods))
    extra_methods = list(map(parse_method, study.extra_methods))
    agent, points, requests = functools.cache(parse_agent), list[StudyPoint](), list[Request]()
    for series, x, settings in study.settings():
        values = {name: settings[name] for name in reversed(study.fields)}
        main = entered(values) if entered else methods
        agents = [one for text in study.agents for one in agent(_filled_in(text, study, values))]
        followed = [] if study.name in paper_studies() else [*main, *agents]  # the paper's get each task's own agent
        requests.append(_request_for(study, request, followed))
        selection = _selected(study, requests[-1], settings)
        selection = selections.setdefault((selection.scenario, selection.rules), selection)
        everyone = main + _with_own_agent([*extra_methods, *agents], selection, study)
        if points and [one.label for one in everyone] != [one.label for one in points[0].contestants]:
            raise InputError(f"study {study.name}: an agent needs the same label, and as many seeds, at every point")
        point = StudyPoint(selection, everyone, study=study.name, series=series, x=x)
        if (requests[-1].env, requests[-1].defaults) != (requests[0].env, requests[0].defaults):
            point.notes += _own_settings(study, selection, requests[0], settings)
        point.notes += trained_otherwise(point.training(), selection.scenario, selection.rules, selection.file_digest)
        points.append(point)
    claimed = [claim[key] for claim in study.claims for key in ("method", "other") if key in claim]
    check_names(f"method in a claim of study {study.name}:", claimed, dict.fromkeys(one.group for one in everyone))
    panels = [list(dict.fromkeys(one.group for one in part)) for part in (main, everyone[len(main) :]) if part]
    stored = {name: value for name, value in vars(study).items() if name not in ("env", "panel_per_series") or value}
    return points, {"study": stored, "panels": panels, "methods": points[-1].describe()}, requests[0]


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
    """The contestants that are `entered` take the place of those that the studies name."""
    if len({study.name.lower() for study in studies}) < len(studies):
        raise InputError("two studies have the same name. Give each study once, and rename a file that clashes")
    selections: _Selections = {}
    each, described, requests = zip(*(_points(study, request, entered, selections) for study in studies), strict=True)
    points = list(itertools.chain(*each))
    first = points[0].selection
    if channels is None:
        channels = usual_channels if first.file is None else min(usual_channels, len(first.file_rows))
    channels = checked_count("channels", channels)
    if (solves := channels * sum(len(point.contestants) for point in points)) > _MAX_SOLVES:
        raise InputError(f"that is {solves:,} solves, over the limit of {_MAX_SOLVES:,} in one run")
    check_entries([scenario for scenario, *_ in selections], channels)
    instances = {selection: selection.instances(channels) for selection in selections.values()}
    plan, common = RunPlan({point: instances[point.selection] for point in points}), _common(requests[0], first)
    solved_and_scored = [(cell["key"], cell["rules"]) for cell in plan.cells.values()]
    settings = {
        "kind": "study",
        "scenario": common.scenario.to_dict(),
        "channels": {"count": channels, "digest": fingerprint(solved_and_scored)},
        "studies": described,
        **common.source(),
    }
    if rules := common.rules.to_dict():
        settings["rules"] = rules
    notes = [{**point.place, "notes": point.notes} for point in points if point.notes]
    return plan.run("reproduce", settings, out, compute, command, notes=notes)


def _with_own_agent(extra: Sequence[Contestant], point: Selection, study: Study) -> list[Contestant]:
    """The paper's studies show the shipped agent. In another environment, that is that environment's."""
    if study.name not in paper_studies() or not study.agents or point.rules.env == ENV_ID:
        return list(extra)
    return [*(one for one in extra if not one.own_env()), *parse_agent(f"agent={point.rules.task_spec.agent}")]
