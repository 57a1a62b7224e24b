"""Interval estimates. Channels and training seeds are the units of sampling, and comparisons are paired by channel."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, stdtrit

# Three seeds often understate their own variance, and Satterthwaite's rule then grants too many degrees of freedom:
# it covers down to 92%. With their variance counted twice in that rule alone, the worst case is 94%.
_SEED_WEIGHT = 2.0
_TAIL = 0.025  # the probability on each side of a 95% interval
_ROUNDING = 1e-10  # a relative gap up to this is a tie
_MAX_PERCENT_DECIMALS = 15


class Interval(NamedTuple):
    """A mean and its 95% interval, which is NaN for a single channel."""

    mean: float
    low: float
    high: float


UNKNOWN = Interval(math.nan, math.nan, math.nan)


def interval_of_sum(terms: Sequence[np.ndarray], comparisons: int = 1) -> Interval:
    """Return Welch's interval for the sum of the terms' means. `comparisons` widens it (Bonferroni).

    Each term is (seeds, channels), with seeds of its own and the same channels as the others. The variance is that of
    the mean over channels plus, for each term, that of the mean over seeds. With no seeds this is Student's interval.
    """
    by_channel = np.sum([term.mean(axis=0) for term in terms], axis=0)
    if len(by_channel) == 0:
        return UNKNOWN
    if len(by_channel) == 1:
        return Interval(float(by_channel[0]), math.nan, math.nan)
    mean = float(by_channel.mean())

    by_seed = [term.mean(axis=1) for term in terms if len(term) > 1]
    samples = [by_channel, *by_seed]
    sample_sizes = np.array([len(sample) for sample in samples])
    sample_variances = np.array([sample.var(ddof=1) for sample in samples])
    variances_of_means = sample_variances / sample_sizes
    if not variances_of_means.any():
        return Interval(mean, mean, mean)

    freedom = _degrees_of_freedom(variances_of_means, sample_sizes)
    t_quantile = stdtrit(freedom, 1 - _TAIL / comparisons)
    standard_error = math.sqrt(variances_of_means.sum())
    margin = float(t_quantile * standard_error)
    return Interval(mean, mean - margin, mean + margin)


def _degrees_of_freedom(variances: np.ndarray, sample_sizes: np.ndarray) -> float:
    """Return Satterthwaite's degrees of freedom. The first variance is over channels, and the others over seeds."""
    weights = np.append(variances[0], _SEED_WEIGHT * variances[1:])
    shares = weights / weights.sum()
    return 1 / np.sum(shares**2 / (sample_sizes - 1))


def interval(scores: np.ndarray, opponent: np.ndarray | None = None) -> Interval:
    """Return the interval for the mean of `scores`, less that of `opponent`. Both are (seeds, channels)."""
    if opponent is None:
        return interval_of_sum([scores])
    return interval_of_sum([scores, -opponent])


def as_share(estimate: Interval, trials: int) -> Interval:
    """Return the interval of a share that was counted in so many `trials`, widened to at least Clopper and Pearson's.

    Student's interval alone is [0, 0] for an event that was never seen.
    """
    if math.isnan(estimate.low):
        return estimate
    events = estimate.mean * trials
    exact_low = 0.0
    if events > 0:
        exact_low = float(betaincinv(events, trials - events + 1, _TAIL))
    exact_high = 1.0
    if events < trials:
        exact_high = float(betaincinv(events + 1, trials - events, 1 - _TAIL))
    low = min(estimate.low, exact_low)
    high = max(estimate.high, exact_high)
    return Interval(estimate.mean, max(low, 0.0), min(high, 1.0))


def mean_of_known(values: Iterable[float]) -> float:
    """Return the mean of the values that are not NaN, or NaN if there are none."""
    known = [value for value in values if not math.isnan(value)]
    if not known:
        return math.nan
    return float(np.mean(known))


def win_rate(scores: np.ndarray, opponent: np.ndarray) -> float:
    """Return the share of (seed, channel) pairs that `scores` wins outright. Both are (seeds, channels)."""
    ours = scores[:, None]  # each of our seeds meets each of the opponent's
    rounding = _ROUNDING * np.maximum(np.abs(ours), np.abs(opponent))
    wins = ours > opponent + rounding
    return float(np.mean(wins))


def percent(share: float) -> str:
    """Return the share as a percentage, with enough decimals that only all is 100%, and only none is 0%."""
    decimals = 0
    if 0 < share < 1:
        while round(100 * share, decimals) in (0, 100) and decimals < _MAX_PERCENT_DECIMALS:
            decimals += 1
    return f"{share:.{decimals}%}"
