"""Learning curves over training seeds, among other methods' levels. A level is a score drawn as a horizontal line."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter

from mestars_bench.report.curves import Curve, aligned, training_curve
from mestars_bench.report.figures import COLUMN_WIDTH, LEGEND_LINE_HEIGHT, axis_label, line_styles, new_figure, wrapped
from mestars_env import InputError, Scenario
from mestars_env.files.storage import read_tagged
from mestars_env.tasks.rules import Rules, rules_for

_PLOT_HEIGHT = 2.3  # inches
_HEIGHT_WITHOUT_LEGEND = 2.5  # inches
_LONG_LABEL = 24  # characters, from which two labels do not fit side by side


class Training(NamedTuple):
    """One seed's run. Only runs with the same `task` share a figure."""

    curve: Curve
    levels: Mapping[str, float]
    label: str  # of the score
    task: object


def training_of(
    curve: Curve, levels: Mapping[str, float], scenario: Scenario, rules: Rules, digests: Sequence[str]
) -> Training:
    """Return the record of one seed's run. `digests` are those of the validation instances."""
    objective = rules.task.objective(scenario)
    label = axis_label(rules.task.quantity(objective))
    shared_rules = {name: value for name, value in vars(rules).items() if name not in ("env", "observe_gradient")}
    return Training(curve, levels, label, task=(list(digests), shared_rules))


def seed_folders(folder: str | os.PathLike[str]) -> list[Path]:
    """Return the folders that `mestars train --seeds` has made in this one."""
    records = Path(folder).glob("seed*/training.json")
    return sorted(record.parent for record in records)


def _read_seeds(runs: Any) -> list[Training]:
    """Return one agent's runs, from a callback, a folder, a folder of seeds, or a list of callbacks and folders."""
    if isinstance(runs, str | os.PathLike):
        runs = seed_folders(runs) or runs
    if not isinstance(runs, list | tuple):
        runs = [runs]
    return [_read_run(run) for run in runs]


def _read_run(run: Any) -> Training:
    if isinstance(run, str | os.PathLike):
        return _read_folder(run)
    if getattr(run, "_training", None) is None:
        raise InputError(f"give a BaselineCallback that has run, or a folder of mestars train, not {run!r}")
    return run._training


def _read_folder(folder: str | os.PathLike[str]) -> Training:
    record = read_tagged("training", Path(folder, "training.json"))
    curve = training_curve(record)
    if not curve:
        raise InputError(f"{folder} has no curve yet")
    settings = record["settings"]
    request = record.get("request") or {}
    scenario = Scenario(**request.get("scenario", settings["scenarios"][0]))
    rules = rules_for(**request.get("rules", {}))
    return training_of(curve, record["reference"], scenario, rules, settings["validation"])


def curve_figure(
    agents: Mapping[str, Sequence[Curve]], levels: Mapping[str, float], y_label: str, fixed_styles: Mapping[str, Any]
) -> Figure:
    """Return the figure of each agent's curves, one for each seed, among the levels.

    `fixed_styles` holds the styles of the lines that other figures show too.
    """
    highest_level_first = sorted(levels, key=lambda name: -levels[name])
    names = list(dict.fromkeys([*agents, *fixed_styles, *highest_level_first]))
    styles = {**line_styles(names, highlighted=agents), **fixed_styles}
    legend_lines = len(agents) + math.ceil(len(levels) / 2)
    height = _HEIGHT_WITHOUT_LEGEND + LEGEND_LINE_HEIGHT * legend_lines

    with new_figure(COLUMN_WIDTH, height) as figure:
        axes = figure.subplots()
        handles = {}  # by their label in the legend
        for name, curves in agents.items():
            label = name if len(curves) == 1 else f"{name}: mean and range of {len(curves)} seeds"
            handles[label] = _draw_seeds(axes, curves, styles[name] | {"marker": "", "label": label})
        for name in highest_level_first:
            style = styles[name] | {"marker": "", "linewidth": 1.1, "label": name}
            handles[name] = axes.axhline(levels[name], **style)

        axes.autoscale(axis="y")  # a level inside the first margins would lie on the frame
        last_step = max(_last_common_step(curves) for curves in agents.values())
        axes.set(xlabel="Training steps", ylabel=wrapped(y_label, _PLOT_HEIGHT), xlim=(0, last_step or 1))
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        legend_columns = 2 if max(map(len, handles)) < _LONG_LABEL else 1
        figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=legend_columns)
    return figure


def _last_common_step(curves: Sequence[Curve]) -> int:
    steps, _ = aligned(curves)
    return steps[-1]


def _draw_seeds(axes: Axes, curves: Sequence[Curve], style: Mapping[str, Any]) -> Line2D:
    """Draw the mean of the seeds' curves and a band over their range, and return the mean's line."""
    steps, scores = aligned(curves)
    (line,) = axes.plot(steps, scores.mean(axis=0), **style)
    if len(curves) > 1:
        lowest = scores.min(axis=0)
        highest = scores.max(axis=0)
        axes.fill_between(steps, lowest, highest, color=style["color"], alpha=0.2, linewidth=0)
    return line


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
    if not isinstance(runs, Mapping):
        runs = {"agent": runs}
    agents = {str(name): _read_seeds(agent_runs) for name, agent_runs in runs.items()}
    if not agents or not all(agents.values()):
        raise InputError("learning_curves needs at least one run for each agent")

    trainings = []
    curves = {}
    for name, seeds in agents.items():
        trainings += seeds
        curves[name] = [training.curve for training in seeds]
    first, *others = trainings
    if any(training.task != first.task for training in others):
        raise InputError(
            "the runs differ in their validation channels, scenario or rules, so they cannot share a figure"
        )

    levels: dict[str, float] = {}
    for training in (*others, first):  # where two have the same level, the first run's value holds
        levels |= training.levels
    clashes = sorted(set(agents) & set(levels))
    if clashes:
        raise InputError(f"{clashes[0]} names both an agent and a level. Give the agent another label")
    return curve_figure(curves, levels, first.label, fixed_styles={})
