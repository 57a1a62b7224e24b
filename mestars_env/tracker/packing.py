"""How a `Point` lies in the vector z on which the ascent works, and the chain rule back to z.

The order is reflection, transmission, positions if they vary, and precoders. A position is one entry, x + j y. A stream
that is switched off stays so, and is left out. Each part is scaled so that the rate curves about equally in all.
`tracker.surface` unpacks the coefficients.
"""

import math
from typing import NamedTuple

import numpy as np

from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.lanes import WIDTH
from mestars_env.jit.matrices import blank, blank_real, energy, real_dot, row_energy, scale_row, scaled
from mestars_env.tracker.link import Point
from mestars_env.tracker.quasi_newton import BEST, ROWS

# One element moves the rate about √N_S times less than the precoders do, so these two multiply √N_S.
_SURFACE_SCALE = 0.7
_POSITION_SCALE = 0.3


class Packing(NamedTuple):
    """What is needed to turn z back into a point."""

    stream_scales: np.ndarray  # (K+1,): zero for a stream that is off
    position_scale: float
    first_precoder: int  # the index in z at which the precoders begin
    inverse_norms: np.ndarray  # (N_S,): scratch for `unpack_surface`


@compiled
def pack(point: Point, with_positions: bool) -> tuple[np.ndarray, Packing]:
    """Return the `vectors` of a new ascent with `point` in their row BEST, and how it was packed."""
    streams, antennas = point.precoders.shape
    elements = point.positions.shape[0]
    surface_scale = _SURFACE_SCALE * math.sqrt(elements)
    position_scale = _POSITION_SCALE * math.sqrt(elements)
    stream_scales = blank_real(1, streams)[0]
    streams_on = 0
    for stream in range(streams):
        power = row_energy(point.precoders, stream)
        if power > 0:
            stream_scales[stream] = (power + 1e-12) ** 0.125  # weak streams curve the rate more
            streams_on += 1

    first_position = 2 * elements
    first_precoder = first_position + elements if with_positions else first_position
    size = first_precoder + streams_on * antennas
    padding = -size % WIDTH  # to whole lanes
    vectors = blank(ROWS, size + padding)

    for element in range(elements):
        for side in range(2):
            coefficient = point.surface[side, element]
            vectors[BEST, side * elements + element] = scaled(1 / surface_scale, coefficient)
        if with_positions:
            position = complex(point.positions[element, 0], point.positions[element, 1])
            vectors[BEST, first_position + element] = scaled(1 / position_scale, position)

    column = first_precoder
    for stream in range(streams):
        scale = stream_scales[stream]
        if scale:
            for antenna in range(antennas):
                vectors[BEST, column + antenna] = scaled(1 / scale, point.precoders[stream, antenna])
            column += antennas

    inverse_norms = blank_real(1, elements)[0]
    return vectors, Packing(stream_scales, position_scale, first_precoder, inverse_norms)


@compiled_in_place
def unpack_precoders(z: np.ndarray, packing: Packing, precoders: np.ndarray) -> float:
    """Fill the precoders with v = scale · z / norm, where the norm makes the total power one. Return 1 / norm."""
    streams, antennas = precoders.shape
    scales = packing.stream_scales
    rest = z[packing.first_precoder :]  # it begins with the next stream that is on
    power = 0.0
    for stream in range(streams):
        scale = scales[stream]
        if scale:
            for antenna in range(antennas):
                weight = scaled(scale, rest[antenna])
                precoders[stream, antenna] = weight
                power += energy(weight)
            rest = rest[antennas:]

    inverse_norm = 1 / math.sqrt(power)
    for stream in range(streams):
        if scales[stream]:
            scale_row(precoders, stream, inverse_norm, precoders, stream)
    return inverse_norm


@compiled_in_place
def pack_precoder_gradient(
    grad_z: np.ndarray, packing: Packing, inverse_norm: float, precoders: np.ndarray, grad_precoders: np.ndarray
) -> None:
    """Fill the precoders' part of `grad_z`, by the chain rule through `unpack_precoders`.

    The precoders stay on the unit sphere, so the gradient loses its part along the radius.
    """
    streams, antennas = precoders.shape
    scales = packing.stream_scales
    radial = 0.0
    for stream in range(streams):
        if scales[stream]:
            radial += real_dot(precoders, stream, grad_precoders, stream)

    rest = grad_z[packing.first_precoder :]  # it begins with the next stream that is on
    for stream in range(streams):
        if scales[stream]:
            factor = scales[stream] * inverse_norm
            for antenna in range(antennas):
                tangential = grad_precoders[stream, antenna] - scaled(radial, precoders[stream, antenna])
                rest[antenna] = scaled(factor, tangential)
            rest = rest[antennas:]


@compiled_in_place
def unpack_positions(z: np.ndarray, packing: Packing, positions: np.ndarray) -> None:
    """Fill the (N_S, 2) positions from z."""
    elements = positions.shape[0]
    first_position = 2 * elements
    for element in range(elements):
        position = z[first_position + element]
        positions[element, 0] = packing.position_scale * position.real
        positions[element, 1] = packing.position_scale * position.imag


@compiled_in_place
def pack_position_gradient(grad_z: np.ndarray, packing: Packing, grad_positions: np.ndarray) -> None:
    """Fill the positions' part of `grad_z`, by the chain rule through `unpack_positions`."""
    elements = grad_positions.shape[0]
    first_position = 2 * elements
    for element in range(elements):
        gradient = complex(grad_positions[element, 0], grad_positions[element, 1])
        grad_z[first_position + element] = scaled(packing.position_scale, gradient)
