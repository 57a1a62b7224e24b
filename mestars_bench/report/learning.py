"""Learning curves over training seeds, among other methods' levels."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from mestars_bench.report.curves import Curve, aligned
from mestars_bench.report.figures import COLUMN, axis_label, line_styles, new_figure, wrapped
from mestars_env import InputError, Scenario
from mestars_env.files.storage import read_tagged
from mestars_env.tasks.rules import Rules, rules_for


class Training(NamedTuple):
    """One seed's run. Only runs with the same `task` share a figure."""

    curve: Curve
    levels: Mapping[str, float]
    label: str  # of the score
    task: object


def training_of(
    curve: Curve, levels: Mapping[str, float], scenario: Scenario, rules: Rules, digests: Sequence[str]
) -> Training:
    """`digests` are those of the validation instances."""
    label = axis_label(rules.task.quantity(rules.task.objective(scenario)))
    shared = {name: value for name, value in vars(rules).items() if name not in ("env", "observe_gradient")}
    return Training(curve, levels, label, (list(digests), shared))


def seed_folders(folder: str | os.PathLike[str]) -> list[Path]:
    """Those that `mestars train --seeds` has made in it."""
    return sorted(record.parent for record in Path(folder).glob("seed*/training.json"))


def _seeds(runs: Any) -> list[Training]:
    if isinstance(runs, str | os.PathLike):
        runs = seed_folders(runs) or runs
    return list(map(_read, runs if isinstance(runs, list | tuple) else [runs]))


def _read(run: Any) -> Training:
    if not isinstance(run, str | os.PathLike):
        if getattr(run, "_training", None) is None:
            raise InputError(f"give a BaselineCallback that has run, or a folder of mestars train, not {run!r}")
        return run._training
    record = read_tagged("training", Path(run, "training.json"))
    settings, curve = record["settings"], [(point["step"], point["sum_rate"]) for point in record["curve"]]
    if not curve:
        raise InputError(f"{run} has no curve yet")
    request = {"scenario": settings["scenarios"][0], **(record.get("request") or {})}
    scenario, rules = Scenario(**request["scenario"]), rules_for(**request.get("rules", {}))
    return training_of(curve, record["reference"], scenario, rules, settings["validation"])


def curve_figure(
    agents: Mapping[str, Sequence[Curve]], levels: Mapping[str, float], label: str, styles: Mapping[str, Any]
) -> Figure:
    """`styles` holds those of the lines that other figures show too."""
    lines = sorted(levels, key=lambda name: -levels[name])
    names = list(dict.fromkeys([*agents, *styles, *lines]))
    styles = {**line_styles(names, agents), **styles}
    with new_figure(COLUMN, 2.5 + 0.17 * (len(agents) + math.ceil(len(levels) / 2))) as figure:
        axes, handles = figure.subplots(), {}
        for name, seeds in agents.items():
            (steps, scores), style = aligned(seeds), styles[name] | {"marker": ""}
            title = name if len(seeds) == 1 else f"{name}: mean and range of {len(seeds)} seeds"
            (handles[title],) = axes.plot(steps, scores.mean(axis=0), **style | {"label": title})
            if len(seeds) > 1:
                axes.fill_between(steps, scores.min(axis=0), scores.max(axis=0), color=style["color"], alpha=0.2, lw=0)
        for name in lines:
            style = styles[name] | {"marker": "", "linewidth": 1.1, "label": name}
            handles[name] = axes.axhline(levels[name], **style)
        axes.autoscale(axis="y")  # a level inside the first margins would lie on the frame
        last_step = max(aligned(seeds)[0][-1] for seeds in agents.values())
        axes.set(xlabel="Training steps", ylabel=wrapped(label, 2.3), xlim=(0, last_step or 1))
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        figure.legend(handles.values(), handles, loc="outside lower center", ncols=1 + (max(map(len, handles)) < 24))
    return figure


def learning_curves(runs: Any) -> Figure:
    """Draw the score against the training steps, with a band over the seeds and the other methods' levels.

    The line is the seeds' mean, and the band spans the lowest and the highest, as far as all seeds have got.

    Args:
        runs: A list with one entry for each seed, or a dict of such lists by label. An entry is a `BaselineCallback`
            that has run, or a folder of `mestars train`. A folder of `--seeds` stands for its list. All must have the
            same validation channels and rules.

    Returns:
        A Matplotlib figure, one column wide. It is yours to change and save.

    Example:
        >>> import gymnasium as gym
        >>> from stable_baselines3 import A2C
        >>> from mestars_bench import BaselineCallback, learning_curves
        >>> seeds = [BaselineCallback(["stay"], channels=1, jobs=1) for _ in range(2)]
        >>> for seed, callback in enumerate(seeds):
        ...     _ = A2C("MlpPolicy", gym.make("MEStarsCompact-v0"), seed=seed).learn(5, callback)
        >>> [line.get_label() for line in learning_curves({"A2C": seeds}).axes[0].lines]
        ['A2C: mean and range of 2 seeds', 'stay']
    """
    given = runs if isinstance(runs, Mapping) else {"agent": runs}
    agents = {str(name): _seeds(own) for name, own in given.items()}
    if not (agents and all(agents.values())):
        raise InputError("learning_curves needs at least one run for each agent")
    first, *others = (run for seeds in agents.values() for run in seeds)
    if any(run.task != first.task for run in others):
        raise InputError(
            "the runs differ in their validation channels, scenario or rules, so they cannot share a figure"
        )
    levels = {name: level for run in (*others, first) for name, level in run.levels.items()}
    if clash := sorted(set(agents) & set(levels)):
        raise InputError(f"{clash[0]} names both an agent and a level. Give the agent another label")
    return curve_figure({name: [run.curve for run in seeds] for name, seeds in agents.items()}, levels, first.label, {})
