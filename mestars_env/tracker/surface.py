"""The legal coefficients, the nearest legal ones, and how an ascent moves among them.

Each element's pair is a point on the unit sphere. Coupled phases are smooth too: θ_r ± θ_t are both unit numbers.
Modes and phase bits are discrete, and for them the rule is this: an ascent keeps a legal element legal, by holding its
mode and phases, and lets any other move as if there were no such limit. `tracker.rounding` makes them legal.
"""

import math

import numpy as np

from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.matrices import blank, energy, scaled, unit
from mestars_env.tracker.link import Variant, phasor

ENERGY_SPLITTING, COUPLED, MODES, HALVES = range(4)  # as in `SURFACES`
LEGAL = 1e-18  # the squared distance within which a pair counts as legal
# The rows of a freedom. A coefficient's gradient d becomes keep · d + mirror · conj(d), which projects it.
_KEEP, _MIRROR, _IS_COUPLED = 0, 2, 4


@compiled_in_place
def is_discrete(variant: Variant) -> bool:
    return variant.phases > 0 or variant.surface == MODES


@compiled_in_place
def is_limited(variant: Variant) -> bool:
    return variant.phases > 0 or variant.surface != ENERGY_SPLITTING


@compiled_in_place
def _legal_phasor(angle: float, phases: int) -> complex:
    if phases == 0:
        return unit(phasor(angle))
    step = 2 * math.pi / phases
    return phasor(step * math.floor(angle / step + 0.5))


@compiled_in_place
def _nearest_phase(value: complex, phases: int) -> complex:
    return _legal_phasor(math.atan2(value.imag, value.real), phases) if phases else unit(value)


@compiled_in_place
def nearest_legal(
    variant: Variant, in_first_half: bool, reflect: complex, transmit: complex
) -> tuple[complex, complex]:
    """The legal pair θ with the largest Re(conj(θ_r) reflect + conj(θ_t) transmit)."""
    if variant.surface == COUPLED:
        axis = reflect * reflect - transmit * transmit
        reflect_phase = _legal_phasor(math.atan2(axis.imag, axis.real) / 2, variant.phases)
        transmit_phase = 1j * reflect_phase
    else:
        reflect_phase = _nearest_phase(reflect, variant.phases)
        transmit_phase = _nearest_phase(transmit, variant.phases)
    reflected, transmitted = (reflect_phase.conjugate() * reflect).real, (transmit_phase.conjugate() * transmit).real
    size = math.sqrt(reflected * reflected + transmitted * transmitted)
    if variant.surface == HALVES or variant.surface == MODES or size == 0:
        reflects = in_first_half if variant.surface == HALVES else reflected >= transmitted
        return (reflect_phase, 0j) if reflects else (0j, transmit_phase)
    return scaled(reflected / size, reflect_phase), scaled(transmitted / size, transmit_phase)


@compiled_in_place
def legal_pair(variant: Variant, pairs: np.ndarray, n: int) -> tuple[complex, complex]:
    """`nearest_legal` for element n of the (2, N_S) `pairs`."""
    return nearest_legal(variant, n < pairs.shape[1] // 2, pairs[0, n], pairs[1, n])


@compiled_in_place
def breach(variant: Variant, surface: np.ndarray, n: int) -> float:
    """Element n's squared distance to the nearest legal pair."""
    reflect, transmit = legal_pair(variant, surface, n)
    return energy(reflect - surface[0, n]) + energy(transmit - surface[1, n])


@compiled_in_place
def round_surface(variant: Variant | None, surface: np.ndarray) -> None:
    """Give each element its nearest legal pair, if the surface has limits beyond the paper's."""
    if variant is not None and is_limited(variant):
        for n in range(surface.shape[1]):
            surface[0, n], surface[1, n] = legal_pair(variant, surface, n)


@compiled
def freedom_of(variant: Variant | None, surface: np.ndarray) -> np.ndarray | None:
    """The directions in which an ascent may move each coefficient. A side that must be off is switched off here."""
    if variant is None:
        return None
    freedom = blank(_IS_COUPLED + 1, surface.shape[1])
    for n in range(surface.shape[1]):
        if variant.surface == HALVES:
            own = 0 if n < surface.shape[1] // 2 else 1
            surface[own, n], surface[1 - own, n] = unit(surface[own, n]), 0j
        held = is_discrete(variant) and breach(variant, surface, n) < LEGAL
        freedom[_IS_COUPLED, n] = 1 + 0j if variant.surface == COUPLED and not held else 0j
        for side in range(2):
            if (held or variant.surface == HALVES) and energy(surface[side, n]) < LEGAL:
                surface[side, n] = 0j
            elif held and variant.phases:
                phase = _nearest_phase(surface[side, n], variant.phases)
                freedom[_KEEP + side, n], freedom[_MIRROR + side, n] = 0.5 + 0j, scaled(0.5, phase * phase)
            else:
                freedom[_KEEP + side, n] = 1 + 0j
    return freedom


@compiled_in_place
def unpack_surface(z: np.ndarray, surface: np.ndarray, inverses: np.ndarray, freedom: np.ndarray | None) -> None:
    """θ_n = z_n / ‖z_n‖, where `z` starts with the reflection and then the transmission. Keeps each 1 / ‖z_n‖."""
    transmit = z[surface.shape[1] :]
    for n in range(surface.shape[1]):
        inverse = inverses[n] = 1 / math.sqrt(energy(z[n]) + energy(transmit[n]))
        surface[0, n], surface[1, n] = scaled(inverse, z[n]), scaled(inverse, transmit[n])
    if freedom is None:
        return
    for n in range(surface.shape[1]):
        if freedom[_IS_COUPLED, n].real:
            total, difference = unit(z[n] + transmit[n]), unit(z[n] - transmit[n])
            surface[0, n], surface[1, n] = scaled(0.5, total + difference), scaled(0.5, total - difference)


@compiled_in_place
def _through_unit(z: complex, gradient: complex) -> complex:
    """The chain rule through z / |z|."""
    size = energy(z) + 1e-200
    return scaled(1 / math.sqrt(size), gradient - scaled((z.conjugate() * gradient).real / size, z))


@compiled_in_place
def pack_surface_gradient(
    z: np.ndarray,
    d_z: np.ndarray,
    surface: np.ndarray,
    grad_surface: np.ndarray,
    inverses: np.ndarray,
    freedom: np.ndarray | None,
) -> None:
    """The chain rule through `unpack_surface`: the gradient loses its part along the sphere's radius."""
    elements, d_transmit = surface.shape[1], d_z[surface.shape[1] :]
    for n in range(elements):
        reflect, transmit, by_reflect, by_transmit = (
            surface[0, n],
            surface[1, n],
            grad_surface[0, n],
            grad_surface[1, n],
        )
        radial = (reflect.conjugate() * by_reflect + transmit.conjugate() * by_transmit).real
        d_z[n] = scaled(inverses[n], by_reflect - scaled(radial, reflect))
        d_transmit[n] = scaled(inverses[n], by_transmit - scaled(radial, transmit))
    if freedom is None:
        return
    for n in range(elements):
        if freedom[_IS_COUPLED, n].real:
            d_total = _through_unit(z[n] + z[elements + n], scaled(0.5, grad_surface[0, n] + grad_surface[1, n]))
            d_difference = _through_unit(z[n] - z[elements + n], scaled(0.5, grad_surface[0, n] - grad_surface[1, n]))
            d_z[n], d_transmit[n] = d_total + d_difference, d_total - d_difference
        for side in range(2):
            gradient = d_z[side * elements + n]
            keep, mirror = freedom[_KEEP + side, n], freedom[_MIRROR + side, n]
            d_z[side * elements + n] = keep * gradient + mirror * gradient.conjugate()


@compiled_in_place
def gain_of(pair: tuple[complex, complex], reflect_pull: complex, transmit_pull: complex) -> float:
    return (pair[0].conjugate() * reflect_pull + pair[1].conjugate() * transmit_pull).real


@compiled_in_place
def marginal_rate(variant: Variant | None, in_first_half: bool, reflect_pull: complex, transmit_pull: complex) -> float:
    """What an element adds to the smooth objective to first order, with its best legal coefficients."""
    if variant is not None and is_limited(variant):
        pair = nearest_legal(variant, in_first_half, reflect_pull, transmit_pull)
        return gain_of(pair, reflect_pull, transmit_pull)
    return math.sqrt(energy(reflect_pull) + energy(transmit_pull))


@compiled_in_place
def shown_coefficient(
    variant: Variant | None, surface: np.ndarray, grad_surface: np.ndarray, side: int, n: int
) -> complex:
    """The coefficient at which observations take gradients: the legal one in use, if the surface has limits.

    Otherwise it is the one that the tracker is heading for, which keeps its residual error out of the gradient.
    """
    if variant is not None and is_limited(variant):
        return surface[side, n]
    length = math.sqrt(energy(grad_surface[0, n]) + energy(grad_surface[1, n]))
    return scaled(1 / (length + 1e-150), grad_surface[side, n])
