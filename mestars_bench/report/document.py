"""One document, written as terminal text, Markdown or a self-contained page. Labels stay text in each."""

import base64
import csv
import html
import math
import re
import struct
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mestars_env.files.storage import replacing

_STYLE = """body{font:15px/1.5 system-ui,sans-serif;max-width:84em;margin:2em auto;padding:0 1em;color:#222}
table{border-collapse:collapse;font-variant-numeric:tabular-nums;margin:1em 0}
h1{font-size:1.5em}h1+p{font-size:1.3em}
th,td{padding:.25em .7em;border-bottom:1px solid #ccc;text-align:left}"""
_TERMINAL_WIDTH = 110  # characters
_PNG_SIZE_BYTES = slice(16, 24)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet would run such a cell
_MARKDOWN_SYNTAX = re.compile(
    r"""
    [\\`*|$]              # an escape, code, emphasis, a table's cell or a formula
    | (?<!\w)_ | _(?!\w)  # an underscore at either end of a word
    | (?<=\])[(\[]        # the bracket that would make a link of what precedes it
    """,
    re.VERBOSE,
)


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Picture:
    path: Path
    description: str


Block = str | Heading | Table | Picture  # a string is a paragraph


def table_of(lines: Sequence[Mapping[str, str]]) -> Table:
    """Return the table of these lines. Each maps the same headings, in the same order, to its cells."""
    header = list(lines[0])
    return Table(header, [list(line.values()) for line in lines])


def column_names(lines: Iterable[Mapping[str, Any]]) -> list[str]:
    """Return the keys of all lines, in the order in which they first appear."""
    names: dict[str, Any] = {}
    for line in lines:
        names |= dict.fromkeys(line)
    return list(names)


def png_size(data: bytes) -> tuple[int, int]:
    """Return the width and the height in pixels."""
    return struct.unpack(">II", data[_PNG_SIZE_BYTES])


def as_text(blocks: Iterable[Block]) -> str:
    """Return the document for a terminal, without its pictures."""
    parts = []
    for block in blocks:
        if isinstance(block, Table):
            parts.append(_text_table(block))
        elif isinstance(block, Heading):
            parts.append(block.text)
        elif isinstance(block, str):
            parts.append(textwrap.fill(block, _TERMINAL_WIDTH, break_long_words=False, break_on_hyphens=False))
    return "\n\n".join(parts)


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _text_table(table: Table) -> str:
    rows = [list(map(_printable, row)) for row in (table.header, *table.rows)]
    columns = zip(*rows, strict=True)
    widths = [max(map(len, column)) for column in columns]
    lines = []
    for row in rows:
        cells = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)


def as_markdown(blocks: Iterable[Block], folder: Path = Path()) -> str:
    """Return the document as Markdown, with the paths of its pictures relative to `folder`."""
    parts = []
    for block in blocks:
        if isinstance(block, Table):
            parts.append(_markdown_table(block))
        elif isinstance(block, Picture):
            path = block.path.relative_to(folder)
            parts.append(f"![figure]({path.as_posix()})")
        elif isinstance(block, Heading):
            parts.append("## " + _markdown_text(block.text))
        else:
            parts.append(_markdown_text(block))
    return "\n\n".join(parts) + "\n"


def _markdown_text(text: str) -> str:
    """Return the text in one line, with all that Markdown or HTML would interpret escaped."""
    escaped = _MARKDOWN_SYNTAX.sub(lambda match: "\\" + match[0], text)
    one_line = " ".join(escaped.split())
    return html.escape(one_line, quote=False)


def _markdown_table(table: Table) -> str:
    separator = ["---"] * len(table.header)
    lines = []
    for row in (table.header, separator, *table.rows):
        cells = " | ".join(map(_markdown_text, row))
        lines.append(f"| {cells} |")
    return "\n".join(lines)


def as_html(blocks: Iterable[Block]) -> str:
    """Return the document as a page that holds its own pictures and style."""
    head = f'<!doctype html><html lang="en"><meta charset="utf-8"><title>mestars report</title><style>{_STYLE}</style>'
    return f"{head}\n<h1>mestars report</h1>\n{html_body(blocks)}</html>\n"


def html_body(blocks: Iterable[Block]) -> str:
    """Return the document as HTML for a part of a page, such as a notebook's output."""
    parts = []
    for block in blocks:
        if isinstance(block, Table):
            parts.append(_html_table(block))
        elif isinstance(block, Picture):
            parts.append(_html_figure(block))
        elif isinstance(block, Heading):
            parts.append(f"<h2>{html.escape(block.text)}</h2>")
        else:
            parts.append(f"<p>{html.escape(block)}</p>")
    return "\n".join(parts)


def _html_row(cells: Sequence[str], tag: str) -> str:
    tagged = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)
    return f"<tr>{tagged}</tr>"


def _html_table(table: Table) -> str:
    header = _html_row(table.header, "th")
    body = "".join(_html_row(row, "td") for row in table.rows)
    return f"<table>{header}{body}</table>"


def _html_figure(picture: Picture) -> str:
    """Return the picture with its caption. It is sized inline, since a notebook has no style sheet of ours."""
    data = picture.path.read_bytes()
    source = base64.b64encode(data).decode()
    caption = html.escape(picture.description)
    pixel_width, _ = png_size(data)
    width = pixel_width * 2 // 3  # the pixels are meant for print
    image = f'<img alt="{caption}" width="{width}" style="max-width:100%" src="data:image/png;base64,{source}">'
    return f'<figure style="margin:1.5em 0">{image}<figcaption>{caption}</figcaption></figure>'


def _csv_cell(value: Any) -> Any:
    """Return the value as it is written: NaN as a blank, and text so that a spreadsheet takes it for no formula."""
    if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS):
        return "'" + value
    if isinstance(value, float) and math.isnan(value):
        return ""
    return value


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write the rows, with a column for each key that any of them has."""
    columns = column_names(rows)
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writerow({name: _csv_cell(name) for name in columns})
        for row in rows:
            writer.writerow({name: _csv_cell(value) for name, value in row.items()})
