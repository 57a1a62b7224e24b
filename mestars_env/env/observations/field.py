"""The observation of a path list: the worth of the places on rings around each element, and how it is changing.

At a place q, each side pulls with Σ_users outbound_u(q) prices_u·inbound(q), which gives its `worth`. Each wave
factors as exp(jν·(q + r)) = exp(jν·q) exp(jν·r), so all places of all elements take two matrix products per user.
"""

import math
from typing import NamedTuple

import numpy as np

from mestars_env.env.dynamics.kernel import Settings, Slot
from mestars_env.env.dynamics.motion import clipped
from mestars_env.env.observations.shared import (
    describe_clearance,
    describe_own,
    typical_marginal_rate,
    write_observation,
)
from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.intrinsics import entry
from mestars_env.jit.lanes import WIDTH, add_product, load, store
from mestars_env.jit.matrices import blank, blank_real, multiply
from mestars_env.tasks.features import BOUND, FIELD, Features
from mestars_env.tracker.gradients import path_prices, position_gradient
from mestars_env.tracker.link import Link, phasor
from mestars_env.tracker.surface import marginal_rate, shown_coefficient

_GRADIENT, _FIRST_MAP = FIELD.scalars.index("gradient_x"), len(FIELD.scalars)
CHANGE_SLOTS = 4  # the change over one slot is multiplied by this, to give it about the size of the worth


class Rings(NamedTuple):
    places: np.ndarray  # (2, places)
    inbound: np.ndarray  # (L, places): exp(j incident·r)
    outbound: np.ndarray  # (K, M, places): exp(-j departing·r)
    maps: int  # 2, or 3 with the change


def new_observer_state(link: Link, features: Features) -> Rings:
    places = features.places.T.copy()
    inbound, outbound = link.waves.incident @ places, link.waves.departing @ places
    return Rings(places, np.exp(1j * inbound), np.exp(-1j * outbound), len(features.maps))


@compiled_in_place
def _add_products(target: np.ndarray, first_row: int, left: np.ndarray, right: np.ndarray) -> None:
    for n in range(left.shape[0]):
        for r in range(0, left.shape[1], WIDTH):
            row = first_row + n
            store(target, row, r, add_product(load(target, row, r), load(left, n, r), load(right, n, r)))


@compiled
def _pulls_on_rings(slot: Slot, rings: Rings) -> np.ndarray:
    """(2 times · 2 sides · N_S, places): now, and with the paths as they were a slot ago, both at today's prices."""
    waves, positions = slot.link.waves, slot.tracker.state.positions
    elements, count, along = positions.shape[0], rings.places.shape[1], path_prices(waves, slot.work.grad_channels)
    arrivals, priced = blank(elements, along.shape[1]), blank(elements, along.shape[1])
    departures = blank(elements, waves.amplitudes.shape[1])
    inbound, outbound, grad_by_user = blank(elements, count), blank(elements, count), blank(4 * elements, count)
    for n in range(elements):
        for path in range(arrivals.shape[1]):
            wave_x, wave_y = waves.incident[path, 0], waves.incident[path, 1]
            arrivals[n, path] = phasor(wave_x * positions[n, 0] + wave_y * positions[n, 1])
    for u in range(along.shape[0]):
        for n in range(elements):
            for path in range(arrivals.shape[1]):
                priced[n, path] = arrivals[n, path] * along[u, path]
            for path in range(departures.shape[1]):
                angle = waves.departing[u, path, 0] * positions[n, 0] + waves.departing[u, path, 1] * positions[n, 1]
                departures[n, path] = waves.amplitudes[u, path] * phasor(-angle)
        multiply(inbound, priced, rings.inbound)
        for past in range(rings.maps - 1):
            if past:
                for path in range(departures.shape[1]):
                    back = phasor(slot.drift.turns[u, path])
                    for n in range(elements):
                        departures[n, path] *= back
            multiply(outbound, departures, rings.outbound[u])
            _add_products(grad_by_user, (2 * past + slot.link.rate_parameters.sides[u]) * elements, inbound, outbound)
    return grad_by_user


@compiled_in_place
def _describe_rings(slot: Slot, rings: Rings, grad_by_user: np.ndarray, blocks: np.ndarray) -> None:
    elements, count, scale = blocks.shape[0], rings.places.shape[1], 1 / typical_marginal_rate(slot.marginal_rates)
    variant = slot.link.rate_parameters.variant
    for n in range(elements):
        first = n < elements // 2
        describe_clearance(slot.link, slot.tracker.state.positions, rings.places, n, blocks[n, _FIRST_MAP:])
        marginal_rates, change = blocks[n, _FIRST_MAP + count :], blocks[n, _FIRST_MAP + 2 * count :]
        for r in range(count):
            marginal_rates[r] = (
                scale * marginal_rate(variant, first, grad_by_user[n, r], grad_by_user[elements + n, r]) - 1
            )
        for r in range(change.shape[0]):
            before = (
                scale
                * marginal_rate(variant, first, grad_by_user[2 * elements + n, r], grad_by_user[3 * elements + n, r])
                - 1
            )
            change[r] = CHANGE_SLOTS * (marginal_rates[r] - before)


@compiled
def observe(slots: Slot, observer_state: Rings, settings: Settings, claimed: np.ndarray, out: np.ndarray) -> None:
    for k in range(claimed.shape[0]):
        slot, rings = entry(slots, claimed[k]), entry(observer_state, claimed[k])
        link, positions = slot.link, slot.tracker.state.positions
        blocks = blank_real(positions.shape[0], _FIRST_MAP + rings.maps * rings.places.shape[1])
        describe_own(slot, settings, blocks)
        _describe_rings(slot, rings, _pulls_on_rings(slot, rings), blocks)
        if settings.show_gradient:
            surface, typical = blank(2, positions.shape[0]), typical_marginal_rate(slot.marginal_rates)
            in_use, grad_by_user = slot.tracker.state.surface, slot.work.grad_surface
            for n in range(surface.shape[1]):
                for side in range(2):
                    surface[side, n] = shown_coefficient(link.rate_parameters.variant, in_use, grad_by_user, side, n)
            gradient = position_gradient(
                link.waves, link.rate_parameters.sides, slot.hops, positions, surface, slot.work.grad_channels
            )
            for n in range(blocks.shape[0]):
                for axis in range(2):
                    blocks[n, _GRADIENT + axis] = math.asinh(gradient[n, axis] / typical)
        write_observation(slot, settings, blocks, out[claimed[k]])


@compiled
def overwrite_maps(slots: Slot, observer_state: Rings, index: int, grad_by_user: np.ndarray, out: np.ndarray) -> None:
    """Fill the maps of one episode's observation `out` from gradients shaped like those of `_pulls_on_rings`."""
    slot, rings = entry(slots, index), entry(observer_state, index)
    elements, width = slot.marginal_rates.shape[0], _FIRST_MAP + rings.maps * rings.places.shape[1]
    blocks = blank_real(elements, width)
    _describe_rings(slot, rings, grad_by_user, blocks)
    for n in range(elements):
        for column in range(_FIRST_MAP, width):
            out[n * width + column] = clipped(blocks[n, column], -BOUND, BOUND)
