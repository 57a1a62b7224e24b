"""The one runner of an episode. Agents, controls and users' policies all go through here, so they share one budget.

A user's wrappers decide what the policy sees and how it acts, and nothing of the score.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from mestars_env.design import AnyDesign, Design
from mestars_env.env.dynamics.episodes import DISTANCE, OBJECTIVE, episodes_for
from mestars_env.env.setup.arguments import Delivery
from mestars_env.env.single import MEStarsEnv
from mestars_env.errors import InputError
from mestars_env.host import clock
from mestars_env.instance import Instance
from mestars_env.scenario import Scenario
from mestars_env.scoring.evaluation import Result, evaluate
from mestars_env.scoring.score import score
from mestars_env.tasks.rules import KNOWLEDGE_RULES, Rules, rules_for

Policy = Callable[[Any], Any]  # from an observation to an action. It may have a `reset`
Wrap = Callable[[gymnasium.Env], gymnasium.Env]
_MOST_IDLE_STEPS = 1000  # in a row, that a wrapper may take without a step of the environment


class Cut(NamedTuple):
    """A policy trained on episodes that a time limit ended `after` this many of their `episode_steps`."""

    after: int
    episode_steps: int


def last_step_of(cut: Cut | None, rules: Rules) -> int | None:
    """Return the step at which a policy stopped in training, if the episodes have the length that it knows."""
    if cut and cut.episode_steps == rules.episode_steps:
        return cut.after
    return None


class _GuardedEnv(MEStarsEnv):
    """The innermost environment. It plays one episode on one instance under fixed rules, and keeps the record."""

    def __init__(self, instance: Instance, rules: Rules, last_step: int | None) -> None:
        episodes = episodes_for([instance.scenario], rules)
        episodes.delivery = Delivery(max_episode_steps=last_step)
        self._attach(episodes, render_mode=None, length_given=False)
        self.given_instance = instance
        self._given_rules = rules
        self.history: list[float] = []  # the objective after the reset and after each step
        self.schedule: list[Design] = []  # where users move, each slot's design
        self.path_length = 0.0
        self.last_action = np.zeros(0)

    @property
    def steps_taken(self) -> int:
        return len(self.history) - 1

    @property
    def last_observation(self) -> np.ndarray:
        return self._episodes.observations[0]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        if self.steps_taken > 0:
            raise InputError("the wrapper resets the environment within an episode, which would give it a second try")
        requested = (options or {}).get("instance")
        if requested is not self.given_instance and requested != self.given_instance:
            raise InputError(
                "the wrapper swaps the benchmark's instance for another. Its reset must pass on `options` unchanged"
            )
        returned = super().reset(seed=seed, options=options)
        if self.rules != self._given_rules:
            raise InputError("the wrapper changes the episode's length. Give episode_steps to the comparison instead")
        self.history = [self._episodes.totals.item(0, OBJECTIVE)]
        return returned

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self.steps_taken >= self.rules.episode_steps:
            raise InputError(f"the wrapper takes more than the episode's {self.rules.episode_steps} steps")
        returned = super().step(action)
        self.last_action = action
        self.history.append(self._episodes.totals.item(0, OBJECTIVE))
        self.path_length += self._episodes.totals.item(0, DISTANCE)
        if self.rules.task_spec.over_time:
            self.schedule.append(self.design)
        return returned


def _wrapped(inner: _GuardedEnv, wrap: Wrap | None) -> gymnasium.Env:
    if wrap is None:
        return inner
    inner.spec = dataclasses.replace(gymnasium.spec(inner.rules.env), max_episode_steps=inner.last_step)
    env = wrap(inner)
    if not isinstance(env, gymnasium.Env) or env.unwrapped is not inner:
        raise InputError("wrap must return a wrapper around the environment that it is given, and not another one")
    return env


@functools.cache
def _warm_up(env: str) -> None:
    """Reset a tiny episode off the clock. The first of a process is slower, also once its kernels are loaded."""
    rules = rules_for(env)
    scenario = rules.task_spec.adopt(None).replace(n_elements=1, n_antennas=1)
    tiny = Instance.draw(scenario)
    with clock.paused():
        _GuardedEnv(tiny, rules, None).reset(options={"instance": tiny})


def episode_seconds(scenario: Scenario, rules: Rules) -> float:
    """Return a rough guess, for deciding whether a worker process is worth its start."""
    per_element_and_step = 3e-5 if rules.problem is None else 1e-3
    steps = rules.episode_steps + 16  # a reset costs about that many
    return per_element_and_step * scenario.n_elements * rules.tracker_effort * steps


def scheduled_result(
    instance: Instance, designs: Sequence[AnyDesign], rules: Rules, seconds: float, **diagnostics: Any
) -> Result:
    """Return the `Result` of a design for each slot. It holds their predicted rates, without any drawn errors."""
    if not designs:
        raise InputError(f"an episode needs a design for each of its {rules.episode_steps} slots, got 0")
    task = rules.without(KNOWLEDGE_RULES).task
    if diagnostics.get("free_moves"):
        task = task.with_free_moves()
    scored = score(task, instance, designs)
    assert scored.evaluation is not None
    history = scored.objectives.tolist()
    return Result(
        designs[-1], scored.evaluation, history, seconds, "finished", diagnostics, tuple(designs), scored.value
    )


def _step_to_the_end(env: gymnasium.Env, inner: _GuardedEnv, policy: Policy, observation: Any) -> None:
    idle_steps = 0
    while inner.steps_taken < inner.last_step:
        steps_before = inner.steps_taken
        observation, _, terminated, truncated, _ = env.step(policy(observation))
        if inner.steps_taken == steps_before:
            idle_steps += 1
        else:
            idle_steps = 0
        if idle_steps > _MOST_IDLE_STEPS:
            raise InputError(f"the wrapper took {_MOST_IDLE_STEPS} steps without one of the environment")
        if terminated or truncated:
            return


def _play_episode(env: gymnasium.Env, inner: _GuardedEnv, policy: Policy) -> Result:
    """Play through `env`, which is `inner` with any wrappers, and return the result that `inner` has recorded."""
    instance = inner.given_instance
    rules = inner.rules
    rules.task_spec.check_instance(instance)
    _warm_up(rules.env)
    if hasattr(policy, "reset"):
        policy.reset()

    start_time = clock.now()
    observation, _ = env.reset(seed=0, options={"instance": instance})
    first_solve_seconds = clock.now() - start_time
    _step_to_the_end(env, inner, policy, observation)
    design = inner.design
    seconds = clock.now() - start_time
    env.close()

    if rules.task_spec.over_time:
        return scheduled_result(instance, inner.schedule, rules, seconds, first_solve_seconds=first_solve_seconds)
    evaluation = evaluate(instance, design, rules.problem)
    return Result(design, evaluation, inner.history, seconds, diagnostics={"path_length": inner.path_length})


def rollout(
    instance: Instance, policy: Policy, rules: Rules, wrap: Wrap | None = None, last_step: int | None = None
) -> Result:
    """Play one episode, with fresh wrappers. In a static task they, or `last_step`, may end it early."""
    inner = _GuardedEnv(instance, rules, last_step)
    return _play_episode(_wrapped(inner, wrap), inner, policy)


def try_wrap(instance: Instance, rules: Rules, wrap: Wrap, last_step: int | None) -> tuple[gymnasium.Env, list[str]]:
    """Play at random, so that a wrapper that breaks the rules is refused before any work.

    Return the wrapped environment, and which of "observation" and "action" its wrappers changed.
    """
    inner = _GuardedEnv(instance, rules, last_step)
    env = _wrapped(inner, wrap)
    changed = set()
    actions: list[Any] = []
    env.action_space.seed(0)

    def note_change(part: str, outside: Any, inside: np.ndarray) -> None:
        is_unchanged = isinstance(outside, np.ndarray) and np.array_equal(outside, inside)
        if not is_unchanged:
            changed.add(part)

    def random_policy(observation: Any) -> Any:
        note_change("observation", observation, inner.last_observation)
        if actions:
            note_change("action", actions[-1], inner.last_action)
        actions.append(env.action_space.sample())
        return copy.deepcopy(actions[-1])  # a wrapper may change it in place

    _play_episode(env, inner, random_policy)
    note_change("action", actions[-1], inner.last_action)
    return env, sorted(changed, reverse=True)
