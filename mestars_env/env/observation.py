"""The observation's values, in the order that `features` names them.

Near the tracker's design, an element adds to the rate a sum of plane waves in its position: a LoS and an
NLoS wave for each user. It is best placed where they are in phase, so their phase differences are shown.
"""

import numpy as np

from mestars_env.compiled import compiled
from mestars_env.env.features import BOUND, ELEMENT_FEATURES, SENSED
from mestars_env.tracker.link import Link, Point, channels_at, energy, paths, row_energy
from mestars_env.tracker.objective import element_pulls, los_pulls, new_workspace, position_gradient, smooth_rate
from mestars_env.tracker.rates import exact_rates, headroom
from mestars_env.tracker.tracking import STATE_SOFTNESS

_WIDTH = len(ELEMENT_FEATURES)
_POSITION, _GRADIENT, _SCATTER, _SIDES, _SHARE, _LEVERAGE, _PUSH, _NEAREST, _WALL, _LAST_MOVE = map(
    ELEMENT_FEATURES.index,
    ("x", "gradient_x", "scatter_cos", "reflect_cos", "reflect_share", "leverage", "push_x", "nearest_x", "wall_x",
     "last_move_x"),
)  # fmt: skip


@compiled
def _add_beat(block: np.ndarray, at: int, beat: complex, wave_x: float, wave_y: float) -> None:
    """Add two waves' product, whose phase advances along (wave_x, wave_y). The sine points towards alignment."""
    length = np.sqrt(wave_x**2 + wave_y**2) + 1e-9
    block[at] += beat.real
    block[at + 1] -= beat.imag * wave_x / length
    block[at + 2] -= beat.imag * wave_y / length
    block[at + 3] += np.sqrt(energy(beat))


@compiled
def _describe_phases(link: Link, pulls: np.ndarray, los: np.ndarray, blocks: np.ndarray) -> None:
    users, elements = pulls.shape
    for n in range(elements):
        block, worth = blocks[n], 0.0
        for side in range(2):
            whole, direct = 0j, 0j
            for u in range(users):
                if link.sides[u] != side:
                    continue
                whole += pulls[u, n]
                direct += los[u, n]
                for v in range(u):
                    if link.sides[v] == side:
                        wave_x, wave_y = link.waves[v, 0] - link.waves[u, 0], link.waves[v, 1] - link.waves[u, 1]
                        _add_beat(block, _SIDES + 4 * side, pulls[u, n] * pulls[v, n].conjugate(), wave_x, wave_y)
            _add_beat(block, _SCATTER, direct * (whole - direct).conjugate(), link.incident[0], link.incident[1])
            worth += energy(whole)
        block[_LEVERAGE] = np.sqrt(worth)

    typical = blocks[:, _LEVERAGE].mean() + 1e-12
    for n in range(elements):
        blocks[n, _LEVERAGE] /= typical
        for axis in range(2):
            blocks[n, _GRADIENT + axis] = np.arcsinh(blocks[n, _GRADIENT + axis] / typical)
        for at in (_SCATTER, _SIDES, _SIDES + 4):
            strength = blocks[n, at + 3]
            for part in range(3):
                blocks[n, at + part] /= strength + 1e-9 * typical**2
            blocks[n, at + 3] = np.arcsinh(2 * np.sqrt(strength) / typical)


@compiled
def _describe_surroundings(link: Link, positions: np.ndarray, blocks: np.ndarray) -> None:
    reach = link.spacing + SENSED
    for n in range(len(positions)):
        nearest = 0.0
        for m in range(len(positions)):
            dx, dy = positions[n, 0] - positions[m, 0], positions[n, 1] - positions[m, 1]
            if dx * dx + dy * dy < reach * reach and m != n:
                distance = np.sqrt(dx * dx + dy * dy) + 1e-12
                closeness = (reach - distance) / SENSED
                blocks[n, _PUSH] += closeness**2 * dx / distance
                blocks[n, _PUSH + 1] += closeness**2 * dy / distance
                if closeness > nearest:
                    nearest = closeness
                    blocks[n, _NEAREST], blocks[n, _NEAREST + 1] = closeness * dx / distance, closeness * dy / distance
        for axis in range(2):
            place = positions[n, axis]
            blocks[n, _POSITION + axis] = place / link.half_width
            blocks[n, _WALL + axis] = np.sign(place) * max(1 - (link.half_width - abs(place)) / SENSED, 0.0)


@compiled
def _aligned_surface(link: Link, pulls: np.ndarray) -> np.ndarray:
    """The coefficients that the tracker is heading for. With them, its residual error stays out of the gradient."""
    surface = np.zeros((2, pulls.shape[1]), np.complex128)
    for n in range(pulls.shape[1]):
        for u in range(len(pulls)):
            surface[link.sides[u], n] += pulls[u, n]
        scale = 1 / np.sqrt(energy(surface[0, n]) + energy(surface[1, n]) + 1e-300)
        surface[0, n] *= scale
        surface[1, n] *= scale
    return surface


@compiled
def observe(
    link: Link, point: Point, last_move: np.ndarray, time_left: float, show_gradient: bool, out: np.ndarray
) -> None:
    elements, users = len(point.positions), len(link.gains)
    work = new_workspace(channels_at(link, point), point.precoders)
    smooth_rate(work, link.floors, link.csi_error, STATE_SOFTNESS)
    inbound, outbound = paths(link, point.positions)
    pulls = np.empty_like(outbound)
    element_pulls(inbound, outbound, work.d_channels, pulls)
    los = los_pulls(link, point.positions, outbound, work.d_channels)
    gradient = position_gradient(link, _aligned_surface(link, pulls), pulls, los)

    blocks = np.zeros((elements, _WIDTH))
    for n in range(elements):
        blocks[n, _SHARE] = energy(point.surface[0, n])
        for axis in range(2):
            blocks[n, _GRADIENT + axis] = gradient[n, axis] if show_gradient else 0.0
            blocks[n, _LAST_MOVE + axis] = last_move[n, axis]
    _describe_phases(link, pulls, los, blocks)
    _describe_surroundings(link, point.positions, blocks)

    common, private = exact_rates(work.channels, point.precoders, link.csi_error)
    summary = (
        time_left,
        (common + private.sum()) / 10,
        common / 5,
        headroom(common, private, link.floors),
        row_energy(point.precoders, 0),
        np.count_nonzero(private > 0.05) / users,
        np.sqrt(10 * link.csi_error),
        np.log10(link.gains.max() ** 2 * elements**2 * len(link.los)) / 4,
        np.log10(2 * link.half_width),
    )
    flat = blocks.reshape(-1)
    for i in range(len(out)):
        out[i] = min(max(flat[i] if i < len(flat) else summary[i - len(flat)], -BOUND), BOUND)
