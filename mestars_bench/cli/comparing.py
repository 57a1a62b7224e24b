"""`solve`, `benchmark`, `reproduce` and `report`."""

import dataclasses
import sys
from argparse import Namespace
from pathlib import Path

from baselines.methods import default_method
from mestars_bench.benchmark import run_benchmark
from mestars_bench.cli.inputs import channel_options_from, compute_from, request_from, settings_from
from mestars_bench.comparison import compare
from mestars_bench.contestants.parsing import agent_entries, parse_method
from mestars_bench.report.build import Report, build_report
from mestars_bench.report.document import Table, as_text
from mestars_bench.report.shell import tensorboard_command
from mestars_bench.runs.folder import open_run
from mestars_bench.studies.reproduce import on_clarabel, run_studies, thinned, with_aware_methods
from mestars_bench.studies.study import heading_of, load_study, paper_studies, shipped_studies
from mestars_env import InputError


def with_pointers(report: Report) -> Report:
    folder = report.folder
    if (folder / "design.npz").exists():
        pointers = f"Saved {folder / 'design.npz'} and {folder / 'design.png'}"
    else:
        pointers = f"Saved {folder / 'results.csv'} and {folder / 'report.html'}"
    if (folder / "tensorboard").exists():
        pointers += f"\nOpen TensorBoard with: {tensorboard_command(folder / 'tensorboard')}"
    return dataclasses.replace(report, text=f"{report.text}\n\n{pointers}")


def solve(options: Namespace) -> Report:
    agents = agent_entries([options.agent] if options.agent else [], options.vecnormalize)
    if len(agents) > 1:
        raise InputError("solve takes one agent. Use mestars benchmark to compare several")
    selection = request_from(options, channel_options_from(options)).following(agents).select()
    who = agents or [parse_method(default_method(options.problem) if options.method is None else options.method)]
    instances = selection.instances(options.channel + 1, options.channel)
    compute = dataclasses.replace(compute_from(options), use_cache=False)
    return with_pointers(
        run_benchmark(who, selection, instances, options.out, compute, options.command_line, kind="solve")
    )


def benchmark(options: Namespace) -> Report:
    same = ("env", "scenario", "out", "reference", "channel_file", "vecnormalize", "jobs", "scheduler", "no_cache")
    comparison = compare(
        options.methods,
        options.agent,
        options.channels,
        set=settings_from(options),
        seed=options.seed or 0,
        split=options.split,
        channel_options=channel_options_from(options),
        command=options.command_line,
        **{name: getattr(options, name) for name in same},
    )
    return with_pointers(comparison.report)


def reproduce(options: Namespace) -> Report:
    if isinstance(word := options.conjugate, str) and (word in shipped_studies() or Path(word).is_file()):
        options.studies, options.conjugate = [word, *options.studies], True  # it followed a bare --conjugate
    studies = [load_study(name) for name in options.studies or paper_studies()]
    if options.list:
        others = [name for name in shipped_studies() if name not in paper_studies()]
        print(f"Beyond the paper, by name: {', '.join(others)}", file=sys.stderr)
        titles = {study.name: study.title for study in studies}
        table = Table(["study", "figure"], [[study.name, heading_of(study)] for study in studies])
        return Report(Path(), as_text([table]), titles)
    settings = settings_from(options)
    for study in studies:
        if overridden := ", ".join(name for name in settings if name in (*study.fields, *study.scenario)):
            print(f"note: study {study.name} overrides what --set gives for {overridden}", file=sys.stderr)
    request = request_from(options, channel_options_from(options))
    if options.problem:
        studies = [with_aware_methods(study, request) for study in studies]
    if options.quick:
        studies = [thinned(study) for study in studies]
    if options.method == "ao":
        studies = [on_clarabel(study) for study in studies]
    usual = 3 if options.quick else 10
    return with_pointers(
        run_studies(studies, request, options.channels, usual, options.out, compute_from(options), options.command_line)
    )


def report(options: Namespace) -> Report:
    with open_run(options.folder) as run:
        return dataclasses.replace(with_pointers(build_report(run)), failures=0)
