"""Interval estimates. Channels are the unit of sampling, and comparisons are paired by channel."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

_RESAMPLES = 10_000


class Estimate(NamedTuple):
    """A mean and its 95% interval, which is NaN for a single channel."""

    mean: float
    low: float
    high: float

    def text(self, sign: str = "") -> str:
        interval = "" if math.isnan(self.low) else f" [{self.low:{sign}.3f}, {self.high:{sign}.3f}]"
        return f"{self.mean:{sign}.3f}{interval}"


def bootstrap(scores: np.ndarray, opponent: np.ndarray | None = None) -> Estimate:
    """The percentile interval of the mean of `scores`, less that of `opponent`. Both are (seeds, channels).

    Each resample draws one set of channels for both sides, and training seeds for each side on its own.
    """
    sides = [scores] if opponent is None else [scores, -opponent]
    mean, channels = float(sum(side.mean() for side in sides)), scores.shape[1]
    if channels < 2:
        return Estimate(mean, math.nan, math.nan)
    rng, means = np.random.default_rng(0), []

    def weights(count: int) -> np.ndarray:
        return rng.multinomial(count, np.full(count, 1 / count), _RESAMPLES // 20) / count

    for _ in range(20):  # in batches, to bound memory
        by_channel = weights(channels)
        means.append(sum(np.sum(by_channel @ side.T * weights(len(side)), axis=1) for side in sides))
    low, high = np.percentile(means, [2.5, 97.5])
    return Estimate(mean, float(low), float(high))


def win_rate(scores: np.ndarray, opponent: np.ndarray) -> float:
    """The share of (seed, channel) pairs that `scores` wins outright."""
    return float(np.mean(scores[:, None] > opponent + 1e-9))


def student(values: np.ndarray, comparisons: int = 1) -> Estimate:
    """Student's interval, which stays honest at the few channels of a study. `comparisons` widens it (Bonferroni)."""
    mean = float(np.mean(values))
    if len(values) < 2:
        return Estimate(mean, math.nan, math.nan)
    margin = float(stdtrit(len(values) - 1, 1 - 0.025 / comparisons) * np.std(values, ddof=1) / math.sqrt(len(values)))
    return Estimate(mean, mean - margin, mean + margin)
