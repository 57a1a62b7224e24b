"""Jumps on a problem's own channel, which is known only through its `hops`."""

import numpy as np
import torch

from mestars_env.custom.ascent import Ascent
from mestars_env.custom.designs import Designs, Model, stacked_designs
from mestars_env.custom.starts import followed
from mestars_env.design import Design

_LAYOUTS = 600  # drawn at random, so each element has this many places to choose from
_SOFTNESS = 0.05


def jumped(model: Model, design: Design, count: int, rng: np.random.Generator) -> list[Design]:
    """Copies in which some elements each take the free place where they add the most, to first order."""
    scenario, ascent = model.instance.scenario, Ascent(model, [design], movable=False)
    ascent.climb(_SOFTNESS, 10)
    prices = ascent.slopes(_SOFTNESS)[1][0].conj()
    places = scenario.region_wavelengths * rng.uniform(-0.499, 0.499, (_LAYOUTS, scenario.n_elements, 2))
    values = {
        name: part.expand(_LAYOUTS, *part.shape[1:]) for name, part in stacked_designs(model, [design]).values.items()
    }
    with torch.no_grad():
        inbound, outbound, _ = Designs(model, values | {"positions": torch.tensor(places)}).hops
    pulls = (outbound.conj() * (torch.tensor(prices) @ inbound.mT)).expand(_LAYOUTS, -1, -1).numpy(force=True)
    reflects = model.constants.reflects.numpy()
    worths = np.hypot(*(np.abs((side * pulls).sum(axis=1)) for side in (reflects, 1 - reflects)))
    layouts = np.array([design.positions] * count)
    for layout in layouts:
        for n in rng.permutation(len(layout))[: rng.integers(len(layout)) + 1]:
            distances = np.linalg.norm(places[:, n, None] - np.delete(layout, n, axis=0), axis=-1)
            if (free := (distances > scenario.min_spacing_wavelengths).all(axis=1)).any():
                layout[n] = places[np.argmax(worths[:, n] * free), n]
    return [one for layout in layouts for one in followed(model, design, layout)]
