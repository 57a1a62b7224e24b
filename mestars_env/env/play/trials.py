"""Scoring a batched policy on fixed instances, again and again."""

from collections.abc import Sequence

import numpy as np

from mestars_env.design import AnyDesign
from mestars_env.env.dynamics.episodes import episodes_for
from mestars_env.env.play.rollout import Policy
from mestars_env.instance import Instance
from mestars_env.scoring.score import Score, score, with_failures_last
from mestars_env.scoring.task import ScoringTask
from mestars_env.tasks.rules import KNOWLEDGE_RULES, Rules


def scores_of(task: ScoringTask, instances: Sequence[Instance], designs: Sequence[Sequence[AnyDesign]]) -> list[Score]:
    """One method's scores, as a benchmark on these true instances counts them."""
    task = task.for_value_only()
    pairs = enumerate(zip(instances, designs, strict=True))
    return with_failures_last([score(task, instance, own, seed=channel) for channel, (instance, own) in pairs])


def known_of(task: ScoringTask, instances: Sequence[Instance]) -> list[Instance]:
    """Return what a benchmark on these true instances gives a method."""
    return [task.knowledge.known_of(instance, seed=channel) for channel, instance in enumerate(instances)]


def mean_value(scores: Sequence[Score]) -> float:
    return float(np.mean([one.value for one in scores]))


def mean_reward(scores: Sequence[Score]) -> float:
    """More is better. Unlike the score, it ranks infeasible designs by how far they miss."""
    return float(np.mean([one.rewards for one in scores]))


class Trials:
    """For tuning and for training curves. The first solves are shared."""

    def __init__(self, instances: Sequence[Instance], rules: Rules, threads: int | None = 1) -> None:
        known = known_of(rules.task, instances)
        scenarios = [instance.scenario for instance in known]
        self._start = episodes_for(scenarios, rules.without(KNOWLEDGE_RULES), threads).start(known)
        self._instances, self.rules = instances, rules

    def run(self, policy: Policy) -> list[Score]:
        episodes = self._start.twin()
        designs: list[list[AnyDesign]] = [[] for _ in self._instances]
        for step in range(1, self.rules.episode_steps + 1):
            episodes.queue_steps(policy(episodes.observations.copy()))
            episodes.run()
            if self.rules.task_spec.over_time or step == self.rules.episode_steps:
                for slot, own in enumerate(designs):
                    own.append(episodes.design(slot))
        return scores_of(self.rules.task, self._instances, designs)

    def close(self) -> None:
        self._start.helpers.close()
