"""`train`."""

import itertools
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from agents import training
from agents.loading import AGENT_FILE
from agents.training import RECORD_FILE
from mestars_bench.cli.comparing import tensorboard_command
from mestars_bench.cli.inputs import channel_options_from, compute_from, settings_from
from mestars_bench.entries import method_entries, parse_assignments, split_list
from mestars_bench.reference_lines import ReferenceLines, default_lines
from mestars_bench.report.build import Report
from mestars_bench.report.document import Table, as_text
from mestars_bench.runs.runner import Compute
from mestars_bench.runs.store import Store
from mestars_bench.selection import Selection, select
from mestars_env import InputError, Scenario
from mestars_env.env.rules import rules_for
from mestars_env.files.scenario_file import field_values
from mestars_env.files.storage import read_marked

_DEFAULTS: dict[str, Any] = {
    "algo": "ppo",
    "policy": None,
    "seed": 0,
    "steps": 100_000,
    "hyper": [],
    "vary": [],
    "hide_gradient": False,
    "validation_channels": 32,
    "reference": None,
}


def _varied(base: Scenario, assignments: Sequence[str]) -> list[Scenario]:
    """Every combination of the --vary values. A value given twice weighs twice."""
    listed = parse_assignments(assignments, "--vary")
    values = {
        name: field_values(split_list(v) if isinstance(v, str) else v if isinstance(v, list) else [v])
        for name, v in listed.items()
    }
    if not 0 < np.prod([len(options) for options in values.values()], dtype=float) <= 4096:
        raise InputError("--vary must give between 1 and 4096 combinations")
    return [
        base.replace(**dict(zip(values, combination, strict=True)))
        for combination in itertools.product(*values.values())
    ]


def new_request(selection: Selection, given: Mapping[str, Any]) -> dict[str, Any]:
    """All that a run was asked for, in plain values. What is not `given` follows from the environment."""
    kind = selection.rules.kind
    request = _DEFAULTS | {
        "policy": "element" if kind.on_paths else "shared",
        "reference": ",".join(default_lines(kind)),
    }
    request |= {**given, "scenario": selection.scenario.to_dict(), "rules": selection.rules.to_dict()}
    if selection.channel_file is not None:
        request |= {"channel_file": str(selection.channel_file), "channel_options": selection.channel_options}
        request |= {"channel_file_digest": selection.file_digest, "held_out": len(selection.own_channels) > 1}
    return request


def plan_of(request: Mapping[str, Any], selection: Selection) -> training.Plan:
    validation, kept = selection.held_out(request["validation_channels"])
    env_options = {"observe_gradient": not request["hide_gradient"], **selection.rules.to_dict()}
    if kept is not None:
        env_options["channel_file"] = request["channel_file"]
        env_options["channel_options"] = {**selection.channel_options, "max_samples": kept}
    return training.Plan(
        scenarios=_varied(selection.scenario, request["vary"]),
        validation=validation,
        algo=request["algo"],
        policy=request["policy"],
        seed=request["seed"],
        overrides=parse_assignments(request["hyper"], "--hyper"),
        env_options=env_options,
    )


def run_request(
    request: dict[str, Any], selection: Selection, folder: Path, resume: bool, compute: Compute, command: str
) -> dict[str, Any]:
    plan = plan_of(request, selection)
    methods = method_entries([text for text in split_list(request["reference"]) if text != "none"])
    if plan.algo in (one.label for one in methods):
        raise InputError(f"the reference {plan.algo} has the name of the agent's own curve. Give it another label")
    lines = ReferenceLines(methods, selection, plan.validation)
    return training.train(
        plan, folder, request["steps"], resume=resume, threads=compute.jobs, command=command, request=request,
        reference=lambda: lines(Store(folder / "solves"), compute),
    )  # fmt: skip


def _selection(options: Namespace, stored: Mapping[str, Any]) -> Selection:
    """Omitted options keep their stored values."""
    rules = rules_for(**stored.get("rules", {}))
    file, reading = options.channel_file, channel_options_from(options)
    if file is None and not reading:
        file, reading = stored.get("channel_file"), stored.get("channel_options", {})
    env = options.env or (rules.env if stored else None)
    scenario = options.scenario or (Scenario(**stored["scenario"]) if "scenario" in stored else None)
    return select(env, scenario, rules.changes() | settings_from(options), 0, file, reading)


def train(options: Namespace) -> Report:
    given = {name: value for name in _DEFAULTS if (value := getattr(options, name)) is not None}
    folder = options.out
    if folder is None:
        fresh = new_request(selection := _selection(options, {}), given)
        task = f"{selection.rules.kind.agent}-" * selection.rules.kind.on_paths
        folder = Path("runs", f"train-{task}{fresh['algo']}-{fresh['policy']}-seed{fresh['seed']}")
    stored: dict[str, Any] = {}
    if options.resume and (folder / RECORD_FILE).exists():
        stored = read_marked("training", folder / RECORD_FILE).get("request") or {}
    selection = _selection(options, stored)
    request = new_request(selection, stored | given)
    record = run_request(request, selection, folder, options.resume, compute_from(options), options.command_line)

    best = record["best"]
    rates = {f"agent (best, at step {best['step']})": best["sum_rate"], **record["reference"]}
    count, held_out = len(record["settings"]["validation"]), request.get("held_out", True)
    where = f"{count} validation channels" if held_out else "the one training channel: not held out"
    header = ["method", f"bit/s/Hz on {where}"]
    table = as_text([Table(header, [[name, f"{rate:.3f}"] for name, rate in rates.items()])])
    text = f"{table}\n\nSaved {folder / AGENT_FILE}\nOpen TensorBoard with: {tensorboard_command(folder)}"
    summary = {
        "folder": str(folder),
        "held_out": held_out,
        "agent": str(folder / AGENT_FILE),
        **{key: record[key] for key in ("best", "reference", "curve")},
    }
    return Report(folder, text, summary)
