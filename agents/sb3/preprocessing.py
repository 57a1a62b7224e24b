"""What training wrappers did to observations, as steps that hold no episode's state.

Observations are (batch, size) arrays, or dicts of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from gymnasium.spaces import Dict, Space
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
        standardised = (observations - self.mean) / self.deviation
        return np.clip(standardised, -self.limit, self.limit).astype(np.float32)


@dataclass(frozen=True)
class KeyedNormalisation:
    """A `Normalisation` for each of some keys of a `Dict` observation."""

    parts: dict[str, Normalisation]

    def apply(self, observations: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        normalised = {key: part.apply(observations[key]) for key, part in self.parts.items()}
        return observations | normalised


def normalisation_of(wrapper: VecNormalize) -> Normalisation | KeyedNormalisation:
    """Return the step that normalises observations as `wrapper` does now."""

    def frozen(moments: RunningMeanStd) -> Normalisation:
        deviation = np.sqrt(moments.var + wrapper.epsilon)
        return Normalisation(moments.mean.flatten(), deviation.flatten(), wrapper.clip_obs)

    if isinstance(wrapper.obs_rms, dict):
        parts = {key: frozen(moments) for key, moments in wrapper.obs_rms.items()}
        return KeyedNormalisation(parts)
    return frozen(wrapper.obs_rms)


@dataclass(frozen=True)
class FrameStack:
    """The last `depth` observations, oldest first. Before an episode's first come zeros, or copies of it ("reset")."""

    depth: int
    padding: Literal["zero", "reset"]

    def push(self, observations: np.ndarray, last_stack: np.ndarray | None, starts: np.ndarray) -> np.ndarray:
        """Return the (batch, depth · size) stack that ends with `observations`. Rows in `starts` begin a new one."""
        padding_frame = observations if self.padding == "reset" else np.zeros_like(observations)
        earlier_frames = np.tile(padding_frame, self.depth - 1)
        if last_stack is not None:
            frame_size = observations.shape[1]
            kept_frames = last_stack[:, frame_size:]
            earlier_frames = np.where(starts[:, None], earlier_frames, kept_frames)
        return np.concatenate([earlier_frames, observations], axis=1)


Step = Normalisation | KeyedNormalisation | FrameStack


def predict(
    policy: BasePolicy, steps: Sequence[Step], observations: Any, state: State | None, starts: np.ndarray
) -> tuple[np.ndarray, State | None]:
    """Return the policy's actions for `observations` that pass through `steps` first, and the next state.

    A state holds the contents of each frame stack, and then the memory of a recurrent policy.
    `starts` says for each row whether its episode starts anew.
    """
    unread_state = list(state or ())
    next_state = []
    for step in steps:
        if isinstance(step, FrameStack):
            last_stack = unread_state.pop(0) if unread_state else None
            observations = step.push(observations, last_stack, starts)
            next_state.append(observations)
        else:
            observations = step.apply(observations)

    inputs = _shaped_for(policy.observation_space, observations)
    memory = tuple(unread_state) or None
    actions, next_memory = policy.predict(inputs, memory, starts, deterministic=True)
    next_state.extend(next_memory or ())
    return actions, tuple(next_state) or None


def _shaped_for(space: Space, observations: Any) -> Any:
    """Return the flat rows of `observations`, each in the shape of `space`."""
    if isinstance(space, Dict):
        return {key: _shaped_for(space[key], rows) for key, rows in observations.items()}
    shape = space.shape or ()
    return observations.reshape(len(observations), *shape)
