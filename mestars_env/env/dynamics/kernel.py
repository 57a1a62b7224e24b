"""The one compiled step behind every environment, single or batched."""

import math
from typing import NamedTuple

import numpy as np

from mestars_env.env.dynamics.episodes import COMMON_RATE, DISTANCE, OBJECTIVE, SHORTFALL, SUM_RATE
from mestars_env.env.dynamics.motion import move
from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.intrinsics import entry, fetch_and_increment
from mestars_env.jit.matrices import copied, overwrite
from mestars_env.tracker.gradients import Workspace, differentiate
from mestars_env.tracker.link import Hops, Link, fill_hops, phasor
from mestars_env.tracker.objective import headroom, scenario_objective, sum_rate
from mestars_env.tracker.rates import exact_rates
from mestars_env.tracker.surface import marginal_rate
from mestars_env.tracker.tracking import STATE_SMOOTHING, Starts, Tracker, first_solve, rates_at, track

SKIP, STEP, START = 0, 1, 2


class Settings(NamedTuple):
    episode_steps: int
    max_step: float
    effort: int
    move_cost: float
    show_gradient: bool


class Drift(NamedTuple):
    """After k steps, an outbound path's amplitude is `first` times exp(-j k turns)."""

    first: np.ndarray  # (K, M)
    turns: np.ndarray  # (K, M), radians per slot


class Slot(NamedTuple):
    """One episode's inputs, state and outputs. In a batch, every array has one more axis in front."""

    command: np.ndarray  # (1,): SKIP, STEP or START
    steps: np.ndarray  # (1,)
    action: np.ndarray
    link: Link
    drift: Drift
    starts: Starts
    hops: Hops
    tracker: Tracker
    work: Workspace  # the gradients at the tracker's state
    moves: np.ndarray  # (N_S, 2) in wavelengths: the last step, as carried out
    marginal_rates: np.ndarray  # (N_S,) in the solver's objective
    private_rates: np.ndarray  # (2, K): the design's, then the state's
    totals: np.ndarray  # (2, `TOTALS`): the same


@compiled_in_place
def _drift(drift: Drift, steps: int, amplitudes: np.ndarray) -> bool:
    """Returns whether anything changes with time."""
    drifting = False
    for u in range(amplitudes.shape[0]):
        for path in range(amplitudes.shape[1]):
            if drift.turns[u, path] != 0:
                amplitudes[u, path], drifting = drift.first[u, path] * phasor(-steps * drift.turns[u, path]), True
    return drifting


@compiled_in_place
def _move(slot: Slot, max_step: float) -> float:
    """Returns the mean distance."""
    positions, moves, distance = slot.tracker.state.positions, slot.moves, 0.0
    overwrite(moves, positions)
    move(positions, slot.action, max_step, slot.link.half_width, slot.link.spacing)
    for n in range(positions.shape[0]):
        moves[n, 0], moves[n, 1] = positions[n, 0] - moves[n, 0], positions[n, 1] - moves[n, 1]
        distance += math.sqrt(moves[n, 0] * moves[n, 0] + moves[n, 1] * moves[n, 1])
    return distance / positions.shape[0]


@compiled_in_place
def _report(slot: Slot, row: int, rates: tuple[float, np.ndarray], distance: float) -> None:
    common, private = rates
    for u in range(private.shape[0]):
        slot.private_rates[row, u] = private[u]
    totals, rate_parameters = slot.totals[row], slot.link.rate_parameters
    totals[SUM_RATE], totals[COMMON_RATE], totals[DISTANCE] = sum_rate(common, private), common, distance
    totals[SHORTFALL] = -headroom(common, private, rate_parameters)
    totals[OBJECTIVE] = scenario_objective(common, private, rate_parameters, rate_parameters.variant)


@compiled
def _advance_one(slot: Slot, settings: Settings) -> None:
    waves, rate_parameters, hops, tracker = slot.link.waves, slot.link.rate_parameters, slot.hops, slot.tracker
    old, distance, drifting = Hops(copied(hops.inbound), hops.by_antenna, copied(hops.outbound)), 0.0, False
    if slot.command[0] == STEP:
        slot.steps[0] += 1
        distance, drifting = _move(slot, settings.max_step), _drift(slot.drift, slot.steps[0], waves.amplitudes)
    fill_hops(waves, tracker.state.positions, hops)
    if slot.command[0] == START:
        first_solve(rate_parameters, hops, tracker, slot.starts, settings.effort)
    else:
        track(
            rate_parameters,
            old,
            hops,
            tracker,
            slot.steps[0],
            distance,
            distance == 0 and not drifting,
            settings.effort,
        )
    differentiate(rate_parameters, hops, tracker.state, STATE_SMOOTHING, slot.work)
    elements, grad_surface = slot.marginal_rates.shape[0], slot.work.grad_surface
    for n in range(elements):
        slot.marginal_rates[n] = marginal_rate(
            rate_parameters.variant, n < elements // 2, grad_surface[0, n], grad_surface[1, n]
        )
    _report(slot, 0, rates_at(rate_parameters, hops, tracker.design), distance)
    _report(slot, 1, exact_rates(rate_parameters, slot.work.channels, tracker.state.precoders), distance)


@compiled
def advance(slots: Slot, settings: Settings, next_slot: np.ndarray, claimed: np.ndarray) -> int:
    """Carry out the slots' commands. Slots differ in cost, so threads claim them one by one from `next_slot`.

    Lists this call's slots in `claimed`, and returns their number.
    """
    count = 0
    while True:
        i = fetch_and_increment(next_slot)
        if i >= claimed.shape[0]:
            return count
        if slots.command[i, 0] != SKIP:
            _advance_one(entry(slots, i), settings)
            slots.command[i, 0], claimed[count] = SKIP, i
            count += 1
