"""An environment's arguments, sorted into its set-up, the source of its channels and their delivery."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mestars_env.errors import InputError, check_keywords, check_names, checked_count, checked_switch
from mestars_env.files.channels.channel_set import GivenFiles
from mestars_env.instance import SPLITS, Split
from mestars_env.scenario import differences, field_names
from mestars_env.settings.effects import warn_if_floors_are_cheap, warn_of_idle
from mestars_env.settings.parts import plain_settings
from mestars_env.settings.resolution import SETTING_NAMES, Defaults, SetUp, open_file, resolve
from mestars_env.tasks.abilities import MOVER_ABILITIES, demands_of
from mestars_env.tasks.rules import Rules
from mestars_env.tasks.specs import ENV_ID


@dataclass(frozen=True, kw_only=True)
class ChannelSource:
    """Where random episodes come from."""

    split: Split | None = None
    channel_file: GivenFiles | None = None
    channel_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        check_names("split", [] if self.split is None else [self.split], SPLITS)


@dataclass(frozen=True, kw_only=True)
class Delivery:
    """How episodes reach the caller. None of this changes a benchmark's result."""

    plain_info: bool = False
    max_episode_steps: int | None = None  # Gymnasium's time limit

    def __post_init__(self) -> None:
        checked_switch("plain_info", self.plain_info)


def limited(rules: Rules, limit: int | None, length_given: bool) -> Rules:
    """Return the rules under Gymnasium's time limit, which sets the episode's length.

    In the paper's environment a shorter limit only cuts the episode, since its observations must not change.
    """
    if limit is None or limit == rules.episode_steps:
        return rules
    if limit < rules.episode_steps and rules.env == ENV_ID:
        return rules
    if length_given:
        raise InputError(f"max_episode_steps={limit} contradicts episode_steps={rules.episode_steps}")
    return dataclasses.replace(rules, episode_steps=limit)


def checked_for_episodes(set_up: SetUp) -> SetUp:
    """Return the set-up, after refusing what no environment can do and warning of settings without effect."""
    MOVER_ABILITIES.check(set_up.rules.env, demands_of(set_up.scenario, set_up.rules))
    set_up.check()
    warn_if_floors_are_cheap(set_up.scenario, set_up.rules, set_up.given)
    if set_up.rules.task.knowledge.measure != "goodput":
        warn_of_idle(set_up.given, {"target_outage": "the reward is the goodput only with measure='goodput'"})
    return set_up


def _warn_of_stored_scenario(set_up: SetUp, settings: Mapping[str, Any]) -> None:
    """Commands take the scenario that is stored with exported draws or matrices. An environment keeps its own."""
    channels = set_up.channels
    if channels is None or channels.extras.stored is None or channels.on_paths:
        return
    fixed = channels.fixes(over_time=False)
    differing = differences(channels.extras.stored, set_up.scenario)
    left_out = [name for name in differing if name not in fixed and name not in settings]
    sets_users = "users" in settings or "weights" in settings
    if left_out and not sets_users:
        warnings.warn(
            f"the channels were exported with another {', '.join(left_out)}, but an environment keeps its own "
            "scenario. Give those settings, or confirm with scenario=",
            stacklevel=2,
        )


def _delivery_of(arguments: Mapping[str, Any]) -> Delivery:
    limit = arguments.get("max_episode_steps")
    has_limit = limit not in (None, -1)  # to Gymnasium, -1 means none
    limit = checked_count("max_episode_steps", limit) if has_limit else None
    return Delivery(plain_info=arguments.get("plain_info", False), max_episode_steps=limit)


def parse_arguments(
    env: str | None, scenarios: Sequence[object], arguments: Mapping[str, Any]
) -> tuple[list[SetUp], ChannelSource, Delivery]:
    """Return a set-up for each of the `scenarios`, and the source and delivery. All share their rules and channels."""
    source_names = field_names(ChannelSource)
    other_names = [*source_names, *field_names(Delivery)]
    check_keywords("environment argument", plain_settings(arguments), [*SETTING_NAMES, *other_names])
    settings = {name: value for name, value in arguments.items() if name not in other_names}
    source_arguments = {name: value for name, value in arguments.items() if name in source_names}
    delivery = _delivery_of(arguments)
    source = ChannelSource(**source_arguments)
    file = open_file(source.channel_file, source.channel_options)

    set_ups = []
    for scenario in scenarios:
        set_up = resolve(env, scenario, settings, file, Defaults(beats_export=True))
        if scenario is None:
            _warn_of_stored_scenario(set_up, settings)
        checked_for_episodes(set_up)
        rules = limited(set_up.rules, delivery.max_episode_steps, length_given="episode_steps" in settings)
        adopted_scenario = rules.task_spec.adopt(set_up.scenario)
        set_ups.append(dataclasses.replace(set_up, scenario=adopted_scenario, rules=rules))

    env_ids = {set_up.rules.env for set_up in set_ups}
    if len(env_ids) > 1:
        raise InputError(f"these scenarios belong to {' and '.join(sorted(env_ids))}. Name one with env=")
    return set_ups, source, delivery


_FIXED = frozenset([*SETTING_NAMES, *field_names(ChannelSource), "plain_info"])  # once an environment is made


def refuse_fixed(env: object, name: str, own_classes: tuple[type, ...]) -> None:
    """Refuse to assign an argument as an attribute, which would otherwise be accepted and change nothing.

    A user's subclass may have attributes of any name, so only `own_classes` refuse.
    """
    if name in _FIXED and type(env) in own_classes:
        raise InputError(f"{name} cannot be assigned. Give it to gym.make, or assign a whole scenario")
