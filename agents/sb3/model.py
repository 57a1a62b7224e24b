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
    """A model's policy, and the evidence of how it was trained.

    What its live `env` shows comes before what its spaces say, and that before any guess from its `history`.
    """

    name: str
    policy: BasePolicy
    history: History
    statistics: VecNormalize | None = None
    env: VecEnv | None = None

    def __post_init__(self) -> None:
        """Try the policy once. One that cannot act would otherwise score zero on every channel."""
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
        """The label on the policy's spaces, brought up to date by the live environment.

        A loaded model keeps its saved spaces, also when it goes on in another environment.
        """
        label = label_of(self.policy.action_space, self.policy.observation_space)
        if self.env is not None:
            env_label = label_of(self.env.action_space, self.env.observation_space)
            fingerprints = label.channel_fingerprints | env_label.channel_fingerprints
            label = label._replace(channel_fingerprints=fingerprints)
        trained_in = self.trained_in
        if trained_in is not None:
            rules = trained_in.rules
            label = label._replace(env=rules.env, request={"rules": rules.to_dict()})
        return label

    def preprocessing_steps(self, frame_space: Space, wrapped: bool) -> list[Step]:
        """Return the steps that lead from one observation in `frame_space` to the policy's input.

        If `wrapped`, that observation has passed the user's Gymnasium wrappers. Otherwise it is the bare environment's.
        """
        if self.env is None:
            return self.history.preprocessing_steps(frame_space, self.statistics, self.name, wrapped)
        if self.statistics is None and self.history.needs_statistics(self.name, wrapped):
            raise InputError(
                f"{self.name} was trained behind VecNormalize. Wrap its environment with VecNormalize.load"
            )
        return live_steps(self.env, self.name, inside_copies=not wrapped)


def snapshot(model: BaseAlgorithm | BasePolicy, name: str) -> SB3Model:
    """Return a live model or policy as it is now. Taking or using the snapshot leaves the training as it was."""
    if isinstance(model, BasePolicy):
        empty_history = History({"observation_space": model.observation_space})
        return SB3Model(name, _copy_policy(model, name), empty_history)
    if not isinstance(model, BaseAlgorithm):
        raise InputError(f"{name} is not a model of Stable-Baselines3. {_AS_A_FUNCTION}")

    env = model.get_env()
    if env is not None and not is_readable(env):
        warnings.warn(
            f"{name} trains in {type(env.unwrapped).__name__}, which shows neither its scenario nor its wrappers. "
            "It is entered as its saved file would be",
            stacklevel=2,
        )
        env = None

    attributes = vars(model)
    weights = model.policy.state_dict()  # empty for SBX, whose weights are in JAX
    policy = build_policy(attributes, weights) if weights else _copy_policy(model.policy, name)
    return SB3Model(name, policy, History(attributes), model.get_vec_normalize_env(), env)


def _copy_policy(policy: BasePolicy, name: str) -> BasePolicy:
    """Return a copy on the CPU. `copy.deepcopy` would refuse the tensors that a policy keeps from its last update."""
    try:
        pickled = cloudpickle.dumps(policy)
        return cloudpickle.loads(pickled).to("cpu")
    except Exception as error:  # pickling runs the user's code
        raise InputError(f"{name} cannot be copied: {type(error).__name__}: {error}. {_AS_A_FUNCTION}") from None


def build_policy(attributes: Mapping[str, Any], weights: Mapping[str, Any]) -> BasePolicy:
    """Return a new policy on the CPU for a model with these attributes, with a copy of the weights."""
    policy_class = attributes["policy_class"]
    options = copy.deepcopy(attributes["policy_kwargs"])
    if issubclass(policy_class, ActorCriticPolicy):
        options["use_sde"] = attributes["use_sde"]

    spaces = copy.deepcopy((attributes["observation_space"], attributes["action_space"]))
    for space in spaces:
        space.seed(0)  # so that their random streams do not set equal policies apart

    arguments = list(spaces)
    has_optimiser = all(parent.__name__ != "ARSPolicy" for parent in policy_class.__mro__)
    if has_optimiser:
        arguments.append(lambda _: 0.0)  # the schedule of the learning rate

    with _random_streams_kept():  # initialising weights draws numbers
        policy = policy_class(*arguments, **options)
    policy.load_state_dict(weights)
    return policy


@contextmanager
def _random_streams_kept() -> Iterator[None]:
    """Restore the global random states of Python, NumPy and torch after the block."""
    python_state = random.getstate()
    numpy_state = np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
