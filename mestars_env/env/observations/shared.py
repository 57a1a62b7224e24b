"""The parts that observations share, in the order that `features` names them.

`blocks` is (N_S, features), with a row for each element. An element's marginal rate is the feature `worth`.
"""

import math

import numpy as np

from mestars_env.env.dynamics.episodes import COMMON_RATE, SHORTFALL
from mestars_env.env.dynamics.motion import clipped
from mestars_env.env.dynamics.records import EpisodeState, SolverOutput, StepSettings
from mestars_env.jit.compiled import compiled_in_place
from mestars_env.jit.matrices import energy, row_energy
from mestars_env.tasks.features import BOUND, ELEMENT_SCALARS, HORIZON, SENSING_RANGE, SURROUNDINGS
from mestars_env.tracker.link import Link
from mestars_env.tracker.objective import objective
from mestars_env.tracker.powers import leakage

# Columns within `SURROUNDINGS`. Each is that of an x, and its y follows.
_PUSH = SURROUNDINGS.index("push_x")
_NEAREST = SURROUNDINGS.index("nearest_x")
_WALL = SURROUNDINGS.index("wall_x")
_LAST_MOVE = SURROUNDINGS.index("last_move_x")

# Columns within `ELEMENT_SCALARS`.
_SURROUNDINGS = ELEMENT_SCALARS.index("push_x")
_REFLECT_SHARE = ELEMENT_SCALARS.index("reflect_share")
OWN_MARGINAL_RATE = ELEMENT_SCALARS.index("worth")

# The range of a place's clearance, in wavelengths.
BLOCKED = -0.5
_ROOMY = 1.0

_ACTIVE_RATE = 0.05  # bit/s/Hz, over which a private stream counts as on


@compiled_in_place
def describe_surroundings(episode: EpisodeState, max_step: float, blocks: np.ndarray, first_column: int) -> None:
    """Fill each element's position, and its `SURROUNDINGS` from `first_column` on."""
    positions = episode.positions
    half_width = episode.link.half_width
    reach = episode.link.spacing + SENSING_RANGE
    for element in range(positions.shape[0]):
        surroundings = blocks[element, first_column:]
        greatest_closeness = 0.0
        for other in range(positions.shape[0]):
            dx = positions[element, 0] - positions[other, 0]
            dy = positions[element, 1] - positions[other, 1]
            distance_squared = dx * dx + dy * dy
            if distance_squared < reach * reach and other != element:
                distance = math.sqrt(distance_squared) + 1e-12
                closeness = (reach - distance) / SENSING_RANGE  # one where the two touch
                surroundings[_PUSH] += closeness * closeness * dx / distance
                surroundings[_PUSH + 1] += closeness * closeness * dy / distance
                if closeness > greatest_closeness:
                    greatest_closeness = closeness
                    surroundings[_NEAREST] = closeness * dx / distance
                    surroundings[_NEAREST + 1] = closeness * dy / distance

        for axis in range(2):
            coordinate = positions[element, axis]
            blocks[element, axis] = coordinate / half_width
            wall_distance = half_width - abs(coordinate)
            closeness = clipped(1 - wall_distance / SENSING_RANGE, 0.0, math.inf)
            if coordinate != 0:
                surroundings[_WALL + axis] = closeness if coordinate > 0 else -closeness
            surroundings[_LAST_MOVE + axis] = episode.moves[element, axis] / max_step


@compiled_in_place
def mean_marginal_rate(marginal_rates: np.ndarray) -> float:
    """Return the mean, raised a little so that one can divide by it."""
    total = 0.0
    for element in range(marginal_rates.shape[0]):
        total += marginal_rates[element]
    return total / marginal_rates.shape[0] + 1e-12


@compiled_in_place
def describe_own(episode: EpisodeState, solution: SolverOutput, settings: StepSettings, blocks: np.ndarray) -> None:
    """Fill the features in `ELEMENT_SCALARS`. The marginal rate is relative: 0 is that of the mean element."""
    describe_surroundings(episode, settings.max_step, blocks, _SURROUNDINGS)
    mean_rate = mean_marginal_rate(solution.marginal_rates)
    for element in range(blocks.shape[0]):
        blocks[element, _REFLECT_SHARE] = energy(solution.surface[0, element])
        blocks[element, OWN_MARGINAL_RATE] = solution.marginal_rates[element] / mean_rate - 1


@compiled_in_place
def describe_clearance(link: Link, positions: np.ndarray, offsets: np.ndarray, element: int, out: np.ndarray) -> None:
    """Fill `out` with the distance from each place to the nearest other element, less the spacing.

    The places lie at these (2, places) `offsets` from the element, with the farthest last.
    """
    n_places = offsets.shape[1]
    sight = link.spacing + _ROOMY  # from a place
    farthest = n_places - 1
    outer_radius = math.sqrt(offsets[0, farthest] ** 2.0 + offsets[1, farthest] ** 2.0)
    reach = sight + outer_radius  # from the element

    # At first, `out` holds the least squared distances.
    for place in range(n_places):
        out[place] = sight * sight
    for other in range(positions.shape[0]):
        dx = positions[element, 0] - positions[other, 0]
        dy = positions[element, 1] - positions[other, 1]
        if dx * dx + dy * dy < reach * reach and other != element:
            for place in range(n_places):
                x = dx + offsets[0, place]
                y = dy + offsets[1, place]
                distance_squared = x * x + y * y
                out[place] = distance_squared if distance_squared < out[place] else out[place]

    edge = link.half_width + 1e-6
    for place in range(n_places):
        x = positions[element, 0] + offsets[0, place]
        y = positions[element, 1] + offsets[1, place]
        if abs(x) <= edge and abs(y) <= edge:
            out[place] = clipped(math.sqrt(out[place]) - link.spacing, BLOCKED, _ROOMY)
        else:
            out[place] = BLOCKED


@compiled_in_place
def write_observation(
    episode: EpisodeState, solution: SolverOutput, settings: StepSettings, blocks: np.ndarray, out: np.ndarray
) -> None:
    """Write the blocks into `out`, then the `SUMMARY`, and then the `TERMS` if there is room for them."""
    n_elements, width = blocks.shape
    for element in range(n_elements):
        out_block = out[element * width :]
        for column in range(width):
            out_block[column] = clipped(blocks[element, column], -BOUND, BOUND)

    rate_parameters = episode.link.rate_parameters
    n_users, n_antennas = solution.grad_channels.shape
    strongest_gain = 0.0
    active_streams = 0
    for user in range(n_users):
        if rate_parameters.gains[user] > strongest_gain:
            strongest_gain = rate_parameters.gains[user]
        active_streams += solution.private_rates[user] > _ACTIVE_RATE
    best_snr = strongest_gain * strongest_gain * n_elements * n_elements * n_antennas
    common_rate = solution.totals[COMMON_RATE]
    solver_objective = objective(common_rate, solution.private_rates, rate_parameters, rate_parameters.variant)
    error_leakage = leakage(rate_parameters.csi_error, rate_parameters.variant)
    step = episode.steps[0]

    # Each is scaled to about one.
    values = (
        1 - step / settings.episode_steps,  # time_left
        solver_objective / 10,  # sum_rate
        common_rate / 5,  # common_rate
        -solution.totals[SHORTFALL],  # headroom
        row_energy(solution.precoders, 0),  # common_power
        active_streams / n_users,  # private_streams
        math.sqrt(10 * error_leakage),  # csi_error
        math.log10(best_snr) / 4,  # snr
        math.log10(2 * episode.link.half_width),  # log_width
        clipped((settings.episode_steps - step) / HORIZON, 0.0, 1.0),  # steps_left
        settings.max_step,  # max_step
        settings.move_cost / 4,  # move_cost
        mean_marginal_rate(solution.marginal_rates) * n_elements / 4,  # total_worth
    )
    overall = out[n_elements * width :]
    for column in range(len(values)):
        if column < overall.shape[0]:
            overall[column] = clipped(values[column], -BOUND, BOUND)
