"""The commands `channels export` and `score`: the round trip through another program."""

import dataclasses
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from mestars_bench.benchmark import add_handed_in, answers_digest, benchmark_settings, handed_in_tasks, instances_of
from mestars_bench.cli.comparing import with_pointers
from mestars_bench.cli.inputs import channel_options_from, compute_from, problem_from, request_from
from mestars_bench.contestants.parsing import parse_assignments, split_list
from mestars_bench.report.build import Report
from mestars_bench.runs.folder import RunFolder, choose_folder, open_run, start_run
from mestars_bench.runs.runner import Compute
from mestars_bench.selection import Selection, refuse_pilots
from mestars_env import InputError, Instance
from mestars_env.files.channels.channel_set import write_channels
from mestars_env.files.channels.matrix_search import AXES as HOPS
from mestars_env.files.design_set import DesignOptions
from mestars_env.problem.checked_problem import CheckedProblem, check_problem

_CHANNEL_CHOICES = ("env", "scenario", "set", "seed", "split", "channels", "channel_file")


def export(options: Namespace) -> Report:
    if options.out is None:
        raise InputError("give the file to write: --out channels.mat or --out channels.npz")
    if options.out.exists() and not options.force:
        raise InputError(f"{options.out} exists. Choose another name, or add --force to replace it")
    instances = _instances_to_export(options)
    write_channels(options.out, instances)
    summary = {"file": str(options.out), "instance_digests": [instance.digest for instance in instances]}
    return Report(options.out.parent, f"Wrote {len(instances)} channels to {options.out}", summary)


def _instances_to_export(options: Namespace) -> list[Instance]:
    """Return the instances of the benchmark in --run, or else those that the other options choose."""
    if options.run is None:
        selection = _selection(options, channel_options_from(options))
        selection.refuse_drawn_errors("an export")
        refuse_pilots(selection.rules, "an export")
        return selection.instances(options.channels)
    _refuse_channel_choices(options)
    with open_run(options.run) as run:
        refuse_pilots(run.rules, "an export")
        return instances_of(run)


def score(options: Namespace) -> Report:
    # --conjugate names fields of the designs. Without --run, it may also name hops of the channel file.
    conjugated = []
    for text in options.conjugate:
        conjugated += split_list(text)
    conjugated_hops = []
    if options.run is None:
        conjugated_hops = [name for name in conjugated if name in HOPS]
    conjugated_fields = [name for name in conjugated if name not in conjugated_hops]

    design_options = DesignOptions(
        variables=_texts_by_field(options.variable, "--variable"),
        axes=_texts_by_field(options.axes, "--axes"),
        conjugate=conjugated_fields,
        position_unit=options.position_unit or "wavelength",
        position_origin=options.position_origin,
        nan_as_failed=options.nan_as_failed,
    )
    label = options.name or options.designs.stem
    compute = compute_from(options)
    if options.run is None:
        report = _score_in_new_run(options, label, design_options, conjugated_hops, compute)
    else:
        report = _score_in_existing_run(options, label, design_options, compute)
    return dataclasses.replace(with_pointers(report), failures=0)


def _score_in_new_run(
    options: Namespace, label: str, design_options: DesignOptions, conjugated_hops: list[str], compute: Compute
) -> Report:
    """Make a benchmark without methods on the channels that the options choose, and add the designs to it."""
    channel_options = {"conjugate": conjugated_hops} if conjugated_hops else {}
    selection = _selection(options, channel_options)
    rules = selection.rules
    refuse_pilots(rules, "score")
    instances = selection.instances(options.channels)
    tasks = handed_in_tasks(options.designs, label, instances, design_options, rules.problem)

    settings = benchmark_settings(methods=[], selection=selection, instances=instances, kind="benchmark")
    folder = choose_folder(options.out, "score", settings, contestants=[])
    with start_run(folder, settings, cells=[], command=options.command_line, on_paths=rules.task_spec.on_paths) as run:
        return add_handed_in(run, tasks, compute, options.replace)


def _score_in_existing_run(options: Namespace, label: str, design_options: DesignOptions, compute: Compute) -> Report:
    """Add the designs to the benchmark in --run."""
    _refuse_channel_choices(options)
    if options.out is not None:
        raise InputError("--run enters the designs in that folder, so --out cannot be given with it")
    with open_run(options.run) as run:
        refuse_pilots(run.rules, "score")
        instances = instances_of(run)
        problem = _problem_of(run, options, instances)
        tasks = handed_in_tasks(options.designs, label, instances, design_options, problem)
        return add_handed_in(run, tasks, compute, options.replace)


def _texts_by_field(assignments: Sequence[str], flag: str) -> dict[str, str]:
    values = parse_assignments(assignments, flag)
    return {field: str(value) for field, value in values.items()}


def _refuse_channel_choices(options: Namespace) -> None:
    """Refuse the options that choose channels, for a command that was given --run."""
    names = [name for name in _CHANNEL_CHOICES if getattr(options, name) not in (None, [])]
    if options.command == "channels":  # for `score`, the options of these names are about the designs
        names += channel_options_from(options)
    if names:
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in names)
        raise InputError(f"--run already fixes the channels, so {flags} cannot be given with it")


def _selection(options: Namespace, channel_options: dict[str, Any]) -> Selection:
    selection = request_from(options, channel_options).select()
    selection.warn_of_idle_rules(contestants=[])
    return selection


def _problem_of(run: RunFolder, options: Namespace, instances: Sequence[Instance]) -> CheckedProblem | None:
    """Return the problem in --problem, which must be the run's own. A run stores no code, so it is given again."""
    stored = run.rules.problem
    entered = None
    if options.problem is not None:
        attributes = stored.attributes if stored else None
        entered = check_problem(problem_from(options), instances[0], attributes)

    if stored is None:
        if entered is not None:
            raise InputError(f"{run.path} was run with no problem, so leave out --problem")
        return None
    if entered is None or not _is_same_problem(entered, stored, run, instances):
        raise InputError(f"{run.path} was run with the problem {stored.name!r}. Give it, unchanged, with --problem")
    return entered


def _is_same_problem(
    entered: CheckedProblem, stored: CheckedProblem, run: RunFolder, instances: Sequence[Instance]
) -> bool:
    if answers_digest(entered, instances) != run.manifest["settings"]["problem_answers"]:
        return False
    # The answers were just compared on all instances, so only the rest of the description is compared here.
    return entered.matches(stored.to_dict() | {"answers": entered.answers})
