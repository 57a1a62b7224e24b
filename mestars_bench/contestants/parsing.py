"""From what users enter, as text or as live objects, to contestants."""

import dataclasses
import os
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from baselines import methods
from baselines.optimisers import Optimiser
from mestars_bench.contestants.built_in import BuiltIn
from mestars_bench.contestants.contestant import Contestant
from mestars_bench.contestants.functions import UserFunction
from mestars_bench.contestants.live import is_agent, live_entry
from mestars_bench.contestants.trained_agents import SavedAgent
from mestars_bench.contestants.user_code import gather_sources
from mestars_bench.contestants.wrapped import WrappedEntry, wrapped_entry, wrapped_model
from mestars_env import InputError
from mestars_env.env.play.rollout import Wrap
from mestars_env.errors import check_names
from mestars_env.files.formats.text import clean_key, clean_table, parse_value
from mestars_env.files.scenario_fields import field_values
from mestars_env.scenario import setting_names
from mestars_env.scoring.knowledge import check_assumed_fields

StatisticsFile = str | os.PathLike[str] | None  # that of SB3's VecNormalize
Wraps = Wrap | Mapping[str, Wrap] | None  # for all agents that can have one, or by label

_CALLABLE = re.compile(r"(?P<source>.+):(?P<name>[A-Za-z_][\w.]*)")
_LABELLED = re.compile(r"(?P<label>.+?)=(?P<spec>.+)")
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[]*\])")


def method_entries(entries: object) -> list[Contestant]:
    """Return the contestants for one method, a list, a dict by label, or names with commas between them."""
    if isinstance(entries, str):
        entries = split_list(entries)
    contestants: list[Contestant] = []
    for label, entry in _with_labels(entries):
        if isinstance(entry, str):
            contestant = parse_method(entry)
        else:
            name = _default_label(entry)
            contestant = live_entry(entry, label=name, group=name, is_policy=False)
        if label is not None:
            contestant = dataclasses.replace(contestant, label=label, group=label)
        contestants.append(contestant)
    return contestants


def agent_entries(entries: object, vecnormalize: StatisticsFile = None, wraps: Wraps = None) -> list[Contestant]:
    """Return the contestants for one agent, a list, or a dict by label. An inner list pools training seeds."""
    contestants: list[Contestant] = []
    for label, entry in _with_labels(entries):
        if label is None and isinstance(entry, str):
            contestants += parse_agent(entry, vecnormalize, wraps)
            continue
        seeds = entry if isinstance(entry, list | tuple) else [entry]
        first_seed = seeds[0] if seeds else entry
        group = label or _default_label(first_seed)
        contestants += _seed_entries(group, seeds, vecnormalize, wraps)

    _check_wraps_are_used(wraps, contestants)
    if vecnormalize and not any(map(_uses_named_statistics, contestants)):
        raise InputError(f"no agent is an SB3 .zip, so none can use the statistics in {vecnormalize}")
    return contestants


def parse_method(text: str) -> Contestant:
    """Return the contestant for `[LABEL=]METHOD[/option=value...]` or `[LABEL=]module:callable`.

    Either may end in `/field=value` parts, which change the scenario that it assumes.
    """
    text = text.strip()
    entry, assumed_fields = _split_assumed_fields(text)
    label, spec = _split_method_label(entry)
    if label is None:
        label = text

    function = _user_function(spec, label, label, is_policy=False)
    if function is not None:
        return dataclasses.replace(function, assumed_fields=assumed_fields)
    method, *assignments = spec.split("/")
    check_names("method", [method], methods.ALL_METHODS)
    options = parse_assignments(assignments, "a method's option")
    return BuiltIn(label=label, group=label, method=method, options=options, assumed_fields=assumed_fields)


def parse_agent(text: str, vecnormalize: StatisticsFile = None, wraps: Wraps = None) -> list[Contestant]:
    """Return the contestants for `[LABEL=]AGENT[,AGENT...]`, where several agents are training seeds of one."""
    label, agents_text = _split_agent_label(text)
    specs = split_list(agents_text)
    if Path(agents_text).exists() or not specs:  # a path may have commas in it
        specs = [agents_text]
    group = label.strip() or specs[0]
    return _seed_entries(group, specs, vecnormalize, wraps)


def names_a_file(agent: str) -> bool:
    """Return whether the text for `parse_agent` names an agent that is on disk."""
    without_label = agent.partition("=")[2] or agent
    for spec in (agent, *split_list(without_label)):
        path, _ = _split_assumed_fields(spec)
        if _is_on_disk(path):
            return True
    return False


def check_labels(contestants: Sequence[Contestant]) -> None:
    """Refuse a label that is used twice, also as the name of a group of training seeds."""
    labels = [contestant.label for contestant in contestants]
    labels += {contestant.group for contestant in contestants if contestant.group != contestant.label}
    for label in labels:
        if labels.count(label) > 1:
            raise InputError(f"{label!r} is entered twice. Give one a label: LABEL={label}")


def split_list(text: str) -> list[str]:
    """Return the items between the commas. A list such as weights=[2,1] stays in one piece."""
    items = [item.strip() for item in _COMMA_OUTSIDE_BRACKETS.split(text)]
    return [item for item in items if item]


def parse_assignments(texts: Sequence[str], what: str) -> dict[str, Any]:
    """Return the values of `name=value` texts by name. `what` names them in an error."""
    for text in texts:
        if "=" not in text:
            raise InputError(f"{what} needs the form name=value, got {text!r}")
    table: dict[str, Any] = {}
    for text in texts:
        name, _, value = text.partition("=")
        table |= clean_table([(name, parse_value(value))])
    return table


def _is_on_disk(text: str) -> bool:
    return Path(text).exists() or Path(f"{text}.zip").exists()


def _split_method_label(text: str) -> tuple[str | None, str]:
    """Return the label of `[LABEL=]METHOD...`, or None if there is none, and the rest of the text."""
    match = _LABELLED.fullmatch(text)
    if match is None:
        return None, text
    method, slash, _ = match["label"].partition("/")
    if slash and method in methods.ALL_METHODS:  # the "=" belongs to an option, as in joint/budget=2
        return None, text
    return match["label"].strip(), match["spec"].strip()


def _split_agent_label(text: str) -> tuple[str, str]:
    """Return the label of `[LABEL=]AGENT...`, which is empty if there is none, and the rest of the text."""
    label, equals, rest = text.partition("=")
    _, slash, last_part = label.rpartition("/")
    sets_assumed_field = bool(slash) and clean_key(last_part) in setting_names()  # as in default/csi_error=0
    if Path(text).exists() or not equals or sets_assumed_field:
        return "", text
    return label, rest


def _split_trailing_assignments(text: str) -> tuple[str, list[str]]:
    """Return the text without its last `/name=value` parts, and those parts.

    A folder may have such a name too, and then stays part of the path.
    """
    assignments: list[str] = []
    while True:
        head, slash, last_part = text.rpartition("/")
        if not slash or "=" not in last_part or _is_on_disk(text):
            return text, assignments
        assignments.insert(0, last_part)
        text = head


def _split_assumed_fields(text: str) -> tuple[str, dict[str, Any]]:
    """Return the text without those of its last `/name=value` parts that name a scenario field, and these fields."""
    entry, assignments = _split_trailing_assignments(text)
    method = entry.rpartition("=")[2].strip()
    scenario_fields = set(setting_names())
    if isinstance(methods.ALL_METHODS.get(method), Optimiser):
        scenario_fields.discard("access")  # it is one of an optimiser's own options

    field_assignments = []
    option_assignments = []
    for assignment in assignments:
        name = clean_key(assignment.partition("=")[0])
        if name in scenario_fields:
            field_assignments.append(assignment)
        else:
            option_assignments.append(assignment)

    assumed_fields = field_values(parse_assignments(field_assignments, "what a method is told"))
    check_assumed_fields(assumed_fields)
    return "/".join([entry, *option_assignments]), assumed_fields


def _user_function(spec: str, label: str, group: str, is_policy: bool) -> UserFunction | None:
    """Return the contestant for `module:callable` or `file.py:callable`, or None if `spec` has another form."""
    match = _CALLABLE.fullmatch(spec)
    if match is None or Path(spec).exists():
        return None
    source = match["source"]
    is_file = source.endswith(".py")
    module = Path(source).stem if is_file else source
    folder = Path(source).resolve().parent if is_file else Path.cwd()
    contestant = UserFunction(
        label=label, group=group, module=module, name=match["name"], is_policy=is_policy, folder=str(folder)
    )

    contestant.function()  # imports the module, and refuses a name that cannot be loaded
    imported_file = getattr(sys.modules[module], "__file__", None)
    if is_file and Path(imported_file or "").resolve() != Path(source).resolve():
        raise InputError(f"{source} has the name of another module, {module}. Rename the file")
    content = Path(imported_file).read_bytes() if imported_file else b""
    return dataclasses.replace(contestant, source=content, sources=gather_sources(module, folder))


def _seed_entries(group: str, seeds: Sequence[object], vecnormalize: StatisticsFile, wraps: Wraps) -> list[Contestant]:
    """Return a contestant for each training seed of the agent `group`. A seed is a name, a path or a live object."""
    wrap = wraps.get(group) if isinstance(wraps, Mapping) else wraps
    if not seeds:
        raise InputError(f"the agent {group} has no training seeds")
    contestants: list[Contestant] = []
    for number, seed in enumerate(seeds, start=1):
        entry = seed
        assumed_fields: dict[str, Any] = {}
        if isinstance(seed, str):
            entry, assumed_fields = _split_assumed_fields(seed)
        label = group if len(seeds) == 1 else f"{group} #{number}"
        contestant = _agent_entry(entry, label, group, vecnormalize, wrap)
        contestant = dataclasses.replace(contestant, assumed_fields=assumed_fields)

        if contestants and assumed_fields != contestants[0].assumed_fields:
            raise InputError(f"the seeds of the agent {group} must all be told the same, but {seed} differs")
        if any(contestant.identity() == earlier.identity() for earlier in contestants):
            raise InputError(f"{seed} repeats another seed of the agent {group}")
        contestants.append(contestant)
    return contestants


def _agent_entry(entry: object, label: str, group: str, vecnormalize: StatisticsFile, wrap: Wrap | None) -> Contestant:
    """Return the contestant for one agent: a live object, the name of a function, or a saved agent.

    Our own agents read the bare environment, so `wrap` is for SB3 models and functions.
    """
    if not isinstance(entry, str | os.PathLike):
        if wrap is None or is_agent(entry):
            return live_entry(entry, label, group, is_policy=True)
        return wrapped_entry(entry, wrap, label, group)

    function = _user_function(str(entry), label, group, is_policy=True)
    if function is not None:
        if wrap is None:
            return function
        return wrapped_entry(function.function(), wrap, label, group)

    from agents.loading import find

    files = find(entry)
    if files.is_zip and vecnormalize is not None:
        files = find(entry, vecnormalize)
    if files.is_zip and wrap is not None:
        return wrapped_model(files.open_zip(), wrap, label, group, is_from_zip=True)
    return SavedAgent(label=label, group=group, files=files)


def _with_labels(entries: object) -> list[tuple[str | None, Any]]:
    """Return a (label, entry) pair for each entry. Only those of a dict have a label."""
    if isinstance(entries, Mapping):
        return [(str(label), entry) for label, entry in entries.items()]
    if isinstance(entries, list | tuple):
        return [(None, entry) for entry in entries]
    return [(None, entries)]


def _default_label(entry: object) -> str:
    if isinstance(entry, os.PathLike):
        return str(entry)
    return getattr(entry, "__name__", type(entry).__name__)


def _check_wraps_are_used(wraps: Wraps, contestants: Sequence[Contestant]) -> None:
    wrapped_groups = [contestant.group for contestant in contestants if isinstance(contestant, WrappedEntry)]
    if wraps is not None and not wrapped_groups:
        raise InputError("wrap is for SB3 models and functions, and none of the agents is one that it applies to")
    if isinstance(wraps, Mapping):
        check_names("wrapped agent", wraps, wrapped_groups)


def _uses_named_statistics(contestant: Contestant) -> bool:
    """Return whether the contestant reads the file that the user named with `vecnormalize`."""
    if isinstance(contestant, SavedAgent):
        return contestant.files.statistics_named
    return isinstance(contestant, WrappedEntry) and contestant.is_from_zip
