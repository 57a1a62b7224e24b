"""Full control under a user's problem."""

import dataclasses
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from gymnasium.spaces import Box

from mestars_env.design import Design
from mestars_env.env.dynamics.problem_scores import ScoredUnderProblem, channel_of
from mestars_env.env.full_control.episodes import FullControlEpisodes
from mestars_env.scenario import Scenario
from mestars_env.scoring.evaluation import with_shares
from mestars_env.tasks.rules import Rules

_POWER_RANGE_DB = 40.0  # that an action spans


class FullControlUnderProblem(ScoredUnderProblem, FullControlEpisodes):
    """The action goes on with the total power, and then with each of the problem's variables."""

    def __init__(self, scenarios: Sequence[Scenario], rules: Rules, *rest: Any) -> None:
        super().__init__(scenarios, rules, *rest)
        assert rules.problem is not None
        self._power = last = self.action_space.shape[0]
        sizes = {f"extra_{name}": one.low.size for name, one in rules.problem.variables(scenarios[0]).items()}
        for name, size in {"power": 1, **sizes}.items():
            self.action_layout[name], last = slice(last, last + size), last + size
        self.action_space = Box(-1.0, 1.0, (last,), np.float32)
        self._actions = np.zeros((len(scenarios), last))
        self._designs: dict[int, Design] = {}

    def design(self, slot: int) -> Design:
        self.instance(slot)
        return self._designs[slot]

    def _score(self) -> tuple[np.ndarray, ...]:
        problem, channels, commons = self.rules.problem, [], []
        assert problem is not None
        for slot, action in enumerate(self._actions):
            model, back_off_db = problem.on(self.instance(slot)), _POWER_RANGE_DB * (1 - action[self._power]) / 2
            extra = {
                name: bounds.at((action[self.action_layout[f"extra_{name}"]].reshape(bounds.low.shape) + 1) / 2)
                for name, bounds in model.variables.items()
            }
            self._precoders[slot] *= 10 ** (-back_off_db / 20)
            extra = extra if self.steps[slot] else {}  # an episode starts with them idle
            design = dataclasses.replace(super().design(slot), common_shares=None, extra=extra)
            design = self._designs[slot] = cast(Design, with_shares(model.instance, design, problem))
            score = self._record(slot, design)
            inbound, outbound, direct, noise = channel_of(model, design)
            self._private[slot], louder = score.private_rates, np.sqrt(model.usual_noise.numpy() / noise)[:, None]
            channels.append((inbound, louder * outbound, louder * direct))
            commons.append(score.common_rates)
        return *map(np.array, zip(*channels, strict=True)), np.array(commons)
