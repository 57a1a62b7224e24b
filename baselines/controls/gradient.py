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
            # The observation holds the gradient's arcsinh.
            forecast_gradient = np.sinh(gradient) + self.forecast * _slope_of_change(features, blocks)
            gradient = np.arcsinh(forecast_gradient)

        time_left = features.overall_value(overall, "time_left")  # it falls from one to zero
        step = self.last_step * (self.first_step / self.last_step) ** time_left
        gradient_norm = length(gradient)
        moves = within_step(step * gradient / (gradient_norm + self.softening))
        if self.slide:
            moves = slide(moves, features, blocks, overall)
        return moves * (gradient_norm >= self.rest)


def _slope_of_change(features: Features, blocks: np.ndarray) -> np.ndarray:
    """Return the (..., N_S, 2) gradient of the map "change", fitted to the innermost ring around each element."""
    radius, place_count = features.rings[1]
    ring = slice(1, 1 + place_count)  # it follows the element's own place
    changes = features.map(blocks, "change")[..., ring]
    normalisation = 2 / (place_count * radius**2)
    return changes @ features.places[ring] * normalisation
