"""The observation of the paper's model.

Near the tracker's design, an element adds to the rate a sum of plane waves in its position: a LoS and an
NLoS wave for each user. It is best placed where they are in phase, so their phase differences are shown.
"""

import math

import numpy as np

from mestars_env.env.dynamics.kernel import Settings, Slot
from mestars_env.env.observations.shared import describe_surroundings, typical_marginal_rate, write_observation
from mestars_env.jit.compiled import compiled, compiled_in_place
from mestars_env.jit.intrinsics import entry
from mestars_env.jit.matrices import blank_real, energy, row_product
from mestars_env.tasks.features import PHASES, Features
from mestars_env.tracker.link import Link, phasor
from mestars_env.tracker.surface import shown_coefficient

_WIDTH = len(PHASES.element)
_GRADIENT, _SCATTER, _SIDES, _SHARE, _LEVERAGE, _SURROUNDINGS = map(
    PHASES.element.index, ("gradient_x", "scatter_cos", "reflect_cos", "reflect_share", "leverage", "push_x")
)


def new_observer_state(link: Link, features: Features) -> None:
    return None


@compiled_in_place
def _add_beat(block: np.ndarray, at: int, beat: complex, wave_x: float, wave_y: float) -> None:
    """Add two waves' product, whose phase advances along (wave_x, wave_y). The sine points towards alignment."""
    length = math.sqrt(wave_x * wave_x + wave_y * wave_y) + 1e-9
    block[at] += beat.real
    block[at + 1] -= beat.imag * wave_x / length
    block[at + 2] -= beat.imag * wave_y / length
    block[at + 3] += math.sqrt(energy(beat))


@compiled_in_place
def _add_waves(slot: Slot, n: int, block: np.ndarray) -> None:
    """Element n's beats, and its gradient at the `shown_coefficient`s."""
    waves, sides, grad_by_user = slot.link.waves, slot.link.rate_parameters.sides, slot.work.grad_by_user
    positions, surface, _ = slot.tracker.state
    incident, departing = waves.incident[0], waves.departing
    arrival = phasor(incident[0] * positions[n, 0] + incident[1] * positions[n, 1])
    for side in range(2):
        whole, sighted = slot.work.grad_surface[side, n], 0j
        aligned = shown_coefficient(
            slot.link.rate_parameters.variant, surface, slot.work.grad_surface, side, n
        ).conjugate()
        for u in range(sides.shape[0]):
            if sides[u] != side:
                continue
            los = row_product(slot.work.grad_channels, u, waves.rows, 0) * arrival * slot.hops.outbound[u, n]
            sighted += los
            for axis in range(2):
                block[_GRADIENT + axis] += departing[u, 0, axis] * (aligned * grad_by_user[u, n]).imag
                block[_GRADIENT + axis] -= incident[axis] * (aligned * los).imag
            for v in range(u):
                if sides[v] == side:
                    wave_x, wave_y = departing[v, 0, 0] - departing[u, 0, 0], departing[v, 0, 1] - departing[u, 0, 1]
                    _add_beat(
                        block, _SIDES + 4 * side, grad_by_user[u, n] * grad_by_user[v, n].conjugate(), wave_x, wave_y
                    )
        _add_beat(block, _SCATTER, sighted * (whole - sighted).conjugate(), incident[0], incident[1])


@compiled_in_place
def _describe(slot: Slot, settings: Settings, blocks: np.ndarray) -> None:
    typical = typical_marginal_rate(slot.marginal_rates)
    for n in range(blocks.shape[0]):
        block = blocks[n]
        _add_waves(slot, n, block)
        block[_SHARE], block[_LEVERAGE] = energy(slot.tracker.state.surface[0, n]), slot.marginal_rates[n] / typical
        for axis in range(2):
            block[_GRADIENT + axis] = math.asinh(block[_GRADIENT + axis] / typical) if settings.show_gradient else 0.0
        for at in (_SCATTER, _SIDES, _SIDES + 4):
            strength = block[at + 3]
            for part in range(3):
                block[at + part] /= strength + 1e-9 * typical * typical
            block[at + 3] = math.asinh(2 * math.sqrt(strength) / typical)
    describe_surroundings(slot, settings.max_step, blocks, _SURROUNDINGS)


@compiled
def observe(slots: Slot, observer_state: None, settings: Settings, claimed: np.ndarray, out: np.ndarray) -> None:
    for k in range(claimed.shape[0]):
        slot = entry(slots, claimed[k])
        blocks = blank_real(slot.marginal_rates.shape[0], _WIDTH)
        _describe(slot, settings, blocks)
        write_observation(slot, settings, blocks, out[claimed[k]])
