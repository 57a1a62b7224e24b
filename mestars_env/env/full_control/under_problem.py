"""Full control under a user's problem."""

import dataclasses
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from gymnasium.spaces import Box

from mestars_env.design import Design
from mestars_env.env.dynamics.problem_scores import ScoredUnderProblem, channel_of
from mestars_env.env.full_control.episodes import ChannelsAndRates, FullControlEpisodes
from mestars_env.problem.designs import ProblemModel
from mestars_env.scenario import Scenario
from mestars_env.scoring.evaluation import with_shares
from mestars_env.tasks.rules import Rules

_POWER_RANGE_DB = 40.0  # that an action spans


class FullControlUnderProblem(ScoredUnderProblem, FullControlEpisodes):
    """The action goes on with the total power, and then with each of the problem's variables."""

    def __init__(self, scenarios: Sequence[Scenario], rules: Rules, *rest: Any) -> None:
        super().__init__(scenarios, rules, *rest)
        assert rules.problem is not None
        self._power_index = self.action_space.shape[0]
        added_sizes = {"power": 1}
        for name, bounds in rules.problem.variables(scenarios[0]).items():
            added_sizes[f"extra_{name}"] = bounds.low.size
        action_length = self._power_index
        for name, size in added_sizes.items():
            self.action_layout[name] = slice(action_length, action_length + size)
            action_length += size
        self.action_space = Box(-1.0, 1.0, (action_length,), np.float32)
        self._actions = np.zeros((len(scenarios), action_length))
        self._designs: dict[int, Design] = {}

    def design(self, env_index: int) -> Design:
        self.check_started(env_index)
        return self._designs[env_index]

    def _score(self) -> ChannelsAndRates:
        by_episode = [self._score_one(env_index) for env_index in range(len(self.scenarios))]
        by_field = zip(*by_episode, strict=True)
        return ChannelsAndRates(*map(np.array, by_field))

    def _score_one(self, env_index: int) -> ChannelsAndRates:
        """Complete and score one episode's design. The result has no axis of episodes."""
        problem = self.rules.problem
        assert problem is not None
        model = problem.on(self.instance(env_index))
        action = self._actions[env_index]

        back_off_db = _POWER_RANGE_DB * (1 - action[self._power_index]) / 2
        self._precoders[env_index] *= 10 ** (-back_off_db / 20)
        extra = self._extra_variables(model, action) if self.steps[env_index] else {}  # they start idle
        without_shares = dataclasses.replace(super().design(env_index), common_shares=None, extra=extra)
        design = cast(Design, with_shares(model.instance, without_shares, problem))
        self._designs[env_index] = design

        evaluation = self._score_design(env_index, design)
        self._private_rates[env_index] = evaluation.private_rates
        channel = channel_of(model, design)
        # The observation assumes the usual noise, so a user with more noise is shown a weaker channel.
        gains = np.sqrt(model.usual_noise.numpy() / channel.noise)[:, None]
        outbound = gains * channel.outbound
        direct = gains * channel.direct
        return ChannelsAndRates(channel.inbound, outbound, direct, evaluation.common_rates)

    def _extra_variables(self, model: ProblemModel, action: np.ndarray) -> dict[str, Any]:
        """Return the problem's own variables. An entry of -1 gives the lower bound, and one of 1 the upper."""
        extra = {}
        for name, bounds in model.variables.items():
            entries = action[self.action_layout[f"extra_{name}"]].reshape(bounds.low.shape)
            extra[name] = bounds.at((entries + 1) / 2)
        return extra
