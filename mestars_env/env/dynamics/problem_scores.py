"""What all episodes under a user's problem share: each design is scored by `score_slot`."""

import numpy as np
import torch

from mestars_env.design import Design
from mestars_env.env.dynamics.episodes import COMMON_RATE, OBJECTIVE, SHORTFALL, SUM_RATE, Episodes
from mestars_env.problem.designs import ProblemModel, answer, finite, stacked_designs
from mestars_env.scoring.evaluation import Evaluation
from mestars_env.scoring.slot import score_slot
from mestars_env.tasks.rules import KNOWLEDGE_RULES


class ScoredUnderProblem(Episodes):
    def _model(self, slot: int, step: int) -> ProblemModel:
        """The problem on the episode's channel at the time of this step."""
        assert self.rules.problem is not None
        return self.rules.problem.on(self.task.timeline.instance_in(self.instance(slot), step))

    def _record(self, slot: int, design: Design) -> Evaluation:
        """Score the episode's new design, and fill its totals but for the distance."""
        instance = self.instance(slot)
        time_slot = self.steps.item(slot) if self.task_spec.over_time else 0
        scored = score_slot(self.task, self._true_instances[slot], design, time_slot, self._seeds[slot])
        self._values[slot] = scored.value
        self._penalties[slot] = scored.penalty

        if self.rules.pilots is not None:  # observations show the totals, so they must come from the estimate
            scored = score_slot(self.rules.without(KNOWLEDGE_RULES).task, instance, design)
        evaluation = scored.evaluation
        totals = self.totals[slot]
        is_finite = np.isfinite(evaluation.objective)
        totals[OBJECTIVE] = evaluation.objective if is_finite else self.task.worst_objective(instance)
        totals[SUM_RATE] = evaluation.sum_rate
        totals[COMMON_RATE] = evaluation.common_rates.min()
        if evaluation.feasible:  # as with the tracker, a negative shortfall is the common rate left after the floors
            gaps = np.maximum(instance.scenario.rate_floors - evaluation.private_rates, 0.0)
            totals[SHORTFALL] = min(gaps.sum() - totals[COMMON_RATE], 0.0)
        else:
            totals[SHORTFALL] = scored.shortfall
        return evaluation


@torch.no_grad()
def channel_of(model: ProblemModel, design: Design) -> list[np.ndarray]:
    """H, h, the direct rows and the noise."""
    x = stacked_designs(model, [design])
    hops = [finite(part.numpy(force=True)).reshape(part.shape[-2:]) for part in x.hops]
    noise = answer(x, "noise")["noise"].numpy(force=True).ravel()
    return [*hops, np.where(noise > 0, noise, np.inf)]  # an infeasible design shows no channel
