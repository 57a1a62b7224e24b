"""From the rules that a user names or inherits to checked `Rules`."""

import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

from mestars_env.errors import InputError
from mestars_env.estimation.estimate import estimate_by
from mestars_env.estimation.own import OwnEstimator
from mestars_env.estimation.plan import LEAST_SQUARES
from mestars_env.instance import Instance
from mestars_env.problem.attributes import problem_attribute
from mestars_env.problem.checked_problem import CheckedProblem, check_problem
from mestars_env.scenario import is_unset
from mestars_env.tasks.rules import ERROR_RULES, ERROR_SIZES, MEASURE_RULES, PILOT_RULES, Rules, rules_for


def with_inherited(named: Mapping[str, Any], inherited: Mapping[str, Any]) -> dict[str, Any]:
    """Return the rules that the user `named`, completed by the `inherited` ones.

    Drawn errors that are named replace all the inherited ones. Inherited pilots stay, unless they are turned off with
    `pilot_symbols="none"`.
    """
    dropped: set[str] = set()
    if any(size in named for size in ERROR_SIZES):
        dropped.update(ERROR_RULES)
    if "pilot_symbols" in named:
        has_pilots = not is_unset(named["pilot_symbols"])
        had_pilots = not is_unset(inherited.get("pilot_symbols"))
        if not has_pilots:
            dropped.update(PILOT_RULES)
        if has_pilots != had_pilots:
            dropped.update(MEASURE_RULES)  # they were meant for another kind of score
    kept = {name: value for name, value in inherited.items() if name not in dropped}
    return {**kept, **named}


def rules_at_study_point(rules: Mapping[str, Any], varied: Collection[str]) -> dict[str, Any]:
    """Return the rules for one point of a study, such that the score means the same at all its points.

    A study that varies the size of an error has drawn errors at every point, also where that size is "none".
    """
    _refuse_varied_meaning(rules, varied)
    rules = dict(rules)
    varies_error_size = any(size in varied for size in ERROR_SIZES)
    has_no_errors = all(is_unset(rules.get(size)) for size in ERROR_SIZES)
    if varies_error_size and has_no_errors:
        rules["drawn_position_error_wavelengths"] = 0.0
    if "drawn_nmse_db" in varied and is_unset(rules.get("drawn_nmse_db")):
        rules.pop("drawn_error", None)
    return rules


def _refuse_varied_meaning(rules: Mapping[str, Any], varied: Collection[str]) -> None:
    """Refuse a study whose points would have scores of different meanings."""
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


def checked_rules(env: str, given: Mapping[str, Any], instance: Callable[[], Instance]) -> Rules:
    """Return the rules that are `given` for an environment.

    A user's problem is checked as it is now, with the attributes that are given for it, such as `problem.circuit_w`.
    `instance` is called only if a problem or an estimator has to be tried on one.
    """
    rule_values = {}
    attributes = {}
    for name, value in given.items():
        attribute = problem_attribute(name)
        if attribute is None:
            rule_values[name] = value
        elif attribute:
            attributes[attribute] = value

    if rule_values.get("problem") is not None:
        rule_values["problem"] = _check_problem_and_attributes(rule_values["problem"], attributes, instance())
    elif attributes:
        first_attribute = next(iter(attributes))
        raise InputError(f"problem.{first_attribute} needs a problem. Give problem=, or --problem in a command")
    rules = rules_for(env, **rule_values)
    return _with_fitted_estimator(rules, instance)


def _check_problem_and_attributes(problem: object, attributes: Mapping[str, Any], instance: Instance) -> CheckedProblem:
    """Return the checked problem with its `attributes` set, and warn of each attribute that has no effect."""
    checked = check_problem(problem, instance, attributes)
    for name in attributes:
        other_attributes = {other: value for other, value in attributes.items() if other != name}
        without_it = check_problem(problem, instance, other_attributes)
        has_new_value = checked.code != without_it.code
        behaves_alike = checked.answers == without_it.answers and checked.name == without_it.name
        if has_new_value and behaves_alike:
            warnings.warn(
                f"problem.{name} changes none of the problem's answers on random designs. If __init__ derives other "
                "attributes from it, they keep their values: derive them in a property or a dataclass's __post_init__",
                stacklevel=2,
            )
    return checked


def _with_fitted_estimator(rules: Rules, instance: Callable[[], Instance]) -> Rules:
    """Return rules that tell whether the estimate holds at other places than the start layout."""
    if rules.estimator == LEAST_SQUARES and instance().matrices is not None:
        return rules.without(["estimator"])  # it is the default there, and no move can leave what it knows
    if not isinstance(rules.estimator, OwnEstimator) or rules.pilots is None:
        return rules

    true_instance = instance()
    only_start_layout = False
    if true_instance.matrices is None:
        estimated_instance = estimate_by(rules.pilots, true_instance, 0).instance
        only_start_layout = estimated_instance.matrices is not None  # matrices do not follow the elements' moves
    estimator = replace(rules.estimator, knows_only_start_layout=only_start_layout)
    return replace(rules, estimator=estimator)
