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
GREY = "#555555"
MARKERS = "os^DvP*X<>hp"
LINE_PATTERNS: tuple[Any, ...] = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))
_HIGHLIGHTED = {"linewidth": 2.2, "markersize": 5.5, "zorder": 3}
_GOLDEN_ANGLE = 0.382  # of a turn

# In inches.
COLUMN_WIDTH = 3.5  # on a two-column page
WIDE_FIGURE_WIDTH = 6.4
LEGEND_LINE_HEIGHT = 0.17
_LETTERS_PER_INCH = 16


def colour(index: int) -> str:
    """Return a colour that no other index has. Beyond the palette, hues follow in steps of the golden angle."""
    if index < len(_COLOURS):
        return _COLOURS[index]
    hue = _GOLDEN_ANGLE * index % 1
    saturation = 0.85
    brightness = 0.95 - 0.2 * (index % 3)
    return to_hex(colorsys.hsv_to_rgb(hue, saturation, brightness))


def line_pattern(index: int) -> Any:
    return LINE_PATTERNS[index % len(LINE_PATTERNS)]


def _marker(index: int) -> str:
    shift = index // len(MARKERS)  # so that a marker which comes again has another line pattern
    return MARKERS[(index + shift) % len(MARKERS)]


def line_styles(names: Sequence[str], highlighted: Collection[str]) -> dict[str, dict[str, Any]]:
    """Return a colour, a marker and a line pattern for each name.

    The `highlighted` are drawn on top, bold and in the darkest colours.
    """
    highlighted_first = sorted(names, key=lambda name: name not in highlighted)
    styles = {}
    for index, name in enumerate(highlighted_first):
        style = {"color": colour(index), "marker": _marker(index), "linestyle": line_pattern(index)}
        if name in highlighted:
            style |= _HIGHLIGHTED
        styles[name] = style
    return styles


def agent_groups(methods: Iterable[Mapping[str, Any]]) -> set[str]:
    """Return the groups that were entered as agents. `methods` are the stored descriptions of the contestants."""
    return {method["group"] for method in methods if method["kind"] in ("agent", "policy")}


def highlighted_groups(methods: Sequence[Mapping[str, Any]]) -> set[str]:
    """Return the groups that are the user's own work: the agents, or without any, all that is not built in."""
    not_built_in = {method["group"] for method in methods if method["kind"] != "method"}
    return agent_groups(methods) or not_built_in


class _PrintFigure(Figure):
    """A figure that embeds TrueType fonts, whoever saves it."""

    def savefig(self, fname: Any, **options: Any) -> None:
        # A document of several pages embeds its fonts when it closes, by the settings that hold then.
        settings = {} if isinstance(fname, PdfPages) else _TRUE_TYPE
        with matplotlib.rc_context(settings):
            super().savefig(fname, **options)


@contextmanager
def new_figure(width: float, height: float) -> Iterator[Figure]:
    """Yield a figure of this size in inches. Draw inside the `with` block, where the style holds."""
    with matplotlib.rc_context(_STYLE):
        yield _PrintFigure((width, height), layout="constrained")


def save_figure(figure: Figure, path: Path) -> None:
    """Save the figure as the PNG at `path`, and as a PDF beside it."""
    with matplotlib.rc_context(_STYLE):
        path.parent.mkdir(exist_ok=True)
        figure.savefig(path, dpi=170)
        figure.set_layout_engine(None)  # laying it out again would take longer than the drawing
        figure.savefig(path.with_suffix(".pdf"), metadata={"CreationDate": None})


@contextmanager
def saved_figure(path: Path, width: float, height: float) -> Iterator[Figure]:
    """Yield a new figure, and save it at the end of the `with` block."""
    with new_figure(width, height) as figure:
        yield figure
        save_figure(figure, path)


def axis_label(quantity: Quantity) -> str:
    """Return a label such as "Sum rate (bit/s/Hz)"."""
    return quantity.with_unit(capitalised(quantity.name), "{} ({})")


def wrapped(label: str, inches: float) -> str:
    """Return the label in as many lines as an axis of this length needs."""
    letters = int(_LETTERS_PER_INCH * inches)
    return "\n".join(textwrap.fill(line, letters) for line in label.splitlines())


def score_label(task: ScoringTask, objective: Quantity) -> str:
    """Return the label of the score's axis.

    Where the score is just the scenario's objective, it is called robust, as it allows for the CSI error.
    """
    quantity = task.quantity(objective)
    if task.problem is None and quantity.name == objective.name:
        quantity = quantity._replace(name=f"robust {quantity.name}")
    return axis_label(quantity)


def score_label_in(rows: Sequence[Row]) -> str:
    """Return the label of the axis for these rows' scores."""
    return score_label(rows[0].task, objective_in(rows))
