"""Closed-form precoders: a fresh aim for a set of streams, and carrying a design through a move."""

import numpy as np

from mestars_env.compiled import compiled
from mestars_env.tracker.link import Link, Point, channels_at, energy, overwrite, paths, received, row_energy


@compiled
def _unit_rows(channels: np.ndarray) -> np.ndarray:
    rows = channels.copy()
    for u in range(len(rows)):
        scale = 1 / np.sqrt(row_energy(channels, u) + 1e-300)
        for b in range(rows.shape[1]):
            rows[u, b] *= scale
    return rows


@compiled
def _steer(rows: np.ndarray, targets: np.ndarray, ridge: float, precoders: np.ndarray) -> None:
    """Add to each precoder j the least change that adds `targets[:, j]` at the users: Gᴴ (G Gᴴ + ridge I)⁻¹ targets."""
    users = len(rows)
    gram = received(rows, np.conj(rows))
    for u in range(users):
        gram[u, u] += ridge
    for pivot in range(users):  # Gauss-Jordan; the matrix is positive definite
        for u in range(users):
            if u != pivot:
                factor = gram[u, pivot] * (1 / gram[pivot, pivot].real)
                for k in range(users):
                    gram[u, k] -= factor * gram[pivot, k]
                for j in range(len(precoders)):
                    targets[u, j] -= factor * targets[pivot, j]
    for u in range(users):
        for j in range(len(precoders)):
            weight = targets[u, j] * (1 / gram[u, u].real)
            for b in range(rows.shape[1]):
                precoders[j, b] += rows[u, b].conjugate() * weight


@compiled
def aim_precoders(channels: np.ndarray, streams: np.ndarray, common_power: float) -> np.ndarray:
    """Regularised zero forcing for the (K+1,) `streams` that are on; the common stream aims at every user."""
    rows = _unit_rows(channels)
    precoders = np.zeros((len(streams), channels.shape[1]), np.complex128)
    served, targets = rows.copy(), np.zeros((len(rows), len(streams)), np.complex128)
    private_streams = 0
    for u in range(len(rows)):
        if streams[u + 1]:
            targets[u, u + 1] = 1
            private_streams += 1
        else:
            served[u].fill(0)
        if streams[0]:
            overlap = received(rows, precoders)[u, 0]
            turn = overlap * (1 / abs(overlap)) if abs(overlap) > 1e-12 else 1 + 0j
            for b in range(rows.shape[1]):
                precoders[0, b] += turn * rows[u, b].conjugate()
    _steer(served, targets, 0.1, precoders)
    precoders = _unit_rows(precoders)
    common_power = (common_power if private_streams else 1.0) if streams[0] else 0.0
    for j in range(len(streams)):
        scale = np.sqrt(common_power if j == 0 else (1 - common_power) / max(private_streams, 1))
        for b in range(rows.shape[1]):
            precoders[j, b] *= scale
    return precoders


@compiled
def carry(link: Link, point: Point, positions: np.ndarray) -> None:
    """Move `point` to `positions` in place, keeping what each user receives as nearly as possible.

    Each element's phase turns, per side, by arg Σ_users Σ_streams conj(old contribution) · new contribution.
    The precoders then make up for the change that is left in the channels' directions.
    """
    old_rows = _unit_rows(channels_at(link, point))
    old_inbound, old_outbound = paths(link, point.positions)
    new_inbound, new_outbound = paths(link, positions)
    old_streams, new_streams = received(old_inbound, point.precoders), received(new_inbound, point.precoders)
    for n in range(len(positions)):
        overlap = 0j
        for j in range(len(point.precoders)):
            overlap += old_streams[n, j].conjugate() * new_streams[n, j]
        for side in range(2):
            turn = 0j
            for u in range(len(link.sides)):
                if link.sides[u] == side:
                    turn += overlap * old_outbound[u, n].conjugate() * new_outbound[u, n] * (1 / link.gains[u] ** 2)
            if energy(turn) > 1e-200:
                point.surface[side, n] *= turn * (1 / abs(turn))
    overwrite(point.positions, positions)

    rows = _unit_rows(channels_at(link, point))
    overlaps = received(rows, np.conj(old_rows))
    targets, now = received(old_rows, point.precoders), received(rows, point.precoders)
    for u in range(len(rows)):
        turn = overlaps[u, u] * (1 / (abs(overlaps[u, u]) + 1e-300))
        for j in range(len(point.precoders)):
            targets[u, j] = turn * targets[u, j] - now[u, j]
    _steer(rows, targets, 0.02, point.precoders)


def carry_rates(link: Link, los_share: float) -> np.ndarray:
    """(2, 2): per side, the turn of `carry` per wavelength moved, for an element with this share of LoS power."""
    members = link.sides == np.arange(2)[:, None]
    return los_share * link.incident - members @ link.waves / np.maximum(members.sum(axis=1), 1)[:, None]
