"""The observation of the paper's model.

Near the tracker's design, an element adds to the rate a sum of plane waves in its position: a LoS and an
NLoS wave for each user. It is best placed where they are in phase, so their phase differences are shown.
The *beat* of two waves is one times the conjugate of the other, and its phase is their phase difference.
"""

import math

import numpy as np

from mestars_env.env.dynamics.records import EpisodeState, SolverOutput, StepSettings
from mestars_env.env.observations.shared import describe_surroundings, mean_marginal_rate, write_observation
from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.intrinsics import entry
from mestars_env.jit.matrices import blank_real, energy, row_product
from mestars_env.tasks.features import PHASES, Features
from mestars_env.tracker.link import Link, phasor
from mestars_env.tracker.surface import shown_coefficient

# Columns of an element's block.
_BLOCK_WIDTH = len(PHASES.element)
_GRADIENT = PHASES.element.index("gradient_x")
_SCATTER_BEAT = PHASES.element.index("scatter_cos")  # between the LoS and the NLoS waves
_REFLECT_BEAT = PHASES.element.index("reflect_cos")  # between the users on that side
_TRANSMIT_BEAT = PHASES.element.index("transmit_cos")
_REFLECT_SHARE = PHASES.element.index("reflect_share")
_LEVERAGE = PHASES.element.index("leverage")
_SURROUNDINGS = PHASES.element.index("push_x")

# The columns of a beat, counted from its first.
_COS = 0
_SIN_X = 1
_SIN_Y = 2
_STRENGTH = 3


def new_observer_state(link: Link, features: Features) -> None:
    return None


@compiled_in_place
def _add_beat(block: np.ndarray, first_column: int, beat: complex, wave_x: float, wave_y: float) -> None:
    """Add a beat whose phase advances along (wave_x, wave_y). The sine points towards alignment."""
    wavenumber = math.sqrt(wave_x * wave_x + wave_y * wave_y) + 1e-9
    block[first_column + _COS] += beat.real
    block[first_column + _SIN_X] -= beat.imag * wave_x / wavenumber
    block[first_column + _SIN_Y] -= beat.imag * wave_y / wavenumber
    block[first_column + _STRENGTH] += math.sqrt(energy(beat))


@compiled_in_place
def _add_waves(episode: EpisodeState, solution: SolverOutput, element: int, block: np.ndarray) -> None:
    """Add the element's beats to its block, and its gradient in the position at the `shown_coefficient`s."""
    waves = episode.link.waves
    sides = episode.link.rate_parameters.sides
    variant = episode.link.rate_parameters.variant
    incident = waves.incident[0]
    departing = waves.departing
    x = episode.positions[element, 0]
    y = episode.positions[element, 1]
    arrival = phasor(incident[0] * x + incident[1] * y)

    for side in range(2):
        side_beat = _REFLECT_BEAT if side == 0 else _TRANSMIT_BEAT
        coefficient = shown_coefficient(variant, solution.surface, solution.grad_surface, side, element).conjugate()
        side_los = 0j
        for user in range(sides.shape[0]):
            if sides[user] != side:
                continue
            # What the element adds through this user, and the part of that which arrives on the line of sight.
            user_wave = solution.grad_surface_by_user[user, element]
            grad_los = row_product(solution.grad_channels, user, waves.rows, 0)
            user_los = grad_los * arrival * solution.hops.outbound[user, element]
            side_los += user_los
            for axis in range(2):
                block[_GRADIENT + axis] += departing[user, 0, axis] * (coefficient * user_wave).imag
                block[_GRADIENT + axis] -= incident[axis] * (coefficient * user_los).imag
            for other in range(user):
                if sides[other] == side:
                    beat = user_wave * solution.grad_surface_by_user[other, element].conjugate()
                    wave_x = departing[other, 0, 0] - departing[user, 0, 0]
                    wave_y = departing[other, 0, 1] - departing[user, 0, 1]
                    _add_beat(block, side_beat, beat, wave_x, wave_y)
        side_nlos = solution.grad_surface[side, element] - side_los
        _add_beat(block, _SCATTER_BEAT, side_los * side_nlos.conjugate(), incident[0], incident[1])


@compiled_in_place
def _describe_elements(
    episode: EpisodeState, solution: SolverOutput, settings: StepSettings, blocks: np.ndarray
) -> None:
    mean_rate = mean_marginal_rate(solution.marginal_rates)
    for element in range(blocks.shape[0]):
        block = blocks[element]
        _add_waves(episode, solution, element, block)
        block[_REFLECT_SHARE] = energy(solution.surface[0, element])
        block[_LEVERAGE] = solution.marginal_rates[element] / mean_rate

        # Scale the sums of `_add_waves` to about one.
        for column in range(_GRADIENT, _GRADIENT + 2):
            block[column] = math.asinh(block[column] / mean_rate) if settings.observe_gradient else 0.0
        for first_column in (_SCATTER_BEAT, _REFLECT_BEAT, _TRANSMIT_BEAT):
            strength = block[first_column + _STRENGTH]
            for column in range(first_column, first_column + _STRENGTH):
                block[column] /= strength + 1e-9 * mean_rate * mean_rate
            block[first_column + _STRENGTH] = math.asinh(2 * math.sqrt(strength) / mean_rate)
    describe_surroundings(episode, settings.max_step, blocks, _SURROUNDINGS)


@compiled
def observe(
    episodes: EpisodeState,
    solutions: SolverOutput,
    observer_states: None,
    settings: StepSettings,
    env_indices: np.ndarray,
    out: np.ndarray,
) -> None:
    for number in range(env_indices.shape[0]):
        env_index = env_indices[number]
        episode = entry(episodes, env_index)
        solution = entry(solutions, env_index)
        blocks = blank_real(episode.positions.shape[0], _BLOCK_WIDTH)
        _describe_elements(episode, solution, settings, blocks)
        write_observation(episode, solution, settings, blocks, out[env_index])
