"""What training wrappers did to observations, as steps that hold no episode's state.

Observations are (batch, size) arrays, or dicts of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from gymnasium.spaces import Dict
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import VecNormalize

from agents.agent import State


@dataclass(frozen=True)
class Normalisation:
    """clip((observation - mean) / deviation, ±limit), with the statistics frozen."""

    mean: np.ndarray
    deviation: np.ndarray
    limit: float

    def apply(self, observations: np.ndarray) -> np.ndarray:
        return np.clip((observations - self.mean) / self.deviation, -self.limit, self.limit).astype(np.float32)


@dataclass(frozen=True)
class KeyedNormalisation:
    """The same for some entries of a `Dict` observation."""

    parts: dict[str, Normalisation]

    def apply(self, observations: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return observations | {key: part.apply(observations[key]) for key, part in self.parts.items()}


def normalisation_of(wrapper: VecNormalize) -> Normalisation | KeyedNormalisation:
    def frozen(moments: RunningMeanStd) -> Normalisation:
        return Normalisation(moments.mean.flatten(), np.sqrt(moments.var + wrapper.epsilon).flatten(), wrapper.clip_obs)

    if isinstance(wrapper.obs_rms, dict):
        return KeyedNormalisation({key: frozen(moments) for key, moments in wrapper.obs_rms.items()})
    return frozen(wrapper.obs_rms)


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


Step = Normalisation | KeyedNormalisation | FrameStack


def predict(
    policy: BasePolicy, steps: Sequence[Step], seen: Any, state: State | None, starts: np.ndarray
) -> tuple[np.ndarray, State | None]:
    """The policy's actions behind `steps`. The state holds each frame stack's contents, then a recurrent memory."""
    earlier, stacks, space = list(state or ()), [], policy.observation_space
    for step in steps:
        if isinstance(step, FrameStack):
            seen = step.push(seen, earlier.pop(0) if earlier else None, starts)
            stacks.append(seen)
        else:
            seen = step.apply(seen)
    if isinstance(space, Dict):
        seen = {key: rows.reshape(len(rows), *space[key].shape or ()) for key, rows in seen.items()}
    else:
        seen = seen.reshape(len(seen), *space.shape or ())
    actions, memory = policy.predict(seen, tuple(earlier) or None, starts, deterministic=True)
    return actions, (*stacks, *(memory or ())) or None
