"""All that is known of an SB3 model, whether it is saved or live, or only a policy."""

import copy
import random
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import torch
from gymnasium.spaces import Space
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from agents.sb3.history import History
from agents.sb3.live import TrainedIn, is_readable, live_steps, set_up_of
from agents.sb3.preprocessing import Step
from mestars_env import InputError
from mestars_env.env.setup.labels import Label, label_of

_AS_A_FUNCTION = "Enter it as a function: lambda observation: model.predict(observation, deterministic=True)[0]"


@dataclass(frozen=True)
class SB3Model:
    """What its live `env` shows comes before what its spaces say, and that before any guess from its `history`."""

    name: str
    policy: BasePolicy
    history: History
    statistics: VecNormalize | None = None
    env: VecEnv | None = None

    def __post_init__(self) -> None:
        """A policy that cannot act would otherwise score zero on every channel."""
        space = copy.deepcopy(self.policy.observation_space)
        space.seed(0)
        try:
            self.policy.predict(space.sample(), deterministic=True)
        except Exception as error:  # it runs the user's code
            raise InputError(f"{self.name} cannot act: {type(error).__name__}: {error}. {_AS_A_FUNCTION}") from None

    @property
    def trained_in(self) -> TrainedIn | None:
        return set_up_of(self.env)

    @property
    def label(self) -> Label:
        """A loaded model keeps its saved spaces, also when it goes on in another environment."""
        label = label_of(self.policy.action_space, self.policy.observation_space)
        if self.env is not None:
            fingerprints = (
                label.channel_fingerprints
                | label_of(self.env.action_space, self.env.observation_space).channel_fingerprints
            )
            label = label._replace(channel_fingerprints=fingerprints)
        if live := self.trained_in:
            label = label._replace(env=live.rules.env, request={"rules": live.rules.to_dict()})
        return label

    def steps(self, frame: Space, wrapped: bool) -> list[Step]:
        """From an observation in the space `frame`, of the bare or else the `wrapped` environment, to its input."""
        if self.env is None:
            return self.history.steps(frame, self.statistics, self.name, wrapped)
        if self.statistics is None and self.history.needs_statistics(self.name, wrapped):
            raise InputError(
                f"{self.name} was trained behind VecNormalize. Wrap its environment with VecNormalize.load"
            )
        return live_steps(self.env, self.name, inside_copies=not wrapped)


def snapshot(model: BaseAlgorithm | BasePolicy, name: str) -> SB3Model:
    """Of a live model or policy. Taking or using it leaves the training as it was."""
    if isinstance(model, BasePolicy):
        return SB3Model(name, _copied(model, name), History({"observation_space": model.observation_space}))
    if not isinstance(model, BaseAlgorithm):
        raise InputError(f"{name} is not a model of Stable-Baselines3. {_AS_A_FUNCTION}")
    env, weights = model.get_env(), model.policy.state_dict()
    if env is not None and not is_readable(env):
        warnings.warn(
            f"{name} trains in {type(env.unwrapped).__name__}, which shows neither its scenario nor its wrappers. "
            "It is entered as its saved file would be",
            stacklevel=2,
        )
        env = None
    policy = build_policy(vars(model), weights) if weights else _copied(model.policy, name)  # SBX's are in JAX
    return SB3Model(name, policy, History(vars(model)), model.get_vec_normalize_env(), env)


def _copied(policy: BasePolicy, name: str) -> BasePolicy:
    """`copy.deepcopy` refuses the tensors that a policy keeps from its last update."""
    try:
        return cloudpickle.loads(cloudpickle.dumps(policy)).to("cpu")
    except Exception as error:  # pickling runs the user's code
        raise InputError(f"{name} cannot be copied: {type(error).__name__}: {error}. {_AS_A_FUNCTION}") from None


def build_policy(attributes: Mapping[str, Any], weights: Mapping[str, Any]) -> BasePolicy:
    """A new policy on the CPU for a model with these attributes, with a copy of the weights."""
    kind, options = attributes["policy_class"], copy.deepcopy(attributes["policy_kwargs"])
    if issubclass(kind, ActorCriticPolicy):
        options["use_sde"] = attributes["use_sde"]
    has_optimiser = all(parent.__name__ != "ARSPolicy" for parent in kind.__mro__)
    schedule = [lambda _: 0.0] if has_optimiser else []
    spaces = copy.deepcopy((attributes["observation_space"], attributes["action_space"]))
    for space in spaces:
        space.seed(0)  # so that their random streams do not set equal policies apart
    with _random_streams_kept():  # initialising weights draws numbers
        policy = kind(*spaces, *schedule, **options)
    policy.load_state_dict(weights)
    return policy


@contextmanager
def _random_streams_kept() -> Iterator[None]:
    python_state, numpy_state = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
