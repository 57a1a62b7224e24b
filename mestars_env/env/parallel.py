"""The elements as agents of a PettingZoo `ParallelEnv`."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box
from pettingzoo import ParallelEnv

from mestars_env.env.elements import (
    ElementActions,
    check_credit,
    credits,
    element_episodes,
    excess_rates,
    view_space,
    views,
)
from mestars_env.env.setup.labels import set_label
from mestars_env.env.single import MEStarsEnv
from mestars_env.errors import InputError, check_names, checked_array
from mestars_env.scenario import Scenario


class MEStarsParallelEnv(ParallelEnv):
    """Agent `element_n` sees its own block and the global one, and gives its own (dx, dy).

    `reward="own"` pays each element its own credit, and `"team"` pays all the environment's reward, which is always
    in `info`. `state()` is the whole observation. Other arguments are those of `gym.make`.
    """

    metadata = {"name": "mestars_v0", "render_modes": ["rgb_array", "human"]}  # noqa: RUF012

    def __init__(
        self, env: str, scenario: Scenario | str | os.PathLike[str] | None, reward: str, **options: Any
    ) -> None:
        check_names("reward", [reward], ("own", "team"))
        self.whole = MEStarsEnv(scenario, env=env, **options)
        self._own_reward = reward == "own"
        self._episodes = element_episodes(self.whole._episodes)
        self._features = self.whole.rules.task_spec.features
        if self._own_reward:
            check_credit(self._episodes)
        self.possible_agents = [f"element_{n}" for n in range(self.whole.scenario.n_elements)]
        self.agents: list[str] = []
        self.observation_spaces = {name: view_space(self._features) for name in self.possible_agents}
        self.action_spaces = {name: ElementActions() for name in self.possible_agents}
        set_label(self._episodes.label, *self.action_spaces.values())
        self.state_space = self.whole.observation_space
        self.render_mode = self.whole.render_mode

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        return self.action_spaces[agent]

    def _by_agent(self, values: Iterable[Any]) -> dict[str, Any]:
        return dict(zip(self.possible_agents, values, strict=True))

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict, dict]:
        # PettingZoo's API test passes {"options": 1}, and expects it to be accepted.
        options = {name: value for name, value in (options or {}).items() if name != "options"}
        observation, info = self.whole.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        observations = self._by_agent(views(self._features, observation))
        infos = {name: dict(info) for name in self.agents}
        return observations, infos

    def step(self, actions: Mapping[str, np.ndarray]) -> tuple[dict, dict, dict, dict, dict]:
        if not self.agents:
            raise ResetNeeded("call reset() before step()")
        check_names("agent", actions, self.agents)
        missing = [name for name in self.agents if name not in actions]
        if missing:
            raise InputError(f"every element needs an action, but {missing[0]} has none")
        moves = [checked_array(f"the action of {name}", actions[name], float, (2,)) for name in self.agents]

        excess_before = excess_rates(self._episodes)
        observation, reward, terminated, truncated, info = self.whole.step(np.concatenate(moves))

        observations = self._by_agent(views(self._features, observation))
        if self._own_reward:
            rewards = self._by_agent(credits(self._episodes, excess_before)[0].tolist())
        else:
            rewards = dict.fromkeys(self.possible_agents, reward)
        terminations = dict.fromkeys(self.possible_agents, terminated)
        truncations = dict.fromkeys(self.possible_agents, truncated)
        infos = {name: dict(info) for name in self.possible_agents}
        if terminated or truncated:
            self.agents = []
        return observations, rewards, terminations, truncations, infos

    def state(self) -> np.ndarray:
        return self._episodes.observations[0].copy()

    def render(self) -> np.ndarray | None:
        return self.whole.render()

    def close(self) -> None:
        self.whole.close()
