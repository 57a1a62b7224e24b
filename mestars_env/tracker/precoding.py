"""Closed-form precoders: fresh ones for a set of streams, and carrying a design through a change of channel."""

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

# The regularisation of zero forcing, for channels of unit norm.
_AIM_RIDGE = 0.1
_CARRY_RIDGE = 0.02
_NOMA_STEP = 0.55  # in amplitude, from one stream to the next


@compiled_in_place
def _normalise_rows(matrix: np.ndarray) -> None:
    for row in range(matrix.shape[0]):
        norm = math.sqrt(row_energy(matrix, row) + 1e-300)
        scale_row(matrix, row, 1 / norm, matrix, row)


@compiled
def _add_zero_forcing(channels: np.ndarray, targets: np.ndarray, ridge: float, precoders: np.ndarray) -> None:
    """Add to each precoder the least change that adds its column of the (K, K+1) `targets` at the users.

    For the channels G, that is Gᴴ (G Gᴴ + ridge I)⁻¹ targets. `targets` is overwritten.
    """
    users, streams = targets.shape
    gram = blank(users, users)
    for user in range(users):
        for other in range(users):
            gram[user, other] = row_overlap(channels, other, channels, user)
        gram[user, user] += ridge

    # Gauss-Jordan elimination, which leaves a diagonal matrix. It is positive definite, so no rows need be swapped.
    for pivot in range(users):
        for user in range(users):
            if user != pivot:
                factor = scaled(1 / gram[pivot, pivot].real, gram[user, pivot])
                for other in range(users):
                    gram[user, other] -= factor * gram[pivot, other]
                for stream in range(streams):
                    targets[user, stream] -= factor * targets[pivot, stream]

    for user in range(users):
        inverse_diagonal = 1 / gram[user, user].real
        for stream in range(streams):
            weight = scaled(inverse_diagonal, targets[user, stream])
            add_conjugate_row(precoders, stream, weight, channels, user)


@compiled
def aim_precoders(channels: np.ndarray, streams: np.ndarray, common_power: float) -> np.ndarray:
    """Return (K+1, N_B) precoders for the (K+1,) `streams` that are on, with a total power of one.

    The private ones are regularised zero forcing. The common one aims at every user, and has the share `common_power`.
    """
    users, antennas = channels.shape
    has_common_stream = streams[0]
    directions = copied(channels)
    _normalise_rows(directions)
    precoders = blank(users + 1, antennas)
    targets = blank(users, users + 1)
    private_streams = 0
    for user in range(users):
        if has_common_stream:  # add this user's matched filter, in phase with what the user receives so far
            received = row_product(directions, user, precoders, 0)
            phase = unit(received) if energy(received) > 1e-24 else 1 + 0j
            add_conjugate_row(precoders, 0, phase, directions, user)
        if streams[user + 1]:
            targets[user, user + 1] = 1
            private_streams += 1
        else:  # a user without a private stream needs no null
            scale_row(directions, user, 0.0, directions, user)
    _add_zero_forcing(directions, targets, _AIM_RIDGE, precoders)
    _normalise_rows(precoders)

    common_share = 0.0
    if has_common_stream:
        common_share = common_power if private_streams else 1.0
    private_share = (1 - common_share) / private_streams if private_streams else 0.0
    for stream in range(users + 1):
        share = common_share if stream == 0 else private_share
        scale_row(precoders, stream, math.sqrt(share), precoders, stream)
    return precoders


@compiled
def aim_for_noma(parameters: RateParameters, variant: Variant | None, hops: Hops, point: Point) -> None:
    """With NOMA, aim each stream at all who decode it, and give each later one a fraction of the power."""
    if variant is None or not variant.noma:
        return
    order = variant.order
    users = order.shape[0]
    directions = channels_of(hops, parameters, point.surface)
    _normalise_rows(directions)
    precoders = point.precoders
    clear(precoders)
    for owner_rank in range(users):
        stream = order[owner_rank] + 1
        for listener_rank in range(owner_rank, users):
            listener = order[listener_rank]
            received = row_product(directions, listener, precoders, stream)
            add_conjugate_row(precoders, stream, unit(received), directions, listener)
        amplitude = _NOMA_STEP ** float(owner_rank)
        norm = math.sqrt(row_energy(precoders, stream) + 1e-300)
        scale_row(precoders, stream, amplitude / norm, precoders, stream)


@compiled_in_place
def _turn_phases(sides: np.ndarray, gains: np.ndarray, old: Hops, new: Hops, point: Point) -> None:
    """Turn each element's phase, per side, by arg Σ_users Σ_streams conj(old contribution) · new contribution."""
    users, elements = old.outbound.shape
    for element in range(elements):
        inbound_turn = 0j
        for stream in range(users + 1):
            old_arrival = row_product(old.inbound, element, point.precoders, stream)
            new_arrival = row_product(new.inbound, element, point.precoders, stream)
            inbound_turn += old_arrival.conjugate() * new_arrival

        for side in range(2):
            outbound_turn = 0j
            for user in range(users):
                if sides[user] == side:
                    weight = 1 / (gains[user] * gains[user])  # so that near and far users count alike
                    turn = old.outbound[user, element].conjugate() * new.outbound[user, element]
                    outbound_turn += scaled(weight, turn)
            point.surface[side, element] *= unit(inbound_turn * outbound_turn)


@compiled
def carry(parameters: RateParameters, old: Hops, new: Hops, point: Point) -> None:
    """Adapt `point` in place to the `new` hops, keeping what each user receives as nearly as possible.

    The phases follow the change, and the nearest legal coefficients are taken. The precoders then make up for the
    change that is left in the channels' directions.
    """
    old_directions = channels_of(old, parameters, point.surface)
    _normalise_rows(old_directions)

    _turn_phases(parameters.sides, parameters.gains, old, new, point)
    round_surface(parameters.variant, point.surface)
    new_directions = channels_of(new, parameters, point.surface)
    _normalise_rows(new_directions)

    precoders = point.precoders
    users = new_directions.shape[0]
    corrections = blank(users, users + 1)
    for user in range(users):
        turn = unit(row_overlap(old_directions, user, new_directions, user))  # of the whole channel; it does no harm
        for stream in range(users + 1):
            old_received = row_product(old_directions, user, precoders, stream)
            new_received = row_product(new_directions, user, precoders, stream)
            corrections[user, stream] = turn * old_received - new_received
    _add_zero_forcing(new_directions, corrections, _CARRY_RIDGE, precoders)


def carry_phase_slopes(link: Link, incident: np.ndarray) -> np.ndarray:
    """Return the (2 sides, 2 axes) mean turn that `carry` gives a phase, in radians per wavelength moved.

    `incident` is how fast the inbound phase advances, in the same unit.
    """
    path_powers = np.abs(link.waves.amplitudes[..., None]) ** 2
    departing_by_user = (path_powers * link.waves.departing).sum(axis=1) / path_powers.sum(axis=1)

    members = side_members(link.rate_parameters)
    variant = link.rate_parameters.variant
    if variant is not None and variant.surface == COUPLED:
        members[:] = True  # both sides turn together
    users_by_side = np.maximum(members.sum(axis=1), 1)
    departing_by_side = members @ departing_by_user / users_by_side[:, None]
    return incident - departing_by_side
