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
    """A fixed rule from observations to moves. This base class makes no move.

    A subclass's fields are its settings. It sees nothing but the observation, and serves one observation or a batch.
    """

    LADDERS: ClassVar[Ladders] = {}  # the values that tuning tries for each setting
    NEEDS: ClassVar[Mapping[str, str]] = {}  # settings that need a map, a global feature or the "obstacles"
    OTHER_STARTS: ClassVar[Sequence[Mapping[str, float]]] = ()  # for tuning, besides the defaults

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name in self.LADDERS:
                must_be_positive = min(self.LADDERS[name]) > 0
                lowest = 1e-6 if must_be_positive else -1e6
                checked_number(name, value, lowest, 1e6)
            elif name == "slide":
                checked_switch(name, value)

    def unusable(self, features: Features) -> list[str]:
        """Return the settings that need something that this observation does not show."""
        shown = [*features.maps, *features.overall]
        if features.shows_obstacles:
            shown.append("obstacles")
        return [name for name, needed in self.NEEDS.items() if needed not in shown]

    def moves(self, features: Features, blocks: np.ndarray, overall: np.ndarray) -> np.ndarray:
        """Return the (..., N_S, 2) moves, in units of the maximum step.

        `blocks` holds each element's features, and `overall` the global ones, as `Features.split` gives them.
        """
        return np.zeros((*blocks.shape[:-1], 2), np.float32)

    def policy(self, features: Features, instance: Instance | None = None) -> Policy:
        """Return a function from an observation to the flat action."""

        def act(observation: np.ndarray) -> np.ndarray:
            blocks, overall = features.split(observation)
            moves = self.moves(features, blocks, overall)
            return moves.reshape(*observation.shape[:-1], -1)

        return act


@dataclass(frozen=True, kw_only=True)
class RandomWalk(Control):
    """Uniformly random actions, drawn from the seed and the instance."""

    seed: int = 0

    def policy(self, features: Features, instance: Instance | None = None) -> Policy:
        instance_key = int(instance.digest, 16) if instance else 0
        seed = checked_count("seed", self.seed, low=0)
        rng = np.random.default_rng([seed, instance_key])
        stand_still = super().policy(features)

        def act(observation: np.ndarray) -> np.ndarray:
            shape = stand_still(observation).shape
            return rng.uniform(-1, 1, shape).astype(np.float32)

        return act
