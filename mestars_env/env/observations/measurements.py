"""The blind observation: the marginal rates measured where elements are and were, and nothing else of the field.

All elements sample one field, so each is also shown what the pooled log suggests for the places around it, by
Gaussian-process regression on the most relevant entries: estimate = kᵀ C⁻¹ w and doubt = √(1 - kᵀ C⁻¹ k).
Here w holds the measurements, C their covariance, and k their correlations with the place.

It uses the 20 nearest of the last 24 logged measurements per element.
"""

import math
from typing import NamedTuple

import numpy as np

from mestars_env.env.dynamics.records import EpisodeState, SolverOutput, StepSettings
from mestars_env.env.observations.shared import OWN_MARGINAL_RATE, describe_clearance, describe_own, write_observation
from mestars_env.jit.compiled import compiled_in_place, compiled_with_vectorised_loops
from mestars_env.jit.intrinsics import entry
from mestars_env.jit.matrices import blank_real
from mestars_env.tasks.features import ELEMENT_SCALARS, MEASUREMENTS, RECALLED_SLOTS, Features
from mestars_env.tracker.link import Link

# Columns of an element's block. The maps are the clearance, the estimate and the doubt.
_FIRST_PAST = len(ELEMENT_SCALARS)
_FIRST_MAP = len(MEASUREMENTS.scalars)
_BLOCK_WIDTH = len(MEASUREMENTS.element)

# Columns of an entry of the log.
_X = 0
_Y = 1
_MARGINAL_RATE = 2
_SLOT = 3
_ENTRY_WIDTH = 4
_RELEVANCE = 4  # an entry that is chosen for a regression has this column too

_LOGGED = 24  # entries kept for each element
_CHOSEN = 20  # entries behind one element's estimates
_EMPTY = -1.0  # the slot of an empty entry
_SAME_PLACE = 0.04  # wavelengths
_RELEVANT_RANGE = 0.45  # wavelengths

# The prior, fitted to marginal rates on training channels of the mobile scenario. It does not adapt to the true speed.
# The correlation in space is (1 - dip · x) exp(-x), with x = distance² / 2 range².
_RANGE = 0.21
_DIP = 0.15
# The correlation in time is lasting + (1 - lasting) exp(-slots² / 2 fading²).
_LASTING = 0.11
_FADING_SLOTS = 5.4
_NOISE_VARIANCE = 0.01
_PRIOR_MEAN = -0.2  # elements stand at better places than the average


class Log(NamedTuple):
    """The measurements of one episode. Entries are (x, y, marginal rate, slot), newest first."""

    offsets: np.ndarray  # (2, places): of the places from an element
    recent: np.ndarray  # (N_S, RECALLED_SLOTS + 1, 4): every slot
    entries: np.ndarray  # (N_S, _LOGGED, 4): a resting element overwrites its newest, and so keeps its older ones


def new_observer_state(link: Link, features: Features) -> Log:
    n_elements = len(link.waves.bound)
    return Log(
        offsets=features.places.T.copy(),
        recent=np.full((n_elements, RECALLED_SLOTS + 1, _ENTRY_WIDTH), _EMPTY),
        entries=np.full((n_elements, _LOGGED, _ENTRY_WIDTH), _EMPTY),
    )


@compiled_in_place
def _decay(x: float) -> float:
    """Return about exp(-x), as (1 - x/256)²⁵⁶. Unlike `exp`, these operations vectorise."""
    value = 1 - x / 256 if x < 12 else 0.0
    for _ in range(8):
        value *= value
    return value


@compiled_in_place
def _space_correlation(dx: float, dy: float) -> float:
    x = (dx * dx + dy * dy) * (0.5 / (_RANGE * _RANGE))
    return (1 - _DIP * x) * _decay(x)


@compiled_in_place
def _time_correlation(slots: float) -> float:
    x = slots * slots * (0.5 / (_FADING_SLOTS * _FADING_SLOTS))
    return _LASTING + (1 - _LASTING) * _decay(x)


@compiled_in_place
def _push_front(entries: np.ndarray, dropped_row: int, new_entry: tuple[float, float, float, float]) -> None:
    """Put `new_entry` first, and shift the entries down over `dropped_row`."""
    for column in range(_ENTRY_WIDTH):
        for row in range(dropped_row, 0, -1):
            entries[row, column] = entries[row - 1, column]
        entries[0, column] = new_entry[column]


@compiled_in_place
def _log_and_recall(positions: np.ndarray, slot: float, log: Log, blocks: np.ndarray) -> None:
    """Log the marginal rate that each element's block holds, and add the element's recent past to the block."""
    for element in range(positions.shape[0]):
        recent = log.recent[element]
        entries = log.entries[element]
        x = positions[element, 0]
        y = positions[element, 1]
        measurement = (x, y, blocks[element, OWN_MARGINAL_RATE], slot)

        copies = 1 if slot else RECALLED_SLOTS + 1  # the first measurement stands for the whole past
        for _ in range(copies):
            _push_front(recent, RECALLED_SLOTS, measurement)

        is_resting = slot > 1
        for row in range(2):
            distance = abs(entries[row, _X] - x) + abs(entries[row, _Y] - y)
            is_resting &= distance < _SAME_PLACE
        dropped_row = 1 if is_resting else _LOGGED - 1
        _push_front(entries, dropped_row, measurement)

        for lag in range(RECALLED_SLOTS):
            past = recent[lag + 1]
            first_column = _FIRST_PAST + 3 * lag
            blocks[element, first_column] = past[_X] - x
            blocks[element, first_column + 1] = past[_Y] - y
            blocks[element, first_column + 2] = past[_MARGINAL_RATE]


@compiled_in_place
def _choose_entries(log: Log, x: float, y: float, slot: float, chosen: np.ndarray) -> int:
    """Fill `chosen` with the entries nearest in space and time, the most relevant first, and return their number.

    Their positions are given as offsets from (x, y). `chosen` has one spare row, for the entry that drops out.
    """
    count = 0
    for element in range(log.entries.shape[0]):
        entries = log.entries[element]
        for row in range(_LOGGED):
            dx = entries[row, _X] - x
            dy = entries[row, _Y] - y
            ranges_squared = (dx * dx + dy * dy) * (1 / (_RELEVANT_RANGE * _RELEVANT_RANGE))
            if ranges_squared > 6 or entries[row, _SLOT] == _EMPTY:
                continue
            relevance = _time_correlation(slot - entries[row, _SLOT]) / (1 + ranges_squared)

            # One step of an insertion sort.
            rank = count
            while rank > 0 and chosen[rank - 1, _RELEVANCE] < relevance:
                for column in range(_ENTRY_WIDTH + 1):
                    chosen[rank, column] = chosen[rank - 1, column]
                rank -= 1
            chosen[rank, _X] = dx
            chosen[rank, _Y] = dy
            chosen[rank, _MARGINAL_RATE] = entries[row, _MARGINAL_RATE]
            chosen[rank, _SLOT] = entries[row, _SLOT]
            chosen[rank, _RELEVANCE] = relevance
            count += count < _CHOSEN
    return count


@compiled_in_place
def _regress(
    chosen: np.ndarray, offsets: np.ndarray, slot: float, cholesky: np.ndarray, whitened: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` with the estimate for each place in this slot, and then with the doubt for each.

    With C = L Lᵀ, the estimate is (L⁻¹ k)ᵀ (L⁻¹ w), so each chosen entry adds one term. The two buffers gain a row
    for each: `cholesky` holds L with its diagonal inverted, and `whitened` holds L⁻¹ [k, w], with a k for each place.
    """
    n_places = offsets.shape[1]
    estimates = out
    doubts = out[n_places:]  # their squares, until the end
    for place in range(n_places):
        estimates[place] = _PRIOR_MEAN
        doubts[place] = 1.0

    for i in range(chosen.shape[0]):
        x = chosen[i, _X]
        y = chosen[i, _Y]

        # Row i of [k, w].
        row = whitened[i]
        in_time = _time_correlation(slot - chosen[i, _SLOT])
        for place in range(n_places):
            row[place] = in_time * _space_correlation(offsets[0, place] - x, offsets[1, place] - y)
        row[n_places] = chosen[i, _MARGINAL_RATE] - _PRIOR_MEAN

        # Row i of L, and the forward substitution with it.
        variance_left = 1 + _NOISE_VARIANCE
        for j in range(i):
            covariance = _time_correlation(chosen[i, _SLOT] - chosen[j, _SLOT])
            covariance *= _space_correlation(chosen[j, _X] - x, chosen[j, _Y] - y)
            for k in range(j):
                covariance -= cholesky[i, k] * cholesky[j, k]
            weight = covariance * cholesky[j, j]
            cholesky[i, j] = weight
            variance_left -= weight * weight
            earlier_row = whitened[j]
            for column in range(n_places + 1):
                row[column] -= weight * earlier_row[column]
        variance = variance_left if variance_left > _NOISE_VARIANCE else _NOISE_VARIANCE
        inverse_diagonal = 1 / math.sqrt(variance)
        cholesky[i, i] = inverse_diagonal

        innovation = row[n_places] * inverse_diagonal
        row[n_places] = innovation
        for place in range(n_places):
            row[place] *= inverse_diagonal
            estimates[place] += row[place] * innovation
            doubts[place] -= row[place] * row[place]

    for place in range(n_places):
        doubt_squared = doubts[place] if doubts[place] > 0 else 0.0
        doubts[place] = math.sqrt(doubt_squared)


@compiled_with_vectorised_loops
def observe(
    episodes: EpisodeState,
    solutions: SolverOutput,
    observer_states: Log,
    settings: StepSettings,
    env_indices: np.ndarray,
    out: np.ndarray,
) -> None:
    for number in range(env_indices.shape[0]):
        env_index = env_indices[number]
        episode = entry(episodes, env_index)
        solution = entry(solutions, env_index)
        log = entry(observer_states, env_index)
        positions = episode.positions
        slot = float(episode.steps[0])
        n_places = log.offsets.shape[1]

        blocks = blank_real(positions.shape[0], _BLOCK_WIDTH)
        chosen = blank_real(_CHOSEN + 1, _ENTRY_WIDTH + 1)
        cholesky = blank_real(_CHOSEN, _CHOSEN)
        whitened = blank_real(_CHOSEN, n_places + 1)

        describe_own(episode, solution, settings, blocks)
        _log_and_recall(positions, slot, log, blocks)
        for element in range(positions.shape[0]):
            describe_clearance(episode.link, positions, log.offsets, element, blocks[element, _FIRST_MAP:])
            count = _choose_entries(log, positions[element, 0], positions[element, 1], slot, chosen)
            regression_maps = blocks[element, _FIRST_MAP + n_places :]
            _regress(chosen[:count], log.offsets, slot + 1, cholesky, whitened, regression_maps)
        write_observation(episode, solution, settings, blocks, out[env_index])
