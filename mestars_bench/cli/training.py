"""The command `train`.

Here a *request* is a dict of plain values with all that a training was asked for. It is stored with the run, so that
`--resume` can fill in the options that are omitted.
"""

import dataclasses
import itertools
import math
import sys
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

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
_MAX_VARIED_SCENARIOS = 4096
_DEFAULTS: dict[str, Any] = {  # by the names of the options, which are also the keys of a stored request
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


def train(options: Namespace) -> Report:
    folder = options.out or _default_folder(options)
    if options.seeds is not None:
        return _train_several_seeds(options, folder)
    _refuse_folder_of_seeds(folder)
    report = _train_one_seed(options, folder, stored_in=folder)
    return _with_figure(report, [folder])


def _default_folder(options: Namespace) -> Path:
    """Return a folder that is named after the task and the learner, such as runs/train-ppo-shared-seed0."""
    selection = _selection(options, stored={})
    request = new_request(selection, _given_options(options))
    rules = selection.rules
    parts = ["train"]
    if rules.env != ENV_ID:
        parts.append(rules.task_spec.agent)
    if rules.problem:
        parts.append(file_name(rules.problem.name, beside=()))
    if rules.pilots:
        parts.append("pilots")
    if rules.has_errors:
        parts.append(f"{rules.task.knowledge.measure}")
    parts += [request["algo"], request["policy"], f"seed{request['seed']}"]
    if options.seeds:
        parts.append(f"of-{options.seeds}")
    return Path("runs", "-".join(parts))


def _read_record(folder: Path) -> dict[str, Any]:
    return read_tagged("training", folder / RECORD_FILE)


def _has_begun(folder: Path) -> bool:
    return (folder / RECORD_FILE).exists()


def _seeds_in(folder: Path) -> list[int]:
    """Return the seeds that have begun in a folder of --seeds."""
    return [_read_record(seed_folder)["settings"]["seed"] for seed_folder in seed_folders(folder)]


def _refuse_folder_of_seeds(folder: Path) -> None:
    seeds = _seeds_in(folder)
    if not seeds:
        return
    flags = f"--resume --seeds {len(seeds)}"
    if min(seeds) != 0:
        flags += f" --seed {min(seeds)}"
    raise InputError(f"{folder} holds several seeds. To go on with them, give {flags}")


def _train_several_seeds(options: Namespace, folder: Path) -> Report:
    """Train each seed in a folder of its own. Those that have not begun are begun, also with --resume."""
    if _has_begun(folder):
        raise InputError(f"{folder} holds a run of one seed. Give --seeds another folder with --out")
    first_seed = options.seed or 0
    if options.seed is None and options.resume:
        first_seed = min(_seeds_in(folder), default=0)
    seeds = range(first_seed, first_seed + options.seeds)
    folders = [folder / f"seed{seed}" for seed in seeds]

    reports = []
    for seed, seed_folder in zip(seeds, folders, strict=True):
        # When resuming, a seed that has not begun takes its omitted options from the first seed.
        stored_in = seed_folder if _has_begun(seed_folder) else folders[0]
        seed_options = Namespace(**vars(options))
        seed_options.seed = seed
        seed_options.resume = options.resume and _has_begun(stored_in)
        reports.append(_train_one_seed(seed_options, seed_folder, stored_in))

    paragraphs = [report.text for report in reports]
    folder_list = ",".join(map(str, folders))
    paragraphs.append(f"To compare them as one agent: mestars benchmark --agent mine={folder_list}")
    summary = {"seeds": [report.summary for report in reports]}
    return _with_figure(Report(folder, "\n\n".join(paragraphs), summary), folders)


def _train_one_seed(options: Namespace, folder: Path, stored_in: Path) -> Report:
    """Train in `folder`, and return the report. When resuming, omitted options are those of the run in `stored_in`."""
    stored: dict[str, Any] = {}
    if options.resume and _has_begun(stored_in):
        stored = _read_record(stored_in).get("request") or {}
    selection = _selection(options, stored)
    request = new_request(selection, stored | _given_options(options))
    resume = options.resume and stored_in == folder
    record = run_request(request, selection, folder, resume, compute_from(options), options.command_line)
    return _report_of(record, selection, folder, held_out=request.get("held_out", True))


def _given_options(options: Namespace) -> dict[str, Any]:
    """Return those of a request's options that are on the command line."""
    values = {name: getattr(options, name) for name in _DEFAULTS}
    return {name: value for name, value in values.items() if value is not None}


def _selection(options: Namespace, stored: Mapping[str, Any]) -> Selection:
    """Return the scenario, rules and channels to train on. Omitted options keep their values in a `stored` request."""
    stored_rules = rules_for(**stored.get("rules", {}))
    channel_file = options.channel_file
    channel_options = channel_options_from(options)
    if channel_file is None and not channel_options:
        channel_file = stored.get("channel_file")
        channel_options = stored.get("channel_options", {})

    env = options.env or None
    if env is None and stored:
        env = stored_rules.env
    scenario = options.scenario or None
    if scenario is None and "scenario" in stored:
        scenario = Scenario(**stored["scenario"])

    inherited = stored_rules.changes()
    if stored_rules.problem:
        inherited = inherited | as_settings(stored_rules.problem.attributes)
    request = Request(
        env=env,
        scenario=scenario,
        settings=with_inherited(settings_from(options), inherited),
        channel_file=channel_file,
        channel_options=channel_options,
    )
    return request.select(varied=parse_assignments(options.vary or [], "--vary"))


def new_request(selection: Selection, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the request for a training. What is not `given` follows from the environment."""
    request = dict(_DEFAULTS)
    request["algo"], request["policy"] = _default_learner(selection, given)
    request["reference"] = ",".join(default_lines(selection.rules))
    request["validation_channels"] = selection.validation_count
    request.update(given)
    request["scenario"] = selection.scenario.to_dict()
    request["rules"] = selection.rules.to_dict()
    if selection.file is None:
        return request

    request["channel_file"] = selection.file.name
    request["channel_options"] = selection.file.given_options
    request["channel_file_digest"] = selection.file_digest
    if "channel_file" not in given:  # a resumed run keeps the split that it began with
        can_be_split = selection.file_channels.divisible
        request["split"] = "train" if can_be_split else None
        request["held_out"] = can_be_split
    return request


def _default_learner(selection: Selection, given: Mapping[str, Any]) -> tuple[str, str]:
    """Return the algorithm, which is the `given` one if there is one, and the default policy for it."""
    task_spec = selection.rules.task_spec
    demands = demands_of(selection.scenario, selection.rules)
    if not task_spec.tracked:  # full control
        can_backprop = given.get("policy") != "mlp" and BACKPROP_ABILITIES.accepts(demands)
        algo = given.get("algo", "backprop" if can_backprop else "ppo")
        policy = "unrolled" if algo == "backprop" else "mlp"
        return algo, policy

    algo = given.get("algo", "ppo")
    if task_spec.features.shows_paths and algo == "ppo":
        return algo, "steering"
    if task_spec.on_paths and CREDIT_ABILITIES.accepts(demands):
        return algo, "element"
    return algo, "shared"


def run_request(
    request: dict[str, Any], selection: Selection, folder: Path, resume: bool, compute: Compute, command: str
) -> dict[str, Any]:
    """Train an agent in the folder, and return the record of its training."""
    plan = plan_of(request, selection)
    names = [name for name in split_list(request["reference"]) if name != "none"]
    methods = method_entries(names)
    if any(method.label == plan.algo for method in methods):
        raise InputError(f"the reference {plan.algo} has the name of the agent's own curve. Give it another label")
    lines = ReferenceLines(methods, selection, plan.validation)
    return training.train(
        plan,
        folder,
        request["steps"],
        resume=resume,
        threads=compute.jobs,
        command=command,
        request=request,
        reference=lambda: lines.mean_scores(Store(folder / "solves"), compute),
    )


def plan_of(request: Mapping[str, Any], selection: Selection) -> TrainingPlan:
    validation, channel_source = _split_channels(request, selection)
    if len(validation) < request["validation_channels"]:
        print(f"note: the file's validation part has only {len(validation)} channels", file=sys.stderr)
    env_options = {
        "observe_gradient": not request["hide_gradient"],
        **selection.rules.to_dict(),
        **selection.rules.changes(),
        **channel_source,
    }
    return TrainingPlan(
        scenarios=_varied_scenarios(selection.scenario, request["vary"]),
        validation=validation,
        algo=request["algo"],
        policy=request["policy"],
        seed=request["seed"],
        overrides=parse_assignments(request["hyper"], "--hyper"),
        env_options=env_options,
    )


def _split_channels(request: Mapping[str, Any], selection: Selection) -> tuple[list[Instance], dict[str, Any]]:
    """Return the validation channels, and the environment's options for the training channels."""
    count = request["validation_channels"]
    if selection.file is None:
        return selection.held_out(count), {}

    channel_options = dict(selection.file.given_options)
    channel_source = {"channel_file": request["channel_file"], "channel_options": channel_options}
    if "split" in request:
        channel_source["split"] = request["split"]
        return selection.held_out(count), channel_source

    # A folder of release 0.2 has no test part: it validates on the last `count` channels, and trains on the others.
    channel_options["max_samples"] = max(len(selection.file_channels) - count, 1)
    return _last_channels(selection, count), channel_source


def _last_channels(selection: Selection, count: int) -> list[Instance]:
    """Return the file's last `count` channels. If it has only one, return its distinct instances with `count` seeds."""
    channels = selection.file_channels
    if len(channels) == 1:
        instances = [channels.instance(0, selection.scenario, seed, "validation") for seed in range(count)]
        return list(dict.fromkeys(instances))
    rows = range(len(channels))[-count:]
    return [channels.instance(row, selection.scenario, 0, "validation") for row in rows]


def _varied_scenarios(base: Scenario, assignments: Sequence[str]) -> list[Scenario]:
    """Return a scenario for every combination of the --vary values. A value that is given twice weighs twice."""
    values_by_field = {}
    for name, parsed in parse_assignments(assignments, "--vary").items():
        values_by_field[name] = field_values(_as_list(parsed))
    n_combinations = math.prod(len(values) for values in values_by_field.values())
    if not 0 < n_combinations <= _MAX_VARIED_SCENARIOS:
        raise InputError(f"--vary must give between 1 and {_MAX_VARIED_SCENARIOS} combinations")

    scenarios = []
    for combination in itertools.product(*values_by_field.values()):
        changes = dict(zip(values_by_field, combination, strict=True))
        scenarios.append(base.replace(**changes))
    return scenarios


def _as_list(parsed: Any) -> list[Any]:
    """Return the values of one --vary, which were parsed as a text with commas, as a list, or as one value."""
    if isinstance(parsed, str):
        return split_list(parsed)
    if isinstance(parsed, list):
        return parsed
    return [parsed]


def _report_of(record: Mapping[str, Any], selection: Selection, folder: Path, held_out: bool) -> Report:
    """Return the report of one seed's training: its best checkpoint's score beside those of the reference methods."""
    best = record["best"]
    scores = {f"agent (best, at step {best['step']})": best["sum_rate"], **record["reference"]}
    task = selection.rules.task
    objective = task.measured(task.objective(selection.scenario))
    score_name = objective.with_unit(objective.name, "{} in {}")
    n_channels = len(record["settings"]["validation"])
    channels = f"{n_channels} validation channels" if held_out else "the training channels: not held out"

    largest_size = max(abs(score) for score in scores.values())
    digits = Digits(decimals_for(largest_size))
    if task.problem is not None and not task.counts_outage:  # a user's objective may be of any size
        best_size = abs(max(scores.values()))
        digits = Digits(size=best_size or 1.0)
    rows = [[label, digits.of(score)] for label, score in scores.items()]
    table = Table(["method", f"{score_name} on {channels}"], rows)

    agent_file = folder / AGENT_FILE
    tensorboard = tensorboard_command(folder / "tensorboard")
    text = f"{as_text([table])}\n\nSaved {agent_file}\nOpen TensorBoard with: {tensorboard}"
    summary = {
        "folder": str(folder),
        "held_out": held_out,
        "objective": objective.name,
        "agent": str(agent_file),
        "best": best,
        "reference": record["reference"],
        "curve": record["curve"],
    }
    return Report(folder, text, summary)


def _with_figure(report: Report, folders: Sequence[Path]) -> Report:
    """Save the learning curve of the seeds in these folders, and return the report with a line that points to it."""
    algo = _read_record(folders[0])["settings"]["algo"]
    path = report.folder / _FIGURE
    save_figure(learning_curves({algo: folders}), path)
    return dataclasses.replace(report, text=f"{report.text}\nThe learning curve is in {path.with_suffix('.pdf')}")
