"""One episode behind a user's wrappers. They decide what the policy sees and how it acts, and nothing of the score."""

import warnings
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

from mestars_env.design import Design
from mestars_env.env.episodes import DISTANCE, OBJECTIVE
from mestars_env.env.rollout import scheduled_result
from mestars_env.env.rules import Rules
from mestars_env.env.single import MEStarsEnv
from mestars_env.errors import InputError
from mestars_env.evaluation import Result, evaluate
from mestars_env.host import clock
from mestars_env.instance import Instance

Wrap = Callable[[gymnasium.Env], gymnasium.Env]
_IDLE_STEPS = 1000  # in a row, that a wrapper may take without a step of the environment


class _Refereed(MEStarsEnv):
    """The innermost environment. It plays one episode on one instance under fixed rules, and keeps the record."""

    def __init__(self, instance: Instance, rules: Rules) -> None:
        with warnings.catch_warnings(action="ignore"):  # the comparison has warned of this scenario already
            super().__init__(instance.scenario, env=rules.env, **rules.changes())
        self.spec, self._given, self._given_rules = gymnasium.spec(rules.env), instance, rules
        self._history: list[float] = []
        self._schedule: list[Design] = []
        self._path_length = 0.0

    @property
    def steps_taken(self) -> int:
        return len(self._history) - 1

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        if self.steps_taken > 0:
            raise InputError("the wrapper resets the environment within an episode, which would give it a second try")
        answer = super().reset(seed=seed, options=options)
        if self.instance != self._given:
            raise InputError(
                "the wrapper swaps the benchmark's instance for another. Its reset must pass on `options` unchanged"
            )
        if self.rules != self._given_rules:
            raise InputError("the wrapper changes the episode's length. Give episode_steps to the comparison instead")
        self._history = [self._episodes.totals.item(0, OBJECTIVE)]
        return answer

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self.steps_taken >= self.rules.episode_steps:
            raise InputError(f"the wrapper takes more than the episode's {self.rules.episode_steps} steps")
        answer = super().step(action)
        self._history.append(self._episodes.totals.item(0, OBJECTIVE))
        self._path_length += self._episodes.totals.item(0, DISTANCE)
        if self.rules.kind.over_time:
            self._schedule.append(self.design)
        return answer


def _wrapped(inner: MEStarsEnv, wrap: Wrap) -> gymnasium.Env:
    env = wrap(inner)
    if not isinstance(env, gymnasium.Env) or env.unwrapped is not inner:
        raise InputError("wrap must return a wrapper around the environment that it is given, and not another one")
    return env


def wrapped_env(instance: Instance, rules: Rules, wrap: Wrap) -> gymnasium.Env:
    """For looking at its spaces and wrappers."""
    return _wrapped(_Refereed(instance, rules), wrap)


def wrapped_rollout(instance: Instance, policy: Callable[[Any], Any], rules: Rules, wrap: Wrap) -> Result:
    """`rollout` with fresh wrappers. In a static task they may end the episode early, and the design then counts."""
    env = _wrapped(inner := _Refereed(instance, rules), wrap)
    getattr(policy, "reset", lambda: None)()
    began = clock.now()
    observation, _ = env.reset(seed=0, options={"instance": instance})
    first_solve, over, idle = clock.now() - began, False, 0
    while not over and inner.steps_taken < rules.episode_steps:
        before = inner.steps_taken
        observation, _, terminated, truncated, _ = env.step(policy(observation))
        over, idle = terminated or truncated, idle + 1 if inner.steps_taken == before else 0
        if idle > _IDLE_STEPS:
            raise InputError(f"the wrapper took {_IDLE_STEPS} steps without one of the environment")
    design, seconds = inner.design, clock.now() - began
    env.close()
    if rules.kind.over_time:
        return scheduled_result(instance, inner._schedule, rules, seconds, first_solve_seconds=first_solve)
    diagnostics = {"path_length": inner._path_length}
    return Result(design, evaluate(instance, design), inner._history, seconds, diagnostics=diagnostics)


def check_wrap(instance: Instance, rules: Rules, wrap: Wrap) -> None:
    """Play an episode at random, so that a wrapper that breaks the rules is refused before any work."""
    actions = wrapped_env(instance, rules, wrap).action_space
    actions.seed(0)
    wrapped_rollout(instance, lambda _: actions.sample(), rules, wrap)
