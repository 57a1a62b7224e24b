"""The chart of an agent's held-out curve among other methods' level lines."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from torch.utils.tensorboard import SummaryWriter

from mestars_env.files.charts import COLOURS, CURVE_TAG, line_steps, opening_tag, tag_for_objective
from mestars_env.files.storage import file_name

_AGENT_LINE = 0  # the agent's curve comes first, and the level lines count from 1


class Chart(Logger):
    """The TensorBoard runs in `folder`: the agent's `run`, and one for each level line. Steps are the environment's.

    `lines` holds the level of each other method by its label. The agent's curve will have about so many `points`,
    between the two steps in `span`.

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
        run_folder = str(folder / run)
        super().__init__(run_folder, [TensorBoardOutputFormat(run_folder)])  # opened first, it gets the first colour
        self._objective = objective
        self._samples_per_step = samples_per_step
        self._opening = opening or len(lines) >= COLOURS

        first_step, last_step = span
        for line_index, (label, level) in enumerate(lines.items(), start=1):
            line_folder = folder / file_name(label, [run, *lines])
            steps = line_steps(first_step, last_step, len(lines), points)
            self._write_level_line(line_folder, line_index, level, steps)

    def _write_level_line(self, folder: Path, line_index: int, level: float, steps: Sequence[int]) -> None:
        with SummaryWriter(str(folder)) as writer:
            for tag in self._tags(line_index):
                for step in steps:
                    writer.add_scalar(tag, level, step)

    def _tags(self, line_index: int) -> list[str]:
        """Return the TensorBoard tags of the charts that show this line."""
        tags = [CURVE_TAG]
        if self._opening:
            tags.append(opening_tag(line_index))
        return [tag_for_objective(self._objective, tag) for tag in tags]

    def add_point(self, step: int, score: float) -> None:
        """Add a point to the agent's curve."""
        for tag in self._tags(_AGENT_LINE):
            self.record(tag, score)
        super().dump(step)

    def dump(self, step: int = 0) -> None:
        """Write what SB3 has recorded. It counts each element's step as one of its own, so `step` is converted."""
        super().dump(step // self._samples_per_step)
