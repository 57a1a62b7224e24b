"""Steering by the log-det objective with fixed settings. It is the agent `multistream` without its network."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from baselines.controls.base import Control
from baselines.ladders import Ladders
from mestars_env.env.play.steering import Steering, SteeringStep
from mestars_env.tasks.features import Features


@dataclass(frozen=True, kw_only=True)
class LogDet(Control, Steering):
    LADDERS: ClassVar[Ladders] = {
        "streams": (1, 2, 3, 4, 6, 8),
        "power": (0.03, 0.1, 0.2, 0.4, 0.7, 1.2, 2.5),
        "equalise": (0, 0.15, 0.3, 0.5, 0.75, 1),
        "others": (0.001, 0.01, 0.1),
        "error_share": (0.1, 0.25, 0.5, 0.75, 1),
        "linear": (0, 0.15, 0.3, 0.5, 0.75),
        "price": (0.015, 0.04, 0.1, 0.25, 0.7),
        "step": (0.007, 0.012, 0.02, 0.033, 0.055),
    }

    def moves(self, features: Features, blocks: np.ndarray, overall: np.ndarray) -> np.ndarray:
        batch_of_blocks = blocks.reshape(-1, *blocks.shape[-2:])
        step = SteeringStep(self, features, batch_of_blocks, np.atleast_2d(overall))
        return step.moves().reshape(*blocks.shape[:-1], 2)
