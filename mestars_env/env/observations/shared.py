"""The parts that observations share, in the order that `features` names them."""

import math

import numpy as np

from mestars_env.env.dynamics.episodes import COMMON_RATE, SHORTFALL
from mestars_env.env.dynamics.kernel import Settings, Slot
from mestars_env.env.dynamics.motion import clipped
from mestars_env.jit.compiled import compiled_in_place
from mestars_env.jit.matrices import energy, row_energy
from mestars_env.tasks.features import BOUND, HORIZON, OWN, SENSED, SURROUNDINGS
from mestars_env.tracker.link import Link
from mestars_env.tracker.objective import objective
from mestars_env.tracker.powers import leakage

_PUSH, _NEAREST, _WALL, _LAST_MOVE = map(SURROUNDINGS.index, ("push_x", "nearest_x", "wall_x", "last_move_x"))
_SURROUNDINGS, _SHARE, OWN_MARGINAL_RATE = map(OWN.index, ("push_x", "reflect_share", "worth"))
BLOCKED, _ROOMY = -0.5, 1.0  # the range of a place's clearance, in wavelengths


@compiled_in_place
def describe_surroundings(slot: Slot, max_step: float, blocks: np.ndarray, first: int) -> None:
    """The position, and the `SURROUNDINGS` from column `first` on."""
    link, positions = slot.link, slot.tracker.state.positions
    reach = link.spacing + SENSED
    for n in range(positions.shape[0]):
        nearest, block = 0.0, blocks[n, first:]
        for m in range(positions.shape[0]):
            dx, dy = positions[n, 0] - positions[m, 0], positions[n, 1] - positions[m, 1]
            if dx * dx + dy * dy < reach * reach and m != n:
                distance = math.sqrt(dx * dx + dy * dy) + 1e-12
                closeness = (reach - distance) / SENSED
                block[_PUSH] += closeness * closeness * dx / distance
                block[_PUSH + 1] += closeness * closeness * dy / distance
                if closeness > nearest:
                    nearest = closeness
                    block[_NEAREST], block[_NEAREST + 1] = closeness * dx / distance, closeness * dy / distance
        for axis in range(2):
            place = positions[n, axis]
            blocks[n, axis] = place / link.half_width
            closeness = clipped(1 - (link.half_width - abs(place)) / SENSED, 0.0, math.inf)
            block[_WALL + axis] = closeness if place > 0 else -closeness if place < 0 else 0.0
            block[_LAST_MOVE + axis] = slot.moves[n, axis] / max_step


@compiled_in_place
def typical_marginal_rate(marginal_rates: np.ndarray) -> float:
    total = 0.0
    for n in range(marginal_rates.shape[0]):
        total += marginal_rates[n]
    return total / marginal_rates.shape[0] + 1e-12


@compiled_in_place
def describe_own(slot: Slot, settings: Settings, blocks: np.ndarray) -> None:
    """The features in `OWN`. Worth is relative: 0 is that of the mean element."""
    describe_surroundings(slot, settings.max_step, blocks, _SURROUNDINGS)
    typical = typical_marginal_rate(slot.marginal_rates)
    for n in range(blocks.shape[0]):
        blocks[n, _SHARE], blocks[n, OWN_MARGINAL_RATE] = (
            energy(slot.tracker.state.surface[0, n]),
            slot.marginal_rates[n] / typical - 1,
        )


@compiled_in_place
def describe_clearance(link: Link, positions: np.ndarray, places: np.ndarray, n: int, out: np.ndarray) -> None:
    """For each of the (2, places) offsets: the distance to the nearest other element, less the spacing."""
    count, sight = places.shape[1], link.spacing + _ROOMY
    reach = sight + math.sqrt(places[0, count - 1] ** 2.0 + places[1, count - 1] ** 2.0)
    for r in range(count):
        out[r] = sight * sight
    for m in range(positions.shape[0]):
        dx, dy = positions[n, 0] - positions[m, 0], positions[n, 1] - positions[m, 1]
        if dx * dx + dy * dy < reach * reach and m != n:
            for r in range(count):
                x, y = dx + places[0, r], dy + places[1, r]
                out[r] = x * x + y * y if x * x + y * y < out[r] else out[r]
    for r in range(count):
        x, y = positions[n, 0] + places[0, r], positions[n, 1] + places[1, r]
        inside = abs(x) <= link.half_width + 1e-6 and abs(y) <= link.half_width + 1e-6
        out[r] = clipped(math.sqrt(out[r]) - link.spacing, BLOCKED, _ROOMY) if inside else BLOCKED


@compiled_in_place
def write_observation(slot: Slot, settings: Settings, blocks: np.ndarray, out: np.ndarray) -> None:
    """The blocks, the `SUMMARY`, and the `TERMS` if `out` has room for them."""
    rate_parameters, totals, (elements, width) = slot.link.rate_parameters, slot.totals[1], blocks.shape
    for n in range(elements):
        part = out[n * width :]
        for column in range(width):
            part[column] = clipped(blocks[n, column], -BOUND, BOUND)
    strongest, streams = 0.0, 0
    for u in range(rate_parameters.gains.shape[0]):
        strongest = rate_parameters.gains[u] if rate_parameters.gains[u] > strongest else strongest
        streams += slot.private_rates[1, u] > 0.05
    steps_left = settings.episode_steps - slot.steps[0]
    values = (
        1 - slot.steps[0] / settings.episode_steps,
        objective(totals[COMMON_RATE], slot.private_rates[1], rate_parameters, rate_parameters.variant) / 10,
        totals[COMMON_RATE] / 5,
        -totals[SHORTFALL],
        row_energy(slot.tracker.state.precoders, 0),
        streams / rate_parameters.gains.shape[0],
        math.sqrt(10 * leakage(rate_parameters.csi_error, rate_parameters.variant)),
        math.log10(strongest * strongest * elements * elements * slot.hops.inbound.shape[1]) / 4,
        math.log10(2 * slot.link.half_width),
        clipped(steps_left / HORIZON, 0.0, 1.0),
        settings.max_step,
        settings.move_cost / 4,
        typical_marginal_rate(slot.marginal_rates) * elements / 4,
    )
    overall = out[elements * width :]
    for i in range(overall.shape[0] if overall.shape[0] < len(values) else len(values)):
        overall[i] = clipped(values[i], -BOUND, BOUND)
