"""Steering by the log-det objective with fixed settings. It is the agent `multistream` without its network."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from baselines.controls.base import Control
from baselines.ladders import Ladders
from mestars_env.env.play.steering import Steering, steered_moves
from mestars_env.errors import checked_number
from mestars_env.tasks.features import Features


@dataclass(frozen=True, kw_only=True)
class LogDet(Control, Steering):
    """`Steering` describes the settings."""

    LADDERS: ClassVar[Ladders] = {
        "streams": (1, 2, 3, 4, 6, 8),
        "power": (0.03, 0.1, 0.2, 0.35, 0.57, 1, 2.5),
        "equalise": (0, 0.16, 0.3, 0.5, 0.75, 1),
        "others": (0.001, 0.01, 0.1),
        "error_share": (0.1, 0.25, 0.45, 0.7, 1),
        "linear": (0, 0.12, 0.3, 0.5, 0.75),
        "price": (0.015, 0.04, 0.11, 0.25, 0.7),
        "step": (0.007, 0.012, 0.02, 0.03, 0.045, 0.07),
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        checked_number("equalise", self.equalise, -2, 2)  # an exponent

    def moves(self, features: Features, blocks: np.ndarray, overall: np.ndarray) -> np.ndarray:
        batch_of_blocks = blocks.reshape(-1, *blocks.shape[-2:])
        moves = steered_moves(self, features, batch_of_blocks, np.atleast_2d(overall))
        return moves.reshape(*blocks.shape[:-1], 2)
