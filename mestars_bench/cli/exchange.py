"""`channels export` and `score`: the round trip through another program."""

import dataclasses
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from mestars_bench.benchmark import answers_of, benchmark_settings, enter, handed_in_tasks, instances_of
from mestars_bench.cli.comparing import with_pointers
from mestars_bench.cli.inputs import channel_options_from, compute_from, problem_from, request_from
from mestars_bench.contestants.parsing import parse_assignments, split_list
from mestars_bench.report.build import Report
from mestars_bench.runs.folder import RunFolder, choose_folder, open_run, start_run
from mestars_bench.selection import Selection, refuse_pilots
from mestars_env import InputError, Instance
from mestars_env.files.channels.channel_set import write_channels
from mestars_env.files.channels.matrix_search import AXES as HOPS
from mestars_env.files.design_set import DesignOptions
from mestars_env.problem.checked_problem import CheckedProblem, check_problem


def _check_run_stands_alone(options: Namespace) -> None:
    names = ("env", "scenario", "set", "seed", "split", "channels", "channel_file")
    given = [name for name in names if getattr(options, name) not in (None, [])]
    if options.command == "channels":
        given += channel_options_from(options)
    if flags := ", ".join(f"--{name.replace('_', '-')}" for name in given):
        raise InputError(f"--run already fixes the channels, so {flags} cannot be given with it")


def _selection(options: Namespace, channel_options: dict[str, Any]) -> Selection:
    selection = request_from(options, channel_options).select()
    selection.check_rules_matter([])
    return selection


def _problem_of(run: RunFolder, options: Namespace, instances: Sequence[Instance]) -> CheckedProblem | None:
    """A run stores no code, so its problem must be given again."""
    stored = run.rules.problem
    given = None
    if options.problem is not None:
        given = check_problem(problem_from(options), instances[0], stored.attributes if stored else None)
    is_same = stored is None and given is None
    if stored is not None and given is not None:
        has_same_answers = answers_of(given, instances) == run.manifest["settings"]["problem_answers"]
        is_same = has_same_answers and given.matches(stored.to_dict() | {"answers": given.answers})
    if not is_same:
        own = f"the problem {stored.name!r}. Give it, unchanged, with" if stored else "no problem, so leave out"
        raise InputError(f"{run.path} was run with {own} --problem")
    return given


def export(options: Namespace) -> Report:
    if options.out is None:
        raise InputError("give the file to write: --out channels.mat or --out channels.npz")
    if options.out.exists() and not options.force:
        raise InputError(f"{options.out} exists. Choose another name, or add --force to replace it")
    if options.run is None:
        selection = _selection(options, channel_options_from(options))
        selection.refuse_drawn("an export")
        refuse_pilots(selection.rules, "an export")
        instances = selection.instances(options.channels)
    else:
        _check_run_stands_alone(options)
        with open_run(options.run) as run:
            refuse_pilots(run.rules, "an export")
            instances = instances_of(run)
    write_channels(options.out, instances)
    summary = {"file": str(options.out), "instance_digests": [instance.digest for instance in instances]}
    return Report(options.out.parent, f"Wrote {len(instances)} channels to {options.out}", summary)


def score(options: Namespace) -> Report:
    conjugated = [name for text in options.conjugate for name in split_list(text)]
    hops = [name for name in conjugated if name in HOPS and options.run is None]
    reading = DesignOptions(
        variables={name: str(value) for name, value in parse_assignments(options.variable, "--variable").items()},
        axes={name: str(value) for name, value in parse_assignments(options.axes, "--axes").items()},
        conjugate=[name for name in conjugated if name not in hops],
        position_unit=options.position_unit or "wavelength",
        position_origin=options.position_origin,
        nan_as_failed=options.nan_as_failed,
    )
    label, compute = options.name or options.designs.stem, compute_from(options)
    if options.run is not None:
        _check_run_stands_alone(options)
        if options.out is not None:
            raise InputError("--run enters the designs in that folder, so --out cannot be given with it")
        with open_run(options.run) as run:
            refuse_pilots(run.rules, "score")
            instances = instances_of(run)
            tasks = handed_in_tasks(options.designs, label, instances, reading, _problem_of(run, options, instances))
            report = enter(run, tasks, compute, options.replace)
    else:
        selection = _selection(options, {"conjugate": hops} if hops else {})
        refuse_pilots(selection.rules, "score")
        instances = selection.instances(options.channels)
        tasks = handed_in_tasks(options.designs, label, instances, reading, selection.rules.problem)
        settings = benchmark_settings([], selection, instances, "benchmark")
        out = choose_folder(options.out, "score", settings, [])
        with start_run(out, settings, [], options.command_line, on_paths=selection.rules.task_spec.on_paths) as run:
            report = enter(run, tasks, compute, options.replace)
    return dataclasses.replace(with_pointers(report), failures=0)
