"""Trained agents, and their file format: safetensors weights with a JSON header, so loading runs no code."""

import json
import os
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch

from agents.networks import ElementNetwork, StockNetwork, build_network
from mestars_env import ENV_ID, InputError, Instance, Result, Scenario
from mestars_env.env.features import elements_in
from mestars_env.env.rollout import rollout
from mestars_env.files.storage import format_mark, parse_marked, write_bytes

State = tuple[np.ndarray, ...]


class Agent(ABC):
    """A deterministic policy for `MEStarsRSMA-v0`. `about` says how it was trained, where that is known."""

    about: dict[str, Any]
    n_elements: int | None = None  # the one size it fits, or None for any
    observe_gradient: bool = True

    @abstractmethod
    def act(self, observation: np.ndarray) -> np.ndarray:
        """The action for one observation, or for a batch of them."""

    def reset(self) -> None:  # noqa: B027
        """Make `act` forget the episode so far. Only an agent with a memory needs this."""

    def predict(
        self,
        observation: np.ndarray,
        state: State | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, State | None]:
        """The action and the next state, as an SB3 model gives them. `episode_start` marks the rows that start anew."""
        if not deterministic:
            raise InputError("an agent is deterministic. To sample actions, use the SB3 model itself")
        observation = np.asarray(observation)
        starts = np.zeros(len(np.atleast_2d(observation)), bool)
        if episode_start is not None:
            starts[:] = episode_start
        return self._predict(observation, state, starts)

    def _predict(
        self, observation: np.ndarray, state: State | None, starts: np.ndarray
    ) -> tuple[np.ndarray, State | None]:
        if starts.all():
            self.reset()
        elif starts.any() and type(self).reset is not Agent.reset:
            raise InputError("this agent has one memory for the whole batch, so all episodes must start together")
        return self.act(observation), None

    def check_fits(self, scenario: Scenario) -> None:
        if self.n_elements not in (None, scenario.n_elements):
            raise InputError(
                f"the agent's network is sized for n_elements={self.n_elements}, but the scenario has "
                f"n_elements={scenario.n_elements}. Only element-shared policies serve other sizes"
            )

    def solve(self, instance: Instance) -> Result:
        """Run one episode on `instance`, and score its final design."""
        self.check_fits(instance.scenario)
        self.reset()
        return rollout(instance, self.act, observe_gradient=self.observe_gradient)


class NetworkAgent(Agent):
    def __init__(
        self, network: ElementNetwork | StockNetwork, squash: bool, observe_gradient: bool, about: dict[str, Any]
    ) -> None:
        self.network, self.squash, self.observe_gradient, self.about = network, squash, observe_gradient, about
        if isinstance(network, StockNetwork):
            self.n_elements = elements_in(network[0].in_features)  # type: ignore[arg-type]

    def act(self, observation: np.ndarray) -> np.ndarray:
        with torch.inference_mode():
            output = self.network(torch.as_tensor(np.atleast_2d(observation), dtype=torch.float32))
            action = output.tanh() if self.squash else output.clamp(-1, 1)
        return action.numpy().reshape(*observation.shape[:-1], -1)

    def save(self, path: str | os.PathLike[str]) -> None:
        header = {
            **format_mark("agent"),
            "env_id": ENV_ID,
            "network": self.network.spec,
            "squash": self.squash,
            "observe_gradient": self.observe_gradient,
            "about": self.about,
        }
        write_bytes(Path(path), safetensors.torch.save(self.network.state_dict(), {"mestars": json.dumps(header)}))

    @classmethod
    def from_bytes(cls, content: bytes, source: object) -> "NetworkAgent":
        try:
            weights = safetensors.torch.load(content)
        except safetensors.SafetensorError as error:
            raise InputError(f"{source} is truncated, or is not an agent file: {error}") from None
        # The library reads metadata only from a path. It is in the JSON that follows the 8-byte length.
        table = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
        header = parse_marked("agent", table.get("__metadata__", {}).get("mestars", "{}"), source)
        if header.get("env_id") != ENV_ID:
            raise InputError(f"{source} was trained on {header.get('env_id')}, not {ENV_ID}")
        try:
            with torch.device("meta"):  # allocates nothing, whatever sizes the header claims
                network = build_network(header["network"])
            network.load_state_dict(weights, assign=True)
            return cls(network, header["squash"], header["observe_gradient"], header["about"])
        except (KeyError, TypeError, RuntimeError) as error:
            raise InputError(f"{source}: the weights do not match the header: {error}") from None
