"""Users' own Stable-Baselines3 models as agents."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import cloudpickle
import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.policies import BasePolicy

from agents.agent import Agent, NetworkAgent, State, TorchAgent
from agents.policies import SharedPPOPolicy, SharedSACPolicy, SharedTD3Policy, deterministic_actor
from agents.sb3.model import SB3Model
from agents.sb3.preprocessing import Step, predict
from agents.sb3.spaces import Interface, recognise
from mestars_env import InputError
from mestars_env.env.elements import ElementActions, views
from mestars_env.host.code_digest import code_digest
from mestars_env.tasks.features import BOUND
from mestars_env.tasks.specs import TASK_SPECS


class SB3Agent(TorchAgent):
    """A policy with what its wrappers did, so it takes the bare environment's observations and gives its actions."""

    def __init__(self, policy: BasePolicy, steps: Sequence[Step], interface: Interface) -> None:
        self._policy, self._steps, self._size = policy, tuple(steps), interface.size
        self.about, self.n_elements, self.observe_gradient = {}, interface.n_elements, interface.observe_gradient
        self.env = interface.env
        self._state: State | None = None
        self._per_element = policy.action_space if isinstance(policy.action_space, ElementActions) else None
        if self._per_element is not None:
            self.n_elements = None
        bounds = policy.action_space
        assert isinstance(bounds, Box)
        self._lengths = None if TASK_SPECS[self.env].tracked else (interface.size, bounds.shape[0])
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
        if self._any_size is not None:
            return self._any_size.act(observation), None
        if self._per_element is None:
            return self._predict_rows(observation, state, starts)
        self._check_size(observation)
        features = TASK_SPECS[self.env].features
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
        seen = np.atleast_2d(observation)
        if state and state[0].shape[-2] != len(seen):
            raise InputError("the number of observations changed within an episode. Call the agent's reset() first")
        actions, state = predict(self._policy, self._steps, seen, state, starts)
        return ((actions - self._centre) / self._reach).reshape(*observation.shape[:-1], -1), state

    def fingerprint(self) -> bytes:
        """The whole policy, since a setting such as `slides` shows neither in its weights nor in its printed form."""
        parts = self._policy, self._steps, self.env, self.observe_gradient, self._cut
        return code_digest(parts, "the SB3 model").encode()

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickle would only name a policy class that a notebook defines, and no worker could import it.
        return _unpickle, (cloudpickle.dumps(vars(self)),)


def _unpickle(content: bytes) -> SB3Agent:
    agent = SB3Agent.__new__(SB3Agent)
    vars(agent).update(cloudpickle.loads(content))
    return agent


def as_agent(model: SB3Model) -> SB3Agent:
    """For a model that trained behind no wrappers, or only such as we can repeat."""
    space, label, live = model.policy.observation_space, model.label, model.trained_in
    interface = recognise(space, model.policy.action_space, model.history.unnormalised(), model.name)
    has_our_bounds = isinstance(space, Box) and np.all(space.high == BOUND) and np.all(space.low == -BOUND)
    if model.env is None and not has_our_bounds:
        raise InputError(
            f"{model.name} was trained behind a wrapper that changes the observation. "
            "Give it as wrap=, or enter a module:callable policy that applies the same change"
        )
    # A saved model's last observations are newer than its label, which it keeps when it goes on elsewhere.
    if label.observe_gradient is not None and (live or model.history.unnormalised() is None):
        interface = dataclasses.replace(interface, observe_gradient=label.observe_gradient)
    agent = SB3Agent(model.policy, model.steps(Box(-BOUND, BOUND, (interface.size,)), wrapped=False), interface)
    agent._channels_met = label.channel_fingerprints
    agent._cut = live.cut if live else None
    agent.about = {"request": label.request} if label.request and not live else {}
    return agent
