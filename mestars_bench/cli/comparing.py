"""`solve`, `benchmark`, `reproduce` and `report`."""

import dataclasses
import shutil
import sys
import sysconfig
from argparse import Namespace
from pathlib import Path

from mestars_bench.benchmark import run_benchmark
from mestars_bench.cli import shell_line
from mestars_bench.cli.inputs import channel_options_from, compute_from, instances_from, scenario_from, split_list
from mestars_bench.contestants import parse_agent, parse_assignments, parse_method
from mestars_bench.report.build import Report, build_report
from mestars_bench.report.document import Table, as_text
from mestars_bench.runs.folder import open_run
from mestars_bench.studies.reproduce import on_clarabel, run_studies, thinned
from mestars_bench.studies.study import load_study, paper_studies
from mestars_env import InputError

_DEFAULT_METHODS = "ao-fast,ao-fast-fixed,ao-fast-carry,joint,joint-fixed,stay,random,gradient,gradient-slide"
_SHIPPED_SEEDS = "agent=default,default-seed1,default-seed2"


def tensorboard_command(folder: Path) -> str:
    """A command that works whether or not this Python's environment is activated."""
    beside = shutil.which("tensorboard", path=sysconfig.get_path("scripts"))
    program = "tensorboard" if beside in (None, shutil.which("tensorboard")) else Path(beside or "")
    if isinstance(program, Path) and program.is_relative_to(Path.cwd()):
        program = program.relative_to(Path.cwd())
    return shell_line([str(program), "--logdir", str(folder)])


def with_pointers(report: Report) -> Report:
    folder = report.folder
    if (folder / "design.npz").exists():
        pointers = f"Saved {folder / 'design.npz'} and {folder / 'design.png'}"
    else:
        pointers = f"Saved {folder / 'results.csv'} and {folder / 'report.html'}"
    if (folder / "tensorboard").exists():
        pointers += f"\nOpen TensorBoard with: {tensorboard_command(folder)}"
    return dataclasses.replace(report, text=f"{report.text}\n\n{pointers}")


def solve(options: Namespace) -> Report:
    instances = instances_from(options, channel_options_from(options), only=options.channel)
    who = parse_agent(options.agent, options.vecnormalize) if options.agent else [parse_method(options.method)]
    if len(who) > 1:
        raise InputError("solve takes one agent. Use mestars benchmark to compare several")
    compute = dataclasses.replace(compute_from(options), use_cache=False)
    return with_pointers(run_benchmark(who, instances, options.out, compute, options.command_line, kind="solve"))


def benchmark(options: Namespace) -> Report:
    instances = instances_from(options, channel_options_from(options))
    contestants = [
        parse_method(text) for text in split_list(_DEFAULT_METHODS if options.methods is None else options.methods)
    ]
    for text in options.agent or ([_SHIPPED_SEEDS] if options.methods is None else []):
        contestants += parse_agent(text, options.vecnormalize)
    if not contestants:
        raise InputError("nothing to compare: give --methods or --agent")
    finished = run_benchmark(
        contestants, instances, options.out, compute_from(options), options.command_line,
        reference=options.reference, channel_file=options.channel_file,
    )  # fmt: skip
    return with_pointers(finished)


def reproduce(options: Namespace) -> Report:
    studies = [load_study(name) for name in options.studies or paper_studies()]
    if options.list:
        titles = {study.name: study.title for study in studies}
        return Report(Path(), as_text([Table(["study", "figure"], list(titles.items()))]), titles)
    base, changed = scenario_from(options), parse_assignments(options.set, "--set")
    for study in studies:
        if overridden := [name for name in changed if name in (*study.fields, *study.scenario)]:
            print(f"note: study {study.name} sets {overridden[0]} itself, so --set does not change it", file=sys.stderr)
    if options.quick:
        studies = [thinned(study) for study in studies]
    if options.method == "ao":
        studies = [on_clarabel(study) for study in studies]
    channels, compute = options.channels or (3 if options.quick else 10), compute_from(options)
    return with_pointers(
        run_studies(studies, base, options.seed or 0, channels, options.out, compute, options.command_line)
    )


def report(options: Namespace) -> Report:
    with open_run(options.folder) as run:
        return dataclasses.replace(with_pointers(build_report(run)), failures=0)
