"""The legal coefficients, as an ascent moves among them: each element's pair is a point on the unit sphere."""

import math

import numpy as np

from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.matrices import blank, energy, scaled


@compiled_in_place
def unpack_surface(z: np.ndarray, surface: np.ndarray, inverses: np.ndarray) -> None:
    """θ_n = z_n / ‖z_n‖, where `z` starts with the reflection and then the transmission. Keeps each 1 / ‖z_n‖."""
    transmit = z[surface.shape[1] :]
    for n in range(surface.shape[1]):
        inverse = inverses[n] = 1 / math.sqrt(energy(z[n]) + energy(transmit[n]))
        surface[0, n], surface[1, n] = scaled(inverse, z[n]), scaled(inverse, transmit[n])


@compiled_in_place
def pack_surface_gradient(d_z: np.ndarray, surface: np.ndarray, d_surface: np.ndarray, inverses: np.ndarray) -> None:
    """The chain rule through `unpack_surface`: the gradient loses its part along the sphere's radius."""
    d_transmit = d_z[surface.shape[1] :]
    for n in range(surface.shape[1]):
        reflect, transmit, by_reflect, by_transmit = surface[0, n], surface[1, n], d_surface[0, n], d_surface[1, n]
        radial = (reflect.conjugate() * by_reflect + transmit.conjugate() * by_transmit).real
        d_z[n] = scaled(inverses[n], by_reflect - scaled(radial, reflect))
        d_transmit[n] = scaled(inverses[n], by_transmit - scaled(radial, transmit))


@compiled_in_place
def worth(reflect_pull: complex, transmit_pull: complex) -> float:
    """What an element adds to the smooth rate to first order, with its best coefficients."""
    return math.sqrt(energy(reflect_pull) + energy(transmit_pull))


@compiled
def aligned_surface(d_surface: np.ndarray) -> np.ndarray:
    """The coefficients that the tracker is heading for. With them, its residual error stays out of a gradient."""
    surface = blank(2, d_surface.shape[1])
    for n in range(surface.shape[1]):
        for side in range(2):
            surface[side, n] = scaled(1 / (worth(d_surface[0, n], d_surface[1, n]) + 1e-150), d_surface[side, n])
    return surface
