"""L-BFGS ascent on the smooth rate, over precoders, surface and optionally positions.

Constraints are built into the variables: the precoders are a point on the unit sphere, and so is each
element's pair of coefficients (see `tracker.surface`). Only region and spacing need a penalty.

All vectors are rows of one complex matrix, in the order reflection, transmission, positions, precoders.
A stream that is switched off stays so, and is left out.
"""

import math
from typing import NamedTuple

import numpy as np

from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.lanes import WIDTH
from mestars_env.jit.matrices import (
    add_row,
    add_row_and_dot,
    blank,
    blank_real,
    energy,
    real_dot,
    row_energy,
    scale_row,
    scaled,
)
from mestars_env.tracker.gradients import Smoothing, Workspace, differentiate, new_workspace, position_gradient
from mestars_env.tracker.link import Hops, Link, Point, RateParameters, fill_hops
from mestars_env.tracker.surface import freedom_of, pack_surface_gradient, unpack_surface

_MEMORY = 10
_LONGEST_STEP = 0.3
_FIRST_STEP = 0.02
_SUFFICIENT_RISE = 1e-4  # Armijo's share of the promised rise
_NEGLIGIBLE_RISE, _NEGLIGIBLE_CURVATURE = 1e-11, 1e-14
# One element moves the rate about √N_S times less than the precoders do, so these two multiply √N_S.
_SURFACE_SCALE = 0.7
_POSITION_SCALE = 0.3
CLEARANCE = 0.004  # wavelengths kept clear of each limit by the penalty, which yields a little
# The rows of the matrix: the remembered steps and their drops in gradient, then five vectors.
_STEPS, _DROPS = 0, _MEMORY
_BEST, _GRADIENT, _TRIAL, _TRIAL_GRADIENT, _DIRECTION = range(2 * _MEMORY, 2 * _MEMORY + 5)


class Motion(NamedTuple):
    """Lets positions vary, under a quadratic penalty of this weight on region and spacing."""

    link: Link
    crowding_weight: float


class _Packing(NamedTuple):
    """How a point lies in a row of the matrix."""

    stream_scales: np.ndarray  # (K+1,): zero for a stream that is off
    position_scale: float
    first_precoder: int  # the column
    inverses: np.ndarray  # (N_S,): scratch for `unpack_surface`


@compiled_in_place
def _crowding(motion: Motion, positions: np.ndarray, gradient: np.ndarray) -> float:
    """The penalty. Its gradient is subtracted from `gradient`."""
    link, weight = motion
    penalty, reach = 0.0, link.spacing + CLEARANCE
    for n in range(positions.shape[0]):
        for axis in range(2):
            excess = abs(positions[n, axis]) - link.half_width + CLEARANCE
            if excess > 0:
                penalty += weight * excess * excess
                gradient[n, axis] -= math.copysign(2 * weight * excess, positions[n, axis])
        for m in range(n):
            dx, dy = positions[n, 0] - positions[m, 0], positions[n, 1] - positions[m, 1]
            if dx * dx + dy * dy < reach * reach:
                distance = math.sqrt(dx * dx + dy * dy) + 1e-12
                penalty += weight * (reach - distance) * (reach - distance)
                push = 2 * weight * (reach - distance) / distance
                gradient[n, 0] += push * dx
                gradient[n, 1] += push * dy
                gradient[m, 0] -= push * dx
                gradient[m, 1] -= push * dy
    return penalty


@compiled
def _pack(point: Point, moving: bool) -> tuple[np.ndarray, _Packing]:
    """The matrix with `point` in its best row, scaled to similar curvature."""
    (streams, antennas), elements = point.precoders.shape, point.positions.shape[0]
    scales, live = blank_real(1, streams)[0], 0
    for j in range(streams):
        power = row_energy(point.precoders, j)
        if power > 0:
            scales[j] = (power + 1e-12) ** 0.125  # weak streams curve the rate more
            live += 1
    at = (3 if moving else 2) * elements
    packing = _Packing(scales, _POSITION_SCALE * math.sqrt(elements), at, blank_real(1, elements)[0])
    size = at + live * antennas
    vectors = blank(_DIRECTION + 1, size + -size % WIDTH)  # padded to whole lanes
    length = 1 / (_SURFACE_SCALE * math.sqrt(elements))
    for n in range(elements):
        for side in range(2):
            vectors[_BEST, side * elements + n] = scaled(length, point.surface[side, n])
        if moving:
            position = complex(point.positions[n, 0], point.positions[n, 1])
            vectors[_BEST, 2 * elements + n] = scaled(1 / packing.position_scale, position)
    for j in range(streams):
        if scales[j]:
            for b in range(antennas):
                vectors[_BEST, at + b] = scaled(1 / scales[j], point.precoders[j, b])
            at += antennas
    return vectors, packing


@compiled_in_place
def _unpack(z: np.ndarray, packing: _Packing, point: Point) -> float:
    """The precoders, v = scale · z / norm. Returns 1 / norm."""
    precoders, scales = point.precoders, packing.stream_scales
    streams, antennas = precoders.shape
    power, part = 0.0, z[packing.first_precoder :]
    for j in range(streams):
        scale = scales[j]
        if scale:
            for b in range(antennas):
                precoders[j, b] = scaled(scale, part[b])
                power += energy(precoders[j, b])
            part = part[antennas:]
    inverse_norm = 1 / math.sqrt(power)
    for j in range(streams):
        if scales[j]:
            scale_row(precoders, j, inverse_norm, precoders, j)
    return inverse_norm


@compiled_in_place
def _pack_gradient(d_z: np.ndarray, packing: _Packing, inverse_norm: float, point: Point, work: Workspace) -> None:
    """The chain rule through `_unpack`: the gradient loses its part along the sphere's radius."""
    precoders, grad_precoders, scales = point.precoders, work.grad_precoders, packing.stream_scales
    streams, antennas = precoders.shape
    radial, part = 0.0, d_z[packing.first_precoder :]
    for j in range(streams):
        if scales[j]:
            radial += real_dot(precoders, j, grad_precoders, j)
    for j in range(streams):
        if scales[j]:
            factor = scales[j] * inverse_norm
            for b in range(antennas):
                part[b] = scaled(factor, grad_precoders[j, b] - scaled(radial, precoders[j, b]))
            part = part[antennas:]


@compiled_in_place
def _move_to(z: np.ndarray, packing: _Packing, motion: Motion, hops: Hops, point: Point) -> None:
    first, scale = point.surface.size, packing.position_scale
    for n in range(point.positions.shape[0]):
        point.positions[n, 0], point.positions[n, 1] = scale * z[first + n].real, scale * z[first + n].imag
    fill_hops(motion.link.waves, point.positions, hops)


@compiled
def _pack_motion(
    d_z: np.ndarray, packing: _Packing, motion: Motion, hops: Hops, point: Point, work: Workspace
) -> float:
    """Fill the positions' part of the gradient, and return the penalty."""
    first, scale, link = point.surface.size, packing.position_scale, motion.link
    gradient = position_gradient(
        link.waves, link.rate_parameters.sides, hops, point.positions, point.surface, work.grad_channels
    )
    penalty = _crowding(motion, point.positions, gradient)
    for n in range(gradient.shape[0]):
        d_z[first + n] = scaled(scale, complex(gradient[n, 0], gradient[n, 1]))
    return penalty


@compiled_in_place
def _try(
    rate_parameters: RateParameters,
    hops: Hops,
    point: Point,
    smoothing: Smoothing,
    motion: Motion | None,
    vectors: np.ndarray,
    packing: _Packing,
    freedom: np.ndarray | None,
    work: Workspace,
) -> float:
    """Unpack the trial row into `point`, fill the trial's gradient, and return its value."""
    z, d_z = vectors[_TRIAL], vectors[_TRIAL_GRADIENT]
    inverse_norm = _unpack(z, packing, point)
    unpack_surface(z, point.surface, packing.inverses, freedom)
    if motion is not None:
        _move_to(z, packing, motion, hops, point)
    value = differentiate(rate_parameters, hops, point, smoothing, work)
    _pack_gradient(d_z, packing, inverse_norm, point, work)
    pack_surface_gradient(z, d_z, point.surface, work.grad_surface, packing.inverses, freedom)
    if motion is not None:
        value -= _pack_motion(d_z, packing, motion, hops, point, work)
    return value


@compiled_in_place
def _quasi_newton(vectors: np.ndarray, factors: np.ndarray, stored: int) -> float:
    """The two-loop recursion, into the direction's row. Returns the slope along it.

    `factors[k, 0]` is 1 / (step k · drop k). Each pass over the direction also takes the product that the next needs.
    """
    if not stored:
        length = math.sqrt(row_energy(vectors, _GRADIENT))
        scale_row(vectors, _DIRECTION, _FIRST_STEP / (length + 1e-300), vectors, _GRADIENT)
        return _FIRST_STEP * length
    oldest = stored - _MEMORY if stored > _MEMORY else 0
    newest = (stored - 1) % _MEMORY
    scale_row(vectors, _DIRECTION, 1.0, vectors, _GRADIENT)
    product = real_dot(vectors, _STEPS + newest, vectors, _DIRECTION)
    for age in range(stored - 1, oldest - 1, -1):
        k = age % _MEMORY
        factors[k, 1] = factors[k, 0] * product
        following = _STEPS + (age - 1) % _MEMORY if age > oldest else _DROPS + k
        product = add_row_and_dot(vectors, _DIRECTION, -factors[k, 1], _DROPS + k, following)
    scale = 1 / (factors[newest, 0] * row_energy(vectors, _DROPS + newest))
    scale_row(vectors, _DIRECTION, scale, vectors, _DIRECTION)
    product *= scale
    for age in range(oldest, stored):
        k = age % _MEMORY
        following = _DROPS + (age + 1) % _MEMORY if age + 1 < stored else _GRADIENT
        product = add_row_and_dot(vectors, _DIRECTION, factors[k, 1] - factors[k, 0] * product, _STEPS + k, following)
    return product


@compiled
def ascend(
    rate_parameters: RateParameters,
    hops: Hops,
    point: Point,
    evaluations: int,
    smoothing: Smoothing,
    motion: Motion | None,
) -> float:
    """Improve `point` in place with at most `evaluations` gradients, and return its smooth rate.

    With `motion`, the positions and `hops` change too, and the layout may end slightly illegal.
    """
    freedom = freedom_of(rate_parameters.variant, point.surface)
    vectors, packing = _pack(point, motion is not None)
    work, factors = new_workspace(hops), blank_real(_MEMORY, 2)
    value, step, slope, stored = -math.inf, 0.0, 0.0, 0
    for evaluation in range(evaluations + 1):
        scale_row(vectors, _TRIAL, 1.0, vectors, _BEST)
        if evaluation == evaluations or (evaluation > 0 and not step * slope > _NEGLIGIBLE_RISE):
            break
        add_row(vectors, _TRIAL, step, vectors, _DIRECTION)
        trial_value = _try(rate_parameters, hops, point, smoothing, motion, vectors, packing, freedom, work)
        if not trial_value >= value + _SUFFICIENT_RISE * step * slope:
            parabola = 0.5 * step * slope / (value + step * slope - trial_value)
            step *= parabola if parabola > 0.1 else 0.1
            continue
        curvature = step * (slope - real_dot(vectors, _DIRECTION, vectors, _TRIAL_GRADIENT))
        if curvature > _NEGLIGIBLE_CURVATURE:
            k = stored % _MEMORY
            scale_row(vectors, _STEPS + k, step, vectors, _DIRECTION)
            scale_row(vectors, _DROPS + k, 1.0, vectors, _GRADIENT)
            add_row(vectors, _DROPS + k, -1.0, vectors, _TRIAL_GRADIENT)
            factors[k, 0] = 1 / curvature
            stored += 1
        scale_row(vectors, _BEST, 1.0, vectors, _TRIAL)
        scale_row(vectors, _GRADIENT, 1.0, vectors, _TRIAL_GRADIENT)
        value = trial_value
        slope = _quasi_newton(vectors, factors, stored)
        length = math.sqrt(row_energy(vectors, _DIRECTION))
        step = _LONGEST_STEP / length if length > _LONGEST_STEP else 1.0
    _unpack(vectors[_BEST], packing, point)
    unpack_surface(vectors[_BEST], point.surface, packing.inverses, freedom)
    if motion is not None:
        _move_to(vectors[_BEST], packing, motion, hops, point)
    return value
