"""Resolving settings: once, for environments, comparisons and commands alike, and remembering which the user gave."""

import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from mestars_env.custom.posed import pose
from mestars_env.env.kinds import ENV_ID, MULTIPATH_ID, Kind, kind_for, kind_named
from mestars_env.env.rules import RULE_NAMES, Rules, rules_for
from mestars_env.errors import InputError, check_names
from mestars_env.files.channels.channel_set import ChannelFile, ChannelSet, GivenFiles
from mestars_env.files.channels.matrix_set import MatrixSet
from mestars_env.files.channels.path_set import PathSet
from mestars_env.instance import Instance
from mestars_env.scenario import MULTIPATH_FIELDS, Scenario, setting_names
from mestars_env.settings import stand_ins
from mestars_env.settings.effects import check_effects, given_settings, refuse_varied

SETTING_NAMES = (*setting_names(), *RULE_NAMES)
_CHANGES: dict[type | None, stand_ins.Change] = {MatrixSet: stand_ins.for_matrices, PathSet: stand_ins.for_paths}


@dataclass(frozen=True, eq=False)
class SetUp:
    scenario: Scenario
    rules: Rules
    given: frozenset[str] = frozenset()  # the settings that the user named or changed
    channels: ChannelSet | None = None  # None to draw them

    def check(self) -> None:
        check_effects(self.scenario, self.rules, self.given, self.channels)

    def with_scenario(self, given: object) -> "SetUp":
        """Another scenario for the same environment and channels."""
        kind, channels = self.rules.kind, self.channels
        change = _CHANGES.get(type(channels), stand_ins.as_given)
        scenario = change(kind.adopt(stand_ins.as_scenario(given, change)), {})
        kind.check_scenario(scenario)
        changed = given_settings(scenario, self.rules, (), channels.extras.stored if channels else None)
        return SetUp(scenario, self.rules, changed | self.given.intersection(RULE_NAMES), channels)


@dataclass(frozen=True)
class Defaults:
    """What holds where neither the user nor the channel file says anything, such as an agent's own set-up."""

    scenario: Scenario | None = None
    rules: Mapping[str, Any] = field(default_factory=dict)
    beats_export: bool = False  # whether the scenario also comes before one that is stored with draws or matrices


def warn_if_users_stand_still(kind: Kind, scenario: Scenario) -> None:
    if kind.over_time and not scenario.user_speed_mps:
        warnings.warn(
            f"the scenario has no user_speed_mps, so in {kind.id} its users stand still, unless their paths bring "
            "Doppler shifts. Give a speed, or confirm it with user_speed_mps=0",
            stacklevel=3,
        )


def open_file(files: GivenFiles | None, options: Mapping[str, Any] | None) -> ChannelFile | None:
    if options and files is None:
        raise InputError(f"--{next(iter(options)).replace('_', '-')} (channel_options) needs a --channel-file")
    return None if files is None else ChannelFile(files, **options or {})


def _kind_and_scenario(
    env: str | None, given: object, fields: Mapping[str, Any], file: ChannelFile | None, defaults: Defaults
) -> tuple[Kind, Scenario]:
    """Without `env`, the environment follows from the scenario."""
    source = file.kind if file else None
    change, on_paths = _CHANGES.get(source, stand_ins.as_given), source is PathSet
    stored = file.scenario if file and (on_paths or not defaults.beats_export) else None
    base = stand_ins.as_scenario(given, change) or stored or defaults.scenario
    if on_paths and env != ENV_ID:
        kind = kind_named(env or MULTIPATH_ID)
        if base and base.channel_model == "paper" and not kind.over_time and not set(fields) & set(MULTIPATH_FIELDS):
            return kind, change(base, fields)  # the instances' digests depend on the scenario as it was given
        if env is None or given is None:  # where users move and the file gives no speed, they have the default one
            base = kind.adopt(base)
            base = base.replace(user_speed_mps=base.user_speed_mps or kind.adopt(None).user_speed_mps)
    if env is None:
        scenario = change(base or Scenario(), fields)
        kind = kind_for(scenario)
    else:
        kind = kind_named(env)
        scenario = change(kind.adopt(base), fields)
    kind.check_scenario(scenario)
    if "user_speed_mps" not in fields:
        warn_if_users_stand_still(kind, scenario)
    return kind, scenario


def posed_rules(env: str, given: Mapping[str, Any], instance: Callable[[], Instance]) -> Rules:
    """With any problem checked on the `instance`, as it is now."""
    if given.get("problem") is not None:
        given = {**given, "problem": pose(given["problem"], instance())}
    return rules_for(env, **given)


def resolve(
    env: str | None,
    scenario: object,
    settings: Mapping[str, Any],
    file: ChannelFile | None = None,
    defaults: Defaults | None = None,
    varied: Collection[str] = (),
) -> SetUp:
    """`scenario`, else the one stored with the channels, else the default; then `settings`, which may name rules too.

    A study's settings that are `varied` must be none that the file fixes. Call `check` on the answer.
    """
    check_names("environment argument", settings, SETTING_NAMES)
    defaults = defaults or Defaults()
    fields = {name: value for name, value in settings.items() if name not in RULE_NAMES}
    named_rules = {name: value for name, value in settings.items() if name in RULE_NAMES}
    kind, chosen = _kind_and_scenario(env, scenario, fields, file, defaults)
    if "problem" in varied:
        raise InputError("problem cannot be varied, as its scores have different meanings. Run one comparison for each")
    given_rules = {**defaults.rules, **named_rules}
    if file is None:
        rules = posed_rules(kind.id, given_rules, lambda: Instance.draw(chosen, split="validation"))
        return SetUp(chosen, rules, given_settings(chosen, rules, settings))
    refuse_varied(varied, file.kind.SHAPED_BY, file.name)
    channels = file.read(chosen)
    refuse_varied(varied, channels.fixes(kind.over_time), file.name)
    kind.check_instance(first := channels.instance(0, chosen, 0))
    rules = posed_rules(kind.id, given_rules, lambda: first)
    return SetUp(chosen, rules, given_settings(chosen, rules, settings, channels.extras.stored), channels)
