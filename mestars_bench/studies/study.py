"""A study file: which fields vary, which methods run, and what is claimed."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import UnionType
from typing import Any

from mestars_env import InputError
from mestars_env.errors import check_names, checked_switch, unknown_name
from mestars_env.files.formats.text import clean_key, read_table
from mestars_env.problem.attributes import problem_attribute
from mestars_env.scenario import field_names
from mestars_env.settings.parts import plain_settings, setting_value, settings_in
from mestars_env.settings.resolution import SETTING_NAMES
from mestars_env.tasks.specs import task_spec_named

_PAPER = Path(__file__).with_name("paper")
_BEYOND = Path(__file__).with_name("beyond")
_MAX_POINTS = 10_000
_SIZE_OF_NONE = {"phase_bits": math.inf, "direct_gain_db": -math.inf, "drawn_nmse_db": -math.inf}
_CLAIM_KEYS = {
    "rises": ["field"],
    "falls": ["field"],
    "flat": ["field"],
    "above": ["other"],
    "gain_rises": ["other", "field"],
    "converges": [],
}


@dataclass(frozen=True, kw_only=True)
class Study:
    """docs/studies.md describes each key. Without `x`, the study shows convergence."""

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
    def fields(self) -> list[str]:
        return [axis["field"] for axis in (self.series, self.x) if axis]

    def axis(self, name: str) -> Mapping[str, Any]:
        """The one that varies this field."""
        return next(axis for axis in (self.series, self.x) if axis and axis["field"] == name)

    def grid(self) -> tuple[list[Any], list[Any]]:
        """The values of `series` and of `x`; [None] for an absent one."""
        return self.series["values"] if self.series else [None], self.x["values"] if self.x else [None]

    def settings(self) -> Iterator[tuple[int, int, dict[str, Any]]]:
        """(series index, x index, the scenario fields and rules there)."""
        series, xs = self.grid()
        for (i, series_value), (j, x_value) in itertools.product(enumerate(series), enumerate(xs)):
            varied = {axis["field"]: value for axis, value in ((self.series, series_value), (self.x, x_value)) if axis}
            yield i, j, {**self.scenario, **varied}


def paper_studies() -> dict[str, Path]:
    """In the paper's order, which the files' number prefixes give."""
    return {path.stem.partition("-")[2]: path for path in sorted(_PAPER.glob("*.toml"))}


def shipped_studies() -> dict[str, Path]:
    return paper_studies() | {path.stem: path for path in sorted(_BEYOND.glob("*.toml"))}


def heading_of(study: Study) -> str:
    """Its title, with the number of the paper's figure if it is one. The paper's results start at Figure 2."""
    for number, name in enumerate(paper_studies(), 2):
        if name == study.name and load_study(name).title == study.title:  # a user's file may share the name
            return f"{study.title} (the paper's Figure {number})"
    return study.title


def load_study(name_or_path: str) -> Study:
    shipped = shipped_studies()
    path = shipped.get(name_or_path, Path(name_or_path))
    if not path.suffix and not path.is_file():
        raise unknown_name("study", name_or_path, shipped)
    table = read_table(path, "study")
    try:
        return parse_study(name_or_path if name_or_path in shipped else path.stem, table)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_study(name: str, table: dict[str, Any]) -> Study:
    check_names("study key", table, field_names(Study)[1:])
    for key in ("methods", "extra_methods", "agents"):
        if not _is_list_of(table.get(key, []), str):
            raise InputError(f"{key} must be a list of names")
    if not isinstance(table.get("scenario", {}), dict) or not _is_list_of(table.get("claims", []), dict):
        raise InputError("scenario must be a table, and claims a list of tables")
    table["scenario"] = settings_in(table.get("scenario", {}))
    check_names("scenario field", plain_settings(table["scenario"]), SETTING_NAMES)
    if "env" in table:
        table["env"] = task_spec_named(str(table["env"]).strip()).id
    axes = {key: _parse_axis(key, table[key]) for key in ("x", "series") if key in table}
    table |= axes | {"name": name, "title": str(table.get("title", name))}
    study = Study(**table)
    if len(set(study.fields)) < len(study.fields):
        raise InputError("x and series must vary different fields")
    if checked_switch("panel_per_series", study.panel_per_series) and not study.series:
        raise InputError("panel_per_series needs a series")
    if not study.methods:
        raise InputError("methods must name at least one method")
    if len(study.grid()[0]) * len(study.grid()[1]) > _MAX_POINTS:
        raise InputError(f"a study can have at most {_MAX_POINTS:,} points")
    for claim in study.claims:
        _check_claim(study, claim)
    return study


def _is_list_of(value: object, kind: type | UnionType) -> bool:
    return isinstance(value, list) and all(isinstance(item, kind) for item in value)


def _parse_axis(key: str, axis: object) -> dict[str, Any]:
    example = f'{key} = {{ field = "n_elements", values = [8, 16] }}'
    if not isinstance(axis, dict):
        raise InputError(f"{key} must be a table, such as {example}")
    check_names(f"key of {key}", axis, ("field", "values"))
    if not isinstance(axis.get("field"), str) or not isinstance(axis.get("values"), list) or not axis["values"]:
        raise InputError(f"{key} needs a field and a list of values, such as {example}")
    name = axis["field"] if problem_attribute(axis["field"]) else clean_key(axis["field"])
    check_names("scenario field", plain_settings([name]), SETTING_NAMES)
    values = setting_value(name, axis["values"])
    if any(value in values[:index] for index, value in enumerate(values)):
        raise InputError(f"{key} lists a value twice")
    return {"field": name, "values": sorted(values) if is_numeric(values) else values}


def is_numeric(values: Sequence[Any]) -> bool:
    return all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)


def rising_order(axis: Mapping[str, Any]) -> list[int] | None:
    """The places of an axis' values, from the least to the most. None for words and lists, which have no order."""
    none = _SIZE_OF_NONE.get(axis["field"])
    sizes: list[Any] = [none if value in (None, "none") else value for value in axis["values"]]
    return sorted(range(len(sizes)), key=lambda place: sizes[place]) if _is_list_of(sizes, int | float) else None


def _value_label(value: Any, number: int) -> str:
    if isinstance(value, list | dict):
        return f"set {number}"
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, int | float):
        return value or "none"
    short, exact = f"{value:g}", f"{value:.12g}"
    return short if float(short) == float(exact) else exact


def value_labels(values: Sequence[Any]) -> list[str]:
    return [_value_label(value, number) for number, value in enumerate(values, 1)]


def _check_claim(study: Study, claim: Mapping[str, str]) -> None:
    check_names("kind of claim", [claim.get("kind")], _CLAIM_KEYS)
    keys = ["kind", "method", *_CLAIM_KEYS[claim["kind"]]]
    check_names("key of this claim", claim, keys)
    if not all(isinstance(claim.get(key), str) for key in keys):
        raise InputError(f"a claim of kind {claim['kind']!r} needs {', '.join(keys[1:])}")
    if "field" in claim:
        ordered = [axis["field"] for axis in (study.series, study.x) if axis and len(axis["values"]) > 1]
        check_names("varied field", [claim["field"]], ordered)
