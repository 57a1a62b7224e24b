"""An SB3 model that trained behind a user's own wrappers, which are then played as they are and not imitated."""

import math
import warnings
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import flatdim
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

from agents.agent import State, one_torch_thread
from agents.sb3.live import changing_wrappers
from agents.sb3.model import SB3Model
from agents.sb3.preprocessing import FrameStack, Step, normalisation_of, predict
from agents.sb3.spaces import recognise
from mestars_env import InputError


def saw_gradient(model: SB3Model) -> bool:
    """Return whether the model was trained with `observe_gradient`, which is assumed unless something shows otherwise.

    Its label may say so. If not, its last observations may, provided that the wrappers kept their layout.
    """
    labelled = model.label.observe_gradient
    if labelled is not None:
        return labelled
    policy = model.policy
    sample = model.history.unnormalised_observations()
    try:
        interface = recognise(policy.observation_space, policy.action_space, sample, model.name)
    except InputError:
        return True
    return interface.observe_gradient


def acting_parts(model: SB3Model) -> tuple[object, ...]:
    """Return all that decides the model's actions, for a fingerprint."""
    normalisation = None
    if model.statistics is not None and model.statistics.norm_obs:
        normalisation = normalisation_of(model.statistics)
    return model.policy, normalisation


class WrappedPolicy:
    """Maps the observation of the wrapped `env` to its action, and repeats what `VecEnv` wrappers did outside it."""

    def __init__(self, model: SB3Model, env: gymnasium.Env) -> None:
        self._policy = model.policy
        self._steps = _steps_outside(env, model)
        _warn_if_wrappers_differ(model, env)
        self.reset()

    def reset(self) -> None:
        self._state: State | None = None
        self._starts = np.ones(1, bool)

    def __call__(self, observation: Any) -> Any:
        if isinstance(observation, dict):
            batch: Any = {key: np.reshape(value, (1, -1)) for key, value in observation.items()}
        else:
            batch = np.reshape(observation, (1, -1))
        with one_torch_thread():
            actions, self._state = predict(self._policy, self._steps, batch, self._state, self._starts)
        self._starts = np.zeros(1, bool)
        return actions[0]


def _steps_outside(env: gymnasium.Env, model: SB3Model) -> list[Step]:
    """Return the steps from the wrapped `env`'s observation to the policy's input, or raise `InputError`."""
    policy = model.policy
    if env.action_space != policy.action_space:
        raise _mismatch(model, env)
    input_size = flatdim(policy.observation_space)
    frame_size = flatdim(env.observation_space)
    if input_size % frame_size != 0:
        raise _mismatch(model, env)

    steps = model.preprocessing_steps(env.observation_space, wrapped=True)
    n_frames = math.prod(step.depth for step in steps if isinstance(step, FrameStack))
    if input_size != n_frames * frame_size:
        raise _mismatch(model, env)
    return steps


def _mismatch(model: SB3Model, env: gymnasium.Env) -> InputError:
    policy = model.policy
    return InputError(
        f"it was trained on the observations {policy.observation_space} and the actions {policy.action_space}, "
        f"but wrap gives {env.observation_space} and {env.action_space}. For agents with different wrappers, give "
        "wrap={label: ...}, and for another environment, env="
    )


def _warn_if_wrappers_differ(model: SB3Model, env: gymnasium.Env) -> None:
    """Warn if a live model trains behind other wrappers than `env` has. What the user gives as wrap still holds."""
    if model.env is None:
        return
    training_wrappers: set[str] = set()
    if isinstance(model.env.unwrapped, DummyVecEnv | SubprocVecEnv):  # only these have a Gymnasium env for each copy
        printed_env = model.env.env_method("__str__", indices=0)[0]
        training_wrappers = changing_wrappers(printed_env)
    given_wrappers = changing_wrappers(str(env))
    if training_wrappers != given_wrappers:
        warnings.warn(
            f"{model.name} trains behind {_listed(training_wrappers)}, but wrap gives {_listed(given_wrappers)}",
            stacklevel=2,
        )


def _listed(wrapper_names: set[str]) -> str:
    return ", ".join(sorted(wrapper_names)) or "no wrapper"
