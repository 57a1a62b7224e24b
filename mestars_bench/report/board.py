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


class Board:
    """Replaces the logs in `folder`, which are only a view of the stored results."""

    def __init__(self, folder: Path) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        self._folder, self._created = folder, time.time()
        self._writers: dict[str, RecordWriter] = {}
        self._taken: set[str] = set()

    def place(self, run: str) -> int:
        """Starts the run if it is new. Its place among the runs decides its colour."""
        if run not in self._writers:
            folder = self._folder / file_name(run, beside=())
            if folder.name.lower() in self._taken:  # Windows and macOS fold case
                folder = folder.with_name(f"{folder.name}.{len(self._writers)}")
            self._taken.add(folder.name.lower())
            folder.mkdir(parents=True, exist_ok=True)
            name = f"events.out.tfevents.{self._created:.6f}.{len(self._writers)}"
            self._writers[run] = RecordWriter((folder / name).open("wb"))
            self._write(run, file_version="brain.Event:2")
        return list(self._writers).index(run)

    def _write(self, run: str, **content: Any) -> None:
        event = Event(wall_time=self._created + 1e-3 * self.place(run), **content)
        self._writers[run].write(event.SerializeToString())

    def curve(self, run: str, tag: str, points: Iterable[tuple[int, float]]) -> None:
        for step, value in points:
            self._write(run, step=step, summary=Summary(value=[Summary.Value(tag=tag, simple_value=value)]))

    def _png(self, run: str, tag: str, data: bytes) -> None:
        width, height = png_size(data)
        image = Summary.Image(width=width, height=height, colorspace=4, encoded_image_string=data)
        self._write(run, summary=Summary(value=[Summary.Value(tag=tag, image=image)]))

    def image(self, run: str, tag: str, image: np.ndarray) -> None:
        imsave(encoded := io.BytesIO(), image, format="png")
        self._png(run, tag, encoded.getvalue())

    def hyperparameters(self, run: str, settings: Mapping[str, Any], metrics: Mapping[str, float]) -> None:
        plain = {name: value if isinstance(value, int | float) else str(value) for name, value in settings.items()}
        self._write(run, summary=hparams_pb(plain, trial_id=run))
        for tag, value in metrics.items():
            self.curve(run, tag, [(0, value)])

    def document(self, blocks: list[Block]) -> None:
        text = as_markdown(block for block in blocks if not isinstance(block, Picture))
        self._write("report", summary=text_pb("report/text_summary", text))
        for block in blocks:
            if isinstance(block, Picture):
                self._png("report", f"figures/{block.path.stem}", block.path.read_bytes())

    def close(self) -> None:
        for writer in self._writers.values():
            writer.close()
