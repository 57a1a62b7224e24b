"""Reward differences: an easier signal to learn from, whose sum is the final rate less the starting rate.

That sum is complete at the last step, so both wrappers report it as terminal and nothing is bootstrapped.
"""

from typing import Any, SupportsFloat

import gymnasium
import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn


class RewardDifference(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """Pays `scale` times the change in reward since the previous step."""

    def __init__(self, env: gymnasium.Env, scale: float = 1.0) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self, scale=scale)
        super().__init__(env)
        self.scale, self._previous = scale, 0.0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._previous = info["reward"]
        return observation, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, _, terminated, truncated, info = self.env.step(action)
        gain, self._previous = info["reward"] - self._previous, info["reward"]
        return observation, self.scale * gain, terminated or truncated, False, info


class VecRewardDifference(VecEnvWrapper):
    """`RewardDifference` for an SB3 `VecEnv`."""

    def __init__(self, venv: VecEnv, scale: float = 1.0) -> None:
        super().__init__(venv)
        self.scale, self._previous = scale, np.zeros(venv.num_envs)

    def _starting_rewards(self) -> np.ndarray:
        return np.array([info["reward"] for info in self.unwrapped.reset_infos])

    def reset(self) -> VecEnvObs:
        observations = self.venv.reset()
        self._previous = self._starting_rewards()
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        observations, _, dones, infos = self.venv.step_wait()
        rewards = np.array([info["reward"] for info in infos])
        gains, self._previous = rewards - self._previous, np.where(dones, self._starting_rewards(), rewards)
        for info in infos:
            info["TimeLimit.truncated"] = False
        return observations, (self.scale * gains).astype(np.float32), dones, infos


class BalancedRewards(VecEnvWrapper):
    """Divides each copy's rewards by their running size, so that a noisy scenario cannot drown the others."""

    def __init__(self, venv: VecEnv, size: float) -> None:
        super().__init__(venv)
        self._size, self._steps, self._mean_square = size, 0, np.zeros(venv.num_envs)

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        self._steps += 1
        self._mean_square += (rewards**2 - self._mean_square) / min(self._steps, 2000)
        return observations, (self._size * rewards / np.sqrt(self._mean_square + 1e-8)).astype(np.float32), dones, infos
