"""`train`."""

import dataclasses
import itertools
import sys
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from agents.loading import AGENT_FILE
from agents.training import run as training
from agents.training.backprop import BACKPROP_ABILITIES
from agents.training.plan import TrainingPlan
from agents.training.supervisor import RECORD_FILE
from mestars_bench.cli.inputs import channel_options_from, compute_from, settings_from
from mestars_bench.contestants.parsing import method_entries, parse_assignments, split_list
from mestars_bench.report.build import Report
from mestars_bench.report.digits import Digits
from mestars_bench.report.document import Table, as_text
from mestars_bench.report.figures import save_figure
from mestars_bench.report.learning import learning_curves, seed_folders
from mestars_bench.report.shell import tensorboard_command
from mestars_bench.runs.reference_lines import ReferenceLines, default_lines
from mestars_bench.runs.runner import Compute
from mestars_bench.runs.store import Store
from mestars_bench.selection import Request, Selection
from mestars_env import ENV_ID, InputError, Instance, Scenario
from mestars_env.env.elements import CREDIT_ABILITIES
from mestars_env.files.scenario_fields import field_values
from mestars_env.files.storage import file_name, read_tagged
from mestars_env.problem.attributes import as_settings
from mestars_env.problem.objective import decimals_for
from mestars_env.settings.resolution import with_inherited
from mestars_env.tasks.abilities import demands_of
from mestars_env.tasks.rules import rules_for

_FIGURE = "learning-curve.png"
_DEFAULTS: dict[str, Any] = {
    "algo": "ppo",
    "policy": None,
    "seed": 0,
    "steps": 100_000,
    "hyper": [],
    "vary": [],
    "hide_gradient": False,
    "validation_channels": None,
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
    task_spec, demands = selection.rules.task_spec, demands_of(selection.scenario, selection.rules)
    request = _DEFAULTS | {
        "policy": "element" if task_spec.on_paths and CREDIT_ABILITIES.accepts(demands) else "shared",
        "reference": ",".join(default_lines(selection.rules)),
        "validation_channels": selection.validation_count,
    }
    if task_spec.features.shows_paths and given.get("algo", "ppo") == "ppo":
        request["policy"] = "steering"
    if not task_spec.tracked:
        needs_stock = given.get("policy") == "mlp" or not BACKPROP_ABILITIES.accepts(demands)
        request["algo"] = given.get("algo", "ppo" if needs_stock else "backprop")
        request["policy"] = "unrolled" if request["algo"] == "backprop" else "mlp"
    request |= {**given, "scenario": selection.scenario.to_dict(), "rules": selection.rules.to_dict()}
    if selection.file is not None:
        request |= {"channel_file": selection.file.name, "channel_options": selection.file.given_options}
        request["channel_file_digest"] = selection.file_digest
        if "channel_file" not in given:  # a resumed run keeps the division that it began with
            divisible = selection.own_channels.divisible
            request |= {"split": "train" if divisible else None, "held_out": divisible}
    return request


def _division(request: Mapping[str, Any], selection: Selection) -> tuple[list[Instance], dict[str, Any]]:
    """The validation channels, and the environment's options for the training channels."""
    count = request["validation_channels"]
    if selection.file is None:
        return selection.held_out(count), {}
    options = dict(selection.file.given_options)
    source, channels = {"channel_file": request["channel_file"], "channel_options": options}, selection.own_channels
    if "split" in request:
        return selection.held_out(count), source | {"split": request["split"]}
    # A folder of release 0.2 has no test part: it validates on the last `count` channels, or on the only one.
    if len(channels) == 1:
        validation = list(
            dict.fromkeys(channels.instance(0, selection.scenario, k, "validation") for k in range(count))
        )
    else:
        rows = range(len(channels))[-count:]
        validation = [channels.instance(row, selection.scenario, 0, "validation") for row in rows]
    options["max_samples"] = max(len(channels) - count, 1)
    return validation, source


def plan_of(request: Mapping[str, Any], selection: Selection) -> TrainingPlan:
    validation, source = _division(request, selection)
    if len(validation) < request["validation_channels"]:
        print(f"note: the file's validation part has only {len(validation)} channels", file=sys.stderr)
    env_options = {
        "observe_gradient": not request["hide_gradient"],
        **selection.rules.to_dict(),
        **selection.rules.changes(),
        **source,
    }
    return TrainingPlan(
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
    inherited = rules.changes() | (as_settings(rules.problem.attributes) if rules.problem else {})
    request = Request(env, scenario, with_inherited(settings_from(options), inherited), 0, file, reading)
    return request.select(varied=parse_assignments(options.vary or [], "--vary"))


def _given(options: Namespace) -> dict[str, Any]:
    return {name: value for name in _DEFAULTS if (value := getattr(options, name)) is not None}


def _with_figure(report: Report, seeds: Sequence[Path]) -> Report:
    algo = read_tagged("training", seeds[0] / RECORD_FILE)["settings"]["algo"]
    save_figure(learning_curves({algo: seeds}), path := report.folder / _FIGURE)
    return dataclasses.replace(report, text=f"{report.text}\nThe learning curve is in {path.with_suffix('.pdf')}")


def _seeds_in(folder: Path) -> list[int]:
    return [read_tagged("training", own / RECORD_FILE)["settings"]["seed"] for own in seed_folders(folder)]


def train(options: Namespace) -> Report:
    """With --seeds, each seed has a folder of its own. Those that have not begun are begun, also with --resume."""
    folder = options.out
    if folder is None:
        fresh = new_request(selection := _selection(options, {}), _given(options))
        task = "" if selection.rules.env == ENV_ID else f"{selection.rules.task_spec.agent}-"
        task += f"{file_name(selection.rules.problem.name, beside=())}-" if selection.rules.problem else ""
        task += "pilots-" if selection.rules.pilots else ""
        task += f"{selection.rules.task.knowledge.measure}-" if selection.rules.has_errors else ""
        folder = Path("runs", f"train-{task}{fresh['algo']}-{fresh['policy']}-seed{fresh['seed']}")
        folder = folder.with_name(f"{folder.name}-of-{options.seeds}") if options.seeds else folder
    if options.seeds is None:
        if begun := _seeds_in(folder):
            flags = f"--resume --seeds {len(begun)}" + (f" --seed {min(begun)}" if min(begun) else "")
            raise InputError(f"{folder} holds several seeds. To go on with them, give {flags}")
        return _with_figure(_train_one(options, folder), [folder])
    if (folder / RECORD_FILE).exists():
        raise InputError(f"{folder} holds a run of one seed. Give --seeds another folder with --out")
    first = options.seed or 0
    if options.seed is None and options.resume:
        first = min(_seeds_in(folder), default=0)
    seeds = range(first, first + options.seeds)
    folders, reports = [folder / f"seed{seed}" for seed in seeds], []
    for seed, own in zip(seeds, folders, strict=True):
        like = own if (own / RECORD_FILE).exists() else folders[0]
        resume = options.resume and (like / RECORD_FILE).exists()
        reports.append(_train_one(Namespace(**vars(options) | {"seed": seed, "resume": resume}), own, like))
    advice = f"To compare them as one agent: mestars benchmark --agent mine={','.join(map(str, folders))}"
    text = "\n\n".join([*(one.text for one in reports), advice])
    return _with_figure(Report(folder, text, {"seeds": [one.summary for one in reports]}), folders)


def _train_one(options: Namespace, folder: Path, like: Path | None = None) -> Report:
    """When resuming, omitted options are those stored in `like`."""
    like, given = like or folder, _given(options)
    stored: dict[str, Any] = {}
    if options.resume and (like / RECORD_FILE).exists():
        stored = read_tagged("training", like / RECORD_FILE).get("request") or {}
    selection = _selection(options, stored)
    request = new_request(selection, stored | given)
    record = run_request(
        request, selection, folder, options.resume and like == folder, compute_from(options), options.command_line
    )

    best = record["best"]
    rates = {f"agent (best, at step {best['step']})": best["sum_rate"], **record["reference"]}
    count, held_out = len(record["settings"]["validation"]), request.get("held_out", True)
    where = f"{count} validation channels" if held_out else "the training channels: not held out"
    task = selection.rules.task
    objective = task.measured(task.objective(selection.scenario))
    header = ["method", f"{objective.with_unit(objective.name, '{} in {}')} on {where}"]
    digits = Digits(decimals_for(max(map(abs, rates.values()))))
    if task.problem is not None and not task.counts_outage:
        digits = Digits(size=abs(max(rates.values())) or 1.0)
    table = as_text([Table(header, [[name, digits.of(rate)] for name, rate in rates.items()])])
    text = (
        f"{table}\n\nSaved {folder / AGENT_FILE}\nOpen TensorBoard with: {tensorboard_command(folder / 'tensorboard')}"
    )
    summary = {
        "folder": str(folder),
        "held_out": held_out,
        "objective": objective.name,
        "agent": str(folder / AGENT_FILE),
        **{key: record[key] for key in ("best", "reference", "curve")},
    }
    return Report(folder, text, summary)
