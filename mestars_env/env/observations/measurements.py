"""The blind observation: the worths that were measured where elements are and were, and nothing else of the field.

All elements sample one field, so each is also shown what the pooled log suggests for the places around it, by
Gaussian-process regression on the most relevant entries: estimate = kᵀ C⁻¹ w and doubt = √(1 - kᵀ C⁻¹ k).

It uses the 20 nearest of the last 24 logged measurements per element.
"""

import math
from typing import NamedTuple

import numpy as np

from mestars_env.env.dynamics.kernel import Settings, Slot
from mestars_env.env.observations.shared import OWN_MARGINAL_RATE, describe_clearance, describe_own, write_observation
from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.intrinsics import entry
from mestars_env.jit.matrices import blank_real
from mestars_env.tasks.features import MEASUREMENTS, OWN, RECALLED_SLOTS, Features
from mestars_env.tracker.link import Link

_PAST, _FIRST_MAP, _WIDTH = len(OWN), len(MEASUREMENTS.scalars), len(MEASUREMENTS.element)
_X, _Y, _MARGINAL_RATE, _SLOT, _RELEVANCE = range(5)  # only a chosen entry has the last
_LOGGED = 24  # entries kept for each element
_USED = 20  # entries behind one element's estimates
_UNUSED = -1.0  # the slot of an empty entry
_SAME_PLACE = 0.04  # wavelengths
# The prior, fitted to the worth on training channels of the mobile scenario. It does not adapt to the true speed.
_RANGE, _DIP = 0.21, 0.15  # correlation in space: (1 - dip · x) exp(-x), with x = distance² / 2 range²
_LASTING, _FADING_SLOTS = 0.11, 5.4  # in time: lasting + (1 - lasting) exp(-slots² / 2 fading²)
_NOISE = 0.01
_RELEVANT_RANGE = 0.45  # wavelengths
_MEAN_MARGINAL_RATE = -0.2  # elements stand at better places than the average


class Log(NamedTuple):
    """Entries are (x, y, worth, slot), newest first."""

    places: np.ndarray  # (2, places)
    recent: np.ndarray  # (N_S, RECALLED_SLOTS + 1, 4): every slot
    entries: np.ndarray  # (N_S, _LOGGED, 4): a resting element overwrites its newest, and so keeps its older ones


def new_observer_state(link: Link, features: Features) -> Log:
    elements = len(link.waves.bound)
    recent, entries = (np.full((elements, length, 4), _UNUSED) for length in (RECALLED_SLOTS + 1, _LOGGED))
    return Log(features.places.T.copy(), recent, entries)


@compiled_in_place
def _decay(x: float) -> float:
    """About exp(-x), in operations that vectorise."""
    value = 1 - x / 256 if x < 12 else 0.0
    for _ in range(8):
        value *= value
    return value


@compiled_in_place
def _in_space(dx: float, dy: float) -> float:
    x = (dx * dx + dy * dy) * (0.5 / (_RANGE * _RANGE))
    return (1 - _DIP * x) * _decay(x)


@compiled_in_place
def _in_time(slots: float) -> float:
    return _LASTING + (1 - _LASTING) * _decay(slots * slots * (0.5 / (_FADING_SLOTS * _FADING_SLOTS)))


@compiled_in_place
def _push(entries: np.ndarray, last: int, values: tuple[float, float, float, float]) -> None:
    """Put `values` first, and shift the rest down over entry `last`."""
    for part in range(4):
        for k in range(last, 0, -1):
            entries[k, part] = entries[k - 1, part]
        entries[0, part] = values[part]


@compiled_in_place
def _record(slot: Slot, log: Log, blocks: np.ndarray) -> None:
    positions, now = slot.tracker.state.positions, float(slot.steps[0])
    for n in range(positions.shape[0]):
        recent, entries, x, y = log.recent[n], log.entries[n], positions[n, 0], positions[n, 1]
        measured = (x, y, blocks[n, OWN_MARGINAL_RATE], now)
        for _ in range(1 if now else RECALLED_SLOTS + 1):  # the first measurement stands for the whole past
            _push(recent, RECALLED_SLOTS, measured)
        resting = now > 1
        for k in range(2):
            resting &= abs(entries[k, _X] - x) + abs(entries[k, _Y] - y) < _SAME_PLACE
        _push(entries, 1 if resting else _LOGGED - 1, measured)
        for lag in range(RECALLED_SLOTS):
            past, first = recent[lag + 1], _PAST + 3 * lag
            blocks[n, first], blocks[n, first + 1], blocks[n, first + 2] = (
                past[_X] - x,
                past[_Y] - y,
                past[_MARGINAL_RATE],
            )


@compiled_in_place
def _choose(log: Log, x: float, y: float, now: float, chosen: np.ndarray) -> int:
    """Fill `chosen` with the entries nearest in space and time, as offsets and then their relevance."""
    count = 0
    for m in range(log.entries.shape[0]):
        entries = log.entries[m]
        for k in range(_LOGGED):
            dx, dy = entries[k, _X] - x, entries[k, _Y] - y
            apart = (dx * dx + dy * dy) * (1 / (_RELEVANT_RANGE * _RELEVANT_RANGE))
            if apart > 6 or entries[k, _SLOT] == _UNUSED:
                continue
            relevance = _in_time(now - entries[k, _SLOT]) / (1 + apart)
            at = count
            while at > 0 and chosen[at - 1, _RELEVANCE] < relevance:
                for part in range(_RELEVANCE + 1):
                    chosen[at, part] = chosen[at - 1, part]
                at -= 1
            chosen[at, _X], chosen[at, _Y], chosen[at, _RELEVANCE] = dx, dy, relevance
            chosen[at, _MARGINAL_RATE], chosen[at, _SLOT] = entries[k, _MARGINAL_RATE], entries[k, _SLOT]
            count += count < _USED
    return count


@compiled_in_place
def _regress(
    chosen: np.ndarray, places: np.ndarray, when: float, factor: np.ndarray, solved: np.ndarray, out: np.ndarray
) -> None:
    """Row by row: the Cholesky factor L of C, and L⁻¹ [k, w] in `solved`. `out` gets the estimates, then the doubts."""
    count = places.shape[1]
    estimate, doubt = out, out[count:]
    for r in range(count):
        estimate[r], doubt[r] = _MEAN_MARGINAL_RATE, 1.0
    for i in range(chosen.shape[0]):
        x, y, row, left = chosen[i, _X], chosen[i, _Y], solved[i], 1 + _NOISE
        in_time = _in_time(when - chosen[i, _SLOT])
        for r in range(count):
            row[r] = in_time * _in_space(places[0, r] - x, places[1, r] - y)
        row[count] = chosen[i, _MARGINAL_RATE] - _MEAN_MARGINAL_RATE
        for j in range(i):
            weight = _in_time(chosen[i, _SLOT] - chosen[j, _SLOT]) * _in_space(chosen[j, _X] - x, chosen[j, _Y] - y)
            for k in range(j):
                weight -= factor[i, k] * factor[j, k]
            weight = factor[i, j] = weight * factor[j, j]
            left -= weight * weight
            earlier = solved[j]
            for r in range(count + 1):
                row[r] -= weight * earlier[r]
        inverse = factor[i, i] = 1 / math.sqrt(left if left > _NOISE else _NOISE)
        measured = row[count] = row[count] * inverse
        for r in range(count):
            row[r] *= inverse
            estimate[r] += row[r] * measured
            doubt[r] -= row[r] * row[r]
    for r in range(count):
        doubt[r] = math.sqrt(doubt[r] if doubt[r] > 0 else 0.0)


@compiled
def observe(slots: Slot, observer_state: Log, settings: Settings, claimed: np.ndarray, out: np.ndarray) -> None:
    for k in range(claimed.shape[0]):
        slot, log = entry(slots, claimed[k]), entry(observer_state, claimed[k])
        positions, count, now = slot.tracker.state.positions, log.places.shape[1], float(slot.steps[0])
        blocks, chosen = blank_real(positions.shape[0], _WIDTH), blank_real(_USED + 1, _RELEVANCE + 1)
        factor, solved = blank_real(_USED, _USED), blank_real(_USED, count + 1)
        describe_own(slot, settings, blocks)
        _record(slot, log, blocks)
        for n in range(positions.shape[0]):
            describe_clearance(slot.link, positions, log.places, n, blocks[n, _FIRST_MAP:])
            used = _choose(log, positions[n, 0], positions[n, 1], now, chosen)
            _regress(chosen[:used], log.places, now + 1, factor, solved, blocks[n, _FIRST_MAP + count :])
        write_observation(slot, settings, blocks, out[claimed[k]])
