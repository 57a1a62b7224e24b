"""Running studies. Every point uses the same seeds, so differences between points are paired."""

import dataclasses
import functools
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mestars_bench.contestants.kinds import Contestant
from mestars_bench.contestants.parsing import check_labels, parse_agent, parse_method
from mestars_bench.report.build import Report, build_report
from mestars_bench.runs.fairness import not_blind, not_held_out
from mestars_bench.runs.folder import cell_of, choose_folder, start_run
from mestars_bench.runs.runner import Compute
from mestars_bench.runs.tasks import Task, fingerprint
from mestars_bench.runs.tuning import prepared
from mestars_bench.selection import Selection, check_entries, select
from mestars_bench.studies.study import Study, paper_studies
from mestars_env import ENV_ID, MOBILE_ID, InputError, Scenario
from mestars_env.env.rules import RULE_NAMES, Rules
from mestars_env.errors import check_names
from mestars_env.files.matrix_set import MatrixSet
from mestars_env.files.path_set import RANDOM_PATH_FIELDS, PathSet
from mestars_env.instance import Split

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


@dataclass(frozen=True)
class Base:
    """What the command gives every study. The fields are the arguments of `select`."""

    env: str | None
    scenario: Scenario | str | os.PathLike[str] | None
    settings: Mapping[str, Any]
    seed: int
    channel_file: Path | None
    channel_options: Mapping[str, Any]
    split: Split | None = None

    def select(self, env: str | None, settings: Mapping[str, Any]) -> Selection:
        given = self.scenario, {**self.settings, **settings}, self.seed, self.channel_file, self.channel_options
        return select(env, *given, split=self.split)

    def default_channels(self, count: int) -> int:
        return count if self.channel_file is None else min(count, len(self.common(self.env).file_rows))

    def common(self, env: str | None) -> Selection:
        """What all points start from. It is never run, so any warning is left to the points."""
        with warnings.catch_warnings(action="ignore"):
            return self.select(env, {})

    def points(self, study: Study) -> list[tuple[int, int, Selection]]:
        """A study has one environment, so users who stand still at one point are in the mobile one too."""
        if study.env and self.env not in (None, study.env):
            raise InputError(f"study {study.name} is for {study.env}, so it cannot run with --env {self.env}")
        env, everywhere = study.env or self.env, list(study.settings())
        if env is None and any(settings.get("user_speed_mps") for _, _, settings in everywhere):
            env = MOBILE_ID
        try:
            points = [(i, j, self.select(env, settings)) for i, j, settings in everywhere]
            if self.channel_file is not None:
                self._check_varies(study, [point for _, _, point in points])
        except InputError as error:
            raise InputError(f"study {study.name}: {error}") from None
        return points

    def _check_varies(self, study: Study, points: Sequence[Selection]) -> None:
        channels = points[0].own_channels
        fixed = ["n_elements", "n_antennas"]
        if isinstance(channels, MatrixSet):
            fixed += ["n_users", *RANDOM_PATH_FIELDS]
        if isinstance(channels, PathSet):
            fixed = [
                "n_users",
                "users",
                "n_paths",
                *RANDOM_PATH_FIELDS,
                *(["user_speed_mps"] if channels.has_doppler else []),
            ]
        if sizes := [name for name in study.fields if name in fixed]:
            raise InputError(
                f"it varies {' and '.join(sizes)}, which {self.channel_file} fixes. Name the studies to run"
            )


def run_studies(
    studies: Sequence[Study],
    base: Base,
    channels: int,
    out: Path | None,
    compute: Compute,
    command: str,
    entered: Sequence[Contestant] = (),
) -> Report:
    """Contestants that are already `entered` take the place of those that the studies name."""
    if len({study.name.lower() for study in studies}) < len(studies):
        raise InputError("two studies have the same name. Give each study once, and rename a file that clashes")
    method, agent = functools.cache(parse_method), functools.cache(parse_agent)
    described, entries, sighted = [], [], []
    selections: dict[tuple[Scenario, Rules], Selection] = {}
    for study in studies:
        main = list(entered or map(method, study.methods))
        extra: list[Contestant] = [
            *map(method, study.extra_methods),
            *(one for text in study.agents for one in agent(text)),
        ]
        check_labels(main + extra)
        claimed = [claim[key] for claim in study.claims for key in ("method", "other") if key in claim]
        check_names(
            f"method in a claim of study {study.name}:", claimed, dict.fromkeys(one.group for one in main + extra)
        )
        for series, x, point in base.points(study):
            point = selections.setdefault((point.scenario, point.rules), point)
            everyone = [prepared(one, point) for one in main + _with_own_agent(extra, point, study)]
            sighted += not_blind(everyone, point.rules.kind)
            entries += [(one, point, {"study": study.name, "series": series, "x": x}) for one in everyone]
        panels = [
            list(dict.fromkeys(one.group for one in part)) for part in (everyone[: len(main)], everyone[len(main) :])
        ]
        stored = {
            name: value for name, value in vars(study).items() if name not in ("env", "panel_per_series") or value
        }
        described.append(
            {"study": stored, "panels": list(filter(None, panels)), "methods": [one.describe() for one in everyone]}
        )
    if len(entries) * channels > _MAX_SOLVES:
        raise InputError(f"that is {len(entries) * channels:,} solves, over the limit of {_MAX_SOLVES:,} in one run")
    check_entries([scenario for scenario, _ in selections], channels)

    instances = {id(point): point.instances(channels) for point in selections.values()}
    tasks, cells = [], []
    for channel in range(channels):  # channel by channel, so that an unfinished run can already be reported
        for contestant, point, place in entries:
            tasks.append(Task(contestant, instances[id(point)][channel]))
            cells.append(cell_of(tasks[-1], channel, **place))
    common = base.common(base.env or studies[0].env or entries[0][1].rules.env)
    settings = {
        "kind": "study",
        "scenario": common.scenario.to_dict(),
        "seed": base.seed,
        "channels": {"count": channels, "digest": fingerprint([task.key for task in tasks])},
        "studies": described,
    }
    if rules := {name: value for name, value in base.settings.items() if name in RULE_NAMES}:
        settings["rules"] = {"env": common.rules.env, **rules}
    if base.channel_file is not None:
        settings["channel_file"] = {"digest": common.file_digest, "options": base.channel_options}
    folder = choose_folder(out, "reproduce", settings, (entry[0] for entry in entries), not compute.use_cache)
    on_paths = any(rules.kind.on_paths for _, rules in selections)
    cautions = {"not_held_out": not_held_out(tasks), "not_blind": list(dict.fromkeys(sighted))}
    with start_run(folder, settings, cells, command, on_paths=on_paths, **cautions) as run:
        run.solve(tasks, compute)
        return build_report(run)


def _with_own_agent(extra: Sequence[Contestant], point: Selection, study: Study) -> list[Contestant]:
    """The paper's studies show the shipped agent. In another environment, that is that environment's."""
    if study.name not in paper_studies() or not study.agents or point.rules.env == ENV_ID:
        return list(extra)
    return [*(one for one in extra if not one.own_env()), *parse_agent(f"agent={point.rules.kind.agent}")]
