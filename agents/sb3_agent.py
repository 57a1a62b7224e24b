"""Users' own Stable-Baselines3 models. Their files hold pickles, so loading one runs its code."""

import io
import pickle
import zipfile
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import VecNormalize

from agents.agent import Agent, NetworkAgent
from agents.policies import SharedPPOPolicy, SharedSACPolicy, SharedTD3Policy, deterministic_actor
from mestars_env import ENV_ID, InputError
from mestars_env.env.features import BOUND, elements_in, observation_layout


class SB3Agent(Agent):
    def __init__(self, model: bytes, statistics: bytes | None, source: object) -> None:
        data, self._policy = _load_policy(model, source)
        self.about = {}
        space, actions = data["observation_space"], data["action_space"]
        try:
            if not (isinstance(space, Box) and len(space.shape) == 1):
                raise InputError(f"its observations are {space}")
            self.n_elements = elements = elements_in(space.shape[0])
            if actions.shape != (2 * elements,):
                raise InputError(f"its actions are {actions}")
        except InputError as error:
            raise InputError(f"{source} was not trained on {ENV_ID}: {error}") from None
        if not np.all(space.high == BOUND):
            raise InputError(
                f"{source} was trained behind a wrapper that changes the observation. "
                "Enter it as a module:callable policy that applies the same change"
            )
        layout = observation_layout(elements)
        raw, seen = data.get("_last_original_obs"), data.get("_last_obs")
        last = seen if raw is None else raw
        if last is not None and last[:, layout["scatter_strength"]].any():
            self.observe_gradient = bool(last[:, layout["gradient_x"]].any() or last[:, layout["gradient_y"]].any())
        # The region's width stays put between steps, so if the model saw another value, it was normalised.
        width = layout["log_width"]
        normalised = raw is not None and seen is not None and not np.allclose(raw[:, width], seen[:, width])
        if normalised and statistics is None:
            raise InputError(
                f"{source} was trained on normalised observations. Save the VecNormalize statistics beside it "
                "as vecnormalize.pkl, or name their file with --vecnormalize"
            )
        if seen is not None and not normalised:
            statistics = None  # they belong to another model, or to its rewards alone
        self._statistics = None if statistics is None else _load_statistics(statistics, space, source)
        self._shared: Agent | None = None
        if statistics is None and isinstance(self._policy, SharedPPOPolicy | SharedSACPolicy | SharedTD3Policy):
            self.n_elements = None
            self._shared = NetworkAgent(*deterministic_actor(self._policy), self.observe_gradient, {})

    def act(self, observation: np.ndarray) -> np.ndarray:
        if self._shared is not None:
            return self._shared.act(observation)
        seen = observation if self._statistics is None else self._statistics.normalize_obs(observation)
        return self._policy.predict(seen, deterministic=True)[0]


def _load_policy(model: bytes, source: object) -> tuple[dict[str, Any], Any]:
    if not zipfile.is_zipfile(io.BytesIO(model)):
        raise InputError(f"{source} is truncated, or is not a zip file")
    try:
        data, parameters, _ = load_from_zip_file(io.BytesIO(model), device="cpu")
        if not data:
            raise ValueError("it holds no model")
        options = dict(data["policy_kwargs"])
        if issubclass(data["policy_class"], ActorCriticPolicy):
            options["use_sde"] = data["use_sde"]
        policy = data["policy_class"](data["observation_space"], data["action_space"], lambda _: 0.0, **options)
        policy.load_state_dict(parameters["policy"])
    except Exception as error:  # unpickling can raise anything
        raise InputError(f"{source} cannot be loaded as a Stable-Baselines3 model: {error!r}") from None
    if hasattr(policy, "lstm_actor"):
        raise InputError(f"{source} is recurrent. Enter it as a module:callable policy that keeps its own state")
    return data, policy


def _load_statistics(content: bytes, space: Box, source: object) -> VecNormalize:
    try:
        statistics = pickle.loads(content)
    except Exception as error:  # unpickling can raise anything
        raise InputError(f"the normalisation statistics for {source} cannot be loaded: {error!r}") from None
    if not isinstance(statistics, VecNormalize) or statistics.observation_space.shape != space.shape:
        raise InputError(f"the normalisation statistics for {source} are not a VecNormalize of its observations")
    return statistics
