"""TOML and JSON as people really save them."""

import codecs
import json
import os
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mestars_env.errors import InputError
from mestars_env.files.storage import check_version, read_bytes

_SIZE_LIMIT = 2**20
_BYTE_ORDER_MARKS = (  # UTF-32 first: its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE | re.ASCII)
_INTEGER = re.compile(r"[+-]?\d{1,30}")
_DECIMAL_COMMA = re.compile(r"[=:]\s*-?\d+,\d")
_MAX_QUOTED_LENGTH = 80  # of a line in a message


def clean_key(key: str) -> str:
    """Return the key in lower case, with underscores for its spaces and hyphens."""
    return re.sub(r"[\s-]+", "_", key.strip().lower())


def clean_table(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Return a table with clean keys at every depth, and refuse a key that is given twice."""
    table: dict[str, Any] = {}
    for typed_key, value in pairs:
        key = clean_key(typed_key)
        if key in table:
            raise InputError(f"{key!r} is given twice")
        table[key] = _clean_value(value)
    return table


def _clean_value(value: Any) -> Any:
    if isinstance(value, dict):
        return clean_table(value.items())
    if isinstance(value, list):
        return [_clean_value(item) for item in value]
    return value


def parse_value(text: str) -> Any:
    """Return the value that was typed on a command line or quoted in a file: a number, JSON, TOML or a bare word."""
    text = text.strip().replace("\N{MINUS SIGN}", "-")
    if _NUMBER.fullmatch(text):
        return int(text) if _INTEGER.fullmatch(text) else float(text)
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    for parse in (json.loads, _parse_toml_value):
        try:
            return _clean_value(parse(text))
        except (ValueError, RecursionError):
            continue
    return text


def _parse_toml_value(text: str) -> Any:
    return tomllib.loads(f"value = {text}")["value"]


def read_table(path: str | os.PathLike[str], kind: str) -> dict[str, Any]:
    """Return a file's table, with keys in lower case and its optional `format_version` checked and removed."""
    content = read_bytes(path, _SIZE_LIMIT)
    try:
        table = _table_in(content, Path(path).suffix.lower())
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    version = table.pop("format_version", 1)
    if isinstance(version, str):
        version = parse_value(version)
    check_version(kind, version, path)
    return table


def _table_in(content: bytes, suffix: str) -> dict[str, Any]:
    text, code_page_unknown = _decode(content)
    text = _without_editor_artefacts(text)
    if not text:
        raise InputError("the file is empty")
    table = _parse(text, suffix, code_page_unknown)
    if not isinstance(table, dict):
        raise InputError(f"expected a table of fields, got a {type(table).__name__}")
    if code_page_unknown:  # comments can be in any code page, but a value cannot be read without knowing which
        without_comments = json.dumps(table, ensure_ascii=False, default=str)
        if not without_comments.isascii():
            raise InputError("a value has non-ASCII letters in an unknown code page. Save the file as UTF-8")
    return table


def _decode(content: bytes) -> tuple[str, bool]:
    """Return the text, and whether it came from an unknown code page."""
    encoding = _wide_encoding(content)
    try:
        return content.decode(encoding or "utf-8"), False
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"it is truncated, or is not valid {encoding.upper()}") from None
        return content.removeprefix(codecs.BOM_UTF8).decode("latin-1"), True


def _wide_encoding(content: bytes) -> str | None:
    """Return the UTF-16 or UTF-32 encoding that the first bytes show, or None."""
    for byte_order_mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(byte_order_mark):
            return encoding
    if b"\0" in content[:2]:  # an ASCII letter in UTF-16
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return None


def _without_editor_artefacts(text: str) -> str:
    text = re.sub("[\ufeff\u200b]", "", text)  # byte order marks and zero-width spaces
    text = re.sub(r"\r+\n|\r", "\n", text)
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    return text.rstrip("\x1a\0 \t\n")  # \x1a ends a DOS file


def _parse(text: str, suffix: str, code_page_unknown: bool) -> Any:
    """Return what the text holds as JSON or TOML, with clean keys."""
    is_json = text.lstrip().startswith("{") or suffix == ".json"
    try:
        if is_json:
            return json.loads(text, object_pairs_hook=clean_table)
        return _clean_value(tomllib.loads(text))
    except RecursionError:
        raise InputError("it is nested too deeply") from None
    except (json.JSONDecodeError, tomllib.TOMLDecodeError) as error:
        language = "JSON" if is_json else "TOML"
        line = _faulty_line(text, error)
        quoted_line = f": {line!r}" if line else ""
        hint = _syntax_hint(line, code_page_unknown)
        raise InputError(f"not valid {language}: {error}{quoted_line}{hint}") from None


def _faulty_line(text: str, error: Exception) -> str:
    """Return the start of the line that a parser's error names, or "" if it names none."""
    match = re.search(r"line (\d+)", str(error))
    if match is None:
        return ""
    line_number = int(match[1])
    line = text.split("\n")[line_number - 1]
    return line.strip()[:_MAX_QUOTED_LENGTH]


def _syntax_hint(line: str, code_page_unknown: bool) -> str:
    """Return a sentence to append on the likely mistake in this line, or ""."""
    if code_page_unknown and not line.isascii():
        return ". Save the file as UTF-8"
    if re.search("[“”‘’]", line):
        return ". Use straight quotes"
    if _DECIMAL_COMMA.search(line):
        return ". Write decimals with a point"
    if "\\" in line:
        return ". Write paths with forward slashes"
    return ""
