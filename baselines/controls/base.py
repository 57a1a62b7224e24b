"""What all controls share, and the random walk."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from baselines.ladders import Ladders
from mestars_env import Instance
from mestars_env.env.play.rollout import Policy
from mestars_env.errors import checked_count, checked_number, checked_switch
from mestars_env.tasks.features import Features


@dataclass(frozen=True, kw_only=True)
class Control:
    """From observations to moves, here none. It sees nothing else, and serves one observation or a batch."""

    LADDERS: ClassVar[Ladders] = {}  # the values that tuning tries for each setting
    NEEDS: ClassVar[Mapping[str, str]] = {}  # settings that need a map, a global feature or the "obstacles"
    OTHER_STARTS: ClassVar[Sequence[Mapping[str, float]]] = ()  # for tuning, besides the defaults

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name in self.LADDERS:
                checked_number(name, value, 1e-6 if min(self.LADDERS[name]) > 0 else -1e6, 1e6)
            elif name == "slide":
                checked_switch(name, value)

    def unusable(self, features: Features) -> list[str]:
        shown = (*features.maps, *features.overall, *(["obstacles"] if features.shows_obstacles else []))
        return [name for name, needed in self.NEEDS.items() if needed not in shown]

    def moves(self, features: Features, blocks: np.ndarray, overall: np.ndarray) -> np.ndarray:
        """(..., N_S, 2) in units of the maximum step."""
        return np.zeros((*blocks.shape[:-1], 2), np.float32)

    def policy(self, features: Features, instance: Instance | None = None) -> Policy:
        def act(observation: np.ndarray) -> np.ndarray:
            return self.moves(features, *features.split(observation)).reshape(*observation.shape[:-1], -1)

        return act


@dataclass(frozen=True, kw_only=True)
class RandomWalk(Control):
    seed: int = 0

    def policy(self, features: Features, instance: Instance | None = None) -> Policy:
        channel = int(instance.digest, 16) if instance else 0
        rng, still = np.random.default_rng([checked_count("seed", self.seed, low=0), channel]), super().policy(features)
        return lambda observation: rng.uniform(-1, 1, still(observation).shape).astype(np.float32)
