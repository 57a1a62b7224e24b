"""Run a policy for one episode. Agents and controls all go through here, so they share one budget."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mestars_env.design import AnyDesign
from mestars_env.env.episodes import DISTANCE, OBJECTIVE, Episodes, episodes_for
from mestars_env.env.kinds import static_kind
from mestars_env.env.rules import Rules, rules_for
from mestars_env.env.schedule import evaluate_schedule
from mestars_env.evaluation import Result, evaluate
from mestars_env.host import clock
from mestars_env.instance import Instance
from mestars_env.scenario import Scenario

Policy = Callable[[np.ndarray], np.ndarray]


def _started(instances: Sequence[Instance], rules: Rules, threads: int | None = 1) -> Episodes:
    return episodes_for([instance.scenario for instance in instances], rules, threads=threads).start(instances)


@functools.cache
def _warm_up(env: str) -> None:
    """The first episode of a process is slower, also once its kernels are loaded."""
    rules = rules_for(env)
    with clock.paused():
        _started([Instance.draw(rules.kind.adopt(None).replace(n_elements=1, n_antennas=1))], rules)


def episode_seconds(scenario: Scenario, rules: Rules) -> float:
    """A rough guess, for deciding whether a worker process is worth its start."""
    return 3e-5 * scenario.n_elements * rules.tracker_effort * (rules.episode_steps + 16)


def scheduled_result(
    instance: Instance, designs: Sequence[AnyDesign], rules: Rules, seconds: float, **diagnostics: Any
) -> Result:
    score = evaluate_schedule(instance, designs, rules, diagnostics.get("free_moves", False))
    last = evaluate(instance.at(rules.episode_steps * rules.slot_seconds), designs[-1])
    history = score.objectives.tolist()
    return Result(designs[-1], last, history, seconds, "finished", diagnostics, tuple(designs), score.net_rate)


def rollout(instance: Instance, policy: Policy, rules: Rules | None = None, *, observe_gradient: bool = True) -> Result:
    """One episode on `instance`, by default under its static environment's rules."""
    rules = rules or rules_for(static_kind(instance).id)
    if not observe_gradient:
        rules = dataclasses.replace(rules, observe_gradient=False)
    _warm_up(rules.env)
    began = clock.now()
    episodes = _started([instance], rules)
    first_solve = clock.now() - began
    history, designs, path_length = [episodes.totals.item(0, OBJECTIVE)], [], 0.0
    for _ in range(rules.episode_steps):
        episodes.queue_steps(policy(episodes.observations[0].copy()), batched=False)
        episodes.run()
        history.append(episodes.totals.item(0, OBJECTIVE))
        path_length += episodes.totals.item(0, DISTANCE)
        if rules.kind.over_time:
            designs.append(episodes.design(0))
    design, seconds = episodes.design(0), clock.now() - began
    if designs:
        return scheduled_result(instance, designs, rules, seconds, first_solve_seconds=first_solve)
    return Result(design, evaluate(instance, design), history, seconds, diagnostics={"path_length": path_length})


class Trials:
    """Scores batched policies on fixed instances, for tuning and for training curves. The first solves are shared."""

    def __init__(self, instances: Sequence[Instance], rules: Rules, threads: int | None = 1) -> None:
        self._start, self._instances, self.rules = _started(instances, rules, threads), instances, rules

    def run(self, policy: Policy) -> tuple[np.ndarray, np.ndarray]:
        """Each instance's score as a benchmark counts it, and the reward behind it, which also ranks failures."""
        episodes, total = self._start.twin(), 0.0
        for _ in range(self.rules.episode_steps):
            episodes.queue_steps(policy(episodes.observations.copy()))
            episodes.run()
            total = total + episodes.rewards
        if self.rules.kind.over_time:
            net_rates = np.divide(total, self.rules.episode_steps)
            return net_rates, net_rates
        scores = [evaluate(instance, episodes.design(slot)) for slot, instance in enumerate(self._instances)]
        return np.array([score.objective if score.feasible else 0.0 for score in scores]), episodes.rewards

    def close(self) -> None:
        self._start.helpers.close()
