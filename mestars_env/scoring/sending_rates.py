"""Choosing the rates at which to send, so that few draws see an outage. What then arrives is the *goodput*.

A stream's *limit* in a draw is the highest rate at which all who need the stream can decode it.

A candidate sends each stream at its median limit, less a margin. One number sets all margins, and it is read off
the draws: if the rates just fit the r-th worst of n draws, then a new draw is worse with probability r / (n + 1). So
the outage meets its target without any assumption on the errors' distribution.
"""

import math

import numpy as np

from mestars_env.problem.rates import UserRates
from mestars_env.scoring.measures import Meter

USUAL_TARGET = 0.05
TARGET_LIMITS = (1e-4, 0.9)
_OUTAGES_SEEN = 10  # the draws are so many that the target allows at least this many outages
_MOST_DRAWS = 100_000  # on which the rates are chosen
_LEVELS = 4  # of outage that are tried, each half the one before. A lower one loses less to outages
DRAWS_TO_COMPARE = 1000  # on which the candidates' means are taken
EVEN_MARGIN = 0.1  # of the widest spread, which every stream gets. A weak stream then causes no outage, at little cost
LEAST_SPREAD = 1e-12  # for a channel without errors


def least_draws(target_outage: float) -> int:
    """Return how many draws it takes to choose rates for this target."""
    return math.ceil(_OUTAGES_SEEN / target_outage)


def draws_to_choose_on(draws: int, target_outage: float) -> int:
    """Return on how many draws the rates are chosen: as many as score them, unless the target needs more."""
    return max(min(draws, _MOST_DRAWS), least_draws(target_outage))


def sending_rates(meter: Meter, table: np.ndarray, target_outage: float) -> UserRates:
    """Return the candidate that delivers most in the draws of one design's table. `Streams` says what a table is.

    A problem's constraints come before the target. If no candidate keeps them, the design's predicted rates are sent.
    """
    ranks = ranks_to_fit(len(table), target_outage)
    backed_off = _backed_off(meter, table, ranks)
    slowed_down = _slowed_down(meter, table, ranks)
    candidates = UserRates._make(np.concatenate([backed_off, slowed_down], axis=1))

    is_allowed = meter.allows(candidates)
    if not is_allowed.any():
        return meter.streams.predicted
    for_all_candidates = table[:DRAWS_TO_COMPARE, None]
    delivered = meter.sending_at(candidates).each_delivered(for_all_candidates)  # (draws, candidates)
    means = delivered.mean(axis=0)
    best = np.where(is_allowed, means, -np.inf).argmax()
    return UserRates._make(part[best] for part in candidates)


def ranks_to_fit(draws: int, target_outage: float) -> np.ndarray:
    """Return the places, among the draws from the worst on, of those that the candidates just fit."""
    allowed_outages = math.floor(target_outage * (draws + 1))
    ranks = {1}  # counted from 1, which is the worst draw
    for halvings in range(_LEVELS):
        ranks.add(max(allowed_outages // 2**halvings, 1))
    return np.array(sorted(ranks)) - 1


def _backed_off(meter: Meter, table: np.ndarray, ranks: np.ndarray) -> UserRates:
    """Return a candidate for each rank. Each stream's margin grows with the spread of its limit."""
    limits = meter.streams.limits(table)
    ordered = np.sort(limits, axis=0)
    medians = ordered[len(ordered) // 2]
    lowest_deciles = ordered[len(ordered) // 10]
    spreads = medians - lowest_deciles
    spreads = spreads + EVEN_MARGIN * spreads.max() + LEAST_SPREAD

    deviations = (limits - medians) / spreads
    of_worst_stream = deviations.min(axis=1)  # in each draw
    fitted_deviations = np.sort(of_worst_stream)[ranks, None]
    stream_rates = np.maximum(medians + fitted_deviations * spreads, 0.0)
    return meter.rates_of_streams(stream_rates)


def _slowed_down(meter: Meter, table: np.ndarray, ranks: np.ndarray) -> UserRates:
    """Return the design's own predicted rates for each rank, lowered by one factor if they would not fit."""
    headroom = meter.streams.headroom(table)
    fitted_factors = np.sort(headroom)[ranks, None]
    return meter.streams.predicted.scaled(np.minimum(fitted_factors, 1.0))
