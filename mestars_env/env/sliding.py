"""Turning a blocked move into a slide. The `gradient-slide` control and the agents share this rule."""

from typing import Any

from mestars_env.env.episodes import Rules
from mestars_env.env.features import ELEMENT_FEATURES, SENSED

_NEAREST, _WALL = ELEMENT_FEATURES.index("nearest_x"), ELEMENT_FEATURES.index("wall_x")
_SENSED_STEPS = SENSED / Rules().max_step_wavelengths


def slide(moves: Any, elements: Any) -> Any:
    """`moves` (..., N_S, 2) less the parts that would run into the nearest neighbour or a wall.

    `elements` (..., N_S, features) is the observation's element blocks. Both are NumPy arrays or both torch
    tensors. It assumes the default maximum step.
    """
    nearest, wall = elements[..., _NEAREST : _NEAREST + 2], elements[..., _WALL : _WALL + 2]
    closeness = (nearest * nearest).sum(-1)[..., None] ** 0.5
    away = nearest / (closeness + 1e-9)
    # The 0.02 leans a slide slightly outwards, so that rounding cannot block it.
    overshoot = -(moves * away).sum(-1)[..., None] - _SENSED_STEPS * (1 - closeness) + 0.02
    moves = moves + overshoot.clip(0, None) * away
    outwards = wall / (abs(wall) + 1e-9)
    return moves - (moves * outwards - _SENSED_STEPS * (1 - abs(wall)) + 1e-3).clip(0, None) * outwards
