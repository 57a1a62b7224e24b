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

# The values of `Variant.surface`, in the order of `SURFACES`.
ENERGY_SPLITTING = 0
COUPLED = 1
MODES = 2
HALVES = 3

LEGAL = 1e-18  # the squared distance within which a pair counts as legal

# The rows of `projections`, which has a column for each element. A coefficient's gradient d is projected by making it
# keep · d + mirror · conj(d).
_KEEP = 0  # the first of two rows, one for each side
_MIRROR = 2  # the first of two rows, one for each side
_IS_COUPLED = 4  # one if the element moves with coupled phases, and otherwise zero
_ROWS = 5


@compiled_in_place
def is_discrete(variant: Variant) -> bool:
    """Return whether the surface has phase bits or modes."""
    return variant.phases > 0 or variant.surface == MODES


@compiled_in_place
def is_limited(variant: Variant) -> bool:
    """Return whether the surface has any limit beyond the paper's."""
    return variant.phases > 0 or variant.surface != ENERGY_SPLITTING


@compiled_in_place
def _legal_phasor(angle: float, phases: int) -> complex:
    """Return exp(j angle), with the angle rounded to one of so many `phases`. With 0 of them, any angle is legal."""
    if phases == 0:
        return unit(phasor(angle))
    step = 2 * math.pi / phases
    return phasor(step * math.floor(angle / step + 0.5))


@compiled_in_place
def _nearest_phase(value: complex, phases: int) -> complex:
    """Return the legal unit number whose phase is nearest to that of `value`."""
    if phases == 0:
        return unit(value)
    return _legal_phasor(math.atan2(value.imag, value.real), phases)


@compiled_in_place
def nearest_legal(
    variant: Variant, in_first_half: bool, reflection: complex, transmission: complex
) -> tuple[complex, complex]:
    """Return the legal pair θ with the largest Re(conj(θ_r) reflection + conj(θ_t) transmission)."""
    if variant.surface == COUPLED:
        squared_axis = reflection * reflection - transmission * transmission
        angle = math.atan2(squared_axis.imag, squared_axis.real) / 2
        reflection_phase = _legal_phasor(angle, variant.phases)
        transmission_phase = 1j * reflection_phase
    else:
        reflection_phase = _nearest_phase(reflection, variant.phases)
        transmission_phase = _nearest_phase(transmission, variant.phases)

    # The parts of the given pair that lie along those phases.
    reflected = (reflection_phase.conjugate() * reflection).real
    transmitted = (transmission_phase.conjugate() * transmission).real
    norm = math.sqrt(reflected * reflected + transmitted * transmitted)

    serves_one_side = variant.surface == HALVES or variant.surface == MODES
    if serves_one_side or norm == 0:
        reflects = in_first_half if variant.surface == HALVES else reflected >= transmitted
        if reflects:
            return reflection_phase, 0j
        return 0j, transmission_phase
    return scaled(reflected / norm, reflection_phase), scaled(transmitted / norm, transmission_phase)


@compiled_in_place
def legal_pair(variant: Variant, pairs: np.ndarray, element: int) -> tuple[complex, complex]:
    """Return the `nearest_legal` pair for one element of the (2, N_S) `pairs`."""
    in_first_half = element < pairs.shape[1] // 2
    return nearest_legal(variant, in_first_half, pairs[0, element], pairs[1, element])


@compiled_in_place
def squared_rounding_error(variant: Variant, surface: np.ndarray, element: int) -> float:
    """Return an element's squared distance to the nearest legal pair."""
    reflection, transmission = legal_pair(variant, surface, element)
    return energy(reflection - surface[0, element]) + energy(transmission - surface[1, element])


@compiled_in_place
def round_surface(variant: Variant | None, surface: np.ndarray) -> None:
    """Give each element its nearest legal pair, if the surface has limits beyond the paper's."""
    if variant is not None and is_limited(variant):
        for element in range(surface.shape[1]):
            surface[0, element], surface[1, element] = legal_pair(variant, surface, element)


@compiled
def gradient_projections(variant: Variant | None, surface: np.ndarray) -> np.ndarray | None:
    """Return the `projections` that keep an ascent from `surface` within its limits. The paper's problem needs none.

    A side that must be off is switched off here, in `surface`.
    """
    if variant is None:
        return None
    elements = surface.shape[1]
    has_halves = variant.surface == HALVES
    projections = blank(_ROWS, elements)
    for element in range(elements):
        if has_halves:
            served_side = 0 if element < elements // 2 else 1
            surface[served_side, element] = unit(surface[served_side, element])
            surface[1 - served_side, element] = 0j

        is_held = is_discrete(variant) and squared_rounding_error(variant, surface, element) < LEGAL
        if variant.surface == COUPLED and not is_held:
            projections[_IS_COUPLED, element] = 1 + 0j

        for side in range(2):
            coefficient = surface[side, element]
            if (is_held or has_halves) and energy(coefficient) < LEGAL:  # it stays off, and gets no gradient
                surface[side, element] = 0j
            elif is_held and variant.phases:  # only its amplitude may change
                phase = _nearest_phase(coefficient, variant.phases)
                projections[_KEEP + side, element] = 0.5 + 0j
                projections[_MIRROR + side, element] = scaled(0.5, phase * phase)
            else:  # it is free
                projections[_KEEP + side, element] = 1 + 0j
    return projections


@compiled_in_place
def unpack_surface(
    z: np.ndarray, surface: np.ndarray, inverse_norms: np.ndarray, projections: np.ndarray | None
) -> None:
    """Fill `surface` with θ_n = z_n / ‖z_n‖ for each element's pair z_n, and `inverse_norms` with each 1 / ‖z_n‖.

    `z` starts with the reflection and then the transmission. With coupled phases, θ_r ± θ_t are normalised instead.
    """
    elements = surface.shape[1]
    z_transmission = z[elements:]
    for element in range(elements):
        reflection = z[element]
        transmission = z_transmission[element]
        inverse_norm = 1 / math.sqrt(energy(reflection) + energy(transmission))
        inverse_norms[element] = inverse_norm
        surface[0, element] = scaled(inverse_norm, reflection)
        surface[1, element] = scaled(inverse_norm, transmission)
    if projections is None:
        return

    for element in range(elements):
        if projections[_IS_COUPLED, element].real:
            total = unit(z[element] + z_transmission[element])
            difference = unit(z[element] - z_transmission[element])
            surface[0, element] = scaled(0.5, total + difference)
            surface[1, element] = scaled(0.5, total - difference)


@compiled_in_place
def _through_unit(z: complex, gradient: complex) -> complex:
    """Return the gradient in z, from the `gradient` in z / |z|."""
    squared_size = energy(z) + 1e-200
    radial = (z.conjugate() * gradient).real / squared_size
    tangential = gradient - scaled(radial, z)
    return scaled(1 / math.sqrt(squared_size), tangential)


@compiled_in_place
def pack_surface_gradient(
    z: np.ndarray,
    grad_z: np.ndarray,
    surface: np.ndarray,
    grad_surface: np.ndarray,
    inverse_norms: np.ndarray,
    projections: np.ndarray | None,
) -> None:
    """Fill the surface's part of `grad_z`, by the chain rule through `unpack_surface`, and project it.

    Each pair stays on the unit sphere, so the gradient loses its part along the radius.
    """
    elements = surface.shape[1]
    grad_z_transmission = grad_z[elements:]
    for element in range(elements):
        reflection = surface[0, element]
        transmission = surface[1, element]
        grad_reflection = grad_surface[0, element]
        grad_transmission = grad_surface[1, element]
        radial = (reflection.conjugate() * grad_reflection + transmission.conjugate() * grad_transmission).real
        inverse_norm = inverse_norms[element]
        grad_z[element] = scaled(inverse_norm, grad_reflection - scaled(radial, reflection))
        grad_z_transmission[element] = scaled(inverse_norm, grad_transmission - scaled(radial, transmission))
    if projections is None:
        return

    for element in range(elements):
        if projections[_IS_COUPLED, element].real:
            z_reflection = z[element]
            z_transmission = z[elements + element]
            grad_reflection = grad_surface[0, element]
            grad_transmission = grad_surface[1, element]
            grad_total = scaled(0.5, grad_reflection + grad_transmission)
            grad_difference = scaled(0.5, grad_reflection - grad_transmission)
            through_total = _through_unit(z_reflection + z_transmission, grad_total)
            through_difference = _through_unit(z_reflection - z_transmission, grad_difference)
            grad_z[element] = through_total + through_difference
            grad_z_transmission[element] = through_total - through_difference

        for side in range(2):
            index = side * elements + element
            gradient = grad_z[index]
            keep = projections[_KEEP + side, element]
            mirror = projections[_MIRROR + side, element]
            grad_z[index] = keep * gradient + mirror * gradient.conjugate()


@compiled_in_place
def first_order_rate(pair: tuple[complex, complex], grad_reflection: complex, grad_transmission: complex) -> float:
    """Return what an element with this pair of coefficients adds to the smooth objective, to first order."""
    reflection, transmission = pair
    return (reflection.conjugate() * grad_reflection + transmission.conjugate() * grad_transmission).real


@compiled_in_place
def marginal_rate(
    variant: Variant | None, in_first_half: bool, grad_reflection: complex, grad_transmission: complex
) -> float:
    """Return an element's `first_order_rate` with its best legal coefficients."""
    if variant is not None and is_limited(variant):
        best_pair = nearest_legal(variant, in_first_half, grad_reflection, grad_transmission)
        return first_order_rate(best_pair, grad_reflection, grad_transmission)
    return math.sqrt(energy(grad_reflection) + energy(grad_transmission))


@compiled_in_place
def shown_coefficient(
    variant: Variant | None, surface: np.ndarray, grad_surface: np.ndarray, side: int, element: int
) -> complex:
    """Return the coefficient at which observations take gradients: the legal one in use, if the surface has limits.

    Otherwise it is the one that the tracker is heading for, which keeps its residual error out of the gradient.
    """
    if variant is not None and is_limited(variant):
        return surface[side, element]
    norm = math.sqrt(energy(grad_surface[0, element]) + energy(grad_surface[1, element]))
    return scaled(1 / (norm + 1e-150), grad_surface[side, element])
