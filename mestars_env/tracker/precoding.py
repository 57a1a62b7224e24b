"""Closed-form precoders: a fresh aim for a set of streams, and carrying a design through a change of channel."""

import math

import numpy as np

from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.matrices import (
    add_conjugate_row,
    blank,
    clear,
    copied,
    energy,
    row_energy,
    row_overlap,
    row_product,
    scale_row,
    scaled,
    unit,
)
from mestars_env.tracker.link import Hops, Link, Point, RateParameters, Variant, channels_of, side_members
from mestars_env.tracker.surface import COUPLED, round_surface

_AIM_RIDGE, _CARRY_RIDGE = 0.1, 0.02
_NOMA_STEP = 0.55  # in amplitude, from one stream to the next


@compiled_in_place
def _normalise_rows(rows: np.ndarray) -> None:
    for u in range(rows.shape[0]):
        scale_row(rows, u, 1 / math.sqrt(row_energy(rows, u) + 1e-300), rows, u)


@compiled
def _steer(rows: np.ndarray, targets: np.ndarray, ridge: float, precoders: np.ndarray) -> None:
    """Add to each precoder j the least change that adds `targets[:, j]` at the users: Gᴴ (G Gᴴ + ridge I)⁻¹ targets."""
    users, streams = targets.shape
    gram = blank(users, users)
    for u in range(users):
        for k in range(users):
            gram[u, k] = row_overlap(rows, k, rows, u)
        gram[u, u] += ridge
    for pivot in range(users):  # Gauss-Jordan; the matrix is positive definite
        for u in range(users):
            if u != pivot:
                factor = scaled(1 / gram[pivot, pivot].real, gram[u, pivot])
                for k in range(users):
                    gram[u, k] -= factor * gram[pivot, k]
                for j in range(streams):
                    targets[u, j] -= factor * targets[pivot, j]
    for u in range(users):
        for j in range(streams):
            add_conjugate_row(precoders, j, scaled(1 / gram[u, u].real, targets[u, j]), rows, u)


@compiled
def aim_precoders(channels: np.ndarray, streams: np.ndarray, common_power: float) -> np.ndarray:
    """Regularised zero forcing for the (K+1,) `streams` that are on; the common stream aims at every user."""
    users, antennas = channels.shape
    rows, precoders, targets = copied(channels), blank(users + 1, antennas), blank(users, users + 1)
    _normalise_rows(rows)
    private_streams = 0
    for u in range(users):
        if streams[0]:
            overlap = row_product(rows, u, precoders, 0)
            add_conjugate_row(precoders, 0, unit(overlap) if energy(overlap) > 1e-24 else 1 + 0j, rows, u)
        if streams[u + 1]:
            targets[u, u + 1] = 1
            private_streams += 1
        else:
            scale_row(rows, u, 0.0, rows, u)
    _steer(rows, targets, _AIM_RIDGE, precoders)
    _normalise_rows(precoders)
    common = 0.0
    if streams[0]:
        common = common_power if private_streams else 1.0
    private = (1 - common) / private_streams if private_streams else 0.0
    for j in range(users + 1):
        scale_row(precoders, j, math.sqrt(common if j == 0 else private), precoders, j)
    return precoders


@compiled
def stack_for_noma(rate_parameters: RateParameters, variant: Variant | None, hops: Hops, point: Point) -> None:
    """With NOMA, aim each stream at all who decode it, and give each later one a fraction of the power."""
    if variant is None or not variant.noma:
        return
    rows, precoders, order = channels_of(hops, rate_parameters, point.surface), point.precoders, variant.order
    _normalise_rows(rows)
    clear(precoders)
    for place in range(order.shape[0]):
        stream = order[place] + 1
        for listener in range(place, order.shape[0]):
            u = order[listener]
            add_conjugate_row(precoders, stream, unit(row_product(rows, u, precoders, stream)), rows, u)
        amplitude = _NOMA_STEP ** float(place) / math.sqrt(row_energy(precoders, stream) + 1e-300)
        scale_row(precoders, stream, amplitude, precoders, stream)


@compiled
def carry(rate_parameters: RateParameters, old: Hops, new: Hops, point: Point) -> None:
    """Adapt `point` in place to the `new` hops, keeping what each user receives as nearly as possible.

    Each element's phase turns, per side, by arg Σ_users Σ_streams conj(old contribution) · new contribution.
    The nearest legal coefficients are taken, and the precoders then make up for the change that is left in the
    channels' directions.
    """
    surface, precoders, sides = point.surface, point.precoders, rate_parameters.sides
    users, elements = old.outbound.shape
    old_rows = channels_of(old, rate_parameters, surface)
    for n in range(elements):
        overlap = 0j
        for j in range(users + 1):
            overlap += row_product(old.inbound, n, precoders, j).conjugate() * row_product(new.inbound, n, precoders, j)
        for side in range(2):
            turn = 0j
            for u in range(users):
                if sides[u] == side:
                    weight = 1 / (rate_parameters.gains[u] * rate_parameters.gains[u])
                    turn += scaled(weight, old.outbound[u, n].conjugate() * new.outbound[u, n])
            surface[side, n] *= unit(overlap * turn)
    round_surface(rate_parameters.variant, surface)

    rows, targets = channels_of(new, rate_parameters, surface), blank(users, users + 1)
    _normalise_rows(old_rows)
    _normalise_rows(rows)
    for u in range(users):
        turn = unit(row_overlap(old_rows, u, rows, u))
        for j in range(users + 1):
            targets[u, j] = turn * row_product(old_rows, u, precoders, j) - row_product(rows, u, precoders, j)
    _steer(rows, targets, _CARRY_RIDGE, precoders)


def carry_rates(link: Link, incident: np.ndarray) -> np.ndarray:
    """(2, 2): per side, the mean turn of `carry` per wavelength moved, if the inbound phase advances by `incident`."""
    powers = np.abs(link.waves.amplitudes[..., None]) ** 2
    departing = (powers * link.waves.departing).sum(axis=1) / powers.sum(axis=1)
    members = side_members(link.rate_parameters)
    if link.rate_parameters.variant is not None and link.rate_parameters.variant.surface == COUPLED:
        members[:] = True  # both sides turn together
    return incident - members @ departing / np.maximum(members.sum(axis=1), 1)[:, None]
