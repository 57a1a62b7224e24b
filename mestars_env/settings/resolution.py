"""Resolving settings: once, for environments, comparisons and commands alike, and remembering which the user gave."""

import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from mestars_env.errors import InputError, check_names
from mestars_env.estimation.estimate import check_before_work, estimate_by
from mestars_env.estimation.own import OwnEstimator
from mestars_env.estimation.plan import LEAST_SQUARES
from mestars_env.files.channels.channel_set import ChannelFile, ChannelSet, GivenFiles
from mestars_env.files.channels.matrix_set import MatrixSet
from mestars_env.files.channels.nlos_set import NlosSet
from mestars_env.files.channels.path_set import PathSet
from mestars_env.instance import Instance
from mestars_env.problem.attributes import problem_attribute
from mestars_env.problem.checked_problem import CheckedProblem, check_problem
from mestars_env.scenario import MULTIPATH_FIELDS, Scenario, is_unset, setting_names
from mestars_env.settings import placeholder_geometry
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
from mestars_env.tasks.rules import ERROR_RULES, ERROR_SIZES, MEASURE_RULES, PILOT_RULES, RULE_NAMES, Rules, rules_for
from mestars_env.tasks.specs import ENV_ID, TaskSpec, static_task_spec_on_paths, task_spec_for, task_spec_named

SETTING_NAMES = (*setting_names(), *RULE_NAMES)
_CHANGES: dict[type | None, placeholder_geometry.Change] = {
    MatrixSet: placeholder_geometry.for_matrices,
    PathSet: placeholder_geometry.for_paths,
}


@dataclass(frozen=True, eq=False)
class SetUp:
    scenario: Scenario
    rules: Rules
    given: frozenset[str] = frozenset()  # the settings that the user named or changed
    channels: ChannelSet | None = None  # None to draw them

    def check(self) -> None:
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
        return self.channels.instance(0, self.scenario, 0)

    def with_scenario(self, given: object) -> "SetUp":
        """Another scenario for the same environment and channels."""
        task_spec, channels = self.rules.task_spec, self.channels
        change = _CHANGES.get(type(channels), placeholder_geometry.as_given)
        scenario = change(task_spec.adopt(placeholder_geometry.as_scenario(given, change)), {})
        task_spec.check_scenario(scenario)
        changed = given_settings(scenario, self.rules, (), channels.extras.stored if channels else None)
        return SetUp(scenario, self.rules, changed | self.given.intersection(RULE_NAMES), channels)


@dataclass(frozen=True)
class Defaults:
    """What holds where neither the user nor the channel file says anything, such as an agent's own set-up."""

    scenario: Scenario | None = None
    rules: Mapping[str, Any] = field(default_factory=dict)
    beats_export: bool = False  # whether the scenario also comes before one that is stored with draws or matrices


def warn_if_users_stand_still(task_spec: TaskSpec, scenario: Scenario) -> None:
    if task_spec.over_time and not scenario.user_speed_mps:
        warnings.warn(
            f"the scenario has no user_speed_mps, so in {task_spec.id} its users stand still, unless their paths bring "
            "Doppler shifts. Give a speed, or confirm it with user_speed_mps=0",
            stacklevel=3,
        )


def open_file(files: GivenFiles | None, options: Mapping[str, Any] | None) -> ChannelFile | None:
    if options and files is None:
        raise InputError(f"--{next(iter(options)).replace('_', '-')} (channel_options) needs a --channel-file")
    return None if files is None else ChannelFile(files, **options or {})


def _task_spec_and_scenario(
    env: str | None, given: object, fields: Mapping[str, Any], file: ChannelFile | None, defaults: Defaults
) -> tuple[TaskSpec, Scenario]:
    """Without `env`, the environment follows from the scenario."""
    source = file.kind if file else None
    change, on_paths = _CHANGES.get(source, placeholder_geometry.as_given), source is PathSet
    stored = file.scenario if file and (on_paths or not defaults.beats_export) else None
    base = placeholder_geometry.as_scenario(given, change) or stored or defaults.scenario
    if on_paths and env != ENV_ID:
        task_spec = task_spec_named(env) if env else static_task_spec_on_paths(given)
        if (
            base
            and base.channel_model == "paper"
            and not task_spec.over_time
            and not set(fields) & set(MULTIPATH_FIELDS)
        ):
            return task_spec, change(base, fields)  # the instances' digests depend on the scenario as it was given
        if env is None or given is None:  # where users move and the file gives no speed, they have the default one
            base = task_spec.adopt(base)
            base = base.replace(user_speed_mps=base.user_speed_mps or task_spec.adopt(None).user_speed_mps)
    if env is None:
        scenario = change(base or Scenario(), fields)
        task_spec = task_spec_for(scenario, given)
    else:
        task_spec = task_spec_named(env)
        scenario = change(task_spec.adopt(base), fields)
    task_spec.check_scenario(scenario)
    if "user_speed_mps" not in fields:
        warn_if_users_stand_still(task_spec, scenario)
    return task_spec, scenario


def _suits_matrices(given: object, fields: Mapping[str, Any]) -> bool:
    """Whether the scenario is valid only where users need no places."""

    def is_valid(change: placeholder_geometry.Change) -> bool:
        try:
            change(placeholder_geometry.as_scenario(given, change) or Scenario(), fields)
        except InputError:
            return False
        return True

    return is_valid(placeholder_geometry.for_paths) and not is_valid(placeholder_geometry.as_given)


def checked_rules(env: str, given: Mapping[str, Any], instance: Callable[[], Instance]) -> Rules:
    """With any problem checked on the `instance`, as it is now, and with the attributes that are `given` for it."""
    attributes = {attribute: value for name, value in given.items() if (attribute := problem_attribute(name))}
    rules = {name: value for name, value in given.items() if problem_attribute(name) is None}
    if rules.get("problem") is not None:
        rules["problem"] = _checked_with(rules["problem"], attributes, instance())
    elif attributes:
        raise InputError(f"problem.{next(iter(attributes))} needs a problem. Give problem=, or --problem in a command")
    return _with_fitted_estimator(rules_for(env, **rules), instance)


def _with_fitted_estimator(rules: Rules, instance: Callable[[], Instance]) -> Rules:
    """Return rules that tell whether the estimate holds at other places than the start layout."""
    if rules.estimator == LEAST_SQUARES and instance().matrices is not None:
        return rules.without(["estimator"])  # it is the default there, and no move can leave what it knows
    if isinstance(rules.estimator, OwnEstimator) and rules.pilots is not None:
        true = instance()
        only_start = true.matrices is None and estimate_by(rules.pilots, true, 0).instance.matrices is not None
        return replace(rules, estimator=replace(rules.estimator, knows_only_start_layout=only_start))
    return rules


def _checked_with(problem: object, attributes: Mapping[str, Any], instance: Instance) -> CheckedProblem:
    checked_problem = check_problem(problem, instance, attributes)
    for name in attributes:
        others = {other: value for other, value in attributes.items() if other != name}
        unchanged = check_problem(problem, instance, others)
        if checked_problem.code != unchanged.code and (checked_problem.answers, checked_problem.name) == (
            unchanged.answers,
            unchanged.name,
        ):
            warnings.warn(
                f"problem.{name} changes none of the problem's answers on random designs. If __init__ derives other "
                "attributes from it, they keep their values: derive them in a property or a dataclass's __post_init__",
                stacklevel=2,
            )
    return checked_problem


def with_inherited(named: Mapping[str, Any], inherited: Mapping[str, Any]) -> dict[str, Any]:
    """The rules that the user `named`, before the `inherited` ones. Errors that are named replace the others whole.

    Inherited pilots stay, unless they are turned off with `pilot_symbols="none"`.
    """
    dropped: set[str] = set()
    if any(size in named for size in ERROR_SIZES):
        dropped.update(ERROR_RULES)
    if "pilot_symbols" in named and is_unset(named["pilot_symbols"]):
        dropped.update(PILOT_RULES)
    if "pilot_symbols" in named and is_unset(named["pilot_symbols"]) != is_unset(inherited.get("pilot_symbols")):
        dropped.update(MEASURE_RULES)  # they were meant for another kind of score
    return {**{name: value for name, value in inherited.items() if name not in dropped}, **named}


def _at_a_point(rules: Mapping[str, Any], varied: Collection[str]) -> dict[str, Any]:
    """A study that varies the size of an error has drawn errors at every point, also where that size is "none"."""
    if "problem" in varied:
        raise InputError(
            "problem cannot be varied, as its scores have different meanings. Vary an attribute, such as "
            "problem.circuit_w, or run one comparison for each"
        )
    if "measure" in varied:
        raise InputError("measure cannot be varied. Each row holds all measures")
    if "pilot_symbols" in varied and is_unset(rules["pilot_symbols"]):
        raise InputError(
            "pilot_symbols cannot be 'none' at one point, as the score would have another meaning there. Run one "
            "comparison without pilots"
        )
    rules = dict(rules)
    if any(size in varied for size in ERROR_SIZES) and all(is_unset(rules.get(size)) for size in ERROR_SIZES):
        rules["drawn_position_error_wavelengths"] = 0.0
    if "drawn_nmse_db" in varied and is_unset(rules.get("drawn_nmse_db")):
        rules.pop("drawn_error", None)
    return rules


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
    check_names("environment argument", plain_settings(settings), SETTING_NAMES)
    defaults = defaults or Defaults()
    fields = {name: value for name, value in settings.items() if not is_rule(name)}
    named_rules = {name: value for name, value in settings.items() if is_rule(name)}
    try:
        task_spec, chosen = _task_spec_and_scenario(env, scenario, fields, file, defaults)
    except InputError as error:
        if file is not None and file.kind is NlosSet and _suits_matrices(scenario, fields):
            raise file.needs_places(error) from None
        raise
    given_rules = _at_a_point(with_inherited(named_rules, defaults.rules), varied)
    named = for_all_users(settings)
    if file is None:
        rules = checked_rules(task_spec.id, given_rules, lambda: Instance.draw(chosen, split="validation"))
        return SetUp(chosen, rules, given_settings(chosen, rules, named))
    refuse_varied(varied, file.kind.SHAPED_BY, file.name)
    channels = file.read(chosen)
    refuse_varied(for_all_users(varied), channels.fixes(task_spec.over_time), file.name)
    task_spec.check_instance(first := channels.instance(0, chosen, 0))
    rules = checked_rules(task_spec.id, given_rules, lambda: first)
    rules.check_instance(first)
    return SetUp(chosen, rules, given_settings(chosen, rules, named, channels.extras.stored), channels)
