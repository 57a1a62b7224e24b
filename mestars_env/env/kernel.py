"""The one compiled entry point behind the single and the batched environments."""

from typing import NamedTuple

import numpy as np

from mestars_env.compiled import compiled
from mestars_env.env.motion import moved
from mestars_env.env.observation import observe
from mestars_env.intrinsics import fetch_and_increment
from mestars_env.tracker.link import Link, Point, channels_at, overwrite
from mestars_env.tracker.rates import best_shares, exact_rates, headroom
from mestars_env.tracker.tracking import Starts, first_solve, live_streams, track

SKIP, STEP, START = 0, 1, 2


class Slots(NamedTuple):
    """All inputs, state and outputs. The first axis of each array is the environment."""

    command: np.ndarray  # SKIP, STEP or START
    actions: np.ndarray
    # The fields of Link, then of Starts
    nlos: np.ndarray
    los: np.ndarray
    incident: np.ndarray
    waves: np.ndarray
    gains: np.ndarray
    sides: np.ndarray
    floors: np.ndarray
    csi_error: np.ndarray
    half_width: np.ndarray
    spacing: np.ndarray
    start_streams: np.ndarray
    start_surfaces: np.ndarray
    # State
    positions: np.ndarray
    surface: np.ndarray
    precoders: np.ndarray
    streams: np.ndarray
    steps: np.ndarray
    # Outputs
    design_surface: np.ndarray
    design_precoders: np.ndarray
    shares: np.ndarray
    sum_rate: np.ndarray
    shortfall: np.ndarray
    observations: np.ndarray


@compiled
def advance(
    arrays: tuple, next_slot: np.ndarray, episode_steps: int, max_step: float, effort: int, show_gradient: bool
) -> None:
    """Carry out the slots' commands. Slots differ in cost, so threads claim them one by one from `next_slot`.

    `arrays` is `tuple(slots)`, which Numba takes in far faster.
    """
    slots = Slots(*arrays)
    while True:
        i = fetch_and_increment(next_slot)
        if i >= len(slots.command):
            return
        if slots.command[i] == SKIP:
            continue
        link = Link(
            slots.nlos[i], slots.los[i], slots.incident[i], slots.waves[i], slots.gains[i], slots.sides[i],
            slots.floors[i], slots.csi_error[i], slots.half_width[i], slots.spacing[i],
        )  # fmt: skip
        state = Point(slots.positions[i], slots.surface[i], slots.precoders[i])
        design = Point(slots.positions[i], slots.design_surface[i], slots.design_precoders[i])
        last_move = np.zeros_like(state.positions)
        if slots.command[i] == START:
            first_solve(link, state, design, Starts(slots.start_streams[i], slots.start_surfaces[i]), effort)
            overwrite(slots.streams[i], live_streams(link, design))
            slots.steps[i] = 0
        else:
            positions = moved(state.positions, slots.actions[i], max_step, link.half_width, link.spacing)
            last_move = (positions - state.positions) / max_step
            track(link, state, design, positions, slots.streams[i], effort)
            slots.steps[i] += 1
        common, private = exact_rates(channels_at(link, design), design.precoders, link.csi_error)
        overwrite(slots.shares[i], best_shares(common, private, link.floors))
        slots.sum_rate[i] = common + private.sum()
        slots.shortfall[i] = max(-headroom(common, private, link.floors), 0.0)
        observe(link, state, last_move, 1 - slots.steps[i] / episode_steps, show_gradient, slots.observations[i])
