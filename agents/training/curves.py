"""The chart of an agent's held-out curve among other methods' level lines."""

import itertools
from collections.abc import Mapping
from pathlib import Path

from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from torch.utils.tensorboard import SummaryWriter

from mestars_env.files.charts import COLOURS, CURVE_TAG, first_tag, line_steps, naming
from mestars_env.files.storage import file_name


class Chart(Logger):
    """The TensorBoard runs in `folder`: the agent's `run`, and one for each level line. Steps are the environment's.

    With `opening`, or if a colour would repeat, the curves are repeated in a chart that sorts first, and in which no
    two lines share a colour.
    """

    def __init__(
        self,
        folder: Path,
        run: str,
        lines: Mapping[str, float],
        objective: str,
        span: tuple[int, int],
        points: int,
        *,
        opening: bool = False,
        samples_per_step: int = 1,
    ) -> None:
        super().__init__(str(folder / run), [TensorBoardOutputFormat(str(folder / run))])  # the first colour
        self._objective, self._samples_per_step = objective, samples_per_step
        self._opening = opening or len(lines) >= COLOURS
        for place, (label, rate) in enumerate(lines.items(), 1):
            with SummaryWriter(str(folder / file_name(label, [run, *lines]))) as writer:
                for tag, step in itertools.product(self._tags(place), line_steps(*span, len(lines), points)):
                    writer.add_scalar(tag, rate, step)

    def _tags(self, place: int) -> list[str]:
        tags = [CURVE_TAG, first_tag(place)] if self._opening else [CURVE_TAG]
        return [naming(self._objective, tag) for tag in tags]

    def add_point(self, step: int, score: float) -> None:
        for tag in self._tags(0):
            self.record(tag, score)
        super().dump(step)

    def dump(self, step: int = 0) -> None:
        """For SB3, which counts each element's step as one of its own."""
        super().dump(step // self._samples_per_step)
