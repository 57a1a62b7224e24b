"""Turning a blocked move into a slide. The controls and the agents share this rule."""

from typing import Any

from mestars_env.errors import InputError
from mestars_env.tasks.features import SENSING_RANGE, Features
from mestars_env.tasks.specs import TaskSpec

_DEFAULT_STEP = 0.25  # wavelengths; the paper's observation does not show the step
# A slide leans slightly away from its obstacle, so that rounding cannot block it. These are shares of a step.
_NEIGHBOUR_MARGIN = 0.02
_WALL_MARGIN = 1e-3


def check_sliding(slides: bool, task_spec: TaskSpec) -> None:
    if slides and not task_spec.features.shows_obstacles:
        raise InputError(f"{task_spec.id} shows neither neighbours nor walls, so slides must be False there")


def max_step(features: Features, overall: Any) -> Any:
    """Return the longest step along an axis, in wavelengths, as the global block `overall` shows it."""
    if "max_step" not in features.overall:
        return _DEFAULT_STEP
    return features.overall_value(overall, "max_step")


def slide(moves: Any, features: Features, blocks: Any, overall: Any) -> Any:
    """Return the (..., N_S, 2) `moves` less the parts that would run into the nearest neighbour or a wall.

    `blocks` and `overall` are the parts of the observation. All are NumPy arrays, or all are torch tensors.
    """
    # Both features have a length of one at contact, which falls to zero at the distance `SENSING_RANGE`.
    nearest = features.pair(blocks, "nearest")  # points away from the neighbour
    wall = features.pair(blocks, "wall")  # points towards the walls
    sensed_steps = SENSING_RANGE / max_step(features, overall)

    closeness = (nearest * nearest).sum(-1)[..., None] ** 0.5
    away = nearest / (closeness + 1e-9)
    approach = -(moves * away).sum(-1)[..., None]
    room = sensed_steps * (1 - closeness)
    overshoot = approach - room + _NEIGHBOUR_MARGIN
    moves = moves + overshoot.clip(0, None) * away

    # The same for the walls, on each axis by itself.
    outwards = wall / (abs(wall) + 1e-9)
    approach = moves * outwards
    room = sensed_steps * (1 - abs(wall))
    overshoot = approach - room + _WALL_MARGIN
    return moves - overshoot.clip(0, None) * outwards
