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
RULES = (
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
    claim: str
    verdict: str
    effect: Interval
    detail: str
    reason: str = ""  # why it does not hold, which the effect alone may not show


def combined(verdicts: Collection[str]) -> str:
    """The verdict on a claim that several studies repeat."""
    return "fails" if "fails" in verdicts else "holds" if set(verdicts) == {"holds"} else "undecided"


def _left_out(parts: Paired) -> str:
    count = np.count_nonzero(~parts.feasible)
    return f"; {count} of {parts.feasible.size} pairs infeasible" if count else ""


def _directed(claim: str, parts: Paired, *, steps: bool, falls: bool = False, failures_count: bool = True) -> Verdict:
    """`parts` are a trend's steps, along the first axis, or a comparison's gaps."""
    claimed = -parts if falls else parts
    views = [claimed, claimed.with_failures()] if failures_count else [claimed]
    effects = [(view.total() if steps else view).estimate() for view in views]
    count = len(parts.points())
    each = np.array([view.points().estimates(comparisons=count) for view in views])
    against = np.count_nonzero((each[..., 2] < 0).any(axis=0))
    unit = "steps" if steps else "points"
    if against:
        verdict, reason = "fails", f"the opposite is true at {against} of {count} {unit}"
    elif effects[0].high < 0:
        verdict, reason = "fails", "the opposite is true on average"
    elif effects[-1].high < 0:
        verdict, reason = "fails", "the opposite is true once infeasible solves count"
    elif not effects[0].low > 0:
        verdict, reason = "undecided", "the effect could be chance"
    elif not effects[-1].mean > 0:
        verdict, reason = "undecided", "the effect is gone once infeasible solves count"
    else:
        verdict, reason = "holds", ""
    detail = f"{np.count_nonzero(each[0, :, 0] > 0)} of {count} {unit} agree{_left_out(parts)}"
    return Verdict(claim, verdict, (parts.total() if steps else parts).estimate(), detail, reason)


def _negligible(claim: str, change: Paired, what: str, margin: float, detail: str) -> Verdict:
    effect, with_failures = change.estimate(), change.with_failures().estimate()
    if any(one.low > margin or one.high < -margin for one in (effect, with_failures)):
        verdict, reason = "fails", f"{what} exceeds the margin"
    elif -margin < effect.low and effect.high < margin and abs(with_failures.mean) < margin:
        verdict, reason = "holds", ""
    else:
        verdict, reason = "undecided", f"{what} may exceed the margin"
    detail = detail + _left_out(change) if change.feasible.any() else "no feasible pair"
    return Verdict(claim, verdict, effect, detail, reason)


def _converges(results: StudyResults, method: str) -> Verdict:
    claim = f"{method} converges within {_FAST_ROUNDS} rounds"
    rounds = np.median([len(row.history) - 1 for row in results.rows_of(method)])
    if results.over_time:
        return Verdict(claim, "undecided", UNKNOWN, "an episode has slots, not rounds")
    if rounds < 0:
        return Verdict(claim, "undecided", UNKNOWN, "the method gives no history")
    rates, feasible = results.histories(method, _FAST_ROUNDS)
    history = results.paired_histories(rates, feasible)
    start = np.take_along_axis(rates, feasible.argmax(axis=2, keepdims=True), axis=2)[:, :, 0]
    end = history[:, :, -1]
    gain = end.change_from(Paired((start,), end.feasible, end.distinct)).estimate().mean
    digits = results.digits
    margin = max(digits.resolution, _NEGLIGIBLE_SHARE * gain)  # a method that starts at its optimum gains nothing
    detail = f"whole gain {digits.of(gain)}, margin {digits.of(margin)}, median {rounds:g} rounds"
    late_gain = end.change_from(history[:, :, _FAST_ROUNDS])
    return _negligible(claim, late_gain, f"the gain after round {_FAST_ROUNDS}", margin, detail)


def judge(results: StudyResults, claim: Mapping[str, str]) -> Verdict:
    kind, method = claim["kind"], claim["method"]
    if kind == "converges":
        return _converges(results, method)
    values = results.scores(method)
    if kind in ("above", "gain_rises"):
        values -= results.scores(claim["other"])
    if kind == "above":
        return _directed(f"{method} above {claim['other']}", values, steps=False)
    field = claim["field"]
    axis, along = results.study.axis(field), results.along(field, values)
    order = rising_order(axis)
    if kind == "flat":
        margin = _NEGLIGIBLE_SHARE * abs(values.estimate().mean)
        order = order or sorted(range(len(along)), key=lambda place: along[place].with_failures().estimate().mean)
        change, detail = along[order[-1]].change_from(along[order[0]]), f"margin {results.digits.of(margin)}"
        return _negligible(f"{method} is flat in {field}", change, "the change", margin, detail)
    if order is None:  # so the order in which they are listed is part of the claim
        field += f", in the order {', '.join(value_labels(axis['values']))}"
    else:
        along = along[order]
    steps = along[1:].change_from(along[:-1])
    if kind == "gain_rises":
        text = f"the gain of {method} over {claim['other']} rises with {field}"
        return _directed(text, steps, steps=True, failures_count=False)
    return _directed(f"{method} {kind} with {field}", steps, steps=True, falls=kind == "falls")
