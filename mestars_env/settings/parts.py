"""Settings that name a part of something: `users[0].distance_m` of the scenario, or `problem.circuit_w`."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from mestars_env.files.scenario_fields import field_values
from mestars_env.problem.attributes import problem_attribute
from mestars_env.tasks.rules import RULE_NAMES
from mestars_env.users import of_users, one_users_field


def is_rule(setting: str) -> bool:
    """Whether the setting belongs to the rules, and not to the scenario."""
    return setting in RULE_NAMES or problem_attribute(setting) is not None


def plain_settings(names: Iterable[str]) -> list[str]:
    """The names that are not those of a part. A part's name is checked when it is set."""
    return [name for name in names if one_users_field(name) is None and problem_attribute(name) is None]


def for_all_users(names: Iterable[str]) -> list[str]:
    """The names, with one user's field named as that of all users, since a channel file fixes it for all."""
    return [of_users(place[1]) if (place := one_users_field(name)) else name for name in names]


def setting_value(name: str, typed: Any) -> Any:
    """A value from a file or a command. Text for a problem's attribute keeps its capitals."""
    return typed if problem_attribute(name) else field_values(typed)


def settings_in(table: Mapping[str, Any]) -> dict[str, Any]:
    """The settings in a table from a file or a command."""
    return {name: setting_value(name, value) for name, value in _with_dotted_names(table)}


def _with_dotted_names(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads `problem.circuit_w = 2` as a table within a table."""
    for key, value in table.items():
        name = prefix + key
        if isinstance(value, Mapping) and plain_settings([name]) and name.startswith(("problem", "users")):
            yield from _with_dotted_names(value, f"{name}.")
        else:
            yield name, value
