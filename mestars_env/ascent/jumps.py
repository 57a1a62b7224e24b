"""Jumps of elements to better places on a problem's own channel, which is known only through its `hops`."""

import numpy as np
import torch

from mestars_env.ascent.ascent import Ascent
from mestars_env.ascent.starts import starts_after_move
from mestars_env.design import Design
from mestars_env.problem.designs import ProblemModel, at_layouts, finite, stacked_designs

_LAYOUTS = 600  # drawn at random, so each element has this many places to choose from
_SOFTNESS = 0.05
_EVALUATIONS = 10  # of the short ascent after which the gradients are taken


@torch.no_grad()
def side_gradients(
    model: ProblemModel, design: Design, layouts: np.ndarray, channel_gradient: np.ndarray
) -> np.ndarray:
    """Return the objective's (2 sides, layouts, N_S) gradient in the coefficients, with the elements at `layouts`.

    `channel_gradient` is (K, N_B), the one in the users' channels at `design`. The answer holds to first order.
    """
    x = at_layouts(stacked_designs(model, [design]), layouts)
    inbound, outbound, _ = x.hops
    through_inbound = torch.tensor(channel_gradient.conj()) @ inbound.mT
    gradients = outbound.conj() * through_inbound
    gradients = gradients.expand(len(layouts), -1, -1)  # hops that are the same for all layouts lack that axis
    by_user = finite(gradients.numpy(force=True))

    reflects = model.constants.reflects.numpy()
    grad_reflection = (reflects * by_user).sum(axis=1)
    grad_transmission = ((1 - reflects) * by_user).sum(axis=1)
    return np.array([grad_reflection, grad_transmission])


def starts_after_jumps(model: ProblemModel, design: Design, count: int, rng: np.random.Generator) -> list[Design]:
    """Return starts at `count` new layouts. In each, some random elements have jumped to their best free places."""
    scenario = model.instance.scenario
    ascent = Ascent(model, [design], movable=False)
    ascent.climb(_SOFTNESS, _EVALUATIONS)
    _, grad_channels = ascent.slopes(_SOFTNESS)

    places = scenario.region_wavelengths * rng.uniform(-0.499, 0.499, (_LAYOUTS, scenario.n_elements, 2))
    grad_surface = side_gradients(model, design, places, grad_channels[0])
    marginal_rates = np.hypot(*np.abs(grad_surface))

    layouts = np.array([design.positions] * count)
    for layout in layouts:
        order = rng.permutation(len(layout))
        jumpers = rng.integers(len(layout)) + 1
        for element in order[:jumpers]:
            _jump(layout, element, places[:, element], marginal_rates[:, element], scenario.min_spacing_wavelengths)

    starts = []
    for layout in layouts:
        starts += starts_after_move(model, design, layout)
    return starts


def _jump(layout: np.ndarray, element: int, places: np.ndarray, marginal_rates: np.ndarray, spacing: float) -> None:
    """Move one element of `layout` to the free place with the highest marginal rate, if any place is free."""
    others = np.delete(layout, element, axis=0)
    distances = np.linalg.norm(places[:, None] - others, axis=-1)
    is_free = (distances > spacing).all(axis=1)
    if is_free.any():
        layout[element] = places[np.argmax(marginal_rates * is_free)]
