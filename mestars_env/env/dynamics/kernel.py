"""The one compiled step behind every environment, single or batched."""

import math
from typing import NamedTuple

import numpy as np

from mestars_env.env.dynamics.episodes import COMMON_RATE, DISTANCE, OBJECTIVE, SHORTFALL, SUM_RATE
from mestars_env.env.dynamics.motion import move
from mestars_env.env.dynamics.records import SKIP, START, STEP, Drift, EpisodeState, ReleasedState, StepSettings
from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.intrinsics import entry, fetch_and_increment
from mestars_env.jit.matrices import copied, overwrite
from mestars_env.tracker.gradients import Workspace, differentiate
from mestars_env.tracker.link import Hops, RateParameters, fill_hops, phasor
from mestars_env.tracker.objective import headroom, scenario_objective, sum_rate
from mestars_env.tracker.rates import exact_rates
from mestars_env.tracker.surface import marginal_rate
from mestars_env.tracker.tracking import STATE_SMOOTHING, Starts, Tracker, first_solve, rates_at, track

Slot = ReleasedState  # its name in the pickles of earlier releases, which also look for `Drift` here


class DesignRates(NamedTuple):
    private_rates: np.ndarray  # (K,)
    totals: np.ndarray  # (`TOTALS`,)


class TrackerState(NamedTuple):
    """The tracker's memory and results in one episode. In a batch, every array has one more axis in front."""

    starts: Starts
    hops: Hops  # at the current layout
    tracker: Tracker  # its `state` is the optimum of the smooth objective, and its `design` is what is scored
    work: Workspace  # the gradients at the smooth optimum
    marginal_rates: np.ndarray  # (N_S,) in the solver's objective
    design_rates: DesignRates
    smooth_optimum_rates: DesignRates


@compiled_in_place
def _turn_paths(drift: Drift, steps: int, amplitudes: np.ndarray) -> bool:
    """Set the outbound `amplitudes` to those after so many steps. Return whether any of them changes with time."""
    is_drifting = False
    for user in range(amplitudes.shape[0]):
        for path in range(amplitudes.shape[1]):
            turn = drift.turns[user, path]
            if turn != 0:
                amplitudes[user, path] = drift.first_amplitudes[user, path] * phasor(-steps * turn)
                is_drifting = True
    return is_drifting


@compiled_in_place
def _move_elements(episode: EpisodeState, max_step: float) -> float:
    """Carry out the episode's action, fill its `moves`, and return their mean length."""
    positions = episode.positions
    moves = episode.moves
    overwrite(moves, positions)  # it holds the old positions for a moment, which saves an array
    move(positions, episode.action, max_step, episode.link.half_width, episode.link.spacing)
    total_distance = 0.0
    for element in range(positions.shape[0]):
        dx = positions[element, 0] - moves[element, 0]
        dy = positions[element, 1] - moves[element, 1]
        moves[element, 0] = dx
        moves[element, 1] = dy
        total_distance += math.sqrt(dx * dx + dy * dy)
    return total_distance / positions.shape[0]


@compiled_in_place
def _store_rates(
    rate_parameters: RateParameters, rates: tuple[float, np.ndarray], distance: float, out: DesignRates
) -> None:
    common, private = rates
    for user in range(private.shape[0]):
        out.private_rates[user] = private[user]
    totals = out.totals
    totals[SUM_RATE] = sum_rate(common, private)
    totals[COMMON_RATE] = common
    totals[DISTANCE] = distance
    totals[SHORTFALL] = -headroom(common, private, rate_parameters)
    totals[OBJECTIVE] = scenario_objective(common, private, rate_parameters, rate_parameters.variant)


@compiled
def _advance_one(episode: EpisodeState, solver: TrackerState, settings: StepSettings) -> None:
    waves = episode.link.waves
    rate_parameters = episode.link.rate_parameters
    hops = solver.hops
    tracker = solver.tracker

    # Move the elements and the users, and find the new channel.
    old_hops = Hops(copied(hops.inbound), hops.by_antenna, copied(hops.outbound))
    distance = 0.0
    is_drifting = False
    if episode.command[0] == STEP:
        episode.steps[0] += 1
        distance = _move_elements(episode, settings.max_step)
        is_drifting = _turn_paths(episode.drift, episode.steps[0], waves.amplitudes)
    fill_hops(waves, episode.positions, hops)

    # Tune the design for it.
    if episode.command[0] == START:
        first_solve(rate_parameters, hops, tracker, solver.starts, settings.tracker_effort)
    else:
        is_still = distance == 0 and not is_drifting
        track(rate_parameters, old_hops, hops, tracker, episode.steps[0], distance, is_still, settings.tracker_effort)

    # Take the gradients that the observations show.
    differentiate(rate_parameters, hops, tracker.state, STATE_SMOOTHING, solver.work)
    grad_surface = solver.work.grad_surface
    n_elements = grad_surface.shape[1]
    for element in range(n_elements):
        in_first_half = element < n_elements // 2
        solver.marginal_rates[element] = marginal_rate(
            rate_parameters.variant, in_first_half, grad_surface[0, element], grad_surface[1, element]
        )

    design_rates = rates_at(rate_parameters, hops, tracker.design)
    _store_rates(rate_parameters, design_rates, distance, solver.design_rates)
    smooth_optimum_rates = exact_rates(rate_parameters, solver.work.channels, tracker.state.precoders)
    _store_rates(rate_parameters, smooth_optimum_rates, distance, solver.smooth_optimum_rates)


@compiled
def advance(
    episodes: EpisodeState, solvers: TrackerState, settings: StepSettings, next_index: np.ndarray, claimed: np.ndarray
) -> int:
    """Carry out a batch's commands. Episodes differ in cost, so threads claim them one by one from `next_index`.

    List the indices of this call's episodes in `claimed`, and return their number.
    """
    count = 0
    while True:
        env_index = fetch_and_increment(next_index)
        if env_index >= claimed.shape[0]:
            return count
        if episodes.command[env_index, 0] != SKIP:
            _advance_one(entry(episodes, env_index), entry(solvers, env_index), settings)
            episodes.command[env_index, 0] = SKIP
            claimed[count] = env_index
            count += 1
