"""An environment's arguments, sorted into the scenario, the rules of an episode, its channels and their delivery."""

import dataclasses
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mestars_env.env.kinds import MULTIPATH_ID, Kind, kind_for, kind_named
from mestars_env.env.rules import RULE_NAMES, Rules, rules_for
from mestars_env.errors import InputError, check_keywords, check_names, checked_count, checked_switch
from mestars_env.files.channel_set import exported_scenario, holds_paths
from mestars_env.instance import SPLITS, Split
from mestars_env.scenario import Scenario, field_names, setting_names


@dataclass(frozen=True, kw_only=True)
class ChannelSource:
    """Where random episodes come from."""

    split: Split | None = None
    channel_file: str | os.PathLike[str] | None = None
    channel_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        check_names("split", [] if self.split is None else [self.split], SPLITS)
        if self.channel_options and self.channel_file is None:
            raise InputError("channel_options needs a channel_file")


def as_scenario(scenario: object) -> Scenario | None:
    if isinstance(scenario, str | os.PathLike):
        return Scenario.from_file(scenario)
    if isinstance(scenario, Mapping):  # as in a spec that has been through JSON
        return Scenario().replace(**scenario)
    if not isinstance(scenario, Scenario | None):
        raise InputError(
            f"scenario must be a Scenario, a dict of its fields or a file's path, got {type(scenario).__name__}"
        )
    return scenario


def warn_if_users_stand_still(kind: Kind, scenario: Scenario) -> None:
    if kind.over_time and not scenario.user_speed_mps:
        warnings.warn(
            f"the scenario has no user_speed_mps, so in {kind.id} its users stand still, unless their paths bring "
            "Doppler shifts. Give a speed, or confirm it with user_speed_mps=0",
            stacklevel=3,
        )


def set_up(env: str | None, scenario: Scenario | None, settings: Mapping[str, Any]) -> tuple[Scenario, Rules]:
    """Apply scenario fields and rules by name. Without `env`, the environment follows from the scenario."""
    check_names("environment argument", settings, [*setting_names(), *RULE_NAMES])
    fields = {name: value for name, value in settings.items() if name not in RULE_NAMES}
    if env is None:
        scenario = (scenario or Scenario()).replace(**fields)
        kind = kind_for(scenario)
        kind.check_scenario(scenario)
    else:
        kind = kind_named(env)
        scenario = kind.adopt(scenario).replace(**fields)
        kind.check_scenario(scenario)
        if "user_speed_mps" not in fields:
            warn_if_users_stand_still(kind, scenario)
    return scenario, rules_for(kind.id, **{name: value for name, value in settings.items() if name in RULE_NAMES})


def for_file(env: str | None, stored: Scenario | None) -> Scenario:
    """The scenario stored with a file of paths. Where users move and it gives no speed, they have the default one."""
    kind = kind_named(env or MULTIPATH_ID)
    scenario = kind.adopt(stored)
    return scenario.replace(user_speed_mps=scenario.user_speed_mps or kind.adopt(None).user_speed_mps)


@dataclass(frozen=True, kw_only=True)
class Delivery:
    """How episodes reach the caller. None of this changes a benchmark's result."""

    plain_info: bool = False
    max_episode_steps: int | None = None  # Gymnasium's time limit

    def __post_init__(self) -> None:
        checked_switch("plain_info", self.plain_info)


def limited(rules: Rules, limit: int | None, length_given: bool) -> Rules:
    """The rules under Gymnasium's time limit, which sets the episode's length.

    In the paper's environment a shorter limit only cuts the episode, since its observations must not change.
    """
    if limit is None or limit == rules.episode_steps or (limit < rules.episode_steps and not rules.kind.on_paths):
        return rules
    if length_given:
        raise InputError(f"max_episode_steps={limit} contradicts episode_steps={rules.episode_steps}")
    return dataclasses.replace(rules, episode_steps=limit)


def parse_arguments(
    env: str | None, scenario: object, arguments: Mapping[str, Any]
) -> tuple[Scenario, Rules, ChannelSource, Delivery]:
    source_names, delivery_names = field_names(ChannelSource), field_names(Delivery)
    check_keywords("environment argument", arguments, [*setting_names(), *RULE_NAMES, *source_names, *delivery_names])
    settings = {name: value for name, value in arguments.items() if name not in (*source_names, *delivery_names)}
    limit = arguments.get("max_episode_steps")
    limit = None if limit in (None, -1) else checked_count("max_episode_steps", limit)
    delivery = Delivery(plain_info=arguments.get("plain_info", False), max_episode_steps=limit)
    source = ChannelSource(**{name: value for name, value in arguments.items() if name in source_names})
    file = source.channel_file
    if scenario is None and file is not None and (env is None or kind_named(env).on_paths) and holds_paths(file):
        scenario = for_file(env, exported_scenario(file))
    chosen, rules = set_up(env, as_scenario(scenario), settings)
    return chosen, limited(rules, limit, "episode_steps" in settings), source, delivery


_FIXED = frozenset([*setting_names(), *RULE_NAMES, *field_names(ChannelSource), "plain_info"])


def refuse_fixed(env: object, name: str, own_classes: tuple[type, ...]) -> None:
    """An argument that is assigned as an attribute would otherwise be accepted, and change nothing.

    A user's subclass may have attributes of any name, so only `own_classes` refuse.
    """
    if name in _FIXED and type(env) in own_classes:
        raise InputError(f"{name} cannot be assigned. Give it to gym.make, or assign a whole scenario")
