"""Users' own Stable-Baselines3 models as agents."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import cloudpickle
import numpy as np
from gymnasium.spaces import Box, Space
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
    """A policy with what its wrappers did, so it takes the bare environment's observations and gives its actions.

    Users' pickles hold the names of its attributes.
    """

    def __init__(self, policy: BasePolicy, steps: Sequence[Step], interface: Interface) -> None:
        action_space = policy.action_space
        assert isinstance(action_space, Box)

        self._policy = policy
        self._steps = tuple(steps)
        self._size = interface.frame_size
        self.about = {}
        self.n_elements = interface.n_elements
        self.observe_gradient = interface.observe_gradient
        self.env = interface.env
        self._state: State | None = None  # what `act` remembers of the episode

        # A policy for one element serves any number of them.
        self._per_element: ElementActions | None = None
        if isinstance(action_space, ElementActions):
            self._per_element = action_space
            self.n_elements = None

        self._lengths = None
        if not TASK_SPECS[self.env].tracked:
            self._lengths = (interface.frame_size, action_space.shape[0])

        # The centre and half width of the policy's actions, which undo RescaleAction.
        self._centre = (action_space.high + action_space.low) / 2
        self._reach = (action_space.high - action_space.low) / 2

        # SB3 insists on the trained size. The bare network of a shared policy serves any number of elements.
        self._any_size: Agent | None = None
        has_bare_actions = np.all(self._centre == 0) and np.all(self._reach == 1)
        is_shared = isinstance(policy, SharedPPOPolicy | SharedSACPolicy | SharedTD3Policy)
        if is_shared and has_bare_actions and not steps and self._per_element is None:
            network, squash = deterministic_actor(policy)
            self.n_elements = None
            self._any_size = NetworkAgent(network, squash, self.observe_gradient, about={}, env=self.env)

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
        element_views = views(features, observation)
        n_elements = len(element_views) // len(starts)
        element_actions, state = self._predict_rows(element_views, state, starts.repeat(n_elements))
        moves = self._per_element.moves(element_actions, features, observation)
        return moves.clip(-1, 1), state

    def _predict_rows(
        self, observation: np.ndarray, state: State | None, starts: np.ndarray
    ) -> tuple[np.ndarray, State | None]:
        """Return the policy's action in [-1, 1] for each row of `observation`, and the next state."""
        if observation.shape[-1] != self._size:
            size_note = f" for n_elements={self.n_elements}" if self.n_elements else ""
            raise InputError(
                f"the agent takes the bare environment's observations, of {self._size} entries{size_note}, "
                f"and stacks or normalises them itself. It got shape {observation.shape}"
            )
        rows = np.atleast_2d(observation)
        # The batch is the second last axis of a frame stack, and of a recurrent memory too.
        if state and state[0].shape[-2] != len(rows):
            raise InputError("the number of observations changed within an episode. Call the agent's reset() first")

        actions, state = predict(self._policy, self._steps, rows, state, starts)
        actions = (actions - self._centre) / self._reach
        batch_shape = observation.shape[:-1]
        return actions.reshape(*batch_shape, -1), state

    def fingerprint(self) -> bytes:
        """Return a digest of the whole policy.

        Neither its weights nor its printed form would do, since they do not show a setting such as `slides`.
        """
        parts = (self._policy, self._steps, self.env, self.observe_gradient, self._cut)
        return code_digest(parts, "the SB3 model").encode()

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickle would only name a policy class that a notebook defines, and no worker could import it.
        content = cloudpickle.dumps(vars(self))
        return _unpickle, (content,)


def _unpickle(content: bytes) -> SB3Agent:
    agent = SB3Agent.__new__(SB3Agent)
    vars(agent).update(cloudpickle.loads(content))
    return agent


def as_agent(model: SB3Model) -> SB3Agent:
    """Return the agent of a model that trained behind no wrappers, or only such as we can repeat."""
    policy = model.policy
    label = model.label
    trained_in = model.trained_in  # only a live model has it
    sample = model.history.unnormalised_observations()

    interface = recognise(policy.observation_space, policy.action_space, sample, model.name)
    if model.env is None and not _has_bare_bounds(policy.observation_space):
        raise InputError(
            f"{model.name} was trained behind a wrapper that changes the observation. "
            "Give it as wrap=, or enter a module:callable policy that applies the same change"
        )

    # A saved model's last observations are newer than its label, which it keeps when it goes on elsewhere.
    label_decides = trained_in is not None or sample is None
    if label_decides and label.observe_gradient is not None:
        interface = dataclasses.replace(interface, observe_gradient=label.observe_gradient)

    frame_space = Box(-BOUND, BOUND, (interface.frame_size,))
    steps = model.preprocessing_steps(frame_space, wrapped=False)
    agent = SB3Agent(policy, steps, interface)
    agent._channels_met = label.channel_fingerprints
    agent._cut = trained_in.cut if trained_in else None
    if label.request and not trained_in:
        agent.about = {"request": label.request}
    return agent


def _has_bare_bounds(observation_space: Space) -> bool:
    """Return whether the space has the bounds of the bare environment's observations."""
    if not isinstance(observation_space, Box):
        return False
    return bool(np.all(observation_space.high == BOUND) and np.all(observation_space.low == -BOUND))
