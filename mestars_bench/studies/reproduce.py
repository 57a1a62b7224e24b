"""Running studies. Every point uses the same seeds, so differences between points are paired."""

import dataclasses
import functools
import re
from collections.abc import Sequence
from pathlib import Path

from mestars_bench.contestants import Contestant, check_labels, parse_agent, parse_method
from mestars_bench.report.build import Report, build_report
from mestars_bench.runs.folder import cell_of, choose_folder, start_run
from mestars_bench.runs.runner import Compute
from mestars_bench.runs.tasks import Task
from mestars_bench.studies.study import Study
from mestars_env import InputError, Instance, Scenario
from mestars_env.errors import check_names
from mestars_env.files.arrays import MAX_ENTRIES

_MAX_SOLVES = 2_000_000


def thinned(study: Study) -> Study:
    """Only the ends and the middle of the x axis."""
    if not study.x or len(values := study.x["values"]) <= 3:
        return study
    return dataclasses.replace(study, x={**study.x, "values": [values[0], values[len(values) // 2], values[-1]]})


def on_clarabel(study: Study) -> Study:
    """The same study with `ao` wherever it has `ao-fast`."""
    rename = functools.partial(re.sub, r"(^|=)ao-fast\b", r"\1ao")
    return dataclasses.replace(
        study,
        methods=[rename(method) for method in study.methods],
        extra_methods=[rename(method) for method in study.extra_methods],
        claims=[{key: rename(value) for key, value in claim.items()} for claim in study.claims],
    )


def run_studies(
    studies: Sequence[Study], base: Scenario, seed: int, channels: int, out: Path | None, compute: Compute, command: str
) -> Report:
    if len({study.name.lower() for study in studies}) < len(studies):
        raise InputError("two studies have the same name. Give each study once, and rename a file that clashes")
    method, agent = functools.cache(parse_method), functools.cache(parse_agent)
    draw = functools.cache(lambda scenario, channel: Instance.draw(scenario, seed, index=channel))
    described, entries = [], []
    for study in studies:
        main = [method(text) for text in study.methods]
        extra: list[Contestant] = [
            *map(method, study.extra_methods),
            *(one for text in study.agents for one in agent(text)),
        ]
        check_labels(main + extra)
        claimed = [claim[key] for claim in study.claims for key in ("method", "other") if key in claim]
        check_names(
            f"method in a claim of study {study.name}:", claimed, dict.fromkeys(one.group for one in main + extra)
        )
        panels = [list(dict.fromkeys(one.group for one in panel)) for panel in (main, extra) if panel]
        described.append({"study": vars(study), "panels": panels, "methods": [one.describe() for one in main + extra]})
        for series, x, scenario in study.points(base):
            for contestant in main + extra:
                contestant.check(scenario)
                entries.append((contestant, scenario, {"study": study.name, "series": series, "x": x}))
    if len(entries) * channels > _MAX_SOLVES:
        raise InputError(f"that is {len(entries) * channels:,} solves, over the limit of {_MAX_SOLVES:,} in one run")

    if channels * sum(one.n_elements * one.n_antennas for one in {entry[1] for entry in entries}) > MAX_ENTRIES:
        raise InputError(f"{channels} channels of these sizes exceed the limit of {MAX_ENTRIES:,} entries")

    tasks, cells = [], []
    for channel in range(channels):  # channel by channel, so that an unfinished run can already be reported
        for contestant, scenario, place in entries:
            tasks.append(Task(contestant, draw(scenario, channel)))
            cells.append(cell_of(tasks[-1], channel, **place))
    settings = {
        "kind": "study",
        "scenario": base.to_dict(),
        "seed": seed,
        "channels": {"count": channels},
        "studies": described,
    }
    with start_run(
        choose_folder(out, "reproduce", settings, (entry[0] for entry in entries)), settings, cells, command
    ) as run:
        run.solve(tasks, compute)
        return build_report(run)
