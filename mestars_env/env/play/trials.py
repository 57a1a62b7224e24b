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
    """Return one method's scores, as a benchmark on these true instances counts them."""
    task = task.for_value_only()
    scores = []
    for channel, (instance, schedule) in enumerate(zip(instances, designs, strict=True)):
        scores.append(score(task, instance, schedule, seed=channel))
    return with_failures_last(scores)


def known_instance(task: ScoringTask, instances: Sequence[Instance]) -> list[Instance]:
    """Return what a benchmark on these true instances gives a method."""
    return [task.knowledge.known_instance(instance, seed=channel) for channel, instance in enumerate(instances)]


def mean_value(scores: Sequence[Score]) -> float:
    return float(np.mean([scored.value for scored in scores]))


def mean_reward(scores: Sequence[Score]) -> float:
    """Return the mean reward, of which more is better. Unlike the score, it ranks infeasible designs by their miss."""
    return float(np.mean([scored.rewards for scored in scores]))


class Trials:
    """Plays policies on fixed instances, for tuning and for training curves. All runs share the first solves."""

    def __init__(self, instances: Sequence[Instance], rules: Rules, threads: int | None = 1) -> None:
        known_instances = known_instance(rules.task, instances)
        scenarios = [instance.scenario for instance in known_instances]
        episodes = episodes_for(scenarios, rules.without(KNOWLEDGE_RULES), threads)
        self._started_episodes = episodes.start(known_instances)
        self._instances = instances
        self.rules = rules

    def run(self, policy: Policy) -> list[Score]:
        episodes = self._started_episodes.twin()
        designs: list[list[AnyDesign]] = [[] for _ in self._instances]
        for step in range(1, self.rules.episode_steps + 1):
            episodes.queue_steps(policy(episodes.observations.copy()))
            episodes.run()
            is_scored = self.rules.task_spec.over_time or step == self.rules.episode_steps
            if is_scored:
                for env_index, schedule in enumerate(designs):
                    schedule.append(episodes.design(env_index))
        return scores_of(self.rules.task, self._instances, designs)

    def close(self) -> None:
        self._started_episodes.helpers.close()
