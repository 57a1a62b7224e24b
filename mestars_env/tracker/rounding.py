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
from mestars_env.tracker.surface import COUPLED, LEGAL, MODES, breach, gain_of, is_discrete, legal_pair, round_surface

_ROUNDS, _ROUND_BUDGET = 8, 15  # gradient evaluations after each round
_OTHER_MODE = 0.2  # in amplitude
_WORTH_A_TRY = 0.03  # the share by which other coefficients must raise an element's first-order worth


@compiled_in_place
def _turn_towards_grid(variant: Variant, surface: np.ndarray) -> None:
    """Without a direct link, turning all phases of one side changes no rate. So choose the turn that rounds best."""
    for u in range(variant.direct.shape[0]):
        if row_energy(variant.direct, u) > 0:
            return
    for side in range(2):
        together = range(2) if variant.surface == COUPLED else range(side, side + 1)
        resultant = 0j
        for other in together:
            for n in range(surface.shape[1]):
                angle = variant.phases * math.atan2(surface[other, n].imag, surface[other, n].real)
                resultant += scaled(energy(surface[other, n]), phasor(angle))
        turn = phasor(-math.atan2(resultant.imag, resultant.real) / variant.phases)
        for other in together:
            for n in range(surface.shape[1]):
                surface[other, n] *= turn


@compiled
def _pin_nearest(variant: Variant, surface: np.ndarray, share: float) -> int:
    """Round that share of the illegal elements which is nearest to legal. Returns how many were illegal."""
    breaches, illegal = blank_real(1, surface.shape[1])[0], 0
    for n in range(surface.shape[1]):
        distance = breach(variant, surface, n)
        breaches[n] = distance if distance >= LEGAL else math.inf
        illegal += distance >= LEGAL
    for _ in range(math.ceil(share * illegal)):
        nearest = 0
        for n in range(surface.shape[1]):
            nearest = n if breaches[n] < breaches[nearest] else nearest
        surface[0, nearest], surface[1, nearest] = legal_pair(variant, surface, nearest)
        breaches[nearest] = math.inf
    return illegal


@compiled
def make_legal(
    rate_parameters: RateParameters, variant: Variant | None, hops: Hops, point: Point, smoothing: Smoothing
) -> None:
    """Round a few elements at a time, the nearest to legal first, and let the others make up for it."""
    if variant is None or not is_discrete(variant):
        return
    # A share of zero only counts. A turn would spoil any element that is legal already.
    if variant.phases and _pin_nearest(variant, point.surface, 0.0) == point.surface.shape[1]:
        _turn_towards_grid(variant, point.surface)
    for rounds_left in range(_ROUNDS, 0, -1):
        if not _pin_nearest(variant, point.surface, 1 / rounds_left):
            break
        ascend(rate_parameters, hops, point, _ROUND_BUDGET * (3 if rounds_left == 1 else 1), smoothing, None)
    round_surface(variant, point.surface)


@compiled_in_place
def _side_served(surface: np.ndarray, n: int) -> int:
    return 0 if surface[0, n] != 0 else 1


@compiled_in_place
def free_modes(variant: Variant | None, surface: np.ndarray) -> None:
    """Give each element a little of its other mode, so that the next ascent and rounding choose all modes anew."""
    if variant is not None and variant.surface == MODES:
        for n in range(surface.shape[1]):
            surface[1 - _side_served(surface, n), n] = scaled(_OTHER_MODE, phasor(float(n)))  # any phases will do


@compiled_in_place
def _switch_one_mode(variant: Variant, surface: np.ndarray, grad_surface: np.ndarray) -> None:
    """Afterwards, `grad_surface` is zero on each element's other side."""
    keenest, highest = 0, -math.inf
    for n in range(surface.shape[1]):
        own = _side_served(surface, n)
        draw = math.sqrt(energy(grad_surface[1 - own, n])) - math.sqrt(energy(grad_surface[own, n]))
        if draw > highest:
            keenest, highest = n, draw
    for n in range(surface.shape[1]):
        own = _side_served(surface, n)
        unserved = own if n == keenest else 1 - own
        grad_surface[unserved, n] = 0j
    surface[0, keenest], surface[1, keenest] = legal_pair(variant, grad_surface, keenest)


@compiled
def switch_elements(
    rate_parameters: RateParameters, variant: Variant, hops: Hops, point: Point, smoothing: Smoothing
) -> bool:
    """Give each element another phase if that gains to first order. Returns whether anything changed.

    A change of mode is too large for first order to judge. So one is always tried: the element that is most drawn to
    its other side takes it.
    """
    work = new_workspace(hops)
    differentiate(rate_parameters, hops, point, smoothing, work)
    surface, grad_surface, changed = point.surface, work.grad_surface, False
    if variant.surface == MODES:
        _switch_one_mode(variant, surface, grad_surface)
        changed = True
    if not variant.phases:
        return changed
    for n in range(surface.shape[1]):
        pair = legal_pair(variant, grad_surface, n)
        best = gain_of(pair, grad_surface[0, n], grad_surface[1, n])
        now = gain_of((surface[0, n], surface[1, n]), grad_surface[0, n], grad_surface[1, n])
        if best - now > _WORTH_A_TRY * best:
            surface[0, n], surface[1, n] = pair
            changed = True
    return changed
