"""TensorBoard logs. Equal tags of different runs share a chart, so each method is a run."""

import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.image import imread
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from mestars_bench.report.document import Block, Picture, as_markdown
from mestars_env.files.storage import file_name


class Board:
    """Replaces the logs in `folder`, which are only a view of the stored results."""

    def __init__(self, folder: Path) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        self._folder = folder
        self._writers: dict[str, SummaryWriter] = {}

    def _writer(self, run: str) -> SummaryWriter:
        if run not in self._writers:
            self._writers[run] = SummaryWriter(str(self._folder / file_name(run)))
        return self._writers[run]

    def curve(self, run: str, tag: str, points: Iterable[tuple[int, float]]) -> None:
        for step, value in points:
            self._writer(run).add_scalar(tag, value, step)

    def image(self, run: str, tag: str, image: np.ndarray, step: int = 0) -> None:
        self._writer(run).add_image(tag, image, step, dataformats="HWC")

    def hyperparameters(self, run: str, settings: Mapping[str, Any], metrics: Mapping[str, float]) -> None:
        plain = {name: value if isinstance(value, int | float) else str(value) for name, value in settings.items()}
        # Without the first summary, which fixes the columns, TensorBoard shows those of all runs.
        for summary in hparams(plain, dict(metrics))[1:]:
            self._writer(run)._get_file_writer().add_summary(summary)
        for tag, value in metrics.items():
            self.curve(run, tag, [(0, value)])

    def document(self, blocks: list[Block]) -> None:
        self._writer("report").add_text(
            "report", as_markdown(block for block in blocks if not isinstance(block, Picture)), 0
        )
        for block in blocks:
            if isinstance(block, Picture):
                self.image("report", f"figures/{block.path.stem}", imread(block.path)[..., :3])

    def close(self) -> None:
        for writer in self._writers.values():
            writer.close()
