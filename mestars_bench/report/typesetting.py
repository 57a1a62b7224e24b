"""Text, numbers and tables in LaTeX that need no package, and fit the pages of IEEEtran. Labels stay text."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mestars_bench.report.digits import Digits
from mestars_bench.statistics import Interval

# In points, at the size of a footnote.
_COLUMN, _PAGE, _BETWEEN_COLUMNS = 250, 510, 8
_LEAST_WRAPPED = 55
_LONGEST_WORD = 55  # of a heading. A longer one is a name, which breaks at its slashes and underscores
_LINES_ON_A_PAGE = 45
_ESCAPES = {
    **{character: "\\" + character for character in "#$%&_{}"},
    **{character: f"{{{character}}}" for character in "[]*`"},  # a row's end would take a bracket or star as its own
    **{character: f"${character}$" for character in "<>|"},
    "\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}", '"': "''", "−": "$-$",
    "≤": r"$\le$", "≥": r"$\ge$", "≈": r"$\approx$", "∞": r"$\infty$",
}  # fmt: skip


class Cell(NamedTuple):
    latex: str
    width: float  # in points, and rather too large than too small


def _character(character: str) -> str:
    """pdfLaTeX knows Greek letters only in formulas."""
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
    if greek is None:
        return _ESCAPES.get(character, character)
    name = greek[2].lower().replace("lamda", "lambda")
    if greek[1] == "SMALL":
        return "o" if name == "omicron" else f"$\\{name}$"
    if character in "ΓΔΘΛΞΠΣΥΦΨΩ":
        return f"$\\{name.capitalize()}$"
    return {"eta": "H", "rho": "P", "chi": "X"}.get(name, name[0].upper())


def _width(character: str) -> float:
    if character in " .,:;/()[]ijlt-":
        return 3.0
    if character in "mwMW%=+±×":
        return 7.5
    return 6.0 if character.isupper() else 4.3


def text_cell(text: str) -> Cell:
    words = " ".join(unicodedata.normalize("NFC", text).split())
    return Cell(re.sub("-(?=-)", "-{}", "".join(map(_character, words))), sum(map(_width, words)))


def number_cell(estimate: Interval, digits: Digits, sign: str = "") -> Cell:
    """The mean, with ± its interval, or with both ends where they differ."""
    mean = digits.of(estimate.mean, sign)
    above, below = (digits.of(abs(end - estimate.mean), like=estimate.mean) for end in (estimate.high, estimate.low))
    if math.isnan(estimate.low):
        formula, printed = mean, mean
    elif math.isclose(estimate.high - estimate.mean, estimate.mean - estimate.low, rel_tol=1e-3) or above == below:
        formula, printed = rf"{mean} \pm {above}", f"{mean} ± {above}"
    else:
        formula, printed = f"{mean}^{{+{above}}}_{{-{below}}}", f"{mean}+{above}"
    formula = re.sub(r"e(-?\d+)", r"\\times 10^{\1}", formula)
    printed = printed.replace("e", " ×10").replace("-", "+")  # a minus is as wide as a plus
    return Cell(f"${formula}$", sum(map(_width, printed)))


def _wrapped(cell: Cell, width: float) -> tuple[str, int]:
    """The cell within this width, and the lines that it then takes."""
    if cell.width <= width:
        return cell.latex, 1
    breakable = re.sub(r"(/|=|\\_)", r"\1\\allowbreak{}", cell.latex)
    return rf"\parbox[t]{{{width:.0f}pt}}{{\raggedright {breakable}\strut}}", math.ceil(1.3 * cell.width / width)


def _column_widths(header: Sequence[Cell], lines: Sequence[Sequence[Cell]], labels: int) -> list[float]:
    """On a page that is too narrow, the headings wrap, and then the widest of the `labels` first columns."""
    widths = [max(cell.width for cell in column) for column in zip(header, *lines, strict=True)]
    room = _PAGE - _BETWEEN_COLUMNS * len(widths)
    if sum(widths) > room:
        longest_words = [max(sum(map(_width, word)) for word in cell.latex.split()) for cell in header]
        widths = [
            max(min(word, _LONGEST_WORD), *(cell.width for cell in column))
            for word, column in zip(longest_words, zip(*lines, strict=True), strict=True)
        ]
    while sum(widths) > room and max(widths[:labels]) > _LEAST_WRAPPED:
        widths[widths.index(max(widths[:labels]))] -= 1
    return widths


def _row(cells: Sequence[Cell], widths: Sequence[float]) -> tuple[str, int]:
    texts, heights = zip(*map(_wrapped, cells, widths), strict=True)
    return " & ".join(texts) + r" \\", max(heights)


def _pages(groups: Sequence[Sequence[tuple[str, int]]]) -> Iterator[list[str]]:
    """The rows for each page. A group stays on one, if it can."""
    page: list[str] = []
    used = 0
    for group in groups:
        group_height = sum(height for _, height in group)
        for place, (row, height) in enumerate(group):
            if page and used + (height if place else group_height) > _LINES_ON_A_PAGE:
                yield page
                page, used = [], 0
            page.append(row)
            used += height
    yield page


def table(caption: str, header: Sequence[str], groups: Sequence[Sequence[Sequence[Cell]]], labels: int) -> str:
    """`groups` holds lists of lines, whose first `labels` columns are text.

    A table that is too wide for a column spans the page, and one that is too long goes on in another.
    """
    heading = list(map(text_cell, header))
    widths = _column_widths(heading, [line for group in groups for line in group], labels)
    kind = "table*" if sum(widths) + _BETWEEN_COLUMNS * len(widths) > _COLUMN else "table"
    tables: list[str] = []
    for rows in _pages([[_row(line, widths) for line in group] for group in groups]):
        tables += [
            rf"\begin{{{kind}}}[t]",
            rf"\caption{{{text_cell('Continued.' if tables else caption).latex}}}",
            r"\centering\footnotesize\setlength{\tabcolsep}{4pt}\renewcommand{\arraystretch}{1.15}",
            rf"\begin{{tabular}}{{{'l' * labels}{'r' * (len(header) - labels)}}}",
            r"\hline", _row(heading, widths)[0], r"\hline", *rows, r"\hline",
            r"\end{tabular}",
            rf"\end{{{kind}}}",
        ]  # fmt: skip
    return "\n".join([*tables, ""])
