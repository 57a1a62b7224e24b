"""Resolving settings: once, for environments, comparisons and commands alike, and remembering which the user gave.

A setting is either a field of the scenario or a rule. `resolve` chooses the scenario here, and the rules with the
functions of `rule_resolution.py`.
"""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from mestars_env.errors import InputError, check_names
from mestars_env.estimation.estimate import check_before_work
from mestars_env.files.channels.channel_options import flag_of
from mestars_env.files.channels.channel_set import ChannelFile, ChannelSet, GivenFiles
from mestars_env.files.channels.matrix_set import MatrixSet
from mestars_env.files.channels.nlos_set import NlosSet
from mestars_env.files.channels.path_set import PathSet
from mestars_env.instance import Instance
from mestars_env.scenario import MULTIPATH_FIELDS, Scenario, setting_names
from mestars_env.settings.effects import (
    check_effects,
    given_settings,
    refuse_varied,
    warn_if_errors_are_not_the_tasks,
    warn_if_moves_are_out_of_scale,
    warn_if_objective_is_replaced,
    warn_if_path_list_is_cut,
)
from mestars_env.settings.parts import for_all_users, is_rule, plain_settings
from mestars_env.settings.placeholder_geometry import ApplyFields, as_given, as_scenario, for_matrices, for_paths
from mestars_env.settings.rule_resolution import checked_rules, rules_at_study_point, with_inherited
from mestars_env.tasks.rules import RULE_NAMES, Rules
from mestars_env.tasks.specs import ENV_ID, TaskSpec, static_task_spec_on_paths, task_spec_for, task_spec_named

SETTING_NAMES = (*setting_names(), *RULE_NAMES)


@dataclass(frozen=True, eq=False)
class SetUp:
    """A scenario with its rules and the source of its channels."""

    scenario: Scenario
    rules: Rules
    given: frozenset[str] = frozenset()  # the settings that the user named or changed
    channels: ChannelSet | None = None  # None to draw them

    def check(self) -> None:
        """Refuse, or warn of, the settings that would not do what the user expects."""
        check_effects(self.scenario, self.rules, self.given, self.channels)
        if self.rules.task_spec.features.shows_paths:
            warn_if_errors_are_not_the_tasks(self.scenario, self.rules, self.given)
            warn_if_path_list_is_cut(self._first_instance())
        if self.rules.pilots is not None:
            check_before_work(self.rules.pilots, self._first_instance())
        if self.rules.problem is not None:
            instance = self._first_instance()
            warn_if_moves_are_out_of_scale(self.rules, self.given, instance)
            warn_if_objective_is_replaced(self.rules, self.given, instance)

    def _first_instance(self) -> Instance:
        if self.channels is None:
            return Instance.draw(self.scenario, split="validation")
        return self.channels.instance(0, self.scenario, seed=0)

    def with_scenario(self, given: object) -> "SetUp":
        """Return the set-up with another scenario, for the same environment and channels."""
        task_spec = self.rules.task_spec
        apply_fields = _field_applier(type(self.channels))
        scenario = task_spec.adopt(as_scenario(given, apply_fields))
        scenario = apply_fields(scenario, {})  # on matrices, this enlarges a region that is too small
        task_spec.check_scenario(scenario)

        stored_scenario = self.channels.extras.stored if self.channels else None
        changed_fields = given_settings(scenario, self.rules, (), stored_scenario)
        given_rules = self.given.intersection(RULE_NAMES)
        return SetUp(scenario, self.rules, changed_fields | given_rules, self.channels)


@dataclass(frozen=True)
class Defaults:
    """What holds where neither the user nor the channel file says anything, such as an agent's own set-up."""

    scenario: Scenario | None = None
    rules: Mapping[str, Any] = field(default_factory=dict)
    beats_export: bool = False  # whether the scenario also comes before one that is stored with draws or matrices


def open_file(files: GivenFiles | None, options: Mapping[str, Any] | None) -> ChannelFile | None:
    """Return the opened channel file, or None if the user named none."""
    if files is not None:
        return ChannelFile(files, **(options or {}))
    if options:
        first_option = next(iter(options))
        raise InputError(f"{flag_of(first_option)} (channel_options) needs a --channel-file")
    return None


def resolve(
    env: str | None,
    scenario: object,
    settings: Mapping[str, Any],
    file: ChannelFile | None = None,
    defaults: Defaults | None = None,
    varied: Collection[str] = (),
) -> SetUp:
    """Return the set-up that follows from what the user gave. Call `check` on it.

    It starts from `scenario`, else from the one stored with the channels, else from the default. The `settings`, which
    may name rules too, are applied to that. A study's settings that are `varied` must be none that the file fixes.
    """
    check_names("environment argument", plain_settings(settings), SETTING_NAMES)
    defaults = defaults or Defaults()
    fields = {name: value for name, value in settings.items() if not is_rule(name)}
    named_rules = {name: value for name, value in settings.items() if is_rule(name)}

    try:
        task_spec, chosen = _task_spec_and_scenario(env, scenario, fields, file, defaults)
    except InputError as error:
        if file is not None and file.kind is NlosSet and _lacks_only_user_places(scenario, fields):
            raise file.needs_places(error) from None
        raise

    rule_values = with_inherited(named_rules, defaults.rules)
    rule_values = rules_at_study_point(rule_values, varied)
    named = for_all_users(settings)
    if file is None:
        rules = checked_rules(task_spec.id, rule_values, lambda: Instance.draw(chosen, split="validation"))
        return SetUp(chosen, rules, given_settings(chosen, rules, named))

    channels = _read_channels(file, task_spec, chosen, varied)
    first_instance = channels.instance(0, chosen, seed=0)
    task_spec.check_instance(first_instance)
    rules = checked_rules(task_spec.id, rule_values, lambda: first_instance)
    rules.check_instance(first_instance)
    given = given_settings(chosen, rules, named, channels.extras.stored)
    return SetUp(chosen, rules, given, channels)


def _read_channels(file: ChannelFile, task_spec: TaskSpec, scenario: Scenario, varied: Collection[str]) -> ChannelSet:
    """Return the file's channels, and refuse a study that varies a setting which the file fixes."""
    refuse_varied(varied, file.kind.SHAPED_BY, file.name)  # first, since other sizes would make the reading fail
    channels = file.read(scenario)
    refuse_varied(for_all_users(varied), channels.fixes(task_spec.over_time), file.name)
    return channels


def _task_spec_and_scenario(
    env: str | None, given: object, fields: Mapping[str, Any], file: ChannelFile | None, defaults: Defaults
) -> tuple[TaskSpec, Scenario]:
    """Return the environment's task spec, and the scenario with the user's `fields` applied.

    `given` is the scenario as the user gave it: a `Scenario`, a dict, a file's name or None. If `env` is named, the
    scenario is adapted to it. Otherwise the environment follows from the scenario.
    """
    set_class = file.kind if file else None
    apply_fields = _field_applier(set_class)
    base = _base_scenario(given, file, defaults, apply_fields)

    # A file of paths needs an environment on paths, whatever the scenario's channel model is.
    # If the user named the paper's environment all the same, there is nothing to adapt.
    if set_class is PathSet and env != ENV_ID:
        path_task_spec = task_spec_named(env) if env else static_task_spec_on_paths(given)
        if base is not None and _keeps_paper_model(base, path_task_spec, fields):
            return path_task_spec, apply_fields(base, fields)  # `check_scenario` would refuse this pair
        user_gave_both = env is not None and given is not None
        if not user_gave_both:
            base = _adopt_with_default_speed(path_task_spec, base)

    if env is None:
        scenario = apply_fields(base or Scenario(), fields)
        task_spec = task_spec_for(scenario, given)
    else:
        task_spec = task_spec_named(env)
        scenario = apply_fields(task_spec.adopt(base), fields)

    task_spec.check_scenario(scenario)
    if "user_speed_mps" not in fields:
        warn_if_users_stand_still(task_spec, scenario)
    return task_spec, scenario


def _field_applier(set_class: type | None) -> ApplyFields:
    """Return the function that applies fields to a scenario, with the placeholders that such channels allow."""
    if set_class is MatrixSet:
        return for_matrices
    if set_class is PathSet:
        return for_paths
    return as_given


def _base_scenario(
    given: object, file: ChannelFile | None, defaults: Defaults, apply_fields: ApplyFields
) -> Scenario | None:
    """Return the user's scenario, else the one stored in the channel file, else the default, which may be None."""
    stored = None
    if file is not None and (file.kind is PathSet or not defaults.beats_export):
        stored = file.scenario
    return as_scenario(given, apply_fields) or stored or defaults.scenario


def _keeps_paper_model(base: Scenario, task_spec: TaskSpec, fields: Mapping[str, Any]) -> bool:
    """Return whether a scenario of the paper's channel model is used unchanged with a file of paths.

    The instances' digests depend on the scenario as it was given. So it becomes a multipath scenario only if it must:
    where users move, or where the user names a field of the multipath model.
    """
    if base.channel_model != "paper" or task_spec.over_time:
        return False
    return set(fields).isdisjoint(MULTIPATH_FIELDS)


def _adopt_with_default_speed(task_spec: TaskSpec, base: Scenario | None) -> Scenario:
    """Return `base` as a scenario of that environment. If it has no speed, its users get the environment's default."""
    scenario = task_spec.adopt(base)
    speed = scenario.user_speed_mps or task_spec.adopt(None).user_speed_mps
    return scenario.replace(user_speed_mps=speed)


def warn_if_users_stand_still(task_spec: TaskSpec, scenario: Scenario) -> None:
    if task_spec.over_time and not scenario.user_speed_mps:
        warnings.warn(
            f"the scenario has no user_speed_mps, so in {task_spec.id} its users stand still, unless their paths bring "
            "Doppler shifts. Give a speed, or confirm it with user_speed_mps=0",
            stacklevel=3,
        )


def _lacks_only_user_places(given: object, fields: Mapping[str, Any]) -> bool:
    """Return whether the scenario is invalid as given, but valid with placeholders for its users' places."""

    def is_valid(apply_fields: ApplyFields) -> bool:
        try:
            base = as_scenario(given, apply_fields) or Scenario()
            apply_fields(base, fields)
        except InputError:
            return False
        return True

    return is_valid(for_paths) and not is_valid(as_given)
