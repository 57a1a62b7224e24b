"""Interval estimates. Channels and training seeds are the units of sampling, and comparisons are paired by channel."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, stdtrit

# Three seeds often understate their own variance, and Satterthwaite's rule then grants too many degrees of freedom:
# it covers down to 92%. With their variance counted twice in that rule alone, the worst case is 94%.
_SEED_WEIGHT = 2.0


class Interval(NamedTuple):
    """A mean and its 95% interval, which is NaN for a single channel."""

    mean: float
    low: float
    high: float


UNKNOWN = Interval(math.nan, math.nan, math.nan)


def interval_of_sum(terms: Sequence[np.ndarray], comparisons: int = 1) -> Interval:
    """Welch's interval for the sum of the terms' means. `comparisons` widens it (Bonferroni).

    Each term is (seeds, channels), with seeds of its own and the same channels as the others. The variance is that of
    the mean over channels plus, for each term, that of the mean over seeds. With no seeds this is Student's interval.
    """
    by_channel = np.sum([term.mean(axis=0) for term in terms], axis=0)
    if len(by_channel) < 2:
        return Interval(float(by_channel[0]), math.nan, math.nan) if len(by_channel) else UNKNOWN
    samples = [by_channel, *(term.mean(axis=1) for term in terms if len(term) > 1)]
    mean, counts = float(by_channel.mean()), np.array([len(sample) for sample in samples])
    variances = np.array([sample.var(ddof=1) for sample in samples]) / counts
    if not variances.any():
        return Interval(mean, mean, mean)
    weights = np.append(variances[0], _SEED_WEIGHT * variances[1:])
    freedom = 1 / np.sum((weights / weights.sum()) ** 2 / (counts - 1))
    margin = float(stdtrit(freedom, 1 - 0.025 / comparisons) * math.sqrt(variances.sum()))
    return Interval(mean, mean - margin, mean + margin)


def interval(scores: np.ndarray, opponent: np.ndarray | None = None) -> Interval:
    """The mean of `scores`, less that of `opponent`. Both are (seeds, channels)."""
    return interval_of_sum([scores] if opponent is None else [scores, -opponent])


def as_share(estimate: Interval, trials: int) -> Interval:
    """The interval of a share that was counted in so many `trials`, widened to at least Clopper and Pearson's.

    Student's interval alone is [0, 0] for an event that was never seen.
    """
    if math.isnan(estimate.low):
        return estimate
    seen = estimate.mean * trials
    low = betaincinv(seen, trials - seen + 1, 0.025) if seen > 0 else 0.0
    high = betaincinv(seen + 1, trials - seen, 0.975) if seen < trials else 1.0
    return Interval(estimate.mean, max(min(estimate.low, float(low)), 0.0), min(max(estimate.high, float(high)), 1.0))


def mean_of_known(values: Iterable[float]) -> float:
    known = [value for value in values if not math.isnan(value)]
    return float(np.mean(known)) if known else math.nan


def win_rate(scores: np.ndarray, opponent: np.ndarray) -> float:
    """The share of (seed, channel) pairs that `scores` wins outright."""
    rounding = 1e-10 * np.maximum(np.abs(scores[:, None]), np.abs(opponent))
    return float(np.mean(scores[:, None] > opponent + rounding))


def percent(share: float) -> str:
    """With enough digits that only all is 100%, and only none is 0%."""
    digits = 0
    while 0 < share < 1 and round(100 * share, digits) in (0, 100) and digits < 15:
        digits += 1
    return f"{share:.{digits}%}"
