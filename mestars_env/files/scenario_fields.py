"""The fields in a scenario file, or in one of the examples that ship with the package."""

import os
from pathlib import Path
from typing import Any

from mestars_env.errors import InputError
from mestars_env.files.formats.text import parse_value, read_table

_EXAMPLES = Path(__file__).parents[1] / "scenarios"


def field_values(value: Any) -> Any:
    """Return `value` with all the text in it parsed.

    No field is free text, so quoted numbers are numbers and words are read in lower case.
    """
    if isinstance(value, dict):
        return {name: field_values(item) for name, item in value.items()}
    if isinstance(value, list):
        return [field_values(item) for item in value]
    if isinstance(value, str):
        return parse_value(value.lower())
    return value


def read_fields(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the fields in the file at `path`, or else in the shipped example of that name."""
    examples = {file.stem: file for file in sorted(_EXAMPLES.glob("*.toml"))}
    if not Path(path).is_file() and str(path) in examples:
        path = examples[str(path)]
    if not Path(path).exists():
        raise InputError(f"no scenario file at {path}. The shipped examples are: {', '.join(examples)}")
    return field_values(read_table(path, "scenario"))
