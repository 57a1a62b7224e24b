"""Gradient following."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from baselines.controls.base import Control
from baselines.ladders import Ladders
from mestars_env.env.play.sliding import slide
from mestars_env.env.play.walking import length, within_step
from mestars_env.tasks.features import Features


@dataclass(frozen=True, kw_only=True)
class FollowGradient(Control):
    """Each element moves along its observed gradient g by step · g / (‖g‖ + softening).

    The step falls geometrically over the episode; steps above one saturate. With `slide`, an element slides along
    a neighbour or wall that would stop it. It stands still while ‖g‖ is under `rest`, and g gains `forecast`
    times the slope of the observed change.
    """

    first_step: float = 128.0
    last_step: float = 0.06
    softening: float = 0.3
    slide: bool = False
    rest: float = 0.0
    forecast: float = 0.0

    LADDERS: ClassVar[Ladders] = {
        "first_step": (0.1, 0.25, 0.5, 1, 2, 4, 8, 32, 128),
        "last_step": (0.02, 0.06, 0.12, 0.2, 0.35, 0.6, 1, 2),
        "softening": (0.03, 0.1, 0.3, 1, 2, 4),
        "rest": (0, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5, 2, 3, 100),
        "forecast": (0, 0.25, 0.5, 0.75, 1, 1.5),
    }
    NEEDS: ClassVar[Mapping[str, str]] = {"forecast": "change", "slide": "obstacles"}
    OTHER_STARTS: ClassVar[Sequence[Mapping[str, float]]] = (
        {"first_step": 1, "last_step": 0.2, "softening": 0.3},
        {"first_step": 8, "last_step": 0.06, "softening": 1},
        {"rest": 100},
    )

    def moves(self, features: Features, blocks: np.ndarray, overall: np.ndarray) -> np.ndarray:
        gradient = features.pair(blocks, "gradient")
        if self.forecast:
            radius, count = features.rings[1]
            ring = slice(1, 1 + count)  # it follows the element's own place
            slope = features.map(blocks, "change")[..., ring] @ features.places[ring] * (2 / (count * radius**2))
            gradient = np.arcsinh(np.sinh(gradient) + self.forecast * slope)
        step = self.last_step * (self.first_step / self.last_step) ** features.overall_value(overall, "time_left")
        size = length(gradient)
        moves = within_step(step * gradient / (size + self.softening))
        return (slide(moves, features, blocks, overall) if self.slide else moves) * (size >= self.rest)
