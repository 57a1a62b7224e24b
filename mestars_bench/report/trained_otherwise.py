"""Cautions on agents whose training does not match a benchmark."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from mestars_env import Scenario
from mestars_env.scenario import values_of
from mestars_env.tasks.rules import ERROR_RULES, PILOT_RULES, Rules, rules_for


def trained_otherwise(
    training: Mapping[str, Mapping[str, Any]], scenario: Scenario, rules: Rules, file_digest: str | None
) -> Iterator[str]:
    """Yield a sentence for each way in which some agents' training differs from the comparison.

    `training` has the record of each agent's training, by its label. The other arguments are the comparison's.
    """
    labels_by_difference: dict[str, list[str]] = {}
    for label, record in training.items():
        for difference in _differences(record, scenario, rules, file_digest):
            labels_by_difference.setdefault(difference, []).append(label)
    for difference, labels in labels_by_difference.items():
        subject = ", ".join(labels)
        if len(labels) > 1:
            subject = f"each of {subject}"
        yield f"{subject} was trained {difference}"


def _differences(record: Mapping[str, Any], scenario: Scenario, rules: Rules, file_digest: str | None) -> Iterator[str]:
    """Yield each ending of the sentence "The agent was trained ..." that applies."""
    request = record.get("request") or {}
    if request:
        yield from _differences_in_rules(request.get("rules", {}), rules)
    other_fields = _other_fields(record, scenario)
    if other_fields:
        yield f"on another scenario, with {', '.join(other_fields)}."
    # An agent of release 0.2 lists no fingerprints of its training channels, so only their file can be recognised.
    if "channel_marks" not in record and file_digest and request.get("channel_file_digest") == file_digest:
        yield "on this channel file, so its score is not held out."


def _differences_in_rules(stored_rules: Mapping[str, Any], rules: Rules) -> Iterator[str]:
    """Yield the endings that concern the rules. `stored_rules` are the training's, and `rules` the comparison's."""
    training_rules = rules_for(**stored_rules)
    settings = _other_rules(training_rules, rules)
    if settings:
        flags = " ".join(f"--set {setting}" for setting in settings)
        yield f"with {' and '.join(settings)}. To compare under its rules, give {flags}."
    if rules.has_errors and not training_rules.has_errors:
        yield "for its predicted rate, without drawn errors."
    if rules.pilots and training_rules.pilots is None:
        yield "on exact channels, without pilots."
    training_problem = stored_rules.get("problem")
    if not _is_same_problem(training_problem, rules):
        if training_problem:
            yield f"on another problem, with the objective {training_problem['name']!r}."
        else:
            yield "without this problem."


def _other_rules(training_rules: Rules, rules: Rules) -> list[str]:
    """Return each of an agent's rules that does not hold in the comparison, as `--set` takes it."""
    ignored = ["env", "observe_gradient", "problem", "draws"]  # an agent is free to hide the gradient from itself
    if not rules.task_spec.over_time:
        ignored.append("shortfall_penalty")
    # Training without any drawn errors, or without pilots, has a sentence of its own.
    if not training_rules.has_errors:
        ignored += ERROR_RULES
    if training_rules.pilot_symbols is None:
        ignored += PILOT_RULES

    comparison_values = vars(rules.with_observation_of(training_rules.env))
    settings = []
    for name, value in vars(training_rules).items():
        if name not in ignored and value != comparison_values[name]:
            settings.append(f"{name}={json.dumps(value, default=str)}")
    return settings


def _is_same_problem(training_problem: Mapping[str, Any] | None, rules: Rules) -> bool:
    if training_problem is None or rules.problem is None:
        return training_problem is None and rules.problem is None
    return rules.problem.matches(training_problem)


def _training_scenarios(record: Mapping[str, Any]) -> list[Scenario]:
    """Return the scenarios on which an agent was trained, as far as its record has them."""
    stored = record.get("settings", {}).get("scenarios")
    if not stored:
        request = record.get("request") or {}
        stored = [request.get("scenario")]
    return [Scenario(**fields) for fields in stored if fields]


def _other_fields(record: Mapping[str, Any], scenario: Scenario) -> list[str]:
    """Return "name=value" for each field whose value in `scenario` the agent never met, with a value that it did."""
    training_values = [values_of(trained_on) for trained_on in _training_scenarios(record)]
    if not training_values:
        return []
    fields = []
    users_differ = False
    for name, value in values_of(scenario).items():
        is_new = all(values[name] != value for values in training_values)
        if is_new and name in vars(scenario):
            fields.append(f"{name}={training_values[0][name]}")
        elif is_new:
            users_differ = True
    if users_differ:
        fields.append("other users")
    return fields
