"""Choosing the rates at which to send, so that few draws see an outage. What then arrives is the *goodput*.

A stream's *limit* in a draw is the highest rate at which all who need the stream can decode it.

A candidate sends each stream at its typical limit, less a margin. One number sets all margins, and it is read off
the draws: if the rates just fit the r-th worst of n draws, then a new draw is worse with probability r / (n + 1). So
the outage meets its target without any assumption on the errors' distribution.
"""

import math
from typing import NamedTuple

import numpy as np

from mestars_env.problem.rates import UserRates
from mestars_env.scoring.measures import Meter

USUAL_TARGET = 0.05
TARGET_LIMITS = (1e-4, 0.9)
_OUTAGES_SEEN = 10  # at least so many of the draws lie beyond the target
_MOST_DRAWS = 100_000
_LEVELS = 4  # of outage that are tried, each half the one before. A lower one loses less to outages
_EVEN_MARGIN = 0.1  # of the widest spread, which every stream gets. A weak stream then causes no outage, at little cost


def least_draws(target_outage: float) -> int:
    return math.ceil(_OUTAGES_SEEN / target_outage)


def draws_to_choose_on(draws: int, target_outage: float) -> int:
    """Return as many as score the rates, unless the target needs more."""
    return max(min(draws, _MOST_DRAWS), least_draws(target_outage))


class _Candidates(NamedTuple):
    rates: UserRates  # each (candidates, ..., K)
    worst_draws: np.ndarray  # (draws, ...): the numbers of those in which any of these candidates may have an outage


def sending_rates(meter: Meter, table: np.ndarray, target_outage: float) -> UserRates:
    """Return the candidate that delivers most in the draws of the table. `Streams` says what a table is."""
    ranks = _ranks(len(table), target_outage)
    backed_off = _backed_off(meter, table, ranks)
    slowed_down = _slowed_down(meter, table, ranks)

    # The predicted rates meet a problem's constraints, and going slower is never refused.
    of_backed_off = np.where(meter.allows(backed_off.rates), _mean_delivered(meter, table, backed_off), -np.inf)
    means = np.concatenate([of_backed_off, _mean_delivered(meter, table, slowed_down)])
    best = means.argmax(axis=0)[None, ..., None]
    candidates = np.concatenate([backed_off.rates, slowed_down.rates], axis=1)  # (parts, candidates, ..., K)
    return UserRates._make(np.take_along_axis(candidates, best[None], axis=1)[:, 0])


def _ranks(draws: int, target_outage: float) -> np.ndarray:
    """Return the places, among the draws from the worst on, of those that the candidates just fit."""
    allowed = math.floor(target_outage * (draws + 1))
    counts = {max(allowed >> halvings, 1) for halvings in range(_LEVELS)}
    return np.array(sorted({1, *counts})) - 1


def _backed_off(meter: Meter, table: np.ndarray, ranks: np.ndarray) -> _Candidates:
    """Each stream's margin grows with the spread of its limit."""
    limits = meter.streams.limits(table)
    ordered = np.sort(limits, axis=0)
    typical = ordered[len(ordered) // 2]
    spreads = typical - ordered[len(ordered) // 10]
    spreads = spreads + _EVEN_MARGIN * spreads.max(axis=-1, keepdims=True) + 1e-12

    deviations = ((limits - typical) / spreads).min(axis=-1)  # of each draw's worst stream
    worst_draws, fitted = _worst(deviations, ranks)
    stream_rates = np.maximum(typical + fitted[..., None] * spreads, 0.0)
    return _Candidates(meter.rates_of_streams(stream_rates), worst_draws)


def _slowed_down(meter: Meter, table: np.ndarray, ranks: np.ndarray) -> _Candidates:
    """These are the design's own predicted rates, lowered by one factor where they would miss the target."""
    worst_draws, fitted = _worst(meter.streams.headroom(table), ranks)
    factors = np.minimum(fitted, 1.0)[..., None]
    parts = np.broadcast_arrays(*meter.streams.predicted)
    return _Candidates(UserRates._make(factors * part for part in parts), worst_draws)


def _worst(values: np.ndarray, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of the draws with the lowest `values`, up to the last rank, and the values at the `ranks`."""
    worst_draws = np.argsort(values, axis=0)[: ranks[-1] + 1]
    return worst_draws, np.take_along_axis(values, worst_draws[ranks], axis=0)


def _mean_delivered(meter: Meter, table: np.ndarray, candidates: _Candidates) -> np.ndarray:
    """Return each candidate's mean over all draws. Only the worst are looked at, as all arrives in the others."""
    worst = np.take_along_axis(table, candidates.worst_draws[..., None, None], axis=0)
    in_worst = meter.sending_at(candidates.rates).each_delivered(worst[:, None])
    in_others = (len(table) - len(worst)) * meter.value_of(candidates.rates)
    return (in_worst.sum(axis=0) + in_others) / len(table)
