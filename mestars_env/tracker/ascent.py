"""L-BFGS ascent on the smooth rate, over precoders, surface and optionally positions.

Constraints are built into the variables: the precoders are a point on the unit sphere, and so is each
element's pair of coefficients. Only region and spacing need a penalty.
"""

import numpy as np

from mestars_env.compiled import compiled
from mestars_env.intrinsics import dot
from mestars_env.tracker.link import Link, Point, cascade, energy, overwrite, paths, row_energy
from mestars_env.tracker.objective import (
    Workspace,
    element_pulls,
    los_pulls,
    new_workspace,
    position_gradient,
    scaled,
    smooth_rate,
)

_MEMORY = 10
_LONGEST_STEP = 0.3
# One element moves the rate about √N_S times less than the precoders do, so these two multiply √N_S.
_SURFACE_SCALE = 0.7
_POSITION_SCALE = 0.3
CLEARANCE = 0.004  # wavelengths kept clear of each limit by the penalty, which yields a little


@compiled
def _crowding(link: Link, positions: np.ndarray, weight: float, gradient: np.ndarray) -> float:
    """Quadratic penalty on region and spacing. Its gradient is subtracted from `gradient`."""
    penalty, reach = 0.0, link.spacing + CLEARANCE
    for n in range(len(positions)):
        for axis in range(2):
            excess = abs(positions[n, axis]) - link.half_width + CLEARANCE
            if excess > 0:
                penalty += weight * excess**2
                gradient[n, axis] -= 2 * weight * excess * np.sign(positions[n, axis])
        for m in range(n):
            dx, dy = positions[n, 0] - positions[m, 0], positions[n, 1] - positions[m, 1]
            if dx * dx + dy * dy < reach * reach:
                distance = np.sqrt(dx * dx + dy * dy) + 1e-12
                penalty += weight * (reach - distance) ** 2
                push = 2 * weight * (reach - distance) / distance
                gradient[n, 0] += push * dx
                gradient[n, 1] += push * dy
                gradient[m, 0] -= push * dx
                gradient[m, 1] -= push * dy
    return penalty


@compiled
def _value_and_gradient(
    variables: np.ndarray,
    gradient: np.ndarray,
    link: Link,
    point: Point,
    hops: tuple[np.ndarray, np.ndarray],
    work: Workspace,
    pulls: np.ndarray,
    scales: np.ndarray,
    softness: float,
    crowding_weight: float,
) -> float:
    """Unpack `variables` into `point`, and differentiate through that map. See `_pack` for their order."""
    positions, surface, precoders = point
    (streams, antennas), elements = precoders.shape, len(positions)
    z, d_z = variables.view(np.complex128), gradient.view(np.complex128)
    first_element = streams * antennas
    first_position = first_element + 2 * elements

    power = 0.0
    for j in range(streams):
        for b in range(antennas):
            power += scales[j] ** 2 * energy(z[j * antennas + b])
    inverse_norm = 1 / np.sqrt(power)
    for j in range(streams):
        for b in range(antennas):
            precoders[j, b] = scaled(scales[j] * inverse_norm, z[j * antennas + b])
    for n in range(elements):
        reflect, transmit = z[first_element + 2 * n], z[first_element + 2 * n + 1]
        inverse = 1 / np.sqrt(energy(reflect) + energy(transmit))
        surface[0, n], surface[1, n] = scaled(inverse, reflect), scaled(inverse, transmit)
    inbound, outbound = hops
    if crowding_weight > 0:
        for n in range(elements):
            position = scaled(scales[streams], z[first_position + n])
            positions[n, 0], positions[n, 1] = position.real, position.imag
        inbound, outbound = paths(link, positions)

    cascade(inbound, outbound, link.sides, surface, work.channels)
    value = smooth_rate(work, link.floors, link.csi_error, softness)
    element_pulls(inbound, outbound, work.d_channels, pulls)

    d_precoders, radial = work.d_precoders, 0.0
    for j in range(streams):
        for b in range(antennas):
            radial += (precoders[j, b].conjugate() * d_precoders[j, b]).real
    for j in range(streams):
        for b in range(antennas):
            tangent = d_precoders[j, b] - scaled(radial, precoders[j, b])
            d_z[j * antennas + b] = scaled(scales[j] * inverse_norm, tangent)
    for n in range(elements):
        d_reflect, d_transmit = 0j, 0j
        for u in range(streams - 1):
            if link.sides[u] == 0:
                d_reflect += pulls[u, n]
            else:
                d_transmit += pulls[u, n]
        at = first_element + 2 * n
        inverse = 1 / np.sqrt(energy(z[at]) + energy(z[at + 1]))
        radial = (surface[0, n].conjugate() * d_reflect + surface[1, n].conjugate() * d_transmit).real
        d_z[at] = scaled(inverse, d_reflect - scaled(radial, surface[0, n]))
        d_z[at + 1] = scaled(inverse, d_transmit - scaled(radial, surface[1, n]))
    if crowding_weight > 0:
        d_positions = position_gradient(link, surface, pulls, los_pulls(link, positions, outbound, work.d_channels))
        value -= _crowding(link, positions, crowding_weight, d_positions)
        for n in range(elements):
            d_z[first_position + n] = scaled(scales[streams], complex(d_positions[n, 0], d_positions[n, 1]))
    return value


@compiled
def _pack(point: Point, moving: bool) -> tuple[np.ndarray, np.ndarray]:
    """Variables (precoders, coefficient pairs, positions) scaled to similar curvature, and the scales."""
    (streams, antennas), elements = point.precoders.shape, len(point.positions)
    z = np.zeros(streams * antennas + (3 if moving else 2) * elements, np.complex128)
    scales: np.ndarray = np.empty(streams + 1)
    for j in range(streams):
        scales[j] = (row_energy(point.precoders, j) + 1e-12) ** 0.125  # weak streams curve the rate more
        for b in range(antennas):
            z[j * antennas + b] = scaled(1 / scales[j], point.precoders[j, b])
    scales[streams] = _POSITION_SCALE * np.sqrt(elements)
    length = 1 / (_SURFACE_SCALE * np.sqrt(elements))
    for n in range(elements):
        for side in range(2):
            z[streams * antennas + 2 * n + side] = scaled(length, point.surface[side, n])
        if moving:
            position = complex(point.positions[n, 0], point.positions[n, 1])
            z[streams * antennas + 2 * elements + n] = scaled(1 / scales[streams], position)
    return z.view(np.float64), scales


@compiled
def _quasi_newton(gradient: np.ndarray, history: np.ndarray, factors: np.ndarray, stored: int, out: np.ndarray) -> None:
    """The two-loop recursion. `history[k]` is a step and its drop in gradient; `factors[k, 0]` is 1 / their product."""
    size = len(out)
    overwrite(out, gradient)
    oldest = max(0, stored - _MEMORY)
    for age in range(stored - 1, oldest - 1, -1):
        k = age % _MEMORY
        weight = factors[k, 0] * dot(history[k, 0], out)
        factors[k, 1] = weight
        for i in range(size):
            out[i] -= weight * history[k, 1, i]
    if stored:
        newest = (stored - 1) % _MEMORY
        scale = 1 / (factors[newest, 0] * dot(history[newest, 1], history[newest, 1]))
    else:
        scale = 0.02 / (np.sqrt(dot(gradient, gradient)) + 1e-300)
    for i in range(size):
        out[i] *= scale
    for age in range(oldest, stored):
        k = age % _MEMORY
        weight = factors[k, 1] - factors[k, 0] * dot(history[k, 1], out)
        for i in range(size):
            out[i] += weight * history[k, 0, i]


@compiled
def ascend(link: Link, point: Point, evaluations: int, softness: float, crowding_weight: float) -> float:
    """Improve `point` in place with at most `evaluations` gradients, and return its smooth rate.

    Positions move only if `crowding_weight` is positive, and may then end slightly illegal.
    """
    variables, scales = _pack(point, crowding_weight > 0)
    hops = paths(link, point.positions)
    work = new_workspace(np.empty((len(link.gains), len(link.los)), np.complex128), point.precoders)
    pulls = np.empty_like(hops[1])
    size = len(variables)
    trial, gradient, trial_gradient, direction = variables.copy(), np.zeros(size), np.zeros(size), np.zeros(size)
    history, factors = np.empty((_MEMORY, 2, size)), np.empty((_MEMORY, 2))
    value, step, slope, stored = -np.inf, 0.0, 0.0, 0

    for evaluation in range(evaluations + 1):
        # The last pass re-evaluates the best variables, which leaves them unpacked in `point`.
        finishing = evaluation == evaluations or (evaluation > 0 and not step * slope > 1e-11)
        for i in range(size):
            trial[i] = variables[i] + (0.0 if finishing else step * direction[i])
        trial_value = _value_and_gradient(
            trial, trial_gradient, link, point, hops, work, pulls, scales, softness, crowding_weight
        )
        if finishing:
            break
        if not trial_value >= value + 1e-4 * step * slope:
            parabola = 0.5 * step * slope / (value + step * slope - trial_value)
            step *= parabola if parabola > 0.1 else 0.1
            continue
        curvature = step * (slope - dot(direction, trial_gradient))
        if curvature > 1e-14:
            k = stored % _MEMORY
            for i in range(size):
                history[k, 0, i], history[k, 1, i] = step * direction[i], gradient[i] - trial_gradient[i]
            factors[k, 0] = 1 / curvature
            stored += 1
        variables, trial, gradient, trial_gradient, value = trial, variables, trial_gradient, gradient, trial_value
        _quasi_newton(gradient, history, factors, stored, direction)
        slope = dot(gradient, direction)
        step = min(1.0, _LONGEST_STEP / (np.sqrt(dot(direction, direction)) + 1e-300))
    return value
