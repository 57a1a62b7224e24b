"""What a search needs besides ascent when modes or phases are discrete.

`joint-fixed` takes three times the starts, then 300 tries at forcing one or two elements into another mode or phase.
`joint` first searches with continuous phases. It then tries 24 rotations of all phases together, rounds each, and
moves the elements with the rounded phases held.
"""

import numpy as np

from baselines.search.fixed_layout import Tuned, tune
from baselines.search.layout_search import glide
from mestars_env.tracker.gradients import Smoothing
from mestars_env.tracker.link import Link, copy_point, with_variant
from mestars_env.tracker.surface import MODES, round_surface

_KICK_EVALUATIONS, _GLIDE_EVALUATIONS = 70, 150
_FREEING = 0.3  # the share of kicks that free other elements
_SHARP = Smoothing(softness=0.01)
_LOOSENING = 0.1  # how far a freed coefficient is shaken off its legal value


def has_phase_bits(link: Link) -> bool:
    return link.rate_parameters.variant is not None and link.rate_parameters.variant.phases > 0


def has_modes(link: Link) -> bool:
    return link.rate_parameters.variant is not None and link.rate_parameters.variant.surface == MODES


def without_phase_bits(link: Link) -> Link:
    variant = link.rate_parameters.variant
    return link if variant is None else with_variant(link, variant._replace(phases=0))


def kick(link: Link, tuned: Tuned, rng: np.random.Generator) -> Tuned:
    """Force one or two elements into another mode or phase, free some others to follow, and round them again."""
    state, variant = copy_point(tuned.state), link.rate_parameters.variant
    assert variant is not None
    forced, others = np.split(rng.permutation(len(state.positions)), [rng.integers(1, 3)])
    count = rng.integers(len(others) + 1) if rng.random() < _FREEING else 0
    freed = others[:count]
    state.surface[:, freed] += _LOOSENING * rng.standard_normal((2, len(freed), 2)).view(complex)[..., 0]
    if variant.surface == MODES and (not variant.phases or rng.random() < 0.5):
        switched = np.where(state.surface[:, forced] == 0, tuned.grad_surface[:, forced] + 1e-100, 0)
        state.surface[:, forced] = switched / np.abs(switched).max(axis=0)
    elif variant.phases:
        state.surface[:, forced] *= np.exp(2j * np.pi / variant.phases * rng.integers(-1, 2, (2, len(forced))))
    return tune(link, state, _KICK_EVALUATIONS, smoothing=tuned.smoothing)


def sharpened(link: Link, field: list[Tuned]) -> list[Tuned]:
    """The usual smoothing keeps a margin over the floors, which would favour too many elements on the weak side."""
    return [tune(link, one.state, _KICK_EVALUATIONS, smoothing=_SHARP) for one in field]


def onto_phase_grid(link: Link, relaxed: Tuned, rng: np.random.Generator) -> Tuned:
    """Round the phases of a design without bits, and let small moves supply what the rounding took.

    Any common turn of the phases is as good before rounding, so each call tries another.
    """
    state, variant = copy_point(relaxed.state), link.rate_parameters.variant
    assert variant is not None
    if not variant.direct.any():
        state.surface[:] *= np.exp(2j * np.pi * rng.random((2, 1)))
    round_surface(variant, state.surface)
    return glide(link, relaxed._replace(state=state), _GLIDE_EVALUATIONS)
