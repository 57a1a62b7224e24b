"""A benchmark's figures. A method has the same colour and marker in all of them."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from mestars_bench.report.curves import (
    ranked,
    score_by_round,
    scores_by_slot,
    training_charts,
    unreachable,
)
from mestars_bench.report.digits import digits_in
from mestars_bench.report.document import Block, Picture
from mestars_bench.report.figures import (
    line_styles,
    own_groups,
    rate_label,
    save_figure,
    saved_figure,
    score_label,
    wrapped,
)
from mestars_bench.report.learning import curve_figure
from mestars_bench.report.scenes import scene_of
from mestars_bench.report.under_errors import CDF_CAPTION, save_cdfs
from mestars_bench.runs.folder import RunFolder
from mestars_bench.runs.rows import Row, quantity_in
from mestars_env.env.picture import draw_layout, layout_key
from mestars_env.problem.objective import capitalised
from mestars_env.tasks.rules import Rules

_SIZE = (6.4, 3.0)  # inches
_PLOT_HEIGHT = 2.6  # inches
_LAYOUT_COLUMNS = 4
_Groups = Mapping[str, Sequence[Row]]
_Styles = Mapping[str, dict[str, Any]]


def _styles(groups: _Groups, own: Collection[str]) -> _Styles:
    styles = {name: style | {"label": name} for name, style in line_styles(list(groups), own).items()}
    grey = {"color": "#888888", "marker": "x", "linestyle": ":"}
    return styles | {name: grey | {"label": f"{name} (unreachable)"} for name in groups if unreachable(groups[name])}


def _legend(figure: Figure, handles: Sequence[Any]) -> None:
    """With the labels given, one that starts with an underscore is shown too."""
    figure.legend(handles, [handle.get_label() for handle in handles], loc="outside right upper")


def _convergence(path: Path, groups: _Groups, styles: _Styles, rate: str) -> None:
    curves = {name: score_by_round(own, 2) for name, own in groups.items()}
    last = max(map(len, curves.values())) - 1
    with saved_figure(path, *_SIZE) as figure:
        axes, handles = figure.subplots(), []
        for name, curve in curves.items():
            held = np.pad(curve, (0, last + 1 - len(curve)), mode="edge")
            handles += axes.plot(held, markevery=[len(curve) - 1], **styles[name])
        if last > 40:  # most methods are done within a few rounds
            axes.set_xscale("symlog", linthresh=10)
            axes.set_xticks([x for x in (0, 2, 5, 10, 20, 50, 100, 200, 500, 1000) if x <= last])
            axes.xaxis.set_major_formatter("{x:g}")
            axes.set_xlim(-0.3, 1.15 * last)
        else:
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        ends = [curve[-1] for curve in curves.values()]  # a start far below would flatten the gaps
        size = max(map(abs, ends)) or 1.0
        low, high = max(min(map(min, curves.values())), min(ends) - 0.08 * size), max(map(max, curves.values()))
        margin = 0.05 * (high - low) + 1e-3 * size
        axes.set_ylim(low - margin, high + margin)
        scale = " (logarithmic above 10)" if axes.get_xscale() == "symlog" else ""
        axes.set(xlabel=f"Round of an optimiser, or move of a policy{scale}", ylabel=rate)
        _legend(figure, handles)


def _over_time(path: Path, groups: _Groups, styles: _Styles, rules: Rules, rate: str) -> None:
    slots = rules.episode_steps
    times = rules.slot_seconds * np.arange(1, slots + 1)
    with saved_figure(path, *_SIZE) as figure:
        axes, handles = figure.subplots(), []
        for name, own in groups.items():
            handles += axes.plot(times, scores_by_slot(own), markevery=max(slots // 8, 1), **styles[name])
        axes.set(xlabel="Time (s)", ylabel=rate, xlim=(0, None))
        _legend(figure, handles)


def _against_compute(
    path: Path, styles: _Styles, standings: Sequence[Mapping[str, Any]], rules: Rules, rate: str
) -> None:
    over_time = rules.task_spec.over_time
    with saved_figure(path, *_SIZE) as figure:
        axes = figure.subplots()
        handles: list[Any] = []
        for entry in standings:
            x = 1e3 * entry["seconds_per_slot"] if over_time else entry["seconds"]
            mean, low, high = entry["score"]
            style: dict[str, Any] = {**styles[entry["method"]], "linestyle": ""}
            style["markersize"] = 1.4 * style.get("markersize", 3.6)
            if entry["feasible"] == entry["solves"]:
                bars = np.maximum(np.nan_to_num([[mean - low], [high - mean]]), 0)
                handles.append(axes.errorbar(x, mean, bars, capsize=2, **style))
            else:  # its mean score mixes in zeros, which are no rates
                style["label"] += f" (the {entry['feasible']} feasible of {entry['solves']})"
                handles += axes.plot(x, entry["score_when_feasible"], markerfacecolor="white", **style)
        axes.set(xscale="log", xlabel="Compute time per channel (s, logarithmic)", ylabel=rate)
        if over_time:
            slot = 1e3 * rules.slot_seconds
            handles.append(axes.axvline(slot, color="#555555", linestyle="--", label=f"one slot, {slot:g} ms"))
            axes.set(xlabel="Compute time per slot (ms, logarithmic)")
        left, right = axes.get_xlim()
        if right < 100 * left:
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        _legend(figure, handles)


def _layouts(path: Path, styles: _Styles, shown: Mapping[str, Row]) -> None:
    columns = min(len(shown), _LAYOUT_COLUMNS)
    lines, digits = math.ceil(len(shown) / columns), digits_in(list(shown.values()))
    with saved_figure(path, max(1.9 * columns, 3.8), 2.35 * lines + 0.35) as figure:
        for place, (name, row) in enumerate(shown.items(), 1):
            draw_layout(axes := figure.add_subplot(lines, columns, place), scene_of(row))
            score = quantity_in([row]).with_unit(digits.of(row.score)) if row.feasible else "infeasible"
            axes.set_title(f"{styles[name]['label']}\n{score}", fontsize=8)
            axes.set_axis_off()
        figure.legend(handles=layout_key(), loc="outside lower center", ncols=3)


def comparison_figures(
    run: RunFolder, rows: Sequence[Row], standings: Sequence[Mapping[str, Any]], rules: Rules
) -> Iterator[Block]:
    folder, groups, over_time = run.path / "figures", ranked(rows), rules.task_spec.over_time
    rate = wrapped(rate_label(rows), _PLOT_HEIGHT)
    own = own_groups(run.manifest["settings"]["methods"])
    own |= {row.cell["group"] for row in rows if row.cell.get("handed_in")}
    styles = _styles(groups, own)
    for number, chart in enumerate(one for one in training_charts(run.manifest) if one.on_this_task):
        path = folder / f"training{f'-{number + 1}' if number else ''}.png"
        label = score_label(chart.task, chart.objective)
        save_figure(curve_figure(chart.by_group(rows), chart.lines, label, styles), path)
        count = len(next(iter(chart.records.values()))["settings"]["validation"])
        yield Picture(path, f"Training: the mean on {count} validation channels, which are not the table's.")
    if not rules.knows_true_channel:
        save_cdfs(path := folder / "cdf.png", {"": groups}, own)
        yield Picture(path, CDF_CAPTION)
    if over_time:
        _over_time(path := folder / "rate-over-time.png", groups, styles, rules, rate)
        yield Picture(
            path, f"{capitalised(quantity_in(rows).name)} against time: the mean over channels and training seeds."
        )
    elif any(len(row.history) > 1 for row in rows if row.feasible):
        _convergence(path := folder / "convergence.png", groups, styles, rate)
        yield Picture(path, "Convergence: the mean over channels. A marker shows where a method stops.")
    time = "seconds_per_slot" if over_time else "seconds"
    if timed := [entry for entry in standings if entry["feasible"] and entry[time] > 0]:
        _against_compute(path := folder / "rate-against-time.png", styles, timed, rules, rate)
        yield Picture(path, "Score against compute time, with each method's own 95% interval.")
    if shown := {name: first for name, (first, *_) in groups.items() if first.record.design is not None}:
        _layouts(path := folder / "layouts.png", styles, shown)
        caption = f"Final layouts on channel {rows[0].cell['channel']}."
        if rules.task_spec.on_paths and rules.problem is None:
            caption += " The darker the green, the more a place is worth against that layout's mean element."
        yield Picture(path, caption)
