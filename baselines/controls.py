"""Policies that learn nothing. They run through the same environment and budget as the agents."""

from dataclasses import dataclass

import numpy as np

from mestars_env import Instance
from mestars_env.env.features import GLOBAL_FEATURES, observation_layout
from mestars_env.env.rollout import Policy
from mestars_env.env.sliding import slide
from mestars_env.errors import checked_count, checked_number


@dataclass(frozen=True, kw_only=True)
class Stay:
    def policy(self, instance: Instance) -> Policy:
        return lambda _: np.zeros(2 * instance.scenario.n_elements, np.float32)


@dataclass(frozen=True, kw_only=True)
class RandomWalk:
    seed: int = 0

    def policy(self, instance: Instance) -> Policy:
        rng = np.random.default_rng([checked_count("seed", self.seed, low=0), int(instance.digest, 16)])
        return lambda _: rng.uniform(-1, 1, 2 * instance.scenario.n_elements).astype(np.float32)


@dataclass(frozen=True, kw_only=True)
class FollowGradient:
    """Each element moves along its observed gradient g by step · g / (‖g‖ + softening).

    The step falls geometrically over the episode. scripts/tune_gradient.py chose these values;
    steps above one saturate, so early moves are full-size.
    With `slide`, an element slides along a neighbour or wall that would stop it.
    """

    first_step: float = 128.0
    last_step: float = 0.06
    softening: float = 0.3
    slide: bool = False

    def policy(self, instance: Instance) -> Policy:
        for name in ("first_step", "last_step", "softening"):
            checked_number(name, getattr(self, name), 1e-6, 1e6)
        layout = observation_layout(instance.scenario.n_elements)

        def act(observation: np.ndarray) -> np.ndarray:
            gradient = np.stack([observation[layout["gradient_x"]], observation[layout["gradient_y"]]], axis=1)
            step = self.last_step * (self.first_step / self.last_step) ** observation[layout["time_left"]]
            move = step * gradient / (np.linalg.norm(gradient, axis=1, keepdims=True) + self.softening)
            move /= np.maximum(np.abs(move).max(axis=1, keepdims=True), 1)
            elements = observation[: -len(GLOBAL_FEATURES)].reshape(len(move), -1)
            return (slide(move, elements) if self.slide else move).ravel()

        return act
