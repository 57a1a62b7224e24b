"""The style of all figures, which are meant for print."""

import colorsys
import textwrap
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from mestars_bench.runs.rows import Row, objective_in
from mestars_env.problem.objective import Quantity, capitalised
from mestars_env.scoring.task import ScoringTask

_STYLE: Any = {
    "font.size": 8,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "axes.grid": True,
    "grid.alpha": 0.3,
    "legend.frameon": False,
    "legend.handlelength": 2.6,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "text.parse_math": False,  # a label with $ in it stays text
}
_TRUE_TYPE: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}  # IEEE refuses the default, Type 3
_COLOURS = (
    "#000000",
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#cc79a7",
    "#56b4e9",
    "#d55e00",
    "#7b3294",
    "#999933",
    "#882255",
    "#44aa99",
    "#8c510a",
)
COLUMN = 3.5  # inches, on a two-column page
_LETTERS_PER_INCH = 16
_BOLD = {"linewidth": 2.2, "markersize": 5.5, "zorder": 3}
MARKERS = "os^DvP*X<>hp"
LINES: tuple[Any, ...] = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))


def colour(place: int) -> str:
    """No two places share one. Beyond the palette, hues follow in steps of the golden angle."""
    if place < len(_COLOURS):
        return _COLOURS[place]
    return to_hex(colorsys.hsv_to_rgb(0.382 * place % 1, 0.85, 0.95 - 0.2 * (place % 3)))


def line_styles(names: Sequence[str], own: Collection[str]) -> dict[str, dict[str, Any]]:
    """A colour, a marker and a line for each. The user's `own` are drawn on top, bold and in the darkest colours."""
    styles = {}
    for place, name in enumerate(sorted(names, key=lambda name: name not in own)):
        styles[name] = {
            "color": colour(place),
            "marker": MARKERS[(place + place // len(MARKERS)) % len(MARKERS)],
            "linestyle": LINES[place % len(LINES)],
            **(_BOLD if name in own else {}),
        }
    return styles


def own_groups(methods: Iterable[Mapping[str, Any]]) -> set[str]:
    """Of these descriptions of contestants, the agents, or else all else that is not built in."""
    entered = [one for one in methods if one["kind"] != "method"]
    return {one["group"] for one in [one for one in entered if one["kind"] in ("agent", "policy")] or entered}


class _PrintFigure(Figure):
    """It embeds TrueType fonts whoever saves it."""

    def savefig(self, fname: Any, **options: Any) -> None:
        # A document of several pages embeds its fonts when it closes, by the settings that hold then.
        with matplotlib.rc_context({} if isinstance(fname, PdfPages) else _TRUE_TYPE):
            super().savefig(fname, **options)


@contextmanager
def new_figure(width: float, height: float) -> Iterator[Figure]:
    """In inches. Draw inside the block, where the style holds."""
    with matplotlib.rc_context(_STYLE):
        yield _PrintFigure((width, height), layout="constrained")


def save_figure(figure: Figure, path: Path) -> None:
    """As PNG and as PDF."""
    with matplotlib.rc_context(_STYLE):
        path.parent.mkdir(exist_ok=True)
        figure.savefig(path, dpi=170)
        figure.set_layout_engine(None)  # laying it out again would take longer than the drawing
        figure.savefig(path.with_suffix(".pdf"), metadata={"CreationDate": None})


@contextmanager
def saved_figure(path: Path, width: float, height: float) -> Iterator[Figure]:
    with new_figure(width, height) as figure:
        yield figure
        save_figure(figure, path)


def axis_label(quantity: Quantity) -> str:
    return quantity.with_unit(capitalised(quantity.name), "{} ({})")


def wrapped(label: str, inches: float) -> str:
    """The label in as many lines as an axis of this length needs."""
    return "\n".join(textwrap.fill(line, int(_LETTERS_PER_INCH * inches)) for line in label.splitlines())


def score_label(task: ScoringTask, objective: Quantity) -> str:
    """Where the score is just the scenario's objective, it is called robust, as it allows for the CSI error."""
    quantity = task.quantity(objective)
    if task.problem is None and quantity.name == objective.name:
        quantity = quantity._replace(name=f"robust {quantity.name}")
    return axis_label(quantity)


def rate_label(rows: Sequence[Row]) -> str:
    return score_label(rows[0].task, objective_in(rows))
