"""The chart of an agent's held-out curve among other methods' level lines."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from torch.utils.tensorboard import SummaryWriter

from mestars_env.files.storage import file_name

CURVE_TAG = "held_out/validation_sum_rate"


def line_steps(first: int, last: int) -> list[int]:
    """Steps for a level line. With only its two ends, TensorBoard would scale it out of view as an outlier."""
    return np.linspace(first, last, 12).round().astype(int).tolist()


def add_point(writer: SummaryWriter, rate: float, step: int) -> None:
    writer.add_scalar(CURVE_TAG, rate, step)


def draw_lines(folder: Path, rates: Mapping[str, float], span: tuple[int, int]) -> None:
    """TensorBoard puts equal tags of different runs in one chart, so each line is a run."""
    for label, rate in rates.items():
        with SummaryWriter(str(folder / file_name(label))) as writer:
            for step in line_steps(*span):
                add_point(writer, rate, step)
