"""Jumps on a problem's own channel, which is known only through its `hops`."""

import numpy as np
import torch

from mestars_env.ascent.ascent import Ascent
from mestars_env.ascent.starts import followed
from mestars_env.design import Design
from mestars_env.problem.designs import ProblemModel, at_layouts, finite, stacked_designs

_LAYOUTS = 600  # drawn at random, so each element has this many places to choose from
_SOFTNESS = 0.05


@torch.no_grad()
def side_gradients(
    model: ProblemModel, design: Design, layouts: np.ndarray, channel_gradient: np.ndarray
) -> np.ndarray:
    """(2 sides, layouts, N_S): the objective's gradient in each element's coefficients, with the elements at `layouts`.

    `channel_gradient` is (K, N_B), the one in the users' channels at `design`. The answer holds to first order.
    """
    inbound, outbound, _ = at_layouts(stacked_designs(model, [design]), layouts).hops
    by_user = outbound.conj() * (torch.tensor(channel_gradient.conj()) @ inbound.mT)
    by_layout = finite(by_user.expand(len(layouts), -1, -1).numpy(force=True))
    reflects = model.constants.reflects.numpy()
    return np.array([(side * by_layout).sum(axis=1) for side in (reflects, 1 - reflects)])


def jumped(model: ProblemModel, design: Design, count: int, rng: np.random.Generator) -> list[Design]:
    """Copies in which some elements each take the free place where they add the most, to first order."""
    scenario, ascent = model.instance.scenario, Ascent(model, [design], movable=False)
    ascent.climb(_SOFTNESS, 10)
    channel_gradient = ascent.slopes(_SOFTNESS)[1][0]
    places = scenario.region_wavelengths * rng.uniform(-0.499, 0.499, (_LAYOUTS, scenario.n_elements, 2))
    marginal_rates = np.hypot(*np.abs(side_gradients(model, design, places, channel_gradient)))
    layouts = np.array([design.positions] * count)
    for layout in layouts:
        for n in rng.permutation(len(layout))[: rng.integers(len(layout)) + 1]:
            distances = np.linalg.norm(places[:, n, None] - np.delete(layout, n, axis=0), axis=-1)
            if (free := (distances > scenario.min_spacing_wavelengths).all(axis=1)).any():
                layout[n] = places[np.argmax(marginal_rates[:, n] * free), n]
    return [one for layout in layouts for one in followed(model, design, layout)]
