"""Which environment an SB3 model was trained on. Nothing else about loading knows an observation's layout."""

import math
from dataclasses import dataclass

import numpy as np
from gymnasium.spaces import Box, Space

from mestars_env import ENV_ID, InputError
from mestars_env.env.features import observation_layout, observation_size


@dataclass(frozen=True)
class Layout:
    n_elements: int
    size: int  # of one observation, before any stacking
    observe_gradient: bool


def recognise(observations: Space, actions: Space, sample: np.ndarray | None, source: object) -> Layout:
    """The layout behind a model's spaces. `sample` holds observations that it met, perhaps stacked, not normalised."""
    if not (isinstance(actions, Box) and len(actions.shape) == 1 and actions.shape[0] % 2 == 0):
        raise InputError(f"{source} was not trained on {ENV_ID}: its actions are {actions}")
    elements = actions.shape[0] // 2
    size = observation_size(elements)
    if not isinstance(observations, Box) or observations.shape[1:] not in ((), (size,)):
        raise InputError(f"{source} was not trained on {ENV_ID}: its observations are {observations}")
    if math.prod(observations.shape) % size:
        raise InputError(
            f"{source} was not trained on {ENV_ID}, or a wrapper changed its observations: they have "
            f"{observations.shape[0]} entries, where {elements} elements give {size}"
        )
    if sample is None:
        return Layout(elements, size, observe_gradient=True)
    frames, places = sample.reshape(-1, size), observation_layout(elements)
    pulled, x, y = (frames[:, places[name]].any() for name in ("scatter_strength", "gradient_x", "gradient_y"))
    return Layout(elements, size, observe_gradient=bool(x or y or not pulled))
