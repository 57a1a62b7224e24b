"""The chart of an agent's held-out curve among other methods' level lines."""

from collections.abc import Mapping
from pathlib import Path

from torch.utils.tensorboard import SummaryWriter

from mestars_env.files.charts import CURVE_TAG, first_tag, line_steps, naming
from mestars_env.files.storage import file_name


def curve_tags(objective: str, opening: bool, place: int = 0) -> list[str]:
    """`opening` repeats the curve in a chart that sorts first, and in which no two lines share a colour."""
    return [naming(objective, tag) for tag in ([CURVE_TAG, first_tag(place)] if opening else [CURVE_TAG])]


def draw_lines(
    folder: Path,
    agent_run: str,
    rates: Mapping[str, float],
    span: tuple[int, int],
    curve_points: int,
    objective: str,
    opening: bool,
) -> None:
    """Each line is a run. Start the agent's run first, so that the colours go on from its own."""
    for place, (label, rate) in enumerate(rates.items(), 1):
        with SummaryWriter(str(folder / file_name(label, [agent_run, *rates]))) as writer:
            for tag in curve_tags(objective, opening, place):
                for step in line_steps(*span, len(rates), curve_points):
                    writer.add_scalar(tag, rate, step)
