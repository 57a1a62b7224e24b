"""Contestants that are an `Agent`. The package `agents` loads torch, so it is imported only where it is used."""

import functools
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from baselines.protocol import Cost
from mestars_bench.contestants.contestant import Contestant, content_digest
from mestars_env import InputError, Instance, Result, Scenario
from mestars_env.env.play.rollout import episode_seconds

if TYPE_CHECKING:
    from agents import Agent
    from agents.loading import AgentFiles


@dataclass(frozen=True, kw_only=True)
class AgentEntry(Contestant):
    """What saved and live agents have in common. A subclass says where the `agent` comes from."""

    is_policy = True

    @property
    @abstractmethod
    def agent(self) -> "Agent": ...

    def trained_env(self) -> str:
        return self.agent.env

    def seen_channels(self) -> frozenset[str]:
        return self.agent._channels_met

    def sees_gradient(self) -> bool:
        return self.agent.observe_gradient

    def training(self) -> Mapping[str, Any]:
        return getattr(self.agent, "about", {})

    def checked(self, scenario: Scenario) -> Self:
        try:
            self.agent.check_fits(scenario)
            self.agent._check_actions(scenario, self.rules)
        except InputError as error:
            raise InputError(f"agent {self.label}: {error}") from None
        return self

    def cost(self, scenario: Scenario) -> Cost:
        is_our_class = type(self.agent).__module__.startswith("agents.")
        if not is_our_class:
            return super().cost(scenario)
        return Cost(2 * episode_seconds(scenario, self.rules))

    def solve(self, instance: Instance) -> Result:
        from agents.agent import one_torch_thread

        with one_torch_thread():
            return self.agent.solve(instance, **self.rules.changes())


@dataclass(frozen=True, kw_only=True)
class SavedAgent(AgentEntry):
    """An agent that was read from disk."""

    files: "AgentFiles"

    @functools.cached_property
    def agent(self) -> "Agent":
        return self.files.open()

    def __getstate__(self) -> dict[str, Any]:
        """Return the state without the opened agent, since a worker opens the files itself."""
        state = dict(vars(self))
        state.pop("agent", None)
        return state

    def solver_identity(self) -> dict[str, Any]:
        statistics = self.files.statistics or b""
        content = self.files.model + statistics + self.files.code
        return {"kind": "agent", "digest": content_digest(content)}
