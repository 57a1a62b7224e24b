"""The commands `solve`, `benchmark`, `reproduce` and `report`."""

import dataclasses
import sys
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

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
from mestars_bench.studies.study import Study, heading_of, load_study, paper_studies, shipped_studies
from mestars_env import InputError

_STUDY_CHANNELS = 10
_QUICK_STUDY_CHANNELS = 3


def with_pointers(report: Report) -> Report:
    """Return the report with closing lines that say where its files are."""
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
    request = request_from(options, channel_options_from(options))
    selection = request.following(agents).select()
    if agents:
        contestants = agents
    else:
        method = default_method(options.problem) if options.method is None else options.method
        contestants = [parse_method(method)]
    instances = selection.instances(count=options.channel + 1, first=options.channel)
    compute = dataclasses.replace(compute_from(options), use_cache=False)
    result = run_benchmark(contestants, selection, instances, options.out, compute, options.command_line, kind="solve")
    return with_pointers(result)


def benchmark(options: Namespace) -> Report:
    comparison = compare(
        methods=options.methods,
        agents=options.agent,
        channels=options.channels,
        env=options.env,
        scenario=options.scenario,
        set=settings_from(options),
        seed=options.seed or 0,
        split=options.split,
        out=options.out,
        reference=options.reference,
        channel_file=options.channel_file,
        channel_options=channel_options_from(options),
        vecnormalize=options.vecnormalize,
        jobs=options.jobs,
        scheduler=options.scheduler,
        no_cache=options.no_cache,
        command=options.command_line,
    )
    return with_pointers(comparison.report)


def reproduce(options: Namespace) -> Report:
    _take_study_from_conjugate(options)
    names = options.studies or paper_studies()
    studies = [load_study(name) for name in names]
    if options.list:
        return _list_studies(studies)

    _note_overridden_settings(studies, settings_from(options))
    request = request_from(options, channel_options_from(options))
    if options.problem:
        studies = [with_aware_methods(study, request) for study in studies]
    if options.quick:
        studies = [thinned(study) for study in studies]
    if options.method == "ao":
        studies = [on_clarabel(study) for study in studies]
    usual_channels = _QUICK_STUDY_CHANNELS if options.quick else _STUDY_CHANNELS
    compute = compute_from(options)
    result = run_studies(studies, request, options.channels, usual_channels, options.out, compute, options.command_line)
    return with_pointers(result)


def _take_study_from_conjugate(options: Namespace) -> None:
    """Mend the options if a study's name followed a bare --conjugate, and so was parsed as that flag's value."""
    word = options.conjugate
    if not isinstance(word, str):
        return
    if word in shipped_studies() or Path(word).is_file():
        options.studies = [word, *options.studies]
        options.conjugate = True


def _list_studies(studies: Sequence[Study]) -> Report:
    beyond_paper = [name for name in shipped_studies() if name not in paper_studies()]
    print(f"Beyond the paper, by name: {', '.join(beyond_paper)}", file=sys.stderr)
    titles = {study.name: study.title for study in studies}
    rows = [[study.name, heading_of(study)] for study in studies]
    table = Table(["study", "figure"], rows)
    return Report(Path(), as_text([table]), titles)


def _note_overridden_settings(studies: Sequence[Study], settings: Mapping[str, Any]) -> None:
    for study in studies:
        set_by_study = (*study.fields, *study.scenario)
        overridden = [name for name in settings if name in set_by_study]
        if overridden:
            print(f"note: study {study.name} overrides what --set gives for {', '.join(overridden)}", file=sys.stderr)


def report(options: Namespace) -> Report:
    with open_run(options.folder) as run:
        rebuilt = with_pointers(build_report(run))
        return dataclasses.replace(rebuilt, failures=0)  # failed solves in the run are no failure of this command
