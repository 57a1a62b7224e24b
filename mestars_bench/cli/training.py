"""`train` and `demo`."""

import dataclasses
import itertools
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from agents import training
from agents.loading import AGENT_FILE
from mestars_bench.benchmark import file_digest, run_benchmark
from mestars_bench.cli.comparing import tensorboard_command, with_pointers
from mestars_bench.cli.inputs import channel_options_from, compute_from, scenario_from, split_list
from mestars_bench.contestants import Contestant, parse_agent, parse_assignments, parse_method
from mestars_bench.report.build import Report
from mestars_bench.report.document import Table, as_text
from mestars_bench.runs.folder import Row, first_unfinished
from mestars_bench.runs.runner import Compute, run_tasks
from mestars_bench.runs.store import Store
from mestars_bench.runs.tasks import Task
from mestars_env import InputError, Instance, Scenario
from mestars_env.files.channel_set import read_channels
from mestars_env.files.scenario_file import field_values
from mestars_env.files.storage import read_marked

_DEFAULTS: dict[str, Any] = {
    "algo": "ppo",
    "policy": "shared",
    "seed": 0,
    "steps": 100_000,
    "hyper": [],
    "vary": [],
    "hide_gradient": False,
    "validation_channels": 32,
    "reference": "ao-fast,ao-fast-fixed,stay",
}
_DEMO_METHODS = ("ao", "ao-fixed", "ao-fast-carry", "joint", "stay", "random", "gradient", "gradient-slide")
_DEMO_CHANNELS, _DEMO_VALIDATION_CHANNELS = 6, 4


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


def _plan(request: dict[str, Any]) -> training.Plan:
    base, count = Scenario(**request["scenario"]), request["validation_channels"]
    env_options: dict[str, Any] = {"observe_gradient": not request["hide_gradient"]}
    if request.get("channel_file"):
        channels = read_channels(request["channel_file"], base, **request["channel_options"])
        if (kept := len(channels) - count) < 1:
            raise InputError(
                f"{request['channel_file']} holds {len(channels)} channels, which leaves none to train on once "
                f"{count} are held out. Lower --validation-channels"
            )
        validation = [channels.instance(index, base, 0, "validation") for index in range(kept, len(channels))]
        env_options |= {
            "channel_file": request["channel_file"],
            "channel_options": {**request["channel_options"], "max_samples": kept},
        }
    else:
        validation = [Instance.draw(base, index=index, split="validation") for index in range(count)]
    return training.Plan(
        scenarios=_varied(base, request["vary"]),
        validation=validation,
        algo=request["algo"],
        policy=request["policy"],
        seed=request["seed"],
        overrides=parse_assignments(request["hyper"], "--hyper"),
        env_options=env_options,
    )


def _mean_scores(
    contestants: Sequence[Contestant], instances: Sequence[Instance], store: Store, compute: Compute
) -> dict[str, float]:
    tasks = {one.label: [Task(one, instance) for instance in instances] for one in contestants}
    run_tasks([task for own in tasks.values() for task in own], store, compute)
    records = {label: [store.get(task.key, task.digest) for task in own] for label, own in tasks.items()}
    return {
        label: float(np.mean([Row({}, record).score for record in own if record])) for label, own in records.items()
    }


def _run(request: dict[str, Any], folder: Path, resume: bool, compute: Compute, command: str) -> dict[str, Any]:
    plan = _plan(request)
    references = [parse_method(text) for text in split_list(request["reference"]) if text != "none"]
    for reference in references:
        reference.check(plan.validation[0].scenario)
    return training.train(
        plan, folder, request["steps"], resume=resume, threads=compute.jobs, command=command, request=request,
        reference=lambda: _mean_scores(references, plan.validation, Store(folder / "solves"), compute),
    )  # fmt: skip


def train(options: Namespace) -> Report:
    given = {name: value for name in _DEFAULTS if (value := getattr(options, name)) is not None}
    folder = options.out or Path("runs", "train-{algo}-{policy}-seed{seed}".format_map(_DEFAULTS | given))
    stored: dict[str, Any] = {}
    if options.resume and (folder / training.RECORD_FILE).exists():
        stored = read_marked("training", folder / training.RECORD_FILE).get("request") or {}
    scenario = scenario_from(options, Scenario(**stored.get("scenario", {})))
    request = _DEFAULTS | stored | given | {"scenario": scenario.to_dict()}
    channel_options = channel_options_from(options)
    if options.channel_file is not None:
        request |= {"channel_file": str(options.channel_file), "channel_options": channel_options}
        request["channel_file_digest"] = file_digest(options.channel_file)
    record = _run(request, folder, options.resume, compute_from(options), options.command_line)

    best = record["best"]
    rates = {f"agent (best, at step {best['step']})": best["sum_rate"], **record["reference"]}
    header = ["method", f"bit/s/Hz on {request['validation_channels']} validation channels"]
    table = as_text([Table(header, [[name, f"{rate:.3f}"] for name, rate in rates.items()])])
    text = f"{table}\n\nSaved {folder / AGENT_FILE}\nOpen TensorBoard with: {tensorboard_command(folder)}"
    summary = {
        "folder": str(folder),
        "agent": str(folder / AGENT_FILE),
        **{key: record[key] for key in ("best", "reference", "curve")},
    }
    return Report(folder, text, summary)


def demo(options: Namespace) -> Report:
    scenario, seed = scenario_from(options, Scenario.from_file("small")), options.seed or 0
    folder, compute = (
        options.out or first_unfinished(Path("runs", "demo")),
        dataclasses.replace(compute_from(options), use_cache=False),
    )
    channels = options.channels or _DEMO_CHANNELS
    request = _DEFAULTS | {"scenario": scenario.to_dict(), "seed": seed, "steps": options.steps}
    request |= {"validation_channels": min(channels, _DEMO_VALIDATION_CHANNELS), "reference": "ao,ao-fixed,stay"}

    print("1/2: AO on validation channels, then training. A first run compiles for about a minute.", file=sys.stderr)
    resume = (folder / "train" / training.RECORD_FILE).exists()
    _run(request, folder / "train", resume, compute, options.command_line)
    print("2/2: the agent and the baselines on held-out test channels.", file=sys.stderr)
    contestants = [*map(parse_method, _DEMO_METHODS), *parse_agent(f"agent={folder / 'train'}")]
    instances = [Instance.draw(scenario, seed, index=index) for index in range(channels)]
    return with_pointers(run_benchmark(contestants, instances, folder, compute, options.command_line))
