"""Agents and baselines on identical instances."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mestars_bench.contestants.kinds import BuiltIn, Contestant, HandedIn
from mestars_bench.plan import RunPlan, StudyPoint
from mestars_bench.report.build import Report, build_report
from mestars_bench.runs.cells import cell_of
from mestars_bench.runs.folder import RunFolder
from mestars_bench.runs.runner import Compute
from mestars_bench.runs.tasks import Task, fingerprint
from mestars_bench.selection import Selection, file_digest
from mestars_env import InputError, Instance
from mestars_env.errors import check_names
from mestars_env.files.design_set import DesignOptions, read_designs
from mestars_env.problem.checked_problem import CheckedProblem
from mestars_env.scoring.evaluation import with_shares
from mestars_env.tasks.rules import Rules


def default_reference(contestants: Sequence[Contestant], rules: Rules) -> str | None:
    """Under a user's problem `autodiff`, else the paper's AO, as far as they take part, else the first entry."""
    plain = {
        one.method: one.group
        for one in contestants
        if isinstance(one, BuiltIn) and not (one.options or one.assumed_fields)
    }
    preferred = ("ao", "ao-fast") if rules.problem is None else ("autodiff", "autodiff-fixed")
    return next((plain[name] for name in preferred if name in plain), contestants[0].group if contestants else None)


def answers_of(problem: CheckedProblem, instances: Sequence[Instance]) -> str:
    """A problem may read data of its own for each channel."""
    return fingerprint([problem.probe(instance).digest for instance in instances])


def benchmark_settings(
    methods: Sequence[Mapping[str, Any]], selection: Selection, instances: Sequence[Instance], kind: str
) -> dict[str, Any]:
    rules = selection.rules
    return {
        "kind": kind,
        "scenario": selection.scenario.to_dict(),
        "channels": {"count": len(instances), "digest": fingerprint([instance.digest for instance in instances])},
        "methods": methods,
        **selection.source(),
        **({"rules": rules.to_dict()} if rules.to_dict() else {}),
        **({"problem_answers": answers_of(rules.problem, instances)} if rules.problem else {}),
    }


def _without_marks(about: Mapping[str, Any]) -> dict[str, Any]:
    """There is one for each channel of a training file, and the report needs only to know that they were checked."""
    return {**about, "channel_marks": "checked"} if "channel_marks" in about else dict(about)


def run_benchmark(
    contestants: Sequence[Contestant],
    selection: Selection,
    instances: Sequence[Instance],
    out: Path | None,
    compute: Compute,
    command: str,
    *,
    kind: str = "benchmark",
    reference: str | None = None,
    descriptions: Mapping[str, str] | None = None,
) -> Report:
    """With `kind="solve"`, the report describes one design. With `descriptions` of the methods, it is the demo's."""
    point = StudyPoint(selection, contestants)
    check_names("reference", [reference] if reference else [], dict.fromkeys(one.group for one in contestants))
    rules = selection.rules
    plan = RunPlan(
        {point: instances}, resolve=kind != "solve" and not (rules.task_spec.over_time or rules.problem or rules.pilots)
    )
    return plan.run(
        kind,
        benchmark_settings(point.describe(), selection, instances, kind),
        out,
        compute,
        command,
        reference=reference or default_reference(contestants, selection.rules),
        training={label: _without_marks(about) for label, about in point.training().items()},
        channel_file_digest=selection.file_digest,
        descriptions=descriptions,
    )


def instances_of(run: RunFolder) -> list[Instance]:
    if run.manifest["settings"]["kind"] == "study":
        raise InputError(
            f"{run.path} holds studies, whose instances differ from point to point. Give a benchmark's folder"
        )
    instances: dict[int, Instance] = {}
    for cell in run.manifest["cells"]:
        if cell["channel"] not in instances and (record := run.store.get(cell["key"], cell["instance_digest"])):
            instances[cell["channel"]] = record.instance
    if len(instances) < run.manifest["settings"]["channels"]["count"]:
        raise InputError(f"the run in {run.path} is not finished. To go on, run: {run.manifest['command']}")
    return [instances[channel] for channel in sorted(instances)]


def handed_in_tasks(
    path: Path, label: str, instances: Sequence[Instance], options: DesignOptions, problem: CheckedProblem | None = None
) -> list[Task]:
    entries = read_designs(path, instances, options, problem)
    digest, rules = fingerprint(file_digest(path), vars(options)), Rules(problem=problem)
    tasks = []
    for (design, seconds), instance in zip(entries, instances, strict=True):
        design = None if design is None else with_shares(instance, design, problem)
        entry = HandedIn(label=label, group=label, digest=digest, design=design, seconds=seconds, rules=rules)
        tasks.append(Task(entry, instance, resolve=problem is None))
    return tasks


def enter(run: RunFolder, tasks: Sequence[Task], compute: Compute, replace: bool) -> Report:
    """Add designs that were handed in, one task per channel, to a benchmark as one more method."""
    label = tasks[0].contestant.label
    if run.manifest["settings"]["kind"] != "benchmark":
        raise InputError(f"{run.path} is not a benchmark, so designs cannot be entered in it")
    if run.rules.task_spec.over_time:
        raise InputError(f"users move in {run.path}, and a file holds one design per channel, not one per slot")
    if any(label in (one["label"], one["group"]) for one in run.manifest["settings"]["methods"]):
        raise InputError(f"{label!r} is one of the methods in {run.path}. Choose another --name")
    cells = [cell_of(task, channel, run.rules, handed_in=True) for channel, task in enumerate(tasks)]
    present = [cell for cell in run.manifest["cells"] if cell["method"] == label]
    if present and present != cells and not replace:
        raise InputError(f"{run.path} already has other results named {label!r}. Give --replace, or another --name")
    run.solve(dict(zip(tasks, cells, strict=True)), compute)
    run.manifest["cells"] = [cell for cell in run.manifest["cells"] if cell["method"] != label] + cells
    run.save_manifest()
    return build_report(run)
