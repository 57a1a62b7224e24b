"""Trained agents, and their file format: safetensors weights with a JSON header, so loading runs no code."""

import json
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch

from agents.networks import Network, StockNetwork, build_network
from agents.unrolled.network import UnrolledNetwork, check_unrolled
from mestars_env import ENV_ID, InputError, Instance, Result, Scenario
from mestars_env.env.elements import ElementActions, views
from mestars_env.env.full_control.layout import Sizes, lengths
from mestars_env.env.play.rollout import Cut, last_step_of, rollout
from mestars_env.files.storage import format_tag, parse_tagged, write_bytes
from mestars_env.host import clock
from mestars_env.host.code_digest import code_digest
from mestars_env.problem.checked_problem import CheckedProblem, as_checked_problem
from mestars_env.settings.effects import warn_if_penalty_is_idle
from mestars_env.tasks.rules import KNOWLEDGE_RULES, Rules, rules_for
from mestars_env.tasks.specs import TASK_SPECS

State = tuple[np.ndarray, ...]


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Idle torch threads spin on the cores that the environment needs, and thread counts change the rounding."""
    previous = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(previous)


class Agent(ABC):
    """A trained, deterministic policy, as `load` returns it. For one of your own, subclass it and define `act`.

    Attributes:
        env: The id of the environment that it is for.
        about: How it was trained, where that is known.

    Example:
        >>> import numpy as np
        >>> import agents
        >>> from mestars_env import Instance, Scenario
        >>> class Still(agents.Agent):
        ...     about = {}
        ...     def act(self, observation):
        ...         return np.zeros(32)
        >>> round(Still().solve(Instance.draw(Scenario())).evaluation.sum_rate, 1)
        12.4
    """

    about: dict[str, Any]
    env: str = ENV_ID
    n_elements: int | None = None  # the one size it fits, or None for any
    _lengths: tuple[int, int] | None = None  # with full control, those of the one observation and action that it fits
    observe_gradient: bool = True
    _cut: Cut | None = None
    _channels_met: frozenset[str] = frozenset()  # the marks or digests of channels that it trained or was chosen on

    @abstractmethod
    def act(self, observation: np.ndarray) -> np.ndarray:
        """The action for an `observation` of the bare environment, or one row of actions for each row of a batch."""

    def reset(self) -> None:  # noqa: B027
        """Make `act` forget the episode so far. Call it before each episode of a stacked or recurrent model."""

    def predict(
        self,
        observation: np.ndarray,
        state: State | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, State | None]:
        """The action and the next state, as an SB3 model gives them.

        So `evaluate_policy` takes any agent, with an environment that neither stacks nor normalises observations.

        Args:
            observation: One observation, or a batch with one in each row.
            state: What the last call returned. Only an agent with a memory uses it.
            episode_start: For each row, whether its episode starts anew.
            deterministic: Must be True.
        """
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

    def fingerprint(self) -> bytes:
        """Equal for agents that act alike."""
        return code_digest(self, f"the agent {type(self).__name__}").encode()

    def check_fits(self, scenario: Scenario) -> None:
        """Raise `InputError` if the agent's network is sized for another `scenario`."""
        needed = lengths(Sizes.of(scenario))
        if self._lengths is not None and (self._lengths[0] != needed[0] or self._lengths[1] < needed[1]):
            raise InputError(
                f"the agent's network is sized for observations and actions of {self._lengths} entries, but this "
                f"scenario's elements, users and antennas give {needed}"
            )
        if self.n_elements not in (None, scenario.n_elements):
            raise InputError(
                f"the agent's network is sized for n_elements={self.n_elements}, but the scenario has "
                f"n_elements={scenario.n_elements}. Only element-shared policies serve other sizes"
            )

    def _check_actions(self, scenario: Scenario, rules: Rules) -> None:
        """Under full control, a problem lengthens the action."""
        needed = lengths(Sizes.of(scenario))[1] + (rules.problem.actions if rules.problem else 0)
        if self._lengths is not None and self._lengths[1] != needed:
            raise InputError(
                f"the agent gives actions of {self._lengths[1]} entries, but {needed} are needed. A problem adds the "
                "total power and its own variables to them, so run the agent on the problem that it was trained on"
            )

    def solve(self, instance: Instance, **rules: Any) -> Result:
        """Run and score one episode.

        Args:
            instance: The scenario and the channel.
            **rules: Changes to the environment's rules, such as `episode_steps`, or your own `problem`.
        """
        self.check_fits(instance.scenario)
        if about_errors := [name for name in rules if name in KNOWLEDGE_RULES]:
            raise InputError(f"a Result holds predicted rates, so {about_errors[0]} would have no effect. Use compare")
        problem = as_checked_problem(rules.get("problem"), instance)
        chosen = rules_for(self.env, **rules | {"problem": problem}).for_policy(self.observe_gradient)
        self._check_actions(instance.scenario, chosen)
        self._warm_up(instance, problem)
        self.reset()
        warn_if_penalty_is_idle(chosen, rules)
        return rollout(instance, self.act, chosen, last_step=last_step_of(self._cut, chosen))

    def _warm_up(self, instance: Instance, problem: CheckedProblem | None) -> None:  # noqa: B027
        """Keep one-off costs out of the measured time. A user's own agent may count its steps, so it gets no extra."""

    def _check_size(self, observation: np.ndarray) -> None:
        if TASK_SPECS[self.env].tracked:
            count = TASK_SPECS[self.env].features.elements_in(observation.shape[-1])
        else:
            sizes = Sizes.shown_in(np.atleast_2d(observation)[0])
            count = sizes.elements if sizes else None
            if sizes and self._lengths and self._lengths[0] != lengths(sizes)[0]:
                count = None
        if count is None or self.n_elements not in (None, count):
            sized = f" with n_elements={self.n_elements}" if self.n_elements else ""
            raise InputError(f"an observation of shape {observation.shape} does not come from {self.env}{sized}")


class TorchAgent(Agent):
    """Torch takes some milliseconds over the first use of each operation."""

    _warm = False

    def _warm_up(self, instance: Instance, problem: CheckedProblem | None) -> None:
        if not self._warm:
            with clock.paused():
                self.reset()
                rollout(instance, self.act, rules_for(self.env, episode_steps=1, problem=problem))
            self._warm = True


class NetworkAgent(TorchAgent):
    """With `per_element`, the network maps one element's view to its action."""

    def __init__(
        self,
        network: Network,
        squash: bool,
        observe_gradient: bool,
        about: dict[str, Any],
        env: str = ENV_ID,
        per_element: ElementActions | None = None,
    ) -> None:
        self.network, self.squash, self.observe_gradient, self.about = network, squash, observe_gradient, about
        self.env, self.per_element = env, per_element
        self._channels_met = frozenset(
            [*about.get("channel_marks", "").split(), *about.get("settings", {}).get("validation", ())]
        )
        if isinstance(network, StockNetwork) and per_element is None:
            if TASK_SPECS[env].tracked:
                self.n_elements = TASK_SPECS[env].features.elements_in(network.sizes[0])
            else:
                self._lengths = network.sizes[0], network.sizes[-1]

    def act(self, observation: np.ndarray) -> np.ndarray:
        observation, features = np.asarray(observation), TASK_SPECS[self.env].features
        self._check_size(observation)
        seen = np.atleast_2d(observation) if self.per_element is None else views(features, observation)
        with torch.no_grad():
            output = self.network(torch.as_tensor(seen, dtype=torch.float32))
            action = (output.tanh() if self.squash else output.clamp(-1, 1)).numpy()
        if self.per_element is not None:
            return self.per_element.moves(action, features, observation).clip(-1, 1)
        return action.reshape(*observation.shape[:-1], -1)

    def check_fits(self, scenario: Scenario) -> None:
        super().check_fits(scenario)
        if isinstance(self.network, UnrolledNetwork):
            check_unrolled(scenario)

    def _check_actions(self, scenario: Scenario, rules: Rules) -> None:
        super()._check_actions(scenario, rules)
        if isinstance(self.network, UnrolledNetwork):
            check_unrolled(scenario, rules)

    def fingerprint(self) -> bytes:
        mapping = self.per_element and (self.per_element.dead_zone, self.per_element.slides)
        settings = self.network.spec, self.squash, self.observe_gradient, self.env, mapping
        return code_digest((settings, *self.network.state_dict().values()), "the agent").encode()

    def save(self, path: str | os.PathLike[str]) -> None:
        header = {
            **format_tag("agent"),
            "env_id": self.env,
            "network": self.network.spec,
            "squash": self.squash,
            "observe_gradient": self.observe_gradient,
            "about": self.about,
        }
        if self.per_element is not None:  # a format of its own, so that no release mistakes it for a whole surface's
            header |= format_tag("element-agent")
            header["per_element"] = {"dead_zone": self.per_element.dead_zone, "slides": self.per_element.slides}
        write_bytes(Path(path), safetensors.torch.save(self.network.state_dict(), {"mestars": json.dumps(header)}))

    @classmethod
    def from_bytes(cls, content: bytes, source: object) -> "NetworkAgent":
        try:
            weights = safetensors.torch.load(content)
        except safetensors.SafetensorError as error:
            raise InputError(f"{source} is truncated, or is not an agent file: {error}") from None
        # The library reads metadata only from a path. It is in the JSON that follows the 8-byte length.
        table = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
        header = parse_tagged(("agent", "element-agent"), table.get("__metadata__", {}).get("mestars", "{}"), source)
        if header.get("env_id") not in TASK_SPECS:
            raise InputError(f"{source} was trained on {header.get('env_id')}, which this release does not have")
        try:
            with torch.device("meta"):  # allocates nothing, whatever sizes the header claims
                network = build_network(header["network"])
            network.load_state_dict(weights, assign=True)
            per_element = ElementActions(**header["per_element"]) if "per_element" in header else None
            trained = header["observe_gradient"], header["about"], header["env_id"], per_element
            return cls(network, header["squash"], *trained)
        except (KeyError, TypeError, RuntimeError) as error:
            raise InputError(f"{source}: the weights do not match the header: {error}") from None
