"""An SB3 model that trained behind a user's own wrappers, which are then played as they are and not imitated."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

from agents.agent import one_torch_thread, pickled_by_value
from agents.sb3.agent import build_policy
from agents.sb3.files import load_policy, load_statistics
from agents.sb3.history import History
from agents.sb3.live import changing_wrappers, is_readable, live_steps
from agents.sb3.preprocessing import FrameStack, Normalisation, Step
from mestars_env import InputError
from mestars_env.env.labels import label_of


def _saw_normalised(attributes: Mapping[str, Any]) -> bool:
    """Whether VecNormalize changed its observations. Off-policy algorithms keep `raw` without it too."""
    history = History(attributes)
    if history.raw is None or history.seen is None:
        return False
    if history.had_vecnormalize:
        return not np.array_equal(history.raw, history.seen)
    return bool(history.normalised())


class WrappedPolicy:
    """From the wrapped environment's observation to its action. `steps` are what `VecEnv` wrappers did outside it.

    `trained_behind` names the wrappers that changed observations or actions in training, if that is known.
    """

    def __init__(self, policy: BasePolicy, steps: Sequence[Step], trained_behind: set[str] | None = None) -> None:
        self._policy, self._steps, self._trained_behind = policy, tuple(steps), trained_behind
        self.label = label_of(policy.action_space, policy.observation_space)
        self.reset()

    @classmethod
    def of_model(cls, model: BaseAlgorithm, name: str) -> "WrappedPolicy":
        """A snapshot. Taking or using it leaves the training as it was."""
        env, policy = model.get_env(), build_policy(vars(model), model.policy.state_dict())
        if model.get_vec_normalize_env() is None and _saw_normalised(vars(model)):
            raise InputError(f"{name} was trained behind VecNormalize. Wrap its environment with VecNormalize.load")
        if env is None or not is_readable(env):
            return cls(policy, [])
        separate = isinstance(env.unwrapped, DummyVecEnv | SubprocVecEnv)
        names = changing_wrappers(env.env_method("__str__", indices=0)[0]) if separate else set()
        return cls(policy, live_steps(env, name, inside_copies=False), names)

    @classmethod
    def of_file(cls, model: bytes, statistics: bytes | None, source: str) -> "WrappedPolicy":
        attributes, policy = load_policy(model, source)
        if not _saw_normalised(attributes):
            return cls(policy, [])
        if statistics is None:
            raise InputError(f"{source} was trained on normalised observations. Name their file with vecnormalize=")
        return cls(policy, [Normalisation.of(load_statistics(statistics, source))])

    def fingerprint(self) -> bytes:
        return pickled_by_value((self._policy, self._steps))

    def check_fits(self, env: gymnasium.Env, name: str) -> None:
        depth = math.prod(step.depth for step in self._steps if isinstance(step, FrameStack))
        ours, theirs = self._policy.observation_space, env.observation_space
        if (
            gymnasium.spaces.flatdim(ours) != depth * gymnasium.spaces.flatdim(theirs)
            or env.action_space != self._policy.action_space
        ):
            raise InputError(
                f"{name} was trained on the observations {ours} and the actions {self._policy.action_space}, but wrap "
                f"gives {theirs} and {env.action_space}. For agents with different wrappers, give wrap={{label: ...}}"
            )
        if self._trained_behind not in (None, given := changing_wrappers(str(env))):
            listed = [", ".join(sorted(names or ())) or "no wrapper" for names in (self._trained_behind, given)]
            warnings.warn(f"{name} trains behind {listed[0]}, but wrap gives {listed[1]}", stacklevel=2)

    def reset(self) -> None:
        self._stacks: dict[int, np.ndarray] = {}
        self._memory: tuple[np.ndarray, ...] | None = None
        self._starts = np.ones(1, bool)

    def __call__(self, observation: Any) -> Any:
        if self._steps:
            seen = np.reshape(observation, (1, -1))
            for place, step in enumerate(self._steps):
                if isinstance(step, Normalisation):
                    seen = step.apply(seen)
                else:
                    seen = self._stacks[place] = step.push(seen, self._stacks.get(place), self._starts)
            observation = seen.reshape(self._policy.observation_space.shape or ())
        with one_torch_thread():
            action, self._memory = self._policy.predict(observation, self._memory, self._starts, deterministic=True)
        self._starts = np.zeros(1, bool)
        return action
