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
_MARKS = (  # UTF-32 first: its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE | re.ASCII)


def clean_key(key: str) -> str:
    return re.sub(r"[\s-]+", "_", key.strip().lower())


def clean_table(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if clean_key(key) in table:
            raise InputError(f"{clean_key(key)!r} is given twice")
        table[clean_key(key)] = _clean_value(value)
    return table


def _clean_value(value: Any) -> Any:
    if isinstance(value, dict):
        return clean_table(value.items())
    return [_clean_value(item) for item in value] if isinstance(value, list) else value


def parse_value(text: str) -> Any:
    """A value as typed on a command line or quoted in a file: a number, TOML or JSON, else a bare word."""
    text = text.strip().replace("\N{MINUS SIGN}", "-")
    if _NUMBER.fullmatch(text):
        return int(text) if re.fullmatch(r"[+-]?\d{1,30}", text) else float(text)
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    for parse in (json.loads, lambda source: tomllib.loads(f"value = {source}")["value"]):
        try:
            return _clean_value(parse(text))
        except (ValueError, RecursionError):
            continue
    return text


def _decode(content: bytes) -> tuple[str, bool]:
    """The text, and whether it came from an unknown code page."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        return content.decode(encoding or "utf-8"), False
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"it is truncated, or is not valid {encoding.upper()}") from None
        return content.removeprefix(codecs.BOM_UTF8).decode("latin-1"), True


def _parse(text: str, suffix: str, code_page_unknown: bool) -> Any:
    is_json = text.lstrip().startswith("{") or suffix == ".json"
    try:
        return json.loads(text, object_pairs_hook=clean_table) if is_json else _clean_value(tomllib.loads(text))
    except RecursionError:
        raise InputError("it is nested too deeply") from None
    except (json.JSONDecodeError, tomllib.TOMLDecodeError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:80] if place else ""
        hint = ". Use straight quotes" if re.search("[“”‘’]", line) else ""
        hint = hint or (". Write decimals with a point" if re.search(r"[=:]\s*-?\d+,\d", line) else "")
        hint = hint or (". Write paths with forward slashes" if "\\" in line else "")
        hint = ". Save the file as UTF-8" if code_page_unknown and not line.isascii() else hint
        shown = f": {line!r}" if line else ""
        raise InputError(f"not valid {'JSON' if is_json else 'TOML'}: {error}{shown}{hint}") from None


def read_table(path: str | os.PathLike[str], kind: str) -> dict[str, Any]:
    """A file's table, with keys in lower case and its optional `format_version` checked and removed."""
    content = read_bytes(path, _SIZE_LIMIT)
    try:
        text, code_page_unknown = _decode(content)
        text = re.sub(r"\r+\n|\r", "\n", re.sub("[\ufeff\u200b]", "", text)).replace("\xa0", " ").rstrip("\x1a\0 \t\n")
        if not text:
            raise InputError("the file is empty")
        table = _parse(text, Path(path).suffix.lower(), code_page_unknown)
        if not isinstance(table, dict):
            raise InputError(f"expected a table of fields, got a {type(table).__name__}")
        # Comments can be in any code page; a value cannot be read without knowing which.
        if code_page_unknown and not json.dumps(table, ensure_ascii=False, default=str).isascii():
            raise InputError("a value has non-ASCII letters in an unknown code page. Save the file as UTF-8")
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    version = table.pop("format_version", 1)
    check_version(kind, parse_value(version) if isinstance(version, str) else version, path)
    return table
