"""What a search needs besides ascent when modes or phases are discrete.

`joint-fixed` takes three times the starts, then 300 tries at forcing one or two elements into another mode or phase.
`joint` first searches with continuous phases. It then tries 24 rotations of all phases together, rounds each, and
moves the elements with the rounded phases held.
"""

import numpy as np

from baselines.search.fixed_layout import Tuned, tune
from baselines.search.layout_search import tune_with_positions
from mestars_env.tracker.gradients import Smoothing
from mestars_env.tracker.link import Link, copy_point, with_variant
from mestars_env.tracker.surface import MODES, round_surface

_TUNING_EVALUATIONS = 70  # of the gradient, after a perturbation
_MOVING_EVALUATIONS = 150  # of the gradient, after rounding the phases
_FREEING_SHARE = 0.3  # of the perturbations, which also free other elements
_FREEING_NOISE = 0.1  # how far a freed coefficient is shaken off its legal value
_SHARP_SMOOTHING = Smoothing(softness=0.01)


def has_phase_bits(link: Link) -> bool:
    variant = link.rate_parameters.variant
    return variant is not None and variant.phases > 0


def has_modes(link: Link) -> bool:
    """Return whether each element must choose between reflecting and transmitting."""
    variant = link.rate_parameters.variant
    return variant is not None and variant.surface == MODES


def without_phase_bits(link: Link) -> Link:
    variant = link.rate_parameters.variant
    if variant is None:
        return link
    return with_variant(link, variant._replace(phases=0))


def perturb_discrete_choices(link: Link, tuned: Tuned, rng: np.random.Generator) -> Tuned:
    """Force one or two elements into another mode or phase, and perhaps free others to follow. Return that, tuned."""
    variant = link.rate_parameters.variant
    assert variant is not None
    state = copy_point(tuned.state)
    surface = state.surface

    elements = rng.permutation(len(state.positions))
    forced_count = rng.integers(1, 3)
    forced = elements[:forced_count]
    others = elements[forced_count:]

    # A coefficient that is off its legal value is free in the ascent, and is rounded again afterwards.
    freed_count = rng.integers(len(others) + 1) if rng.random() < _FREEING_SHARE else 0
    freed = others[:freed_count]
    noise = rng.standard_normal((2, len(freed), 2)).view(complex)[..., 0]
    surface[:, freed] += _FREEING_NOISE * noise

    if variant.surface == MODES and (not variant.phases or rng.random() < 0.5):
        # Switch to the unused side, with the phase of the gradient there.
        is_unused = surface[:, forced] == 0
        switched = np.where(is_unused, tuned.grad_surface[:, forced] + 1e-100, 0)
        surface[:, forced] = switched / np.abs(switched).max(axis=0)
    elif variant.phases:
        phase_steps = rng.integers(-1, 2, (2, len(forced)))
        surface[:, forced] *= np.exp(2j * np.pi / variant.phases * phase_steps)
    return tune(link, state, _TUNING_EVALUATIONS, smoothing=tuned.smoothing)


def sharpened(link: Link, population: list[Tuned]) -> list[Tuned]:
    """Return the members tuned again with less smoothing.

    The usual smoothing keeps a margin over the floors, which would favour too many elements on the weak side.
    """
    return [tune(link, tuned.state, _TUNING_EVALUATIONS, smoothing=_SHARP_SMOOTHING) for tuned in population]


def onto_phase_grid(link: Link, continuous: Tuned, rng: np.random.Generator) -> Tuned:
    """Return a point with the `continuous` phases rounded, after small moves have supplied what the rounding took.

    Without a direct link, any common turn of a side's phases is as good before rounding, so each call tries another.
    """
    variant = link.rate_parameters.variant
    assert variant is not None
    state = copy_point(continuous.state)
    if not variant.direct.any():
        state.surface[:] *= np.exp(2j * np.pi * rng.random((2, 1)))
    round_surface(variant, state.surface)
    return tune_with_positions(link, continuous._replace(state=state), _MOVING_EVALUATIONS)
