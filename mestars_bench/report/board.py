"""TensorBoard logs, written without torch. Equal tags of different runs share a chart, so each method is a run."""

import io
import shutil
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.image import imsave
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.plugins.text.summary_v2 import text_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from mestars_bench.report.document import Block, Picture, as_markdown, png_size
from mestars_env.files.storage import file_name

_RGBA = 4  # TensorBoard's code for this colour space
_REPORT_RUN = "report"


def _number_or_text(setting: object) -> float | str:
    """Return a setting in a form that TensorBoard takes. An estimator or a list of layouts becomes text."""
    if isinstance(setting, int | float):
        return setting
    return str(setting)


class Board:
    """A writer of TensorBoard logs. It replaces those in `folder`, which are only a view of the stored results."""

    def __init__(self, folder: Path) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        self._folder = folder
        self._created = time.time()
        self._writers: dict[str, RecordWriter] = {}  # by run, in the order in which they started
        self._folder_names: set[str] = set()  # in lower case, since Windows and macOS fold case

    def place(self, run: str) -> int:
        """Return the run's index among the runs, which decides its colour. A new run is started first."""
        if run not in self._writers:
            self._start(run)
        return list(self._writers).index(run)

    def _start(self, run: str) -> None:
        run_index = len(self._writers)
        folder = self._folder / file_name(run, beside=())
        if folder.name.lower() in self._folder_names:
            folder = folder.with_name(f"{folder.name}.{run_index}")
        self._folder_names.add(folder.name.lower())
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / f"events.out.tfevents.{self._created:.6f}.{run_index}"
        self._writers[run] = RecordWriter(path.open("wb"))
        self._write(run, file_version="brain.Event:2")

    def _write(self, run: str, **content: Any) -> None:
        wall_time = self._created + 1e-3 * self.place(run)  # a later run starts later
        event = Event(wall_time=wall_time, **content)
        self._writers[run].write(event.SerializeToString())

    def curve(self, run: str, tag: str, points: Iterable[tuple[int, float]]) -> None:
        """Log these (step, value) points."""
        for step, value in points:
            scalar = Summary.Value(tag=tag, simple_value=value)
            self._write(run, step=step, summary=Summary(value=[scalar]))

    def _png(self, run: str, tag: str, data: bytes) -> None:
        width, height = png_size(data)
        image = Summary.Image(width=width, height=height, colorspace=_RGBA, encoded_image_string=data)
        value = Summary.Value(tag=tag, image=image)
        self._write(run, summary=Summary(value=[value]))

    def image(self, run: str, tag: str, image: np.ndarray) -> None:
        encoded = io.BytesIO()
        imsave(encoded, image, format="png")
        self._png(run, tag, encoded.getvalue())

    def hyperparameters(self, run: str, settings: Mapping[str, Any], metrics: Mapping[str, float]) -> None:
        """Log the run's line in TensorBoard's table of hyperparameters."""
        plain_settings = {name: _number_or_text(value) for name, value in settings.items()}
        self._write(run, summary=hparams_pb(plain_settings, trial_id=run))
        for tag, value in metrics.items():
            self.curve(run, tag, [(0, value)])

    def document(self, blocks: list[Block]) -> None:
        """Log a report's text and its pictures, as a run of their own."""
        text = as_markdown(block for block in blocks if not isinstance(block, Picture))
        self._write(_REPORT_RUN, summary=text_pb("report/text_summary", text))
        for block in blocks:
            if isinstance(block, Picture):
                self._png(_REPORT_RUN, f"figures/{block.path.stem}", block.path.read_bytes())

    def close(self) -> None:
        for writer in self._writers.values():
            writer.close()
