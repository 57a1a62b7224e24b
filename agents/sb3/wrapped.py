"""An SB3 model that trained behind a user's own wrappers, which are then played as they are and not imitated."""

import math
import warnings
from contextlib import suppress
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import flatdim
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

from agents.agent import State, one_torch_thread
from agents.sb3.live import changing_wrappers
from agents.sb3.model import SB3Model
from agents.sb3.preprocessing import FrameStack, normalisation_of, predict
from agents.sb3.spaces import recognise
from mestars_env import InputError


def saw_gradient(model: SB3Model) -> bool:
    """Without a label that says so, its last observations may, if the wrappers kept their layout."""
    if (labelled := model.label.observe_gradient) is not None:
        return labelled
    with suppress(InputError):
        spaces = model.policy.observation_space, model.policy.action_space
        return recognise(*spaces, model.history.unnormalised(), model.name).observe_gradient
    return True


def acting_parts(model: SB3Model) -> tuple[object, ...]:
    """All that decides its actions."""
    statistics = model.statistics
    frozen = normalisation_of(statistics) if statistics is not None and statistics.norm_obs else None
    return model.policy, frozen


class WrappedPolicy:
    """From the observation of the wrapped `env` to its action, through what `VecEnv` wrappers did outside it."""

    def __init__(self, model: SB3Model, env: gymnasium.Env) -> None:
        self._policy, ours, theirs = model.policy, model.policy.observation_space, env.observation_space
        fits = env.action_space == model.policy.action_space and flatdim(ours) % flatdim(theirs) == 0
        self._steps = model.steps(theirs, wrapped=True) if fits else []
        depth = math.prod(step.depth for step in self._steps if isinstance(step, FrameStack))
        if not fits or flatdim(ours) != depth * flatdim(theirs):
            raise InputError(
                f"it was trained on the observations {ours} and the actions {model.policy.action_space}, but wrap "
                f"gives {theirs} and {env.action_space}. For agents with different wrappers, give "
                "wrap={label: ...}, and for another environment, env="
            )
        _compare_wrappers(model, env)
        self.reset()

    def reset(self) -> None:
        self._state: State | None = None
        self._starts = np.ones(1, bool)

    def __call__(self, observation: Any) -> Any:
        if isinstance(observation, dict):
            seen: Any = {key: np.reshape(value, (1, -1)) for key, value in observation.items()}
        else:
            seen = np.reshape(observation, (1, -1))
        with one_torch_thread():
            actions, self._state = predict(self._policy, self._steps, seen, self._state, self._starts)
        self._starts = np.zeros(1, bool)
        return actions[0]


def _compare_wrappers(model: SB3Model, env: gymnasium.Env) -> None:
    """Only for a warning: what the user gives as wrap holds."""
    if model.env is None:
        return
    separate = isinstance(model.env.unwrapped, DummyVecEnv | SubprocVecEnv)
    trained = changing_wrappers(model.env.env_method("__str__", indices=0)[0]) if separate else set()
    if trained != (given := changing_wrappers(str(env))):
        listed = [", ".join(sorted(names)) or "no wrapper" for names in (trained, given)]
        warnings.warn(f"{model.name} trains behind {listed[0]}, but wrap gives {listed[1]}", stacklevel=2)
