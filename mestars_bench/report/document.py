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


Block = str | Heading | Table | Picture


def png_size(data: bytes) -> tuple[int, int]:
    """Width and height in pixels."""
    return struct.unpack(">II", data[16:24])


def as_text(blocks: Iterable[Block]) -> str:
    parts = []
    for block in blocks:
        if isinstance(block, Table):
            lines = [
                ["".join(c if c.isprintable() else " " for c in cell) for cell in row]
                for row in (block.header, *block.rows)
            ]
            widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
            parts.append("\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines))
        elif isinstance(block, Heading):
            parts.append(block.text)
        elif isinstance(block, str):
            parts.append(textwrap.fill(block, 110, break_long_words=False, break_on_hyphens=False))
    return "\n\n".join(parts)


def _markdown(text: str) -> str:
    escaped = re.sub(r"[\\`*|$]|(?<!\w)_|_(?!\w)|(?<=\])[(\[]", lambda match: "\\" + match[0], text)
    return html.escape(" ".join(escaped.split()), quote=False)


def as_markdown(blocks: Iterable[Block], folder: Path = Path()) -> str:
    parts = []
    for block in blocks:
        if isinstance(block, Table):
            lines = [block.header, ["---"] * len(block.header), *block.rows]
            parts.append("\n".join("| " + " | ".join(map(_markdown, line)) + " |" for line in lines))
        elif isinstance(block, Picture):
            parts.append(f"![figure]({block.path.relative_to(folder).as_posix()})")
        else:
            parts.append("## " + _markdown(block.text) if isinstance(block, Heading) else _markdown(block))
    return "\n\n".join(parts) + "\n"


def as_html(blocks: Iterable[Block]) -> str:
    head = f'<!doctype html><html lang="en"><meta charset="utf-8"><title>mestars report</title><style>{_STYLE}</style>'
    return f"{head}\n<h1>mestars report</h1>\n{html_body(blocks)}</html>\n"


def _html_figure(picture: Picture) -> str:
    """Sized inline, since a notebook has no style sheet of ours. The pixels are meant for print."""
    data, caption = picture.path.read_bytes(), html.escape(picture.description)
    source, width = base64.b64encode(data).decode(), png_size(data)[0] * 2 // 3
    image = f'<img alt="{caption}" width="{width}" style="max-width:100%" src="data:image/png;base64,{source}">'
    return f'<figure style="margin:1.5em 0">{image}<figcaption>{caption}</figcaption></figure>'


def html_body(blocks: Iterable[Block]) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    parts = []
    for block in blocks:
        if isinstance(block, Table):
            parts.append(
                "<table>" + row(block.header, "th") + "".join(row(cells, "td") for cells in block.rows) + "</table>"
            )
        elif isinstance(block, Picture):
            parts.append(_html_figure(block))
        elif isinstance(block, Heading):
            parts.append(f"<h2>{html.escape(block.text)}</h2>")
        else:
            parts.append(f"<p>{html.escape(block)}</p>")
    return "\n".join(parts)


def _csv_cell(value: Any) -> Any:
    if isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + value  # a spreadsheet would run it as a formula
    return "" if isinstance(value, float) and math.isnan(value) else value


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        columns = list({name: None for row in rows for name in row})
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writerow({name: _csv_cell(name) for name in columns})
        writer.writerows({name: _csv_cell(value) for name, value in row.items()} for row in rows)
