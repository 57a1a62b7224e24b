"""Scenario files, and the examples that ship with the package."""

import os
from pathlib import Path
from typing import Any

from mestars_env.errors import InputError
from mestars_env.files.text import parse_value, read_table
from mestars_env.scenario import Scenario

_EXAMPLES = Path(__file__).parents[1] / "scenarios"


def field_values(value: Any) -> Any:
    """No field is free text, so quoted numbers are numbers and words are read in lower case."""
    if isinstance(value, dict):
        return {name: field_values(item) for name, item in value.items()}
    if isinstance(value, list):
        return [field_values(item) for item in value]
    return parse_value(value.lower()) if isinstance(value, str) else value


def read_scenario(path: str | os.PathLike[str]) -> Scenario:
    examples = {file.stem: file for file in sorted(_EXAMPLES.glob("*.toml"))}
    if not Path(path).is_file() and str(path) in examples:
        path = examples[str(path)]
    if not Path(path).exists():
        raise InputError(f"no scenario file at {path}. The shipped examples are: {', '.join(examples)}")
    table = read_table(path, "scenario")
    try:
        return Scenario().replace(**field_values(table))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
