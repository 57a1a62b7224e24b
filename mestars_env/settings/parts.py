"""Settings that name a part of something: `users[0].distance_m` of the scenario, or `problem.circuit_w`."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from mestars_env.files.scenario_fields import field_values
from mestars_env.problem.attributes import problem_attribute
from mestars_env.tasks.rules import RULE_NAMES
from mestars_env.users import of_users, one_users_field


def is_rule(setting: str) -> bool:
    """Return whether the setting belongs to the rules, and not to the scenario."""
    return setting in RULE_NAMES or problem_attribute(setting) is not None


def _names_a_part(setting: str) -> bool:
    return one_users_field(setting) is not None or problem_attribute(setting) is not None


def plain_settings(names: Iterable[str]) -> list[str]:
    """Return the names that are not those of a part. A part's name is checked when it is set."""
    return [name for name in names if not _names_a_part(name)]


def for_all_users(names: Iterable[str]) -> list[str]:
    """Return the names, with one user's field named as that of all users, since a channel file fixes it for all."""
    renamed = []
    for name in names:
        user_and_field = one_users_field(name)
        if user_and_field is None:
            renamed.append(name)
        else:
            _, field = user_and_field
            renamed.append(of_users(field))
    return renamed


def setting_value(name: str, typed: Any) -> Any:
    """Return the value that was typed in a file or a command. Text for a problem's attribute keeps its capitals."""
    if problem_attribute(name):
        return typed
    return field_values(typed)


def settings_in(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings in a table from a file or a command."""
    return {name: setting_value(name, value) for name, value in _with_dotted_names(table)}


def _with_dotted_names(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each setting's whole name and its value. TOML reads `problem.circuit_w = 2` as a table within a table."""
    for key, value in table.items():
        name = prefix + key
        has_parts = name.startswith(("problem", "users")) and not _names_a_part(name)
        if has_parts and isinstance(value, Mapping):
            yield from _with_dotted_names(value, f"{name}.")
        else:
            yield name, value
