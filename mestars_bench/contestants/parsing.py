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
from mestars_bench.contestants.kinds import BuiltIn, Contestant, SavedAgent, UserFunction, live_entry
from mestars_bench.contestants.user_code import gather
from mestars_bench.contestants.wrapped import WrappedEntry, wrapped_entry, wrapped_model
from mestars_env import InputError
from mestars_env.env.play.rollout import Wrap
from mestars_env.errors import check_names
from mestars_env.files.formats.text import clean_key, clean_table, parse_value
from mestars_env.files.scenario_fields import field_values
from mestars_env.scenario import setting_names
from mestars_env.scoring.knowledge import check_assumed_fields

Statistics = str | os.PathLike[str] | None
Wraps = Wrap | Mapping[str, Wrap] | None  # for all agents that can have one, or by label
_CALLABLE = re.compile(r"(.+):([A-Za-z_][\w.]*)")


def _user_function(spec: str, label: str, group: str, is_policy: bool) -> UserFunction | None:
    match = _CALLABLE.fullmatch(spec)
    if match is None or Path(spec).exists():
        return None
    module, folder = match[1], Path.cwd()
    if module.endswith(".py"):
        module, folder = Path(module).stem, Path(module).resolve().parent
    fields: dict[str, Any] = {"module": module, "name": match[2], "is_policy": is_policy, "folder": str(folder)}
    UserFunction(label=label, group=group, **fields).function()
    source_file = getattr(sys.modules[module], "__file__", None)
    if match[1].endswith(".py") and Path(source_file or "").resolve() != Path(match[1]).resolve():
        raise InputError(f"{match[1]} has the name of another module, {module}. Rename the file")
    source = Path(source_file).read_bytes() if source_file else b""
    return UserFunction(label=label, group=group, source=source, sources=gather(module, folder), **fields)


def split_list(text: str) -> list[str]:
    """At the commas, but not at those in a list such as weights=[2,1]."""
    return [item.strip() for item in re.split(r",(?![^\[]*\])", text) if item.strip()]


def parse_assignments(texts: Sequence[str], what: str) -> dict[str, Any]:
    if malformed := [text for text in texts if "=" not in text]:
        raise InputError(f"{what} needs the form name=value, got {malformed[0]!r}")
    table: dict[str, Any] = {}
    for name, _, value in (text.partition("=") for text in texts):
        table |= clean_table([(name, parse_value(value))])
    return table


def _is_on_disk(text: str) -> bool:
    return Path(text).exists() or Path(f"{text}.zip").exists()


def _split_assumed_fields(text: str) -> tuple[str, dict[str, Any]]:
    """The text without those of its last `/name=value` parts that name a scenario field, and these fields.

    A folder may have such a name too, and then stays part of the path.
    """
    entry, parts = text, list[str]()
    while "/" in entry and "=" in entry.rpartition("/")[2] and not _is_on_disk(entry):
        entry, _, part = entry.rpartition("/")
        parts.insert(0, part)
    optimiser = isinstance(methods.ALL_METHODS.get(entry.rpartition("=")[2].strip()), Optimiser)
    fields = {*setting_names()} - ({"access"} if optimiser else set())  # it is one of their own options
    assumed_fields = [part for part in parts if clean_key(part.partition("=")[0]) in fields]
    check_assumed_fields(values := field_values(parse_assignments(assumed_fields, "what a method is told")))
    return "/".join([entry, *(part for part in parts if part not in assumed_fields)]), values


def parse_method(text: str) -> Contestant:
    """`[LABEL=]METHOD[/option=value...]` or `[LABEL=]module:callable`, and `/field=value` for what it is told."""
    entry, assumed_fields = _split_assumed_fields(text := text.strip())
    labelled = re.fullmatch(r"(.+?)=(.+)", entry)
    if labelled and labelled[1].split("/")[0] in methods.ALL_METHODS and "/" in labelled[1]:
        labelled = None  # that "=" belongs to an option
    label, spec = (labelled[1].strip(), labelled[2].strip()) if labelled else (text, entry)
    if function := _user_function(spec, label, label, is_policy=False):
        return dataclasses.replace(function, assumed_fields=assumed_fields)
    method, *listed = spec.split("/")
    check_names("method", [method], methods.ALL_METHODS)
    options = parse_assignments(listed, "a method's option")
    return BuiltIn(label=label, group=label, method=method, options=options, assumed_fields=assumed_fields)


def parse_agent(text: str, vecnormalize: Statistics = None, wraps: Wraps = None) -> list[Contestant]:
    """`[LABEL=]AGENT[,AGENT...]`, where several agents are training seeds of one."""
    label, _, listed = text.partition("=")
    is_assumed = "/" in label and clean_key(label.rpartition("/")[2]) in setting_names()
    if Path(text).exists() or "=" not in text or is_assumed:
        label, listed = "", text
    specs = [listed] if Path(listed).exists() else split_list(listed) or [listed]
    return _seeds(label.strip() or specs[0], specs, vecnormalize, wraps)


def names_a_file(agent: str) -> bool:
    """Whether the text for `parse_agent` names an agent that is on disk."""
    specs = [agent, *split_list(agent.partition("=")[2] or agent)]
    return any(_is_on_disk(_split_assumed_fields(spec)[0]) for spec in specs)


def _seeds(group: str, seeds: Sequence[object], vecnormalize: Statistics, wraps: Wraps) -> list[Contestant]:
    wrap = wraps.get(group) if isinstance(wraps, Mapping) else wraps
    if not seeds:
        raise InputError(f"the agent {group} has no training seeds")
    contestants: list[Contestant] = []
    for number, seed in enumerate(seeds, 1):
        entry, assumed_fields = _split_assumed_fields(seed) if isinstance(seed, str) else (seed, {})
        label = group if len(seeds) == 1 else f"{group} #{number}"
        contestant = dataclasses.replace(_agent(entry, label, group, vecnormalize, wrap), assumed_fields=assumed_fields)
        if contestants and assumed_fields != contestants[0].assumed_fields:
            raise InputError(f"the seeds of the agent {group} must all be told the same, but {seed} differs")
        if any(contestant.identity() == other.identity() for other in contestants):
            raise InputError(f"{seed} repeats another seed of the agent {group}")
        contestants.append(contestant)
    return contestants


def _agent(entry: object, label: str, group: str, vecnormalize: Statistics, wrap: Wrap | None) -> Contestant:
    """Our own agents read the bare environment, so `wrap` is for SB3 models and functions."""
    if not isinstance(entry, str | os.PathLike):
        if wrap is None or hasattr(entry, "check_fits"):
            return live_entry(entry, label, group, is_policy=True)
        return wrapped_entry(entry, wrap, label, group)
    if function := _user_function(str(entry), label, group, is_policy=True):
        return function if wrap is None else wrapped_entry(function.function(), wrap, label, group)
    from agents.loading import find

    files = find(entry)
    if files.is_zip and vecnormalize is not None:
        files = find(entry, vecnormalize)
    if files.is_zip and wrap is not None:
        return wrapped_model(files.open_zip(), wrap, label, group, saved=True)
    return SavedAgent(label=label, group=group, files=files)


def _labelled(entries: object) -> list[tuple[str | None, Any]]:
    if isinstance(entries, Mapping):
        return [(str(label), entry) for label, entry in entries.items()]
    return [(None, entry) for entry in (entries if isinstance(entries, list | tuple) else [entries])]


def _name(entry: object) -> str:
    return str(entry) if isinstance(entry, os.PathLike) else getattr(entry, "__name__", type(entry).__name__)


def method_entries(entries: object) -> list[Contestant]:
    """One entry, a list, a dict by label, or names with commas between them."""
    contestants: list[Contestant] = []
    for label, entry in _labelled(split_list(entries) if isinstance(entries, str) else entries):
        one = parse_method(entry) if isinstance(entry, str) else live_entry(entry, _name(entry), _name(entry), False)
        contestants.append(one if label is None else dataclasses.replace(one, label=label, group=label))
    return contestants


def agent_entries(entries: object, vecnormalize: Statistics = None, wraps: Wraps = None) -> list[Contestant]:
    contestants: list[Contestant] = []
    for label, entry in _labelled(entries):
        if label is None and isinstance(entry, str):
            contestants += parse_agent(entry, vecnormalize, wraps)
        else:
            seeds = entry if isinstance(entry, list | tuple) else [entry]
            contestants += _seeds(label or _name(seeds[0] if seeds else entry), seeds, vecnormalize, wraps)
    wrapped = [one.group for one in contestants if isinstance(one, WrappedEntry)]
    if wraps is not None and not wrapped:
        raise InputError("wrap is for SB3 models and functions, and none of the agents is one that it applies to")
    check_names("wrapped agent", wraps if isinstance(wraps, Mapping) else (), wrapped)
    if vecnormalize and not any(map(_uses_named_statistics, contestants)):
        raise InputError(f"no agent is an SB3 .zip, so none can use the statistics in {vecnormalize}")
    return contestants


def _uses_named_statistics(one: Contestant) -> bool:
    return (isinstance(one, SavedAgent) and one.files.statistics_named) or (isinstance(one, WrappedEntry) and one.saved)


def check_labels(contestants: Sequence[Contestant]) -> None:
    labels = [contestant.label for contestant in contestants]
    labels += {contestant.group for contestant in contestants if contestant.group != contestant.label}
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise InputError(f"{repeated[0]!r} is entered twice. Give one a label: LABEL={repeated[0]}")
