"""Choosing the rates at which to send, so that few draws see an outage. What then arrives is the *goodput*.

A stream's *limit* in a draw is the highest rate at which all who need the stream can decode it.

A candidate sends each stream at its typical limit, less a margin. One number sets all margins, and it is read off
the draws: if the rates just fit the r-th worst of n draws, then a new draw is worse with probability r / (n + 1). So
the outage meets its target without any assumption on the errors' distribution.
"""

import math

import numpy as np

from mestars_env.problem.rates import UserRates
from mestars_env.scoring.measures import Meter

USUAL_TARGET = 0.05
TARGET_LIMITS = (1e-4, 0.9)
_OUTAGES_SEEN = 10  # at least so many of the draws lie beyond the target
_MOST_DRAWS = 100_000
_DRAWS_TO_COMPARE = 1000  # the candidates on
_LEVELS = 4  # of outage that are tried, each half the one before. A lower one loses less to outages
_EVEN_MARGIN = 0.1  # of the widest spread, which every stream gets. A weak stream then causes no outage, at little cost


def least_draws(target_outage: float) -> int:
    return math.ceil(_OUTAGES_SEEN / target_outage)


def draws_to_choose_on(draws: int, target_outage: float) -> int:
    """Return as many as score the rates, unless the target needs more."""
    return max(min(draws, _MOST_DRAWS), least_draws(target_outage))


def sending_rates(meter: Meter, table: np.ndarray, target_outage: float) -> UserRates:
    """Return the candidate that delivers most in the draws of the table. `Streams` says what a table is."""
    ranks = _ranks(len(table), target_outage)
    backed_off = meter.rates_of_streams(_backed_off(meter, table, ranks))
    slowed = _slowed_down(meter, table, ranks)
    candidates = UserRates._make(map(np.concatenate, zip(backed_off, slowed, strict=True)))

    means = meter.sending_at(candidates).each_delivered(table[:_DRAWS_TO_COMPARE, None]).mean(axis=0)
    # The predicted rates meet a problem's constraints, and going slower is never refused.
    means[: len(ranks)][~meter.allows(backed_off)] = -np.inf
    best = means.argmax(axis=0)[None, ..., None]
    return UserRates._make(np.take_along_axis(part, best, axis=0)[0] for part in candidates)


def _ranks(draws: int, target_outage: float) -> np.ndarray:
    """Return the places, among the draws from the worst on, of those that the candidates just fit."""
    allowed = math.floor(target_outage * (draws + 1))
    counts = {max(allowed >> halvings, 1) for halvings in range(_LEVELS)}
    return np.array(sorted({1, *counts})) - 1


def _backed_off(meter: Meter, table: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Return (candidates, ..., streams) rates. Each stream's margin grows with the spread of its limit."""
    limits = meter.streams.limits(table)
    ordered = np.sort(limits, axis=0)
    typical = ordered[len(ordered) // 2]
    spreads = typical - ordered[len(ordered) // 10]
    spreads = spreads + _EVEN_MARGIN * spreads.max(axis=-1, keepdims=True) + 1e-12

    needed = ((typical - limits) / spreads).max(axis=-1)
    margins = -np.sort(-needed, axis=0)[ranks]
    return np.maximum(typical - margins[..., None] * spreads, 0.0)


def _slowed_down(meter: Meter, table: np.ndarray, ranks: np.ndarray) -> UserRates:
    """Return the design's own predicted rates, each time lowered by one factor if they would miss the target."""
    streams = meter.streams
    factors = np.sort(streams.headroom(table), axis=0)[ranks].clip(max=1.0)[..., None]
    parts = np.broadcast_arrays(*streams.predicted)
    return UserRates._make(factors * part for part in parts)
