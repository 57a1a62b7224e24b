"""Scoring a batched policy on fixed instances, again and again."""

from collections.abc import Sequence

import numpy as np

from mestars_env.custom.posed import void_score
from mestars_env.env.dynamics.episodes import episodes_for
from mestars_env.env.play.rollout import Policy
from mestars_env.env.rules import Rules
from mestars_env.evaluation import Evaluation, evaluate
from mestars_env.instance import Instance


def counted(scores: Sequence[Evaluation], instances: Sequence[Instance], rules: Rules) -> np.ndarray:
    """The objectives, where a void design counts as less than any legal one."""
    highest = min(map(rules.problem.void_on, instances)) if rules.problem else 0.0
    void = void_score((one.objective for one in scores if one.feasible), highest)
    return np.array([one.objective if one.feasible else void for one in scores])


class Trials:
    """For tuning and for training curves. The first solves are shared."""

    def __init__(self, instances: Sequence[Instance], rules: Rules, threads: int | None = 1) -> None:
        self._start = episodes_for([instance.scenario for instance in instances], rules, threads).start(instances)
        self._instances, self.rules = instances, rules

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
        designs, problem = map(episodes.design, range(len(self._instances))), self.rules.problem
        scores = [evaluate(*pair, problem) for pair in zip(self._instances, designs, strict=True)]
        return counted(scores, self._instances, self.rules), episodes.rewards

    def close(self) -> None:
        self._start.helpers.close()
