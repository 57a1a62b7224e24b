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

State = tuple[np.ndarray, ...]  # what a stacked or recurrent model remembers of an episode


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Limit torch to one thread within the block.

    Idle torch threads spin on the cores that the environment needs, and thread counts change the rounding.
    """
    previous_threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(previous_threads)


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
    _lengths: tuple[int, int] | None = None  # with full control, the lengths of its observation and action, if fixed
    observe_gradient: bool = True
    _cut: Cut | None = None  # if a time limit ended its training episodes early
    _channels_met: frozenset[str] = frozenset()  # fingerprints or digests of its training and validation channels

    @abstractmethod
    def act(self, observation: np.ndarray) -> np.ndarray:
        """Return the action for an `observation` of the bare environment, or one for each row of a batch."""

    def reset(self) -> None:  # noqa: B027
        """Make `act` forget the episode so far. Call it before each episode of a stacked or recurrent model."""

    def predict(
        self,
        observation: np.ndarray,
        state: State | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, State | None]:
        """Return the action and the next state, as an SB3 model gives them.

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
        n_rows = len(np.atleast_2d(observation))
        starts = np.zeros(n_rows, bool)
        if episode_start is not None:
            starts[:] = episode_start
        return self._predict(observation, state, starts)

    def _predict(
        self, observation: np.ndarray, state: State | None, starts: np.ndarray
    ) -> tuple[np.ndarray, State | None]:
        """Do the work of `predict`. `starts` says for each row whether its episode starts anew."""
        has_memory = type(self).reset is not Agent.reset
        if starts.all():
            self.reset()
        elif starts.any() and has_memory:
            raise InputError("this agent has one memory for the whole batch, so all episodes must start together")
        return self.act(observation), None

    def fingerprint(self) -> bytes:
        """Return a digest that is equal for agents that act alike."""
        return code_digest(self, f"the agent {type(self).__name__}").encode()

    def check_fits(self, scenario: Scenario) -> None:
        """Raise `InputError` if the agent's network is sized for another `scenario`."""
        if self._lengths is not None:
            observation_length, action_length = self._lengths
            needed_lengths = lengths(Sizes.of(scenario))
            needed_observation, needed_action = needed_lengths
            # A longer action may be for a problem, which `_check_actions` knows about.
            if observation_length != needed_observation or action_length < needed_action:
                raise InputError(
                    f"the agent's network is sized for observations and actions of {self._lengths} entries, but this "
                    f"scenario's elements, users and antennas give {needed_lengths}"
                )
        if self.n_elements not in (None, scenario.n_elements):
            raise InputError(
                f"the agent's network is sized for n_elements={self.n_elements}, but the scenario has "
                f"n_elements={scenario.n_elements}. Only element-shared policies serve other sizes"
            )

    def _check_actions(self, scenario: Scenario, rules: Rules) -> None:
        """Raise `InputError` if the agent's action has the wrong length. Under full control, a problem adds to it."""
        if self._lengths is None:
            return
        _, action_length = self._lengths
        _, needed_length = lengths(Sizes.of(scenario))
        if rules.problem:
            needed_length += rules.problem.actions
        if action_length != needed_length:
            raise InputError(
                f"the agent gives actions of {action_length} entries, but {needed_length} are needed. A problem adds "
                "the total power and its own variables to them, so run the agent on the problem that it was trained on"
            )

    def solve(self, instance: Instance, **rules: Any) -> Result:
        """Run and score one episode.

        Args:
            instance: The scenario and the channel.
            **rules: Changes to the environment's rules, such as `episode_steps`, or your own `problem`.
        """
        self.check_fits(instance.scenario)
        for name in rules:
            if name in KNOWLEDGE_RULES:
                raise InputError(f"a Result holds predicted rates, so {name} would have no effect. Use compare")

        problem = as_checked_problem(rules.get("problem"), instance)
        changed_rules = rules | {"problem": problem}
        episode_rules = rules_for(self.env, **changed_rules).for_policy(self.observe_gradient)
        self._check_actions(instance.scenario, episode_rules)

        self._warm_up(instance, problem)
        self.reset()
        warn_if_penalty_is_idle(episode_rules, rules)
        last_step = last_step_of(self._cut, episode_rules)
        return rollout(instance, self.act, episode_rules, last_step=last_step)

    def _warm_up(self, instance: Instance, problem: CheckedProblem | None) -> None:  # noqa: B027
        """Keep one-off costs out of the measured time. A user's own agent may count its steps, so it gets no extra."""

    def _check_size(self, observation: np.ndarray) -> None:
        """Raise `InputError` unless the observation comes from the agent's environment, in a size that it serves."""
        n_elements = self._elements_in(observation)
        if n_elements is None or self.n_elements not in (None, n_elements):
            size_note = f" with n_elements={self.n_elements}" if self.n_elements else ""
            raise InputError(f"an observation of shape {observation.shape} does not come from {self.env}{size_note}")

    def _elements_in(self, observation: np.ndarray) -> int | None:
        """Return the number of elements that the observation describes, or None if its length does not fit."""
        task_spec = TASK_SPECS[self.env]
        if task_spec.tracked:
            return task_spec.features.elements_in(observation.shape[-1])

        first_row = np.atleast_2d(observation)[0]
        sizes = Sizes.shown_in(first_row)
        if sizes is None:
            return None
        if self._lengths is not None:
            observation_length, _ = self._lengths
            if len(first_row) != observation_length:
                return None
        return sizes.elements


class TorchAgent(Agent):
    """An agent that plays one untimed step first, since torch takes milliseconds over an operation's first use."""

    _warm = False

    def _warm_up(self, instance: Instance, problem: CheckedProblem | None) -> None:
        if self._warm:
            return
        with clock.paused():
            self.reset()
            one_step_rules = rules_for(self.env, episode_steps=1, problem=problem)
            rollout(instance, self.act, one_step_rules)
        self._warm = True


class NetworkAgent(TorchAgent):
    """An agent that is one of our networks, and so can be saved without a pickle.

    With `squash`, a tanh bounds the network's output, which is otherwise clipped. With `per_element`, the network maps
    one element's view to its action.
    """

    def __init__(
        self,
        network: Network,
        squash: bool,
        observe_gradient: bool,
        about: dict[str, Any],
        env: str = ENV_ID,
        per_element: ElementActions | None = None,
    ) -> None:
        self.network = network
        self.squash = squash
        self.observe_gradient = observe_gradient
        self.about = about
        self.env = env
        self.per_element = per_element

        channel_fingerprints = about.get("channel_marks", "").split()
        validation_digests = about.get("settings", {}).get("validation", ())
        self._channels_met = frozenset([*channel_fingerprints, *validation_digests])

        # A stock network for the whole surface fits only one size.
        if isinstance(network, StockNetwork) and per_element is None:
            task_spec = TASK_SPECS[env]
            observation_length = network.sizes[0]
            action_length = network.sizes[-1]
            if task_spec.tracked:
                self.n_elements = task_spec.features.elements_in(observation_length)
            else:
                self._lengths = (observation_length, action_length)

    def act(self, observation: np.ndarray) -> np.ndarray:
        observation = np.asarray(observation)
        self._check_size(observation)
        if self.per_element is None:
            actions = self._run_network(np.atleast_2d(observation))
            batch_shape = observation.shape[:-1]
            return actions.reshape(*batch_shape, -1)

        features = TASK_SPECS[self.env].features
        element_actions = self._run_network(views(features, observation))
        moves = self.per_element.moves(element_actions, features, observation)
        return moves.clip(-1, 1)

    def _run_network(self, rows: np.ndarray) -> np.ndarray:
        """Return the network's output for each of the `rows`, bounded to [-1, 1]."""
        with torch.no_grad():
            output = self.network(torch.as_tensor(rows, dtype=torch.float32))
            bounded = output.tanh() if self.squash else output.clamp(-1, 1)
        return bounded.numpy()

    def check_fits(self, scenario: Scenario) -> None:
        super().check_fits(scenario)
        if isinstance(self.network, UnrolledNetwork):
            check_unrolled(scenario)

    def _check_actions(self, scenario: Scenario, rules: Rules) -> None:
        super()._check_actions(scenario, rules)
        if isinstance(self.network, UnrolledNetwork):
            check_unrolled(scenario, rules)

    def fingerprint(self) -> bytes:
        element_settings = None
        if self.per_element is not None:
            element_settings = (self.per_element.dead_zone, self.per_element.slides)
        settings = (self.network.spec, self.squash, self.observe_gradient, self.env, element_settings)
        weights = self.network.state_dict().values()
        return code_digest((settings, *weights), "the agent").encode()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the agent to a `.safetensors` file, which `load` reads."""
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
        content = safetensors.torch.save(self.network.state_dict(), metadata={"mestars": json.dumps(header)})
        write_bytes(Path(path), content)

    @classmethod
    def from_bytes(cls, content: bytes, source: object) -> "NetworkAgent":
        """Return the agent in the `content` of a file that `save` wrote. `source` names that file in messages."""
        try:
            weights = safetensors.torch.load(content)
        except safetensors.SafetensorError as error:
            raise InputError(f"{source} is truncated, or is not an agent file: {error}") from None

        header_text = _safetensors_metadata(content).get("mestars", "{}")
        header = parse_tagged(("agent", "element-agent"), header_text, source)
        env = header.get("env_id")
        if env not in TASK_SPECS:
            raise InputError(f"{source} was trained on {env}, which this release does not have")

        try:
            with torch.device("meta"):  # allocates nothing, whatever sizes the header claims
                network = build_network(header["network"])
            network.load_state_dict(weights, assign=True)
            per_element = None
            if "per_element" in header:
                per_element = ElementActions(**header["per_element"])
            return cls(
                network,
                observe_gradient=header["observe_gradient"],
                about=header["about"],
                env=env,
                per_element=per_element,
                squash=header["squash"],
            )
        except (KeyError, TypeError, RuntimeError) as error:
            raise InputError(f"{source}: the weights do not match the header: {error}") from None


def _safetensors_metadata(content: bytes) -> dict[str, str]:
    """Return the metadata in the content of a safetensors file. The library reads it only from a path.

    The file begins with the length of a JSON table, in 8 bytes, and then has that table.
    """
    table_length = int.from_bytes(content[:8], "little")
    table = json.loads(content[8 : 8 + table_length])
    return table.get("__metadata__", {})
