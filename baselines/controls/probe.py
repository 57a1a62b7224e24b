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


@dataclass(frozen=True, kw_only=True)
class Probe(Control):
    """An element keeps its direction while its worth rises, and turns by `turn_deg` when it falls.

    Its step grows from `step` by `urgency` times its lack of worth. It rests above the relative worth `rest`,
    which `patience` lowers once it is resting. It sets off away from its neighbours.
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
        marginal_rate, before = (blocks[..., [features.scalars.index(name)]] for name in ("worth", "past_1_worth"))
        last_move = features.pair(blocks, "last_move")
        moving, turn = length(last_move) > 0.02, np.radians(self.turn_deg)
        turned = last_move @ np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
        scattered = np.concatenate(
            [np.cos(1e3 * marginal_rate), np.sin(1e3 * marginal_rate)], axis=-1
        )  # any direction will do
        outset = features.pair(blocks, "push") - features.pair(blocks, "wall") + 0.5 * scattered
        heading = np.where(moving, np.where(marginal_rate > before, last_move, turned), outset)
        moves = heading / (length(heading) + 1e-9) * (self.step + self.urgency * np.maximum(-marginal_rate, 0))
        return slide(within_step(moves), features, blocks, overall) * (
            marginal_rate < self.rest - self.patience * ~moving
        )
