"""Heading for the best of the places on the observed rings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from baselines.controls.base import Control
from baselines.ladders import Ladders
from mestars_env.env.observations.shared import BLOCKED
from mestars_env.env.play.sliding import max_step, slide
from mestars_env.env.play.walking import length, within_step
from mestars_env.tasks.features import HORIZON, Features


@dataclass(frozen=True, kw_only=True)
class Lookahead(Control):
    """Each element heads for the place with the best score, sliding around obstacles, and rests if that is its own.

    score = worth + forecast · change + optimism · doubt + momentum · (cosine to the last move)
            - price · distance - crowding · (overlap with a neighbour) - contest · (how much nearer a rival is)

    A blind element takes the estimate for the worth. Places that the remaining steps, less `settling`, cannot reach
    are left out, and the price rises as `payback` slots no longer remain. Scores within about `temperature` of the
    best are averaged. An element that has arrived moves on by `refine` times its gradient, if it sees one.
    """

    price: float = 0.05
    crowding: float = 4.0
    contest: float = 0.1
    momentum: float = 0.0
    temperature: float = 0.01
    speed: float = 1.0
    settling: float = 2.0
    refine: float = 0.2
    payback: float = 0.0
    forecast: float = 0.0
    optimism: float = 0.0

    LADDERS: ClassVar[Ladders] = {
        "price": (0, 0.025, 0.05, 0.1, 0.15, 0.2, 0.25, 0.32, 0.4, 0.55, 0.8, 1.2, 2, 4, 100),
        "forecast": (0, 0.25, 0.5, 0.75, 1, 1.3, 1.7),
        "optimism": (-0.2, -0.1, 0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.6),
        "crowding": (0.5, 1, 2, 4, 8, 16, 32),
        "contest": (0, 0.05, 0.1, 0.2, 0.4, 0.8),
        "momentum": (0, 0.01, 0.02, 0.04, 0.08),
        "temperature": (0.001, 0.004, 0.01, 0.02, 0.04, 0.07, 0.12),
        "speed": (0.4, 0.55, 0.75, 1, 1.3, 1.7),
        "settling": (0, 1, 2, 4, 6, 9),
        "refine": (0, 0.05, 0.1, 0.2, 0.35),
        "payback": (0, 2, 4, 8, 12),
    }
    NEEDS: ClassVar[Mapping[str, str]] = {"forecast": "change", "optimism": "doubt", "refine": "worth"}
    OTHER_STARTS: ClassVar[Sequence[Mapping[str, float]]] = ({"price": 0.8}, {"price": 100})

    def _scores(self, features: Features, blocks: np.ndarray, overall: np.ndarray) -> np.ndarray:
        places = features.places.astype(np.float32)
        distances, clearance = length(places)[:, 0], features.map(blocks, "clearance")
        steps_left = HORIZON * features.overall_value(overall, "steps_left")
        scores = features.map(blocks, "worth" if "worth" in features.maps else "estimate").copy()
        for weight, name in ((self.forecast, "change"), (self.optimism, "doubt")):
            if weight:
                scores += weight * features.map(blocks, name)
        scores -= self.price * np.maximum(self.payback / np.maximum(steps_left, 1), 1) * distances
        scores += self.crowding * np.minimum(clearance, 0)
        scores -= self.contest * np.maximum(distances - clearance + BLOCKED, 0)
        last_move = features.pair(blocks, "last_move")
        scores += self.momentum * (last_move / (length(last_move) + 0.1)) @ (places.T / (distances + 1e-9))
        reach = np.where(steps_left < HORIZON, np.maximum(steps_left - self.settling, 0), HORIZON - self.settling)
        return np.where((distances > reach * max_step(features, overall)) | (clearance <= BLOCKED), -1e3, scores)

    def moves(self, features: Features, blocks: np.ndarray, overall: np.ndarray) -> np.ndarray:
        scores, places = self._scores(features, blocks, overall), features.places.astype(np.float32)
        best = places[scores.argmax(axis=-1)]
        near = best @ places.T - ((places * places).sum(axis=1) + length(best) ** 2) / 2 > -0.08  # within 0.4 λ
        weights = np.exp((scores - scores.max(axis=-1, keepdims=True)) / self.temperature) * near
        target = weights @ places / weights.sum(axis=-1, keepdims=True)
        moves = self.speed * target / max_step(features, overall) * (length(best) > 0)
        if self.refine:
            moves += self.refine * features.pair(blocks, "gradient") * (length(best) == 0)
        return within_step(slide(within_step(moves), features, blocks, overall)) * (length(moves) > 0)
