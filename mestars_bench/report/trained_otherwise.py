"""Cautions on agents whose training does not match a benchmark."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from mestars_env import Scenario
from mestars_env.scenario import values_of
from mestars_env.tasks.rules import ERROR_RULES, PILOT_RULES, Rules, rules_for


def _other_rules(trained: Mapping[str, Any], here: Rules) -> list[str]:
    """Each of an agent's rules that does not hold here, as `--set` takes it. Hiding the gradient is its own affair."""
    own = vars(rules_for(**trained))
    holding = vars(here.with_observation_of(own["env"]))
    idle = ["env", "observe_gradient", "problem", "draws"]
    if not here.task_spec.over_time:
        idle.append("shortfall_penalty")
    if not rules_for(**trained).has_errors:  # that has a sentence of its own
        idle += ERROR_RULES
    if own["pilot_symbols"] is None:  # and so has that
        idle += PILOT_RULES
    return [
        f"{name}={json.dumps(own[name], default=str)}"
        for name in own
        if name not in idle and own[name] != holding[name]
    ]


def _is_same_problem(known: Mapping[str, Any] | None, here: Rules) -> bool:
    if known is None or here.problem is None:
        return known is None and here.problem is None
    return here.problem.matches(known)


def _other_fields(about: Mapping[str, Any], here: Scenario) -> list[str]:
    """The scenario's fields whose value here the agent never met, each with one that it did."""
    stored = about.get("settings", {}).get("scenarios") or [(about.get("request") or {}).get("scenario")]
    met = [values_of(Scenario(**fields)) for fields in stored if fields]
    unmet = [name for name, value in values_of(here).items() if met and all(one[name] != value for one in met)]
    fields = [f"{name}={met[0][name]}" for name in unmet if name in vars(here)]
    return fields + ["other users"] * (len(fields) < len(unmet))


def trained_otherwise(
    training: Mapping[str, Mapping[str, Any]], scenario: Scenario, rules: Rules, file_digest: str | None
) -> Iterator[str]:
    """`training` has what is known of each agent's training, by its label. The others are the comparison's."""
    by_sentence: dict[str, list[str]] = {}
    for label, about in training.items():
        request, sentences = about.get("request") or {}, []
        if request and (other := _other_rules(request.get("rules", {}), rules)):
            flags = " ".join(f"--set {setting}" for setting in other)
            sentences.append(f"with {' and '.join(other)}. To compare under its rules, give {flags}.")
        if request and rules.has_errors and not rules_for(**request.get("rules", {})).has_errors:
            sentences.append("for its promise, without drawn errors.")
        if request and rules.pilots and rules_for(**request.get("rules", {})).pilots is None:
            sentences.append("on exact channels, without pilots.")
        known = request.get("rules", {}).get("problem")
        if request and not _is_same_problem(known, rules):
            sentences.append(
                f"on another problem, with the objective {known['name']!r}." if known else "without this problem."
            )
        if other := _other_fields(about, scenario):
            sentences.append(f"on another scenario, with {', '.join(other)}.")
        # An agent of release 0.2 lists no training channels, so only their file can be recognised.
        trained_on = "channel_marks" not in about and request.get("channel_file_digest")
        if trained_on and trained_on == file_digest:
            sentences.append("on this channel file, so its score is not held out.")
        for sentence in sentences:
            by_sentence.setdefault(sentence, []).append(label)
    for sentence, labels in by_sentence.items():
        yield f"{'each of ' if len(labels) > 1 else ''}{', '.join(labels)} was trained {sentence}"
