"""The observation of a path list: the marginal rates of the places on rings around each element, and their change.

For an element at a place q, the gradient in a side's coefficient is Σ_users outbound_u(q) grad_channels_u·inbound(q).
The two sides' gradients give the marginal rate there, which is the map `worth`. Each wave factors as
exp(jν·(q + r)) = exp(jν·q) exp(jν·r), so all places of all elements take two matrix products per user.
"""

import math
from typing import NamedTuple

import numpy as np

from mestars_env.env.dynamics.motion import clipped
from mestars_env.env.dynamics.records import EpisodeState, SolverOutput, StepSettings
from mestars_env.env.observations.shared import describe_clearance, describe_own, mean_marginal_rate, write_observation
from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.intrinsics import entry
from mestars_env.jit.lanes import WIDTH, add_product, load, store
from mestars_env.jit.matrices import blank, blank_real, multiply
from mestars_env.tasks.features import BOUND, FIELD, Features
from mestars_env.tracker.gradients import path_gradients, position_gradient
from mestars_env.tracker.link import Link, phasor
from mestars_env.tracker.surface import marginal_rate, shown_coefficient

# Columns of an element's block. The maps are the clearance, the marginal rate and, where users move, its change.
_GRADIENT = FIELD.scalars.index("gradient_x")
_FIRST_MAP = len(FIELD.scalars)

CHANGE_SLOTS = 4  # the change over one slot is multiplied by this, to give it about the size of the marginal rate


class Rings(NamedTuple):
    """The places around an element, and each path's phase at them."""

    offsets: np.ndarray  # (2, places): r, in wavelengths
    inbound: np.ndarray  # (L, places): exp(j incident·r)
    outbound: np.ndarray  # (K, M, places): exp(-j departing·r)
    n_maps: int  # 2, or 3 with the change


def new_observer_state(link: Link, features: Features) -> Rings:
    offsets = features.places.T.copy()
    inbound_phases = link.waves.incident @ offsets
    outbound_phases = link.waves.departing @ offsets
    return Rings(
        offsets=offsets,
        inbound=np.exp(1j * inbound_phases),
        outbound=np.exp(-1j * outbound_phases),
        n_maps=len(features.maps),
    )


@compiled_in_place
def _add_products(target: np.ndarray, first_row: int, left: np.ndarray, right: np.ndarray) -> None:
    """Add `left * right`, entry by entry, to the rows of `target` from `first_row` on."""
    for row in range(left.shape[0]):
        target_row = first_row + row
        for column in range(0, left.shape[1], WIDTH):
            total = load(target, target_row, column)
            total = add_product(total, load(left, row, column), load(right, row, column))
            store(target, target_row, column, total)


@compiled
def _ring_gradients(episode: EpisodeState, grad_channels: np.ndarray, rings: Rings) -> np.ndarray:
    """Return the gradient in the coefficients that each element would have at each of its places.

    The shape is (2 times · 2 sides · N_S, places). The first time is now. The second has the paths as they were a
    slot ago, but the present `grad_channels`.
    """
    waves = episode.link.waves
    positions = episode.positions
    n_elements = positions.shape[0]
    n_places = rings.offsets.shape[1]
    n_outbound = waves.amplitudes.shape[1]
    grad_paths = path_gradients(waves, grad_channels)
    n_users, n_inbound = grad_paths.shape

    # The paths at the elements themselves.
    arrivals = blank(n_elements, n_inbound)
    weighted_arrivals = blank(n_elements, n_inbound)
    departures = blank(n_elements, n_outbound)
    # One user's sums over the paths, at all places.
    inbound = blank(n_elements, n_places)
    outbound = blank(n_elements, n_places)
    gradients = blank(4 * n_elements, n_places)

    for element in range(n_elements):
        x = positions[element, 0]
        y = positions[element, 1]
        for path in range(n_inbound):
            phase = waves.incident[path, 0] * x + waves.incident[path, 1] * y
            arrivals[element, path] = phasor(phase)

    for user in range(n_users):
        side = episode.link.rate_parameters.sides[user]
        for element in range(n_elements):
            x = positions[element, 0]
            y = positions[element, 1]
            for path in range(n_inbound):
                weighted_arrivals[element, path] = arrivals[element, path] * grad_paths[user, path]
            for path in range(n_outbound):
                phase = waves.departing[user, path, 0] * x + waves.departing[user, path, 1] * y
                departures[element, path] = waves.amplitudes[user, path] * phasor(-phase)
        multiply(inbound, weighted_arrivals, rings.inbound)

        for slots_ago in range(rings.n_maps - 1):
            if slots_ago:
                for path in range(n_outbound):
                    turn_back = phasor(episode.drift.turns[user, path])
                    for element in range(n_elements):
                        departures[element, path] *= turn_back
            multiply(outbound, departures, rings.outbound[user])
            _add_products(gradients, (2 * slots_ago + side) * n_elements, inbound, outbound)
    return gradients


@compiled_in_place
def _describe_rings(
    episode: EpisodeState, marginal_rates: np.ndarray, rings: Rings, gradients: np.ndarray, blocks: np.ndarray
) -> None:
    """Fill the maps in `blocks` from the `gradients` of `_ring_gradients`."""
    n_elements = blocks.shape[0]
    n_places = rings.offsets.shape[1]
    scale = 1 / mean_marginal_rate(marginal_rates)
    variant = episode.link.rate_parameters.variant
    for element in range(n_elements):
        in_first_half = element < n_elements // 2
        clearance_map = blocks[element, _FIRST_MAP:]
        rate_map = blocks[element, _FIRST_MAP + n_places :]
        change_map = blocks[element, _FIRST_MAP + 2 * n_places :]  # empty where users stand still
        describe_clearance(episode.link, episode.positions, rings.offsets, element, clearance_map)
        for place in range(n_places):
            grad_reflection = gradients[element, place]
            grad_transmission = gradients[n_elements + element, place]
            rate_map[place] = scale * marginal_rate(variant, in_first_half, grad_reflection, grad_transmission) - 1
        for place in range(change_map.shape[0]):
            grad_reflection = gradients[2 * n_elements + element, place]
            grad_transmission = gradients[3 * n_elements + element, place]
            earlier_rate = scale * marginal_rate(variant, in_first_half, grad_reflection, grad_transmission) - 1
            change_map[place] = CHANGE_SLOTS * (rate_map[place] - earlier_rate)


@compiled
def _describe_gradient(episode: EpisodeState, solution: SolverOutput, blocks: np.ndarray) -> None:
    """Fill each element's gradient in its position, taken at the `shown_coefficient`s."""
    variant = episode.link.rate_parameters.variant
    sides = episode.link.rate_parameters.sides
    n_elements = blocks.shape[0]
    surface = blank(2, n_elements)
    for element in range(n_elements):
        for side in range(2):
            surface[side, element] = shown_coefficient(variant, solution.surface, solution.grad_surface, side, element)

    gradient = position_gradient(
        episode.link.waves, sides, solution.hops, episode.positions, surface, solution.grad_channels
    )
    mean_rate = mean_marginal_rate(solution.marginal_rates)
    for element in range(n_elements):
        for axis in range(2):
            blocks[element, _GRADIENT + axis] = math.asinh(gradient[element, axis] / mean_rate)


@compiled
def observe(
    episodes: EpisodeState,
    solutions: SolverOutput,
    observer_states: Rings,
    settings: StepSettings,
    env_indices: np.ndarray,
    out: np.ndarray,
) -> None:
    for number in range(env_indices.shape[0]):
        env_index = env_indices[number]
        episode = entry(episodes, env_index)
        solution = entry(solutions, env_index)
        rings = entry(observer_states, env_index)
        width = _FIRST_MAP + rings.n_maps * rings.offsets.shape[1]
        blocks = blank_real(episode.positions.shape[0], width)

        describe_own(episode, solution, settings, blocks)
        gradients = _ring_gradients(episode, solution.grad_channels, rings)
        _describe_rings(episode, solution.marginal_rates, rings, gradients, blocks)
        if settings.observe_gradient:
            _describe_gradient(episode, solution, blocks)
        write_observation(episode, solution, settings, blocks, out[env_index])


@compiled
def overwrite_maps(
    episodes: EpisodeState,
    solutions: SolverOutput,
    observer_states: Rings,
    env_index: int,
    gradients: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill the maps of one episode's observation `out` from `gradients` shaped like those of `_ring_gradients`."""
    episode = entry(episodes, env_index)
    rings = entry(observer_states, env_index)
    n_elements = episode.positions.shape[0]
    width = _FIRST_MAP + rings.n_maps * rings.offsets.shape[1]
    blocks = blank_real(n_elements, width)
    _describe_rings(episode, solutions.marginal_rates[env_index], rings, gradients, blocks)
    for element in range(n_elements):
        for column in range(_FIRST_MAP, width):
            out[element * width + column] = clipped(blocks[element, column], -BOUND, BOUND)
