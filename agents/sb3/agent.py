"""Users' own Stable-Baselines3 models as agents."""

import copy
import dataclasses
import random
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import cloudpickle
import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy

from agents.agent import Agent, NetworkAgent, State, TorchAgent, pickled_by_value
from agents.policies import SharedPPOPolicy, SharedSACPolicy, SharedTD3Policy, deterministic_actor
from agents.sb3.history import History
from agents.sb3.live import is_readable, live_steps
from agents.sb3.preprocessing import Normalisation, Step
from agents.sb3.spaces import Interface, recognise
from mestars_env import InputError
from mestars_env.env.elements import ElementActions, views
from mestars_env.env.kinds import KINDS
from mestars_env.env.labels import label_of


class SB3Agent(TorchAgent):
    """A policy with what its wrappers did, so it takes the bare environment's observations and gives its actions."""

    def __init__(self, policy: BasePolicy, steps: Sequence[Step], interface: Interface) -> None:
        self._policy, self._steps, self._size = policy, tuple(steps), interface.size
        self.about, self.n_elements, self.observe_gradient = {}, interface.n_elements, interface.observe_gradient
        self.env, self._channels_met = (
            interface.env,
            label_of(policy.action_space, policy.observation_space).channel_marks,
        )
        self._state: State | None = None
        self._per_element = policy.action_space if isinstance(policy.action_space, ElementActions) else None
        if self._per_element is not None:
            self.n_elements = None
        bounds = policy.action_space
        assert isinstance(bounds, Box)
        self._lengths = None if KINDS[self.env].tracked else (interface.size, bounds.shape[0])
        self._centre, self._reach = (bounds.high + bounds.low) / 2, (bounds.high - bounds.low) / 2
        self._any_size: Agent | None = None
        unwrapped = not steps and np.all(self._centre == 0) and np.all(self._reach == 1)
        shared = isinstance(policy, SharedPPOPolicy | SharedSACPolicy | SharedTD3Policy)
        if unwrapped and shared and self._per_element is None:
            self.n_elements = None
            self._any_size = NetworkAgent(*deterministic_actor(policy), self.observe_gradient, {}, self.env)

    def reset(self) -> None:
        self._state = None

    def act(self, observation: np.ndarray) -> np.ndarray:
        action, self._state = self.predict(observation, self._state)
        return action

    def _predict(
        self, observation: np.ndarray, state: State | None, starts: np.ndarray
    ) -> tuple[np.ndarray, State | None]:
        """The state holds each frame stack's contents, then a recurrent policy's memory."""
        if self._any_size is not None:
            return self._any_size.act(observation), None
        if self._per_element is None:
            return self._predict_rows(observation, state, starts)
        self._check_size(observation)
        features = KINDS[self.env].features
        rows = views(features, observation)
        actions, state = self._predict_rows(rows, state, starts.repeat(len(rows) // len(starts)))
        return self._per_element.moves(actions, features, observation).clip(-1, 1), state

    def _predict_rows(
        self, observation: np.ndarray, state: State | None, starts: np.ndarray
    ) -> tuple[np.ndarray, State | None]:
        if observation.shape[-1] != self._size:
            sized = f" for n_elements={self.n_elements}" if self.n_elements else ""
            raise InputError(
                f"the agent takes the bare environment's observations, of {self._size} entries{sized}, "
                f"and stacks or normalises them itself. It got shape {observation.shape}"
            )
        seen, earlier, stacks = np.atleast_2d(observation), list(state or ()), []
        if earlier and earlier[0].shape[-2] != len(seen):
            raise InputError("the number of observations changed within an episode. Call the agent's reset() first")
        for step in self._steps:
            if isinstance(step, Normalisation):
                seen = step.apply(seen)
            else:
                seen = step.push(seen, earlier.pop(0) if earlier else None, starts)
                stacks.append(seen)
        seen = seen.reshape(len(seen), *self._policy.observation_space.shape or ())
        actions, memory = self._policy.predict(seen, tuple(earlier) or None, starts, deterministic=True)
        actions = ((actions - self._centre) / self._reach).reshape(*observation.shape[:-1], -1)
        return actions, (*stacks, *(memory or ())) or None

    def fingerprint(self) -> bytes:
        """The whole policy, since a setting such as `slides` shows neither in its weights nor in its printed form."""
        return pickled_by_value((self._policy, self._steps, self.env, self.observe_gradient))

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickle would only name a policy class that a notebook defines, and no worker could import it.
        return _unpickle, (cloudpickle.dumps(vars(self)),)


def _unpickle(content: bytes) -> SB3Agent:
    agent = SB3Agent.__new__(SB3Agent)
    vars(agent).update(cloudpickle.loads(content))
    return agent


def from_model(model: BaseAlgorithm, name: str) -> Agent:
    """A snapshot of a live model and its environment's wrappers. Taking or using it leaves the training as it was."""
    attributes, env = vars(model), model.get_env()
    history = History(attributes)
    interface = recognise(model.observation_space, model.action_space, history.unnormalised(), name)
    if env is not None and not is_readable(env):
        warnings.warn(
            f"{name} trains in {type(env.unwrapped).__name__}, which shows neither its scenario nor its wrappers. "
            "It is entered as its saved file would be",
            stacklevel=2,
        )
        env = None
    steps = history.steps(interface, model.get_vec_normalize_env(), name) if env is None else live_steps(env, name)
    if env is not None and history.seen is None:  # it has not met this environment yet
        if history.had_vecnormalize and model.get_vec_normalize_env() is None:
            raise InputError(f"{name} was trained behind VecNormalize. Wrap its environment with VecNormalize.load")
        if env.has_attr("rules"):
            interface = dataclasses.replace(interface, observe_gradient=env.get_attr("rules", 0)[0].observe_gradient)
    agent = SB3Agent(build_policy(attributes, model.policy.state_dict()), steps, interface)
    if env is not None:  # a loaded model keeps its saved spaces, also when it goes on in another environment
        agent._channels_met |= label_of(env.action_space, env.observation_space).channel_marks
    return agent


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
