"""A benchmark's TensorBoard pages."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mestars_bench.report.board import Board
from mestars_bench.report.scenes import scene_of
from mestars_bench.runs.folder import Row, RunFolder, rows_by
from mestars_env.picture import picture_of

_PICTURED_CHANNELS = 2


def log_comparison(board: Board, run: RunFolder, rows: Sequence[Row]) -> None:
    settings, trainings = run.manifest["settings"], run.manifest.get("training", {})
    scenario = {name: value for name, value in settings["scenario"].items() if name != "users"}
    options = {one["label"]: one.get("options", {}) for one in settings["methods"]}
    for label, own in rows_by(rows, "method").items():
        histories = [row.record.history for row in own if row.feasible and row.record.history]
        if histories:
            length = max(map(len, histories))
            mean = np.mean([np.pad(history, (0, length - len(history)), mode="edge") for history in histories], axis=0)
            board.curve(label, "convergence/sum_rate", enumerate(mean))
        for row in own[:_PICTURED_CHANNELS]:
            if row.record.design is not None:
                picture = picture_of(scene_of(row))
                board.image(label, f"layout/channel_{row.cell['channel']}", picture)
        trained = trainings.get(label, {}).get("settings", {})
        chosen = {name: trained[name] for name in ("algo", "policy", "seed") if name in trained}
        score, seconds = np.mean([(row.score, row.record.seconds) for row in own], axis=0).tolist()
        metrics = {"test/sum_rate": score, "test/seconds": seconds}
        board.hyperparameters(
            label,
            {"method": label, **chosen, **trained.get("hyperparameters", {}), **options.get(label, {}), **scenario},
            metrics,
        )
    if trainings and not (run.path / "train").is_dir():  # there, as in the demo, the training's own logs are in view
        _log_training(board, trainings)


def _log_training(board: Board, trainings: dict[str, Any]) -> None:
    """Held-out curves beside the reference lines. Each set of validation channels has its own chart."""
    from agents.curves import CURVE_TAG, line_steps

    charts: dict[str, list[str]] = {}
    for label, about in trainings.items():
        charts.setdefault(" ".join(about["settings"]["validation"]), []).append(label)
    for number, labels in enumerate(charts.values()):
        tag = CURVE_TAG + (f"_{number + 1}" if number else "")
        for label in labels:
            board.curve(label, tag, [(point["step"], point["sum_rate"]) for point in trainings[label]["curve"]])
        last = max(trainings[label]["curve"][-1]["step"] for label in labels)
        for name, rate in {
            name: rate for label in labels for name, rate in trainings[label]["reference"].items()
        }.items():
            board.curve(name, tag, [(step, rate) for step in line_steps(0, last)])
