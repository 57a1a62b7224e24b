"""Agents and baselines on identical instances."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mestars_bench.contestants.built_in import BuiltIn
from mestars_bench.contestants.contestant import Contestant
from mestars_bench.contestants.handed_in import HandedIn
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
    """Return the group that differences are taken to.

    That is `autodiff` under a user's problem, and otherwise the paper's AO. If it does not take part without options,
    it is the first contestant.
    """
    group_by_method = {}
    for contestant in contestants:
        if isinstance(contestant, BuiltIn) and not contestant.options and not contestant.assumed_fields:
            group_by_method[contestant.method] = contestant.group

    preferred = ("ao", "ao-fast") if rules.problem is None else ("autodiff", "autodiff-fixed")
    for method in preferred:
        if method in group_by_method:
            return group_by_method[method]
    return contestants[0].group if contestants else None


def answers_digest(problem: CheckedProblem, instances: Sequence[Instance]) -> str:
    """Return a digest of the problem's answers on all instances, as it may read data of its own for each channel."""
    return fingerprint([problem.probe(instance).digest for instance in instances])


def benchmark_settings(
    methods: Sequence[Mapping[str, Any]], selection: Selection, instances: Sequence[Instance], kind: str
) -> dict[str, Any]:
    """Return the settings that the run's manifest stores, and that its folder is named after."""
    instances_digest = fingerprint([instance.digest for instance in instances])
    settings = {
        "kind": kind,
        "scenario": selection.scenario.to_dict(),
        "channels": {"count": len(instances), "digest": instances_digest},
        "methods": methods,
        **selection.source(),
    }
    rules = selection.rules.to_dict()
    if rules:
        settings["rules"] = rules
    if selection.rules.problem:
        settings["problem_answers"] = answers_digest(selection.rules.problem, instances)
    return settings


def _without_fingerprints(training: Mapping[str, Any]) -> dict[str, Any]:
    """Return what is known of a training, without the fingerprints of its channels.

    There is one for each channel of a training file, and the report needs only to know that they were checked.
    """
    shortened = dict(training)
    if "channel_marks" in shortened:
        shortened["channel_marks"] = "checked"
    return shortened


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
    """Run the contestants on the instances, fill a run folder, and return the report.

    With `kind="solve"`, the report describes one design. With `descriptions` of the methods, it is the demo's.
    """
    point = StudyPoint(selection, contestants)
    if reference:
        groups = dict.fromkeys(contestant.group for contestant in contestants)
        check_names("reference", [reference], groups)

    rules = selection.rules
    is_plain_task = not (rules.task_spec.over_time or rules.problem or rules.pilots)
    plan = RunPlan({point: instances}, solve_final_layouts=is_plain_task and kind != "solve")
    settings = benchmark_settings(point.describe(), selection, instances, kind)
    training_by_label = {label: _without_fingerprints(training) for label, training in point.training().items()}
    return plan.run(
        kind,
        settings,
        out,
        compute,
        command,
        reference=reference or default_reference(contestants, rules),
        training=training_by_label,
        channel_file_digest=selection.file_digest,
        descriptions=descriptions,
    )


def instances_of(run: RunFolder) -> list[Instance]:
    """Return a benchmark's instances in the order of its channels. They are read from its stored solves."""
    settings = run.manifest["settings"]
    if settings["kind"] == "study":
        raise InputError(
            f"{run.path} holds studies, whose instances differ from point to point. Give a benchmark's folder"
        )
    instance_by_channel: dict[int, Instance] = {}
    for cell in run.manifest["cells"]:
        if cell["channel"] in instance_by_channel:
            continue
        record = run.store.get(cell["key"], cell["instance_digest"])
        if record is not None:
            instance_by_channel[cell["channel"]] = record.instance
    if len(instance_by_channel) < settings["channels"]["count"]:
        raise InputError(f"the run in {run.path} is not finished. To go on, run: {run.manifest['command']}")
    return [instance_by_channel[channel] for channel in sorted(instance_by_channel)]


def handed_in_tasks(
    path: Path, label: str, instances: Sequence[Instance], options: DesignOptions, problem: CheckedProblem | None = None
) -> list[Task]:
    """Read another program's designs from a file, and return a task for each instance."""
    designs_and_times = read_designs(path, instances, options, problem)
    digest = fingerprint(file_digest(path), vars(options))
    rules = Rules(problem=problem)
    tasks = []
    for (design, seconds), instance in zip(designs_and_times, instances, strict=True):
        if design is not None:
            design = with_shares(instance, design, problem)
        contestant = HandedIn(label=label, group=label, digest=digest, design=design, seconds=seconds, rules=rules)
        tasks.append(Task(contestant, instance, solve_final_layout=problem is None))
    return tasks


def add_handed_in(run: RunFolder, tasks: Sequence[Task], compute: Compute, replace: bool) -> Report:
    """Add the tasks of `handed_in_tasks` to a benchmark as one more method, and return its new report."""
    label = tasks[0].contestant.label
    _check_takes_designs(run, label)
    new_cells = [cell_of(task, channel, run.rules, handed_in=True) for channel, task in enumerate(tasks)]
    earlier_cells = [cell for cell in run.manifest["cells"] if cell["method"] == label]
    other_cells = [cell for cell in run.manifest["cells"] if cell["method"] != label]
    if earlier_cells and earlier_cells != new_cells and not replace:
        raise InputError(f"{run.path} already has other results named {label!r}. Give --replace, or another --name")

    run.solve(dict(zip(tasks, new_cells, strict=True)), compute)
    run.manifest["cells"] = other_cells + new_cells
    run.save_manifest()
    return build_report(run)


def _check_takes_designs(run: RunFolder, label: str) -> None:
    """Refuse a run to which designs cannot be added under this label."""
    settings = run.manifest["settings"]
    if settings["kind"] != "benchmark":
        raise InputError(f"{run.path} is not a benchmark, so designs cannot be entered in it")
    if run.rules.task_spec.over_time:
        raise InputError(f"users move in {run.path}, and a file holds one design per channel, not one per slot")
    for method in settings["methods"]:
        if label in (method["label"], method["group"]):
            raise InputError(f"{label!r} is one of the methods in {run.path}. Choose another --name")
