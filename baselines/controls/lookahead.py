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

_RULED_OUT = -1e3  # the score of a place that is blocked or out of reach
_HALF_SQUARED_RADIUS = 0.08  # places within 0.4 wavelengths of the best one count in the average


@dataclass(frozen=True, kw_only=True)
class Lookahead(Control):
    """Each element heads for the place with the best score, sliding around obstacles, and rests if that is its own.

    score = marginal rate + forecast · change + optimism · doubt + momentum · (cosine to the last move)
            - price · distance - crowding · (overlap with a neighbour) - contest · (how much nearer a neighbour is)

    The marginal rate is the observed map "worth", or for a blind element the map "estimate". Places that the remaining
    steps, less `settling`, cannot reach are left out. The price rises once fewer than `payback` slots remain. Places
    whose scores are within about `temperature` of the best are averaged, and the move is `speed` times the way there.
    An element that has arrived moves on by `refine` times its gradient, if it sees one.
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

    def moves(self, features: Features, blocks: np.ndarray, overall: np.ndarray) -> np.ndarray:
        places = features.places.astype(np.float32)
        scores = self._scores(features, blocks, overall)
        best_place = places[scores.argmax(axis=-1)]
        best_distance = length(best_place)

        # The target is a softmax average of the places near the best one. ‖p - b‖² / 2 = (‖p‖² + ‖b‖²) / 2 - b·p.
        squared_norms = (places * places).sum(axis=1)
        half_squared_gaps = (squared_norms + best_distance**2) / 2 - best_place @ places.T
        is_near_best = half_squared_gaps < _HALF_SQUARED_RADIUS
        relative_scores = scores - scores.max(axis=-1, keepdims=True)
        weights = np.exp(relative_scores / self.temperature) * is_near_best
        target = weights @ places / weights.sum(axis=-1, keepdims=True)

        moves = self.speed * target / max_step(features, overall) * (best_distance > 0)
        if self.refine:
            has_arrived = best_distance == 0
            moves += self.refine * features.pair(blocks, "gradient") * has_arrived
        wants_to_move = length(moves) > 0
        slid_moves = slide(within_step(moves), features, blocks, overall)
        return within_step(slid_moves) * wants_to_move

    def _scores(self, features: Features, blocks: np.ndarray, overall: np.ndarray) -> np.ndarray:
        """Return each element's score for each place on its rings, (..., N_S, places)."""
        places = features.places.astype(np.float32)
        distances = length(places)[:, 0]
        clearances = features.map(blocks, "clearance")
        steps_left = HORIZON * features.overall_value(overall, "steps_left")  # it is at most `HORIZON`

        marginal_rate_map = "worth" if "worth" in features.maps else "estimate"
        scores = features.map(blocks, marginal_rate_map).copy()
        if self.forecast:
            scores += self.forecast * features.map(blocks, "change")
        if self.optimism:
            scores += self.optimism * features.map(blocks, "doubt")

        price_factor = np.maximum(self.payback / np.maximum(steps_left, 1), 1)
        scores -= self.price * price_factor * distances
        scores += self.crowding * np.minimum(clearances, 0)
        neighbours_lead = np.maximum(distances - clearances + BLOCKED, 0)
        scores -= self.contest * neighbours_lead

        last_move = features.pair(blocks, "last_move")
        last_direction = last_move / (length(last_move) + 0.1)
        place_directions = places.T / (distances + 1e-9)
        scores += (self.momentum * last_direction) @ place_directions

        usable_steps = np.maximum(steps_left - self.settling, 0)
        usable_steps = np.where(steps_left < HORIZON, usable_steps, HORIZON - self.settling)
        is_out_of_reach = distances > usable_steps * max_step(features, overall)
        is_blocked = clearances <= BLOCKED
        return np.where(is_out_of_reach | is_blocked, _RULED_OUT, scores)
