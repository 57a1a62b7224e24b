"""Verdicts on a study's claims, by fixed rules."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mestars_bench.statistics import Estimate, student
from mestars_bench.studies.results import StudyResults

_FAST_ROUNDS = 10
_NEGLIGIBLE_SHARE = 0.01
RULES = (
    "Each effect is a paired mean over channels in bit/s/Hz, with Student's 95% interval. For a trend it is the last "
    "value less the first, and for a comparison the mean gap over all points. Such a claim holds if the interval is "
    "above zero and no single step or point goes significantly the other way (with Bonferroni's correction), and "
    f"fails if one does or the interval is below zero. Flat, and converged within {_FAST_ROUNDS} rounds, hold if the "
    f"interval lies within {_NEGLIGIBLE_SHARE:.0%} of the mean rate around zero, and fail if it lies wholly outside. "
    "Anything else is undecided. Zeros from infeasible solves enlarge an effect, so the points that have them are "
    "counted."
)


@dataclass(frozen=True)
class Verdict:
    claim: str
    verdict: str
    effect: Estimate
    detail: str


def _directed(claim: str, effect: np.ndarray, parts: np.ndarray, noun: str, sign: float = 1.0) -> Verdict:
    """`effect` is (channel,), and `parts` is (..., channel). Both should have the given sign."""
    parts = sign * parts.reshape(-1, parts.shape[-1])
    overall = student(sign * effect)
    against = sum(student(part, comparisons=len(parts)).high < 0 for part in parts)
    verdict = "fails" if against or overall.high < 0 else "holds" if overall.low > 0 else "undecided"
    detail = f"{np.sum(parts.mean(axis=1) > 0)} of {len(parts)} {noun} agree, {against} significantly against"
    return Verdict(claim, verdict, student(effect), detail)


def _negligible(claim: str, effect: np.ndarray, scores: np.ndarray, detail: str = "") -> Verdict:
    estimate, margin = student(effect), _NEGLIGIBLE_SHARE * scores.mean()
    inside, outside = (
        -margin < estimate.low and estimate.high < margin,
        estimate.low > margin or estimate.high < -margin,
    )
    return Verdict(
        claim, "holds" if inside else "fails" if outside else "undecided", estimate, f"margin {margin:.3f}{detail}"
    )


def judge(results: StudyResults, claim: Mapping[str, str]) -> Verdict:
    verdict = _by_rule(results, claim)
    involved = np.array([results.table(claim[key]) for key in ("method", "other") if key in claim])
    if mixed := np.count_nonzero((involved == 0).any(axis=(0, 3))):
        return replace(verdict, detail=f"{verdict.detail}; zeros at {mixed} points")
    return verdict


def _by_rule(results: StudyResults, claim: Mapping[str, str]) -> Verdict:
    kind, method = claim["kind"], claim["method"]
    scores = results.table(method)
    if kind == "above":
        gaps = scores - results.table(claim["other"])
        return _directed(f"{method} above {claim['other']}", gaps.mean(axis=(0, 1)), gaps, "points")
    if kind == "converges":
        late_gain = scores - results.histories(method, _FAST_ROUNDS)[..., _FAST_ROUNDS]
        rounds = np.median(results.table(method, lambda row: len(row.record.history) - 1))
        text = f"{method} converges within {_FAST_ROUNDS} rounds"
        if rounds < 0:
            return Verdict(text, "undecided", Estimate(np.nan, np.nan, np.nan), "the method gives no history")
        return _negligible(text, late_gain.mean(axis=(0, 1)), scores, f", median {rounds:g} rounds")
    along = scores.swapaxes(0, 1) if results.study.x and results.study.x["field"] == claim["field"] else scores
    change = (along[-1] - along[0]).mean(axis=0)
    if kind == "flat":
        return _negligible(f"{method} is flat in {claim['field']}", change, scores)
    sign = 1.0 if kind == "rises" else -1.0
    return _directed(f"{method} {kind} with {claim['field']}", change, np.diff(along, axis=0), "steps", sign)
