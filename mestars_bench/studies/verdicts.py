"""Verdicts on a study's claims, by fixed rules."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from mestars_bench.statistics import UNKNOWN, Interval
from mestars_bench.studies.paired import Paired
from mestars_bench.studies.results import StudyResults
from mestars_bench.studies.study import rising_order, value_labels

_FAST_ROUNDS = 10
_NEGLIGIBLE_SHARE = 0.01
VERDICT_RULES = (
    "An effect is a paired mean over channels, from feasible solves only. For a trend it is the sum of the steps, and "
    "for a comparison the mean gap over all points. Such a claim holds if the interval is above zero, and fails if "
    "it is below zero or if one step or point goes significantly the other way (with Bonferroni's correction).",
    f"Flat holds if the interval lies within {_NEGLIGIBLE_SHARE:.0%} of the mean rate around zero. Convergence holds "
    f"if the gain after round {_FAST_ROUNDS} lies within {_NEGLIGIBLE_SHARE:.0%} of the method's whole gain from its "
    "first feasible design, or within the last decimal shown. Both fail if the interval lies wholly outside.",
    "Leaving out infeasible solves favours the side that has more of them, so each claim is checked again with them "
    "as failures. That check can refute a claim but never support it: the claim fails if it fails there, and holds "
    "only if the mean agrees there too. So being infeasible where the other method is not counts against being "
    "above it. A trend in a gain skips this check, since a failure is no gain or loss from moving.",
    "Anything else is undecided. A claim made in several studies fails if it fails in one, and holds if it holds in "
    "all.",
)


@dataclass(frozen=True)
class Verdict:
    """The judgement of one claim in one study. The fields are keys in summary.json."""

    claim: str
    verdict: str  # "holds", "fails" or "undecided"
    effect: Interval
    detail: str
    reason: str = ""  # why it does not hold, which the effect alone may not show


def combined(verdicts: Collection[str]) -> str:
    """Return the verdict on a claim that several studies repeat."""
    if "fails" in verdicts:
        return "fails"
    if set(verdicts) == {"holds"}:
        return "holds"
    return "undecided"


def judge(results: StudyResults, claim: Mapping[str, str]) -> Verdict:
    """Return the verdict on one of the study's claims, by the rules that `VERDICT_RULES` states."""
    kind = claim["kind"]
    method = claim["method"]
    if kind == "converges":
        return _judge_convergence(results, method)
    scores = results.scores(method)
    if kind == "flat":
        return _judge_flatness(results, method, claim["field"], scores)
    if kind in ("rises", "falls"):
        steps, field_text = _steps_along(results, claim["field"], scores)
        return _judge_direction(f"{method} {kind} with {field_text}", steps, is_trend=True, falls=kind == "falls")

    other = claim["other"]
    gaps = scores - results.scores(other)
    if kind == "above":
        return _judge_direction(f"{method} above {other}", gaps, is_trend=False)
    # That leaves "gain_rises".
    steps, field_text = _steps_along(results, claim["field"], gaps)
    text = f"the gain of {method} over {other} rises with {field_text}"
    return _judge_direction(text, steps, is_trend=True, failures_count=False)


def _steps_along(results: StudyResults, field: str, values: Paired) -> tuple[Paired, str]:
    """Return the changes of `values` from each value of the field to the next, and how a claim names the field."""
    axis = results.study.axis(field)
    values = results.along(field, values)
    order = rising_order(axis)
    if order is None:  # so the order in which they are listed is part of the claim
        labels = ", ".join(value_labels(axis["values"]))
        field_text = f"{field}, in the order {labels}"
    else:
        values = values[order]
        field_text = field
    steps = values[1:].change_from(values[:-1])
    return steps, field_text


def _infeasible_pairs_clause(values: Paired) -> str:
    count = np.count_nonzero(~values.feasible)
    if not count:
        return ""
    return f"; {count} of {values.feasible.size} pairs infeasible"


def _effect(differences: Paired, is_trend: bool) -> Interval:
    """Return the sum of a trend's steps, or the mean of a comparison's gaps."""
    if is_trend:
        return differences.total().estimate()
    return differences.estimate()


def _judge_direction(
    claim: str, differences: Paired, *, is_trend: bool, falls: bool = False, failures_count: bool = True
) -> Verdict:
    """Return the verdict on a claim that `differences` are positive, or with `falls` negative.

    They are a trend's steps, along the first axis, or a comparison's gaps. With `failures_count`, the claim is checked
    again with the infeasible solves as failures.
    """
    feasible_only = -differences if falls else differences  # positive where the claim is true
    rechecked = feasible_only.with_failures() if failures_count else feasible_only
    effect = _effect(feasible_only, is_trend)
    rechecked_effect = _effect(rechecked, is_trend)

    count = len(differences.flattened())
    means, _, highs = feasible_only.flattened().estimates(comparisons=count).T
    _, _, rechecked_highs = rechecked.flattened().estimates(comparisons=count).T
    agreeing = np.count_nonzero(means > 0)
    opposing = np.count_nonzero((highs < 0) | (rechecked_highs < 0))

    unit = "steps" if is_trend else "points"
    reported_effect = _effect(differences, is_trend)
    detail = f"{agreeing} of {count} {unit} agree{_infeasible_pairs_clause(differences)}"

    def verdict(outcome: str, reason: str = "") -> Verdict:
        return Verdict(claim, outcome, reported_effect, detail, reason)

    if opposing:
        return verdict("fails", f"the opposite is true at {opposing} of {count} {unit}")
    if effect.high < 0:
        return verdict("fails", "the opposite is true on average")
    if rechecked_effect.high < 0:
        return verdict("fails", "the opposite is true once infeasible solves count")
    if not effect.low > 0:  # unlike "<= 0", this is true of an unknown interval too
        return verdict("undecided", "the effect could be chance")
    if not rechecked_effect.mean > 0:
        return verdict("undecided", "the effect is gone once infeasible solves count")
    return verdict("holds")


def _lies_outside(estimate: Interval, margin: float) -> bool:
    return estimate.low > margin or estimate.high < -margin


def _judge_negligible(claim: str, change: Paired, change_name: str, margin: float, detail: str) -> Verdict:
    """Return the verdict on a claim that `change` lies within `margin` of zero."""
    effect = change.estimate()
    with_failures = change.with_failures().estimate()
    if change.feasible.any():
        detail += _infeasible_pairs_clause(change)
    else:
        detail = "no feasible pair"
    if _lies_outside(effect, margin) or _lies_outside(with_failures, margin):
        return Verdict(claim, "fails", effect, detail, f"{change_name} exceeds the margin")
    lies_inside = -margin < effect.low and effect.high < margin
    if lies_inside and abs(with_failures.mean) < margin:
        return Verdict(claim, "holds", effect, detail)
    return Verdict(claim, "undecided", effect, detail, f"{change_name} may exceed the margin")


def _judge_flatness(results: StudyResults, method: str, field: str, scores: Paired) -> Verdict:
    """Return the verdict on a claim that the score is the same at both ends of the field's axis.

    Where its values have no order, the ends are those with the lowest and the highest mean score.
    """
    margin = _NEGLIGIBLE_SHARE * abs(scores.estimate().mean)
    along = results.along(field, scores)
    order = rising_order(results.study.axis(field))
    if order is None:
        means = [along[index].with_failures().estimate().mean for index in range(len(along))]
        order = sorted(range(len(means)), key=lambda index: means[index])
    first = along[order[0]]
    last = along[order[-1]]
    detail = f"margin {results.digits.of(margin)}"
    return _judge_negligible(f"{method} is flat in {field}", last.change_from(first), "the change", margin, detail)


def _judge_convergence(results: StudyResults, method: str) -> Verdict:
    """Return the verdict on a claim that the method gains next to nothing after its first rounds."""
    claim = f"{method} converges within {_FAST_ROUNDS} rounds"
    if results.over_time:
        return Verdict(claim, "undecided", UNKNOWN, "an episode has slots, not rounds")
    median_rounds = np.median([len(row.history) - 1 for row in results.rows_of(method)])
    if median_rounds < 0:
        return Verdict(claim, "undecided", UNKNOWN, "the method gives no history")

    scores, feasible = results.histories(method, _FAST_ROUNDS)  # (series, x, round, seed, channel)
    history = results.paired_histories(scores, feasible)
    end = history[:, :, -1]
    first_feasible_round = feasible.argmax(axis=2, keepdims=True)
    start_scores = np.take_along_axis(scores, first_feasible_round, axis=2).squeeze(axis=2)
    start = Paired((start_scores,), end.feasible, end.distinct)
    whole_gain = end.change_from(start).estimate().mean
    late_gain = end.change_from(history[:, :, _FAST_ROUNDS])

    digits = results.digits
    # A method that starts at its optimum gains nothing, and still needs a margin.
    margin = max(digits.resolution, _NEGLIGIBLE_SHARE * whole_gain)
    detail = f"whole gain {digits.of(whole_gain)}, margin {digits.of(margin)}, median {median_rounds:g} rounds"
    return _judge_negligible(claim, late_gain, f"the gain after round {_FAST_ROUNDS}", margin, detail)
