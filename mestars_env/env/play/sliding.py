"""Turning a blocked move into a slide. The controls and the agents share this rule."""

from typing import Any

from mestars_env.errors import InputError
from mestars_env.tasks.features import SENSED, Features
from mestars_env.tasks.specs import TaskSpec

_DEFAULT_STEP = 0.25  # wavelengths; the paper's observation does not show the step


def check_sliding(slides: bool, task_spec: TaskSpec) -> None:
    if slides and not task_spec.features.shows_obstacles:
        raise InputError(f"{task_spec.id} shows neither neighbours nor walls, so slides must be False there")


def max_step(features: Features, overall: Any) -> Any:
    return features.overall_value(overall, "max_step") if "max_step" in features.overall else _DEFAULT_STEP


def slide(moves: Any, features: Features, blocks: Any, overall: Any) -> Any:
    """`moves` (..., N_S, 2) less the parts that would run into the nearest neighbour or a wall.

    `blocks` and `overall` are the parts of the observation. All are NumPy arrays, or all are torch tensors.
    """
    nearest, wall = features.pair(blocks, "nearest"), features.pair(blocks, "wall")
    sensed_steps = SENSED / max_step(features, overall)
    closeness = (nearest * nearest).sum(-1)[..., None] ** 0.5
    away = nearest / (closeness + 1e-9)
    # The 0.02 leans a slide slightly outwards, so that rounding cannot block it.
    overshoot = -(moves * away).sum(-1)[..., None] - sensed_steps * (1 - closeness) + 0.02
    moves = moves + overshoot.clip(0, None) * away
    outwards = wall / (abs(wall) + 1e-9)
    return moves - (moves * outwards - sensed_steps * (1 - abs(wall)) + 1e-3).clip(0, None) * outwards
