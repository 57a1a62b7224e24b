"""What training wrappers did to observations, as steps on (batch, size) arrays that hold no episode's state."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from stable_baselines3.common.vec_env import VecNormalize

from mestars_env import InputError


@dataclass(frozen=True)
class Normalisation:
    """clip((observation - mean) / deviation, ±limit), with the statistics frozen."""

    mean: np.ndarray
    deviation: np.ndarray
    limit: float

    @classmethod
    def of(cls, wrapper: VecNormalize) -> "Normalisation":
        moments = wrapper.obs_rms
        if isinstance(moments, dict):
            raise InputError("VecNormalize on Dict observations is not supported. Flatten them in your wrapper")
        return cls(moments.mean.flatten(), np.sqrt(moments.var + wrapper.epsilon).flatten(), wrapper.clip_obs)

    def apply(self, observations: np.ndarray) -> np.ndarray:
        return np.clip((observations - self.mean) / self.deviation, -self.limit, self.limit).astype(np.float32)


@dataclass(frozen=True)
class FrameStack:
    """The last `depth` observations, oldest first. Before an episode's first come zeros, or copies of it ("reset")."""

    depth: int
    padding: Literal["zero", "reset"]

    def push(self, observations: np.ndarray, stacked: np.ndarray | None, starts: np.ndarray) -> np.ndarray:
        earlier = np.tile(observations if self.padding == "reset" else np.zeros_like(observations), self.depth - 1)
        if stacked is not None:
            earlier = np.where(starts[:, None], earlier, stacked[:, observations.shape[1] :])
        return np.concatenate([earlier, observations], axis=1)


Step = Normalisation | FrameStack
