"""Reward differences: an easier signal to learn from, whose sum is the episode's score less the reward at reset.

In a static task the score is the last reward, so a step pays the change since the step before. Where users move it is
the mean reward, so a step pays its share of the change since the reset, and each move keeps its cost.

That sum is complete at the last step, so both wrappers report it as terminal and nothing is bootstrapped.
No reward is paid at reset, so the first difference starts from `info["reward"]`, passed through any inner
`gymnasium.RewardWrapper`. Each step checks that this rule gives the reward that really arrives.

Users' pickles hold the names of these classes and of their attributes.
"""

import time
from collections.abc import Sequence
from typing import Any, SupportsFloat

import gymnasium
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from mestars_env import InputError
from mestars_env.tasks.rules import Rules

_AVERAGED_STEPS = 2000  # about how far back `BalancedRewards` remembers


def wrappers_of(env: gymnasium.Env) -> list[gymnasium.Wrapper]:
    """Return the wrappers in `env`, innermost first."""
    wrappers: list[gymnasium.Wrapper] = []
    while isinstance(env, gymnasium.Wrapper):
        wrappers.insert(0, env)
        env = env.env
    return wrappers


def _reward_wrappers(env: gymnasium.Env) -> list[gymnasium.RewardWrapper]:
    return [wrapper for wrapper in wrappers_of(env) if isinstance(wrapper, gymnasium.RewardWrapper)]


def _wrapped_reward(info: dict[str, Any], wrappers: Sequence[gymnasium.RewardWrapper]) -> float:
    """Return the bare environment's reward in `info`, as it comes out of the `wrappers`."""
    reward = info["reward"]
    for wrapper in wrappers:
        reward = wrapper.reward(reward)
    return float(reward)


def _check_reward_is_expected(paid: Any, expected: Any) -> None:
    """Raise `InputError` if the reward that was `paid` is not the one that `_wrapped_reward` gives."""
    tolerance = 1e-5 * (1 + np.abs(expected))
    if np.any(np.abs(paid - expected) > tolerance):
        raise InputError(
            "a wrapper inside the reward difference changes the reward, and its reward at reset cannot be known. "
            "Put it outside, as VecNormalize should be, or make it a gymnasium.RewardWrapper with no memory"
        )


def _check_pays_whole_reward(rules: Rules | None) -> None:
    if rules is not None and rules.task_spec.pays_change:
        raise InputError(f"{rules.env} already pays the change in the reward. Leave out the reward difference")


def _difference(reward: Any, baseline: Any, rules: Rules | None) -> tuple[Any, Any]:
    """Return what a step adds to the score, and the next step's baseline, for one reward or an array of them."""
    if rules is not None and rules.task_spec.over_time:
        return (reward - baseline) / rules.episode_steps, baseline
    return reward - baseline, reward


class RewardDifference(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """Pay each step what it adds to the episode's score, which is easier to learn from than the whole rate.

    An episode's rewards then add up to its score less the reward at reset, times `scale`. Its last step is reported
    as `terminated`, so that SB3 expects no reward after it. Where users move, the score is the mean reward, so each
    step pays its reward less the one at reset, divided by the number of steps.

    Args:
        env: A mestars environment, but not `MEStarsCompact-v0`, which does this itself. Wrappers inside may change the
            reward only as a `gymnasium.RewardWrapper` with no memory. Any other change is refused, because its value
            at reset is unknown.
        scale: A factor on the differences, which are in bit/s/Hz.

    Example:
        >>> import gymnasium as gym
        >>> import agents
        >>> env = agents.RewardDifference(gym.make("MEStarsRSMA-v0"), scale=5.0)
        >>> _, before = env.reset(seed=0)
        >>> _, paid, _, _, after = env.step(env.action_space.sample())
        >>> paid == 5.0 * (after["reward"] - before["reward"])
        True
    """

    def __init__(self, env: gymnasium.Env, scale: float = 1.0) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self, scale=scale)
        super().__init__(env)
        _check_pays_whole_reward(getattr(env.unwrapped, "rules", None))
        self.scale = scale
        self._previous = 0.0  # the baseline that the next reward is compared with
        self._inner = _reward_wrappers(env)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._previous = _wrapped_reward(info, self._inner)
        return observation, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        reward = float(reward)
        _check_reward_is_expected(reward, _wrapped_reward(info, self._inner))
        rules = getattr(self.unwrapped, "rules", None)
        gain, self._previous = _difference(reward, self._previous, rules)
        is_over = terminated or truncated
        return observation, self.scale * gain, is_over, False, info


class VecRewardDifference(VecEnvWrapper):
    """`RewardDifference` for an SB3 `VecEnv`. It reports episodes for SB3's log, unless a monitor does.

    Args:
        venv: A batch of mestars environments. Put `VecNormalize` outside this wrapper. With `SubprocVecEnv`, wrap each
            environment in `RewardDifference` instead.
        scale: A factor on the differences, which are in bit/s/Hz.

    Example:
        >>> import numpy as np
        >>> import agents
        >>> env = agents.VecRewardDifference(agents.MEStarsVecEnv(2))
        >>> _ = env.reset()
        >>> bool(env.step(np.zeros((2, 32)))[1].max() < 1)  # the rates themselves are near 12.5
        True
    """

    def __init__(self, venv: VecEnv, scale: float = 1.0) -> None:
        super().__init__(venv)
        self.scale = scale
        self._previous = np.zeros(venv.num_envs)  # the baselines that the next rewards are compared with

        # For SB3's log: each copy's episode so far, and the time at which the wrapper was made.
        self._returns = np.zeros(venv.num_envs)
        self._lengths = np.zeros(venv.num_envs, int)
        self._opened = time.time()

        _check_pays_whole_reward(self._read_rules())
        base_env = self.unwrapped
        self._inner: list[list[gymnasium.RewardWrapper]] = [[] for _ in range(venv.num_envs)]  # for each copy
        if isinstance(base_env, DummyVecEnv):
            self._inner = [_reward_wrappers(env) for env in base_env.envs]
        elif any(base_env.env_is_wrapped(gymnasium.RewardWrapper)):
            raise InputError(
                "the reward at reset cannot be known for a reward wrapper in another process. "
                "Wrap each copy in RewardDifference instead"
            )

    def _read_rules(self) -> Rules | None:
        if not self.has_attr("rules"):
            return None
        return self.get_attr("rules", indices=0)[0]

    def _rewards_in(self, infos: Sequence[dict[str, Any]]) -> np.ndarray:
        """Return each copy's reward in `infos`, as it comes out of that copy's reward wrappers."""
        rewards = [_wrapped_reward(info, wrappers) for info, wrappers in zip(infos, self._inner, strict=True)]
        return np.array(rewards)

    def reset(self) -> VecEnvObs:
        observations = self.venv.reset()
        self._rules = self._read_rules()  # a time limit may have changed them
        self._previous = self._rewards_in(self.unwrapped.reset_infos)
        self._returns[:] = 0
        self._lengths[:] = 0
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        observations, paid_rewards, dones, infos = self.venv.step_wait()
        rewards = self._rewards_in(infos)  # in double precision, which the paid ones may lack
        # A finished copy has been reset already, so its wrappers may no longer give the last step's reward.
        has_wrappers = [bool(wrappers) for wrappers in self._inner]
        rewards = np.where(dones & has_wrappers, paid_rewards, rewards)
        _check_reward_is_expected(paid_rewards, rewards)

        gains, self._previous = _difference(rewards, self._previous, self._rules)
        if dones.any():
            rewards_at_reset = self._rewards_in(self.unwrapped.reset_infos)
            self._previous = np.where(dones, rewards_at_reset, self._previous)

        for info in infos:
            info["TimeLimit.truncated"] = False
        scaled_gains = self.scale * gains
        self._log_episodes(scaled_gains, dones, infos)
        return observations, scaled_gains.astype(np.float32), dones, infos

    def _log_episodes(self, rewards: np.ndarray, dones: np.ndarray, infos: list[dict[str, Any]]) -> None:
        """Count this step, and add SB3's summary of each finished episode to its info, unless a monitor has."""
        self._returns += rewards
        self._lengths += 1
        for env_index in np.flatnonzero(dones):
            summary = {
                "r": self._returns.item(env_index),
                "l": self._lengths.item(env_index),
                "t": time.time() - self._opened,
            }
            infos[env_index].setdefault("episode", summary)
            self._returns[env_index] = 0
            self._lengths[env_index] = 0


class BalancedRewards(VecEnvWrapper):
    """Scales each copy's rewards to a root mean square of `size`, so that a noisy scenario cannot drown the others.

    With `centred`, their running mean is taken off first. The time left is observed and nothing counts after the last
    step, so episodes end as terminal.
    """

    def __init__(self, venv: VecEnv, size: float, centred: bool = False) -> None:
        super().__init__(venv)
        self._size = size
        self._centred = centred
        self._steps = 0
        self._mean = np.zeros(venv.num_envs)
        self._mean_square = np.zeros(venv.num_envs)

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        for info in infos:
            info["TimeLimit.truncated"] = False

        self._steps += 1
        window = min(self._steps, _AVERAGED_STEPS)
        if self._centred:
            self._mean += (rewards - self._mean) / window
            rewards = rewards - self._mean
        self._mean_square += (rewards**2 - self._mean_square) / window
        root_mean_square = np.sqrt(self._mean_square + 1e-8)
        scaled_rewards = self._size * rewards / root_mean_square
        return observations, scaled_rewards.astype(np.float32), dones, infos
