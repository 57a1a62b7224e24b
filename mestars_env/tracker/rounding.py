"""From a point that ignores modes and phase bits to a good legal one.

Modes and bits are rounded a few elements at a time, the nearest to legal first, while the rest make up for it. After
a move the tracker rounds the carried phases, and tries those other phases that gain to first order, and one element's
other mode. If a floor is missed, it chooses all modes anew.
"""

import math

import numpy as np

from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.matrices import blank_real, energy, row_energy, scaled
from mestars_env.tracker.ascent import ascend
from mestars_env.tracker.gradients import Smoothing, differentiate, new_workspace
from mestars_env.tracker.link import Hops, Point, RateParameters, Variant, phasor
from mestars_env.tracker.surface import (
    COUPLED,
    LEGAL,
    MODES,
    first_order_rate,
    is_discrete,
    legal_pair,
    round_surface,
    squared_rounding_error,
)

_ROUNDS = 8
_ROUND_BUDGET = 15  # gradient evaluations after each round
_LAST_ROUND_BUDGET = 45
_OTHER_MODE = 0.2  # in amplitude
_LEAST_GAIN = 0.03  # the share of its marginal rate that an element must gain by other coefficients


@compiled_in_place
def _turn_towards_grid(variant: Variant, surface: np.ndarray) -> None:
    """Without a direct link, turning all phases of one side changes no rate. So give each the turn that rounds best."""
    for user in range(variant.direct.shape[0]):
        if row_energy(variant.direct, user) > 0:
            return

    elements = surface.shape[1]
    for side in range(2):
        turning_sides = range(2) if variant.surface == COUPLED else range(side, side + 1)
        # Times the number of legal phases, each legal one is a whole turn. So this is the mean offset from the grid.
        resultant = 0j
        for turning_side in turning_sides:
            for element in range(elements):
                coefficient = surface[turning_side, element]
                angle = variant.phases * math.atan2(coefficient.imag, coefficient.real)
                resultant += scaled(energy(coefficient), phasor(angle))
        offset = math.atan2(resultant.imag, resultant.real) / variant.phases

        turn = phasor(-offset)
        for turning_side in turning_sides:
            for element in range(elements):
                surface[turning_side, element] *= turn


@compiled
def _round_nearest(variant: Variant, surface: np.ndarray, share: float) -> int:
    """Round that share of the illegal elements which is nearest to legal. Return how many were illegal before."""
    elements = surface.shape[1]
    errors = blank_real(1, elements)[0]  # infinite for an element that needs no rounding
    illegal = 0
    for element in range(elements):
        error = squared_rounding_error(variant, surface, element)
        is_illegal = error >= LEGAL
        errors[element] = error if is_illegal else math.inf
        illegal += is_illegal

    for _ in range(math.ceil(share * illegal)):
        nearest = 0
        for element in range(elements):
            if errors[element] < errors[nearest]:
                nearest = element
        surface[0, nearest], surface[1, nearest] = legal_pair(variant, surface, nearest)
        errors[nearest] = math.inf
    return illegal


@compiled
def make_legal(
    parameters: RateParameters, variant: Variant | None, hops: Hops, point: Point, smoothing: Smoothing
) -> None:
    """Round a few elements at a time, the nearest to legal first, and let the others make up for it."""
    if variant is None or not is_discrete(variant):
        return
    surface = point.surface
    if variant.phases:
        illegal = _round_nearest(variant, surface, 0.0)  # a share of zero only counts
        if illegal == surface.shape[1]:  # a turn would spoil any element that is legal already
            _turn_towards_grid(variant, surface)

    for rounds_left in range(_ROUNDS, 0, -1):
        illegal = _round_nearest(variant, surface, 1 / rounds_left)
        if not illegal:
            break
        budget = _LAST_ROUND_BUDGET if rounds_left == 1 else _ROUND_BUDGET
        ascend(parameters, hops, point, budget, smoothing, None)  # it keeps the rounded elements legal
    round_surface(variant, surface)


@compiled_in_place
def _side_served(surface: np.ndarray, element: int) -> int:
    return 0 if surface[0, element] != 0 else 1


@compiled_in_place
def free_modes(variant: Variant | None, surface: np.ndarray) -> None:
    """Give each element a little of its other mode, so that the next ascent and rounding choose all modes anew."""
    if variant is not None and variant.surface == MODES:
        for element in range(surface.shape[1]):
            other_side = 1 - _side_served(surface, element)
            any_phase = phasor(float(element))
            surface[other_side, element] = scaled(_OTHER_MODE, any_phase)


@compiled_in_place
def _switch_one_mode(variant: Variant, surface: np.ndarray, grad_surface: np.ndarray) -> None:
    """Switch the element that gains most by serving its other side.

    Afterwards, `grad_surface` is zero on the side that each element does not serve.
    """
    switched = 0
    highest_gain = -math.inf
    for element in range(surface.shape[1]):
        side = _side_served(surface, element)
        marginal_rate = math.sqrt(energy(grad_surface[side, element]))
        other_marginal_rate = math.sqrt(energy(grad_surface[1 - side, element]))
        gain = other_marginal_rate - marginal_rate
        if gain > highest_gain:
            switched = element
            highest_gain = gain

    for element in range(surface.shape[1]):
        side = _side_served(surface, element)
        unserved_side = side if element == switched else 1 - side
        grad_surface[unserved_side, element] = 0j
    surface[0, switched], surface[1, switched] = legal_pair(variant, grad_surface, switched)


@compiled
def switch_elements(
    parameters: RateParameters, variant: Variant, hops: Hops, point: Point, smoothing: Smoothing
) -> bool:
    """Give each element another phase if that gains to first order. Return whether anything changed.

    A change of mode is too large for first order to judge. So the most promising one is always made.
    """
    work = new_workspace(hops)
    differentiate(parameters, hops, point, smoothing, work)
    surface = point.surface
    grad_surface = work.grad_surface
    changed = False
    if variant.surface == MODES:
        _switch_one_mode(variant, surface, grad_surface)
        changed = True
    if not variant.phases:
        return changed

    for element in range(surface.shape[1]):
        grad_reflection = grad_surface[0, element]
        grad_transmission = grad_surface[1, element]
        present_pair = (surface[0, element], surface[1, element])
        present_rate = first_order_rate(present_pair, grad_reflection, grad_transmission)
        best_pair = legal_pair(variant, grad_surface, element)
        best_rate = first_order_rate(best_pair, grad_reflection, grad_transmission)
        if best_rate - present_rate > _LEAST_GAIN * best_rate:
            surface[0, element], surface[1, element] = best_pair
            changed = True
    return changed
