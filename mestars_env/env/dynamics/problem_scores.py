"""What all episodes under a user's problem share: each design is scored by `score_slot`."""

from typing import NamedTuple

import numpy as np
import torch

from mestars_env.design import Design
from mestars_env.env.dynamics.episodes import COMMON_RATE, OBJECTIVE, SHORTFALL, SUM_RATE, Episodes
from mestars_env.problem.designs import ProblemModel, call_method, finite, stacked_designs
from mestars_env.scoring.evaluation import Evaluation
from mestars_env.scoring.slot import score_slot
from mestars_env.tasks.rules import KNOWLEDGE_RULES


class ScoredUnderProblem(Episodes):
    def _model_at(self, env_index: int, step: int) -> ProblemModel:
        """Return the problem on the episode's channel at the time of this step."""
        assert self.rules.problem is not None
        instance = self.task.timeline.instance_in(self.instance(env_index), step)
        return self.rules.problem.on(instance)

    def _score_design(self, env_index: int, design: Design) -> Evaluation:
        """Score the episode's new design, fill its totals but for the distance, and return its evaluation."""
        instance = self.instance(env_index)
        slot = self.steps.item(env_index) if self.task_spec.over_time else 0
        scored = score_slot(self.task, self._true_instances[env_index], design, slot, self._seeds[env_index])
        self._values[env_index] = scored.value
        self._penalties[env_index] = scored.penalty

        if self.rules.pilots is not None:  # observations show the totals, so they must come from the estimate
            scored = score_slot(self.rules.without(KNOWLEDGE_RULES).task, instance, design)
        evaluation = scored.evaluation
        totals = self.totals[env_index]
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


class ProblemChannel(NamedTuple):
    """The channel that a user's problem gives one design, in physical units."""

    inbound: np.ndarray  # (N_S, N_B): H
    outbound: np.ndarray  # (K, N_S): h
    direct: np.ndarray  # (K, N_B)
    noise: np.ndarray  # (K,)


@torch.no_grad()
def channel_of(model: ProblemModel, design: Design) -> ProblemChannel:
    batch = stacked_designs(model, [design])
    inbound, outbound, direct = (_as_matrix(hop) for hop in batch.hops)
    noise = call_method(batch, "noise")["noise"].numpy(force=True).ravel()
    noise = np.where(noise > 0, noise, np.inf)  # an infeasible design shows no channel
    return ProblemChannel(inbound, outbound, direct, noise)


def _as_matrix(batch_of_one: torch.Tensor) -> np.ndarray:
    return finite(batch_of_one.numpy(force=True)).reshape(batch_of_one.shape[-2:])
