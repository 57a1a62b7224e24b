"""Text, numbers and tables in LaTeX that need no package, and fit the pages of IEEEtran. Labels stay text."""

import itertools
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mestars_bench.report.digits import Digits
from mestars_bench.statistics import Interval

# Widths are in points, for type at the size of a footnote.
_TEXT_COLUMN_WIDTH = 250
_PAGE_WIDTH = 510
_COLUMN_GAP = 8
_MIN_WRAPPED_WIDTH = 55
_MAX_WORD_WIDTH = 55  # in a heading. A longer word is a name, which breaks at its slashes and underscores
_RAGGED_ALLOWANCE = 1.3  # wrapped text does not fill its lines
_LINES_ON_A_PAGE = 45

_ESCAPES = {
    **{character: "\\" + character for character in "#$%&_{}"},
    **{character: "{" + character + "}" for character in "[]*`"},  # a row's end would take a bracket or star as its own
    **{character: "$" + character + "$" for character in "<>|"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    '"': "''",
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "≈": r"$\approx$",
    "∞": r"$\infty$",
}
_GREEK_CAPITALS_WITH_COMMAND = "ΓΔΘΛΞΠΣΥΦΨΩ"
_LATIN_LOOKALIKES = {"eta": "H", "rho": "P", "chi": "X"}  # the other capitals look like the initial of their name


class Cell(NamedTuple):
    latex: str
    width: float  # in points, and rather too large than too small


class _Typeset(NamedTuple):
    """A cell or a row of a table, after wrapping."""

    latex: str
    height: int  # in lines of text


def _escaped(character: str) -> str:
    """Return the LaTeX that prints this character. pdfLaTeX knows Greek letters only in formulas."""
    unicode_name = unicodedata.name(character, "")
    greek = re.fullmatch(r"GREEK (?P<case>SMALL|CAPITAL) LETTER (?P<letter>\w+)", unicode_name)
    if greek is None:
        return _ESCAPES.get(character, character)
    letter = greek["letter"].lower().replace("lamda", "lambda")
    if greek["case"] == "SMALL":
        return "o" if letter == "omicron" else f"$\\{letter}$"
    if character in _GREEK_CAPITALS_WITH_COMMAND:
        return f"$\\{letter.capitalize()}$"
    return _LATIN_LOOKALIKES.get(letter, letter[0].upper())


def _character_width(character: str) -> float:
    if character in " .,:;/()[]ijlt-":
        return 3.0
    if character in "mwMW%=+±×":
        return 7.5
    return 6.0 if character.isupper() else 4.3


def _text_width(text: str) -> float:
    return sum(map(_character_width, text))


def text_cell(text: str) -> Cell:
    """Return a cell that prints this text as it is, in one line."""
    composed = unicodedata.normalize("NFC", text)
    one_line = " ".join(composed.split())
    latex = "".join(map(_escaped, one_line))
    latex = re.sub("-(?=-)", "-{}", latex)  # two hyphens would become a dash
    return Cell(latex, _text_width(one_line))


def number_cell(estimate: Interval, digits: Digits, sign: str = "") -> Cell:
    """Return a cell of the mean with ± its interval, or with both ends where they differ."""
    distance_up = estimate.high - estimate.mean
    distance_down = estimate.mean - estimate.low
    mean = digits.of(estimate.mean, sign)
    above = digits.of(abs(distance_up), like=estimate.mean)
    below = digits.of(abs(distance_down), like=estimate.mean)
    is_symmetric = above == below or math.isclose(distance_up, distance_down, rel_tol=1e-3)

    # `look_alike` is plain text that is as wide as the printed formula.
    if math.isnan(estimate.low):
        formula = mean
        look_alike = mean
    elif is_symmetric:
        formula = rf"{mean} \pm {above}"
        look_alike = f"{mean} ± {above}"
    else:
        formula = f"{mean}^{{+{above}}}_{{-{below}}}"
        look_alike = f"{mean}+{above}"
    formula = re.sub(r"e(-?\d+)", r"\\times 10^{\1}", formula)
    look_alike = look_alike.replace("e", " ×10")
    look_alike = look_alike.replace("-", "+")  # a minus is as wide as a plus
    return Cell(f"${formula}$", _text_width(look_alike))


def _wrapped(cell: Cell, width: float) -> _Typeset:
    """Return the cell, wrapped if it is wider than `width`."""
    if cell.width <= width:
        return _Typeset(cell.latex, height=1)
    breakable = re.sub(r"(/|=|\\_)", r"\1\\allowbreak{}", cell.latex)
    box = rf"\parbox[t]{{{width:.0f}pt}}{{\raggedright {breakable}\strut}}"
    return _Typeset(box, height=math.ceil(_RAGGED_ALLOWANCE * cell.width / width))


def _wrapped_heading_width(heading: Cell) -> float:
    longest_word = max(_text_width(word) for word in heading.latex.split())
    return min(longest_word, _MAX_WORD_WIDTH)


def _column_widths(header: Sequence[Cell], lines: Sequence[Sequence[Cell]], label_columns: int) -> list[float]:
    """Return each column's width. If the page is too narrow, the headings wrap, and then the widest labels."""
    body_widths = []
    for column in zip(*lines, strict=True):
        body_widths.append(max(cell.width for cell in column))
    columns = list(zip(header, body_widths, strict=True))
    room = _PAGE_WIDTH - _COLUMN_GAP * len(columns)

    widths = [max(heading.width, body_width) for heading, body_width in columns]
    if sum(widths) > room:
        widths = [max(_wrapped_heading_width(heading), body_width) for heading, body_width in columns]
    while sum(widths) > room:
        widest_label = max(widths[:label_columns])
        if widest_label <= _MIN_WRAPPED_WIDTH:
            break
        widths[widths.index(widest_label)] -= 1
    return widths


def _row(cells: Sequence[Cell], widths: Sequence[float]) -> _Typeset:
    wrapped = [_wrapped(cell, width) for cell, width in zip(cells, widths, strict=True)]
    latex = " & ".join(cell.latex for cell in wrapped) + r" \\"
    return _Typeset(latex, height=max(cell.height for cell in wrapped))


def _pages(sections: Sequence[Sequence[_Typeset]]) -> Iterator[list[str]]:
    """Yield the rows of each page. A section stays on one page, if it can."""
    page: list[str] = []
    used_lines = 0
    for section in sections:
        section_height = sum(row.height for row in section)
        for index, row in enumerate(section):
            needed_lines = section_height if index == 0 else row.height
            if page and used_lines + needed_lines > _LINES_ON_A_PAGE:
                yield page
                page = []
                used_lines = 0
            page.append(row.latex)
            used_lines += row.height
    yield page


def table(caption: str, header: Sequence[str], sections: Sequence[Sequence[Sequence[Cell]]], label_columns: int) -> str:
    """Return a table in LaTeX. Each section is a list of lines, whose first `label_columns` cells are text.

    A table that is too wide for a column spans the page, and one that is too long goes on in another.
    """
    headings = [text_cell(heading) for heading in header]
    all_lines = list(itertools.chain.from_iterable(sections))
    widths = _column_widths(headings, all_lines, label_columns)
    total_width = sum(widths) + _COLUMN_GAP * len(widths)
    environment = "table*" if total_width > _TEXT_COLUMN_WIDTH else "table"
    alignments = "l" * label_columns + "r" * (len(header) - label_columns)
    typeset_sections = []
    for section in sections:
        typeset_sections.append([_row(line, widths) for line in section])

    source: list[str] = []
    for page_index, rows in enumerate(_pages(typeset_sections)):
        page_caption = caption if page_index == 0 else "Continued."
        source += [
            rf"\begin{{{environment}}}[t]",
            rf"\caption{{{text_cell(page_caption).latex}}}",
            r"\centering\footnotesize\setlength{\tabcolsep}{4pt}\renewcommand{\arraystretch}{1.15}",
            rf"\begin{{tabular}}{{{alignments}}}",
            r"\hline",
            _row(headings, widths).latex,
            r"\hline",
            *rows,
            r"\hline",
            r"\end{tabular}",
            rf"\end{{{environment}}}",
        ]
    return "\n".join(source) + "\n"
