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


class Transmission(NamedTuple):
    """One design and its draws. In a batch, every array has one more axis in front."""

    plausible_channels: np.ndarray  # (draws, K, N_B), on which the rates are chosen
    true_channels: np.ndarray  # (draws, K, N_B), which score them
    noise: np.ndarray  # (K,)
    precoders: np.ndarray  # (K+1, N_B)
    predicted_rates: np.ndarray  # (K+1,) the design's own rates
    floors: np.ndarray  # (K,)
    weights: np.ndarray  # (K,)
    max_min: np.ndarray  # a switch
    common_stream: np.ndarray  # (1,): zero where the scenario forbids that stream, and otherwise one


class _Decodable(NamedTuple):
    """Each (draws, K): the rates at which each user can decode the common stream, and then its own."""

    common: np.ndarray
    private: np.ndarray


class _Candidates(NamedTuple):
    """The rates at which the base station might send. The first half is `_back_off`'s, the second `_slow_down`'s."""

    rates: np.ndarray  # (candidates, K+1)
    shares: np.ndarray  # (candidates, K)


@compiled
def fill_goodputs(transmissions: Transmission, ranks: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with the goodput of each of a batch. `ranks` are those of `ranks_to_fit`."""
    for env_index in range(out.shape[0]):
        sent = entry(transmissions, env_index)
        if_plausible = _decodable(sent, sent.plausible_channels)
        rates, shares = _sending_rates(sent, if_plausible, ranks)
        if_true = _decodable(sent, sent.true_channels)
        out[env_index] = _mean_delivered(sent, rates, shares, if_true, sent.true_channels.shape[0])


@compiled
def _decodable(sent: Transmission, channels: np.ndarray) -> _Decodable:
    n_draws, n_users, _ = channels.shape
    decodable = _Decodable(np.empty((n_draws, n_users)), np.empty((n_draws, n_users)))
    for draw in range(n_draws):
        rows = channels[draw]
        for user in range(n_users):
            common_power = energy(row_product(rows, user, sent.precoders, 0))
            private_power = energy(row_product(rows, user, sent.precoders, user + 1))
            noise_and_interference = sent.noise[user]
            for other in range(n_users):
                if other != user:
                    noise_and_interference += energy(row_product(rows, user, sent.precoders, other + 1))
            common_sinr = common_power / (noise_and_interference + private_power)
            private_sinr = private_power / noise_and_interference
            decodable.common[draw, user] = math.log1p(common_sinr) / math.log(2)
            decodable.private[draw, user] = math.log1p(private_sinr) / math.log(2)
    return decodable


@compiled
def _sending_rates(sent: Transmission, decodable: _Decodable, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rates and the shares of the candidate that delivers most."""
    n_candidates = 2 * ranks.shape[0]
    n_users = sent.floors.shape[0]
    candidates = _Candidates(np.empty((n_candidates, n_users + 1)), np.empty((n_candidates, n_users)))
    _back_off(sent, decodable, ranks, candidates)
    _slow_down(sent, decodable, ranks, candidates)
    n_draws = min(decodable.common.shape[0], DRAWS_TO_COMPARE)
    best = 0
    best_goodput = -math.inf
    for candidate in range(n_candidates):
        goodput = _mean_delivered(sent, candidates.rates[candidate], candidates.shares[candidate], decodable, n_draws)
        if goodput > best_goodput:
            best = candidate
            best_goodput = goodput
    return candidates.rates[best], candidates.shares[best]


@compiled
def _back_off(sent: Transmission, decodable: _Decodable, ranks: np.ndarray, candidates: _Candidates) -> None:
    """Fill the first half of the candidates: each stream's median rate, shifted by a common number of its spreads."""
    n_draws, n_users = decodable.common.shape

    # The highest rate at which each stream arrives in each draw.
    limits = np.empty((n_users + 1, n_draws))
    for draw in range(n_draws):
        limits[0, draw] = math.inf
        for user in range(n_users):
            limits[0, draw] = min(limits[0, draw], decodable.common[draw, user])
            limits[user + 1, draw] = decodable.private[draw, user]

    medians = np.empty(n_users + 1)
    spreads = np.empty(n_users + 1)
    widest_spread = 0.0
    for stream in range(n_users + 1):
        ordered = np.sort(limits[stream])
        medians[stream] = ordered[n_draws // 2]
        spreads[stream] = medians[stream] - ordered[n_draws // 10]
        widest_spread = max(widest_spread, spreads[stream])
    for stream in range(n_users + 1):
        spreads[stream] += EVEN_MARGIN * widest_spread + LEAST_SPREAD

    # By how many spreads the worst stream of each draw lies above its median.
    deviations = np.empty(n_draws)
    for draw in range(n_draws):
        deviations[draw] = math.inf
        for stream in range(n_users + 1):
            deviation = (limits[stream, draw] - medians[stream]) / spreads[stream]
            deviations[draw] = min(deviations[draw], deviation)
    deviations = np.sort(deviations)

    for candidate in range(ranks.shape[0]):
        rates = candidates.rates[candidate]
        deviation = deviations[ranks[candidate]]
        for stream in range(n_users + 1):
            rates[stream] = max(medians[stream] + deviation * spreads[stream], 0.0)
        rates[0] *= sent.common_stream[0]
        _fill_best_shares(sent, rates, candidates.shares[candidate])


@compiled
def _slow_down(sent: Transmission, decodable: _Decodable, ranks: np.ndarray, candidates: _Candidates) -> None:
    """Fill the second half of the candidates: the predicted rates, all scaled down by one factor."""
    n_draws, n_users = decodable.common.shape
    predicted = sent.predicted_rates
    shares = np.empty(n_users)
    _fill_best_shares(sent, predicted, shares)
    tolerance = _tolerance(predicted)

    # The largest factor at which everything arrives in each draw.
    factors = np.empty(n_draws)
    for draw in range(n_draws):
        factors[draw] = 1.0
        for user in range(n_users):
            is_served = shares[user] + predicted[user + 1] > tolerance
            if predicted[0] > tolerance and is_served:
                factors[draw] = min(factors[draw], decodable.common[draw, user] / predicted[0])
            if predicted[user + 1] > tolerance:
                factors[draw] = min(factors[draw], decodable.private[draw, user] / predicted[user + 1])
    factors = np.sort(factors)

    for number in range(ranks.shape[0]):
        candidate = ranks.shape[0] + number
        factor = factors[ranks[number]]
        candidates.rates[candidate, 0] = factor * predicted[0]
        for user in range(n_users):
            candidates.rates[candidate, user + 1] = factor * predicted[user + 1]
            candidates.shares[candidate, user] = factor * shares[user]


@compiled_in_place
def _mean_delivered(
    sent: Transmission, rates: np.ndarray, shares: np.ndarray, decodable: _Decodable, n_draws: int
) -> float:
    """Return the mean objective of what arrives in the first `n_draws` draws."""
    tolerance = _tolerance(rates)
    total = 0.0
    for draw in range(n_draws):
        weighted_sum = 0.0
        least_received = math.inf
        for user in range(shares.shape[0]):
            received = 0.0
            if decodable.common[draw, user] >= rates[0] - tolerance:
                received = shares[user]
                if decodable.private[draw, user] >= rates[user + 1] - tolerance:
                    received += rates[user + 1]
            weighted_sum += sent.weights[user] * received
            least_received = min(least_received, received)
        total += least_received if sent.max_min else weighted_sum
    return total / n_draws


@compiled_in_place
def _tolerance(rates: np.ndarray) -> float:
    """Return the difference under which two rates count as equal. It shrinks with rates that are tiny."""
    total = 0.0
    for stream in range(rates.shape[0]):
        total += rates[stream]
    return TOLERANCE * min(total, 1.0)


@compiled
def _fill_best_shares(sent: Transmission, rates: np.ndarray, shares: np.ndarray) -> None:
    """Divide the common rate as `Objective.best_shares` does."""
    private = rates[1:]
    n_users = private.shape[0]
    spare_rate = rates[0]
    top_weight = 0.0
    for user in range(n_users):
        shares[user] = with_gap_filled(rates[0], private, sent.floors, user) - private[user]
        spare_rate -= max(sent.floors[user] - private[user], 0.0)
        top_weight = max(top_weight, sent.weights[user])
    if spare_rate <= 0:
        return

    # What the floors leave goes to the weakest users under max-min, and otherwise to those with the top weight.
    level = water_level(spare_rate, private, sent.floors)[0]
    n_top_users = 0
    for user in range(n_users):
        n_top_users += sent.weights[user] == top_weight
    for user in range(n_users):
        if sent.max_min:
            shares[user] = max(shares[user], level - private[user])
        elif sent.weights[user] == top_weight:
            shares[user] += spare_rate / n_top_users
