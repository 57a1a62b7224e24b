"""A study file: which fields vary, which methods run, and what is claimed."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import UnionType
from typing import Any, NamedTuple

from mestars_env import InputError
from mestars_env.errors import check_names, checked_switch, unknown_name
from mestars_env.files.formats.text import clean_key, read_table
from mestars_env.problem.attributes import problem_attribute
from mestars_env.scenario import field_names
from mestars_env.settings.parts import plain_settings, setting_value, settings_in
from mestars_env.settings.resolution import SETTING_NAMES
from mestars_env.tasks.specs import task_spec_named

_PAPER_FOLDER = Path(__file__).with_name("paper")
_BEYOND_FOLDER = Path(__file__).with_name("beyond")
_FIRST_FIGURE = 2  # the number of the paper's first figure of results
_MAX_POINTS = 10_000
# Where the value "none" stands among the numbers of these fields. Phases without a number of bits are continuous.
_SIZE_OF_NONE = {"phase_bits": math.inf, "direct_gain_db": -math.inf, "drawn_nmse_db": -math.inf}
# What each kind of claim needs, beside "kind" and "method".
_CLAIM_KEYS = {
    "rises": ["field"],
    "falls": ["field"],
    "flat": ["field"],
    "above": ["other"],
    "gain_rises": ["other", "field"],
    "converges": [],
}


class GridPoint(NamedTuple):
    series: int  # the index among the values of the series
    x: int  # the index among the values of x
    settings: dict[str, Any]  # the scenario fields and rules there


@dataclass(frozen=True, kw_only=True)
class Study:
    """The content of a study file, whose keys docs/studies.md describes. Without `x`, the study shows convergence.

    `x` and `series` are the study's axes. Each has the name of a setting under "field", and a list of "values".
    """

    name: str
    title: str
    env: str | None = None
    x: Mapping[str, Any] | None = None
    series: Mapping[str, Any] | None = None
    methods: Sequence[str] = ("ao-fast", "ao-fast-fixed")
    extra_methods: Sequence[str] = ()
    agents: Sequence[str] = ()
    scenario: Mapping[str, Any] = field(default_factory=dict)
    claims: Sequence[Mapping[str, str]] = ()
    panel_per_series: bool = False

    @property
    def axes(self) -> list[Mapping[str, Any]]:
        """Those of `series` and `x` that the study has, in that order."""
        return [axis for axis in (self.series, self.x) if axis]

    @property
    def fields(self) -> list[str]:
        """The field that each of the `axes` varies."""
        return [axis["field"] for axis in self.axes]

    def axis(self, name: str) -> Mapping[str, Any]:
        """Return the axis that varies this field."""
        return next(axis for axis in self.axes if axis["field"] == name)

    def grid(self) -> tuple[list[Any], list[Any]]:
        """Return the values of `series` and of `x`, with [None] for an absent axis."""
        series_values = self.series["values"] if self.series else [None]
        x_values = self.x["values"] if self.x else [None]
        return series_values, x_values

    def settings(self) -> Iterator[GridPoint]:
        """Yield each point of the grid with its settings, series by series."""
        series_values, x_values = self.grid()
        for series_index, series_value in enumerate(series_values):
            for x_index, x_value in enumerate(x_values):
                settings = dict(self.scenario)
                if self.series:
                    settings[self.series["field"]] = series_value
                if self.x:
                    settings[self.x["field"]] = x_value
                yield GridPoint(series_index, x_index, settings)


def paper_studies() -> dict[str, Path]:
    """Return the file of each of the paper's studies by its name. Their number prefixes give the paper's order."""
    studies = {}
    for path in sorted(_PAPER_FOLDER.glob("*.toml")):
        _number, _, name = path.stem.partition("-")
        studies[name] = path
    return studies


def shipped_studies() -> dict[str, Path]:
    """Return the file of each study that comes with mestars by its name, beginning with the paper's."""
    beyond_paper = {path.stem: path for path in sorted(_BEYOND_FOLDER.glob("*.toml"))}
    return paper_studies() | beyond_paper


def heading_of(study: Study) -> str:
    """Return the study's title, with the number of the paper's figure if it is one."""
    for number, name in enumerate(paper_studies(), _FIRST_FIGURE):
        if name == study.name and load_study(name).title == study.title:  # a user's file may share the name
            return f"{study.title} (the paper's Figure {number})"
    return study.title


def load_study(name_or_path: str) -> Study:
    """Return the shipped study of this name, or else the study in this file."""
    shipped = shipped_studies()
    if name_or_path in shipped:
        name = name_or_path
        path = shipped[name]
    else:
        path = Path(name_or_path)
        name = path.stem
    if not path.suffix and not path.is_file():
        raise unknown_name("study", name_or_path, shipped)
    table = read_table(path, "study")
    try:
        return parse_study(name, table)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_study(name: str, table: dict[str, Any]) -> Study:
    """Check the content of a study file, and return its study. `table` is changed on the way."""
    _check_keys_and_types(table)
    table["scenario"] = settings_in(table.get("scenario", {}))
    check_names("scenario field", plain_settings(table["scenario"]), SETTING_NAMES)
    if "env" in table:
        env_name = str(table["env"]).strip()
        table["env"] = task_spec_named(env_name).id
    for key in ("x", "series"):
        if key in table:
            table[key] = _parse_axis(key, table[key])
    table["name"] = name
    table["title"] = str(table.get("title", name))
    study = Study(**table)
    _check_study(study)
    return study


def _is_list_of(value: object, kind: type | UnionType) -> bool:
    return isinstance(value, list) and all(isinstance(item, kind) for item in value)


def _check_keys_and_types(table: Mapping[str, Any]) -> None:
    known_keys = [key for key in field_names(Study) if key != "name"]  # a study has the name of its file
    check_names("study key", table, known_keys)
    for key in ("methods", "extra_methods", "agents"):
        if not _is_list_of(table.get(key, []), str):
            raise InputError(f"{key} must be a list of names")
    scenario = table.get("scenario", {})
    claims = table.get("claims", [])
    if not isinstance(scenario, dict) or not _is_list_of(claims, dict):
        raise InputError("scenario must be a table, and claims a list of tables")


def _parse_axis(key: str, axis: object) -> dict[str, Any]:
    """Check the table under `key`, which is "x" or "series", and return it with its numbers in rising order."""
    example = f'{key} = {{ field = "n_elements", values = [8, 16] }}'
    if not isinstance(axis, dict):
        raise InputError(f"{key} must be a table, such as {example}")
    check_names(f"key of {key}", axis, ("field", "values"))
    name = axis.get("field")
    written_values = axis.get("values")
    if not isinstance(name, str) or not isinstance(written_values, list) or not written_values:
        raise InputError(f"{key} needs a field and a list of values, such as {example}")
    if not problem_attribute(name):
        name = clean_key(name)
    check_names("scenario field", plain_settings([name]), SETTING_NAMES)
    values = setting_value(name, written_values)
    for index, value in enumerate(values):
        if value in values[:index]:
            raise InputError(f"{key} lists a value twice")
    if is_numeric(values):
        values = sorted(values)
    return {"field": name, "values": values}


def _check_study(study: Study) -> None:
    if len(set(study.fields)) < len(study.fields):
        raise InputError("x and series must vary different fields")
    if checked_switch("panel_per_series", study.panel_per_series) and not study.series:
        raise InputError("panel_per_series needs a series")
    if not study.methods:
        raise InputError("methods must name at least one method")
    series_values, x_values = study.grid()
    if len(series_values) * len(x_values) > _MAX_POINTS:
        raise InputError(f"a study can have at most {_MAX_POINTS:,} points")
    for claim in study.claims:
        _check_claim(study, claim)


def _check_claim(study: Study, claim: Mapping[str, str]) -> None:
    check_names("kind of claim", [claim.get("kind")], _CLAIM_KEYS)
    kind = claim["kind"]
    needed_keys = ["method", *_CLAIM_KEYS[kind]]
    check_names("key of this claim", claim, ["kind", *needed_keys])
    if not all(isinstance(claim.get(key), str) for key in needed_keys):
        raise InputError(f"a claim of kind {kind!r} needs {', '.join(needed_keys)}")
    if "field" in claim:
        varied_fields = [axis["field"] for axis in study.axes if len(axis["values"]) > 1]
        check_names("varied field", [claim["field"]], varied_fields)


def is_numeric(values: Sequence[Any]) -> bool:
    """Return whether all values are numbers. True and False are not."""
    return all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)


def rising_order(axis: Mapping[str, Any]) -> list[int] | None:
    """Return the indices of an axis' values from the least to the most. Words and lists have no order: None."""
    size_of_none = _SIZE_OF_NONE.get(axis["field"])
    sizes: list[Any] = []
    for value in axis["values"]:
        is_none = value in (None, "none")
        sizes.append(size_of_none if is_none else value)
    if not _is_list_of(sizes, int | float):
        return None
    return sorted(range(len(sizes)), key=lambda index: sizes[index])


def value_label(values: Sequence[Any], index: int) -> str:
    """Return the text by which tables and figures show one of an axis' values. A list is just numbered: "set 2"."""
    value = values[index]
    if isinstance(value, list | dict):
        return f"set {index + 1}"
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, int | float):
        return value or "none"
    short = f"{value:g}"
    exact = f"{value:.12g}"
    return short if float(short) == float(exact) else exact


def value_labels(values: Sequence[Any]) -> list[str]:
    return [value_label(values, index) for index in range(len(values))]
