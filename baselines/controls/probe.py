"""Run and tumble, on an element's own measurements."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from baselines.controls.base import Control
from baselines.ladders import Ladders
from mestars_env.env.play.sliding import slide
from mestars_env.env.play.walking import length, within_step
from mestars_env.tasks.features import Features

_RESTING_MOVE = 0.02  # in maximum steps: an element whose last move was shorter counts as resting


@dataclass(frozen=True, kw_only=True)
class Probe(Control):
    """An element keeps its direction while its marginal rate rises, and turns by `turn_deg` when that falls.

    The marginal rate is the feature "worth", which is zero for an element as useful as the mean. The step grows from
    `step` by `urgency` times how far it is below zero. An element rests if it is above `rest`, a threshold that
    `patience` lowers once it is resting. It sets off away from its neighbours and the walls.
    """

    rest: float = 0.0
    patience: float = 0.1
    step: float = 0.5
    urgency: float = 1.0
    turn_deg: float = 120.0

    LADDERS: ClassVar[Ladders] = {
        "rest": (-2, -0.6, -0.4, -0.3, -0.2, -0.1, -0.05, 0, 0.05, 0.1, 0.2, 0.3, 0.45, 0.7, 5),
        "patience": (0, 0.05, 0.1, 0.2, 0.3),
        "step": (0.05, 0.1, 0.15, 0.2, 0.27, 0.35, 0.5, 0.75, 1),
        "urgency": (0, 0.5, 1, 1.4, 2, 3, 4),
        "turn_deg": (0, 45, 90, 120, 150, 170),
    }
    OTHER_STARTS: ClassVar[Sequence[Mapping[str, float]]] = ({"rest": -0.4}, {"rest": -2})

    def moves(self, features: Features, blocks: np.ndarray, overall: np.ndarray) -> np.ndarray:
        marginal_rate = blocks[..., [features.scalars.index("worth")]]
        last_marginal_rate = blocks[..., [features.scalars.index("past_1_worth")]]
        last_move = features.pair(blocks, "last_move")
        is_moving = length(last_move) > _RESTING_MOVE

        # The heading of an element that is moving.
        angle = np.radians(self.turn_deg)
        cosine = np.cos(angle)
        sine = np.sin(angle)
        turned = last_move @ np.array([[cosine, sine], [-sine, cosine]])
        onward_heading = np.where(marginal_rate > last_marginal_rate, last_move, turned)

        # The heading of one that sets off. The marginal rate's last digits stand for a random direction.
        arbitrary_angle = 1e3 * marginal_rate
        arbitrary_direction = np.concatenate([np.cos(arbitrary_angle), np.sin(arbitrary_angle)], axis=-1)
        away_from_obstacles = features.pair(blocks, "push") - features.pair(blocks, "wall")
        first_heading = away_from_obstacles + 0.5 * arbitrary_direction

        heading = np.where(is_moving, onward_heading, first_heading)
        direction = heading / (length(heading) + 1e-9)
        step = self.step + self.urgency * np.maximum(-marginal_rate, 0)
        moves = slide(within_step(direction * step), features, blocks, overall)
        resting_threshold = self.rest - self.patience * ~is_moving
        return moves * (marginal_rate < resting_threshold)
