"""Goodput as a reward: `scoring.sending_rates` for rate splitting, compiled. In NumPy, a step took twice as long.

The rates of the streams are listed with the common one first. The tests hold this equal to the score.
"""

import math
from typing import NamedTuple

import numpy as np

from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.intrinsics import entry
from mestars_env.jit.matrices import energy, row_product
from mestars_env.layout import TOLERANCE
from mestars_env.scoring.sending_rates import DRAWS_TO_COMPARE, EVEN_MARGIN, LEAST_SPREAD
from mestars_env.tracker.objective import water_level, with_gap_filled


class Episode(NamedTuple):
    """One design and its draws. In a batch, every array has one more axis in front."""

    plausible: np.ndarray  # (draws, K, N_B) channels, on which the rates are chosen
    true: np.ndarray  # (draws, K, N_B) channels, which score them
    noise: np.ndarray  # (K,)
    precoders: np.ndarray  # (K+1, N_B)
    predicted: np.ndarray  # (K+1,) the design's own rates
    floors: np.ndarray  # (K,)
    weights: np.ndarray  # (K,)
    max_min: np.ndarray  # a switch
    common_stream: np.ndarray  # (1,): zero where the scenario forbids that stream, and otherwise one


class _Decodable(NamedTuple):
    """Each (draws, K): the rates at which each user can decode the common stream, and then its own."""

    common: np.ndarray
    private: np.ndarray


class _Candidates(NamedTuple):
    """The rates at which the base station might send. The first half is backed off, and the second slowed down."""

    rates: np.ndarray  # (candidates, K+1)
    shares: np.ndarray  # (candidates, K)


@compiled
def goodputs(episodes: Episode, ranks: np.ndarray, found: np.ndarray) -> None:
    """Fill `found` with each episode's goodput. `ranks` are those of `ranks_to_fit`."""
    for i in range(found.shape[0]):
        episode = entry(episodes, i)
        rates, shares = _sending_rates(episode, _decodable(episode, episode.plausible), ranks)
        found[i] = _mean_delivered(episode, rates, shares, _decodable(episode, episode.true), episode.true.shape[0])


@compiled
def _decodable(episode: Episode, channels: np.ndarray) -> _Decodable:
    draws, users, _ = channels.shape
    decodable = _Decodable(np.empty((draws, users)), np.empty((draws, users)))
    for draw in range(draws):
        rows = channels[draw]
        for u in range(users):
            own = energy(row_product(rows, u, episode.precoders, u + 1))
            disturbance = episode.noise[u]
            for v in range(users):
                if v != u:
                    disturbance += energy(row_product(rows, u, episode.precoders, v + 1))
            common = energy(row_product(rows, u, episode.precoders, 0))
            decodable.common[draw, u] = math.log1p(common / (disturbance + own)) / math.log(2)
            decodable.private[draw, u] = math.log1p(own / disturbance) / math.log(2)
    return decodable


@compiled
def _sending_rates(episode: Episode, decodable: _Decodable, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rates and the shares of the candidate that delivers most."""
    count = 2 * ranks.shape[0]
    users = episode.floors.shape[0]
    candidates = _Candidates(np.empty((count, users + 1)), np.empty((count, users)))
    _back_off(episode, decodable, ranks, candidates)
    _slow_down(episode, decodable, ranks, candidates)
    draws = min(decodable.common.shape[0], DRAWS_TO_COMPARE)
    best = 0
    most = -math.inf
    for candidate in range(count):
        mean = _mean_delivered(episode, candidates.rates[candidate], candidates.shares[candidate], decodable, draws)
        if mean > most:
            best = candidate
            most = mean
    return candidates.rates[best], candidates.shares[best]


@compiled
def _back_off(episode: Episode, decodable: _Decodable, ranks: np.ndarray, candidates: _Candidates) -> None:
    draws, users = decodable.common.shape
    limits = np.empty((users + 1, draws))
    for draw in range(draws):
        limits[0, draw] = math.inf
        for u in range(users):
            limits[0, draw] = min(limits[0, draw], decodable.common[draw, u])
            limits[u + 1, draw] = decodable.private[draw, u]

    typical = np.empty(users + 1)
    spreads = np.empty(users + 1)
    widest = 0.0
    for stream in range(users + 1):
        ordered = np.sort(limits[stream])
        typical[stream] = ordered[draws // 2]
        spreads[stream] = typical[stream] - ordered[draws // 10]
        widest = max(widest, spreads[stream])
    for stream in range(users + 1):
        spreads[stream] += EVEN_MARGIN * widest + LEAST_SPREAD

    deviations = np.empty(draws)
    for draw in range(draws):
        deviations[draw] = math.inf
        for stream in range(users + 1):
            deviations[draw] = min(deviations[draw], (limits[stream, draw] - typical[stream]) / spreads[stream])
    deviations = np.sort(deviations)
    for candidate in range(ranks.shape[0]):
        rates = candidates.rates[candidate]
        for stream in range(users + 1):
            rates[stream] = max(typical[stream] + deviations[ranks[candidate]] * spreads[stream], 0.0)
        rates[0] *= episode.common_stream[0]
        _fill_best_shares(episode, rates, candidates.shares[candidate])


@compiled
def _slow_down(episode: Episode, decodable: _Decodable, ranks: np.ndarray, candidates: _Candidates) -> None:
    draws, users = decodable.common.shape
    predicted = episode.predicted
    shares = np.empty(users)
    _fill_best_shares(episode, predicted, shares)
    tolerance = _tolerance(predicted)
    factors = np.empty(draws)
    for draw in range(draws):
        factors[draw] = 1.0
        for u in range(users):
            if predicted[0] > tolerance and shares[u] + predicted[u + 1] > tolerance:
                factors[draw] = min(factors[draw], decodable.common[draw, u] / predicted[0])
            if predicted[u + 1] > tolerance:
                factors[draw] = min(factors[draw], decodable.private[draw, u] / predicted[u + 1])
    factors = np.sort(factors)
    for number in range(ranks.shape[0]):
        candidate = ranks.shape[0] + number
        factor = factors[ranks[number]]
        candidates.rates[candidate, 0] = factor * predicted[0]
        for u in range(users):
            candidates.rates[candidate, u + 1] = factor * predicted[u + 1]
            candidates.shares[candidate, u] = factor * shares[u]


@compiled_in_place
def _mean_delivered(
    episode: Episode, rates: np.ndarray, shares: np.ndarray, decodable: _Decodable, draws: int
) -> float:
    """Return the mean objective of what arrives in the first `draws`."""
    tolerance = _tolerance(rates)
    total = 0.0
    for draw in range(draws):
        weighted_sum = 0.0
        least = math.inf
        for u in range(shares.shape[0]):
            received = 0.0
            if decodable.common[draw, u] >= rates[0] - tolerance:
                received = shares[u]
                if decodable.private[draw, u] >= rates[u + 1] - tolerance:
                    received += rates[u + 1]
            weighted_sum += episode.weights[u] * received
            least = min(least, received)
        total += least if episode.max_min else weighted_sum
    return total / draws


@compiled_in_place
def _tolerance(rates: np.ndarray) -> float:
    total = 0.0
    for stream in range(rates.shape[0]):
        total += rates[stream]
    return TOLERANCE * min(total, 1.0)


@compiled
def _fill_best_shares(episode: Episode, rates: np.ndarray, shares: np.ndarray) -> None:
    """Divide the common rate as `Objective.best_shares` does."""
    private = rates[1:]
    users = private.shape[0]
    spare = rates[0]
    heaviest = 0.0
    for u in range(users):
        shares[u] = with_gap_filled(rates[0], private, episode.floors, u) - private[u]
        spare -= max(episode.floors[u] - private[u], 0.0)
        heaviest = max(heaviest, episode.weights[u])
    if spare <= 0:
        return

    level = water_level(spare, private, episode.floors)[0]
    heaviest_users = 0
    for u in range(users):
        heaviest_users += episode.weights[u] == heaviest
    for u in range(users):
        if episode.max_min:
            shares[u] = max(shares[u], level - private[u])
        elif episode.weights[u] == heaviest:
            shares[u] += spare / heaviest_users
