"""The score of one design at one time."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mestars_env.design import AnyDesign
from mestars_env.instance import Instance
from mestars_env.scoring.evaluation import Evaluation, design_under, evaluate, rates_in, with_new_shares
from mestars_env.scoring.simulation import Simulation
from mestars_env.scoring.task import ScoringTask
from mestars_env.scoring.uncertain import UncertainDesign
from mestars_env.violations import Violation


class SlotScore(NamedTuple):
    """What one design scores in its time slot, before the cost of the move that led to it."""

    design: AnyDesign  # as it was scored
    evaluation: Evaluation  # in the true scenario
    violations: tuple[Violation, ...]  # those that the task does not tolerate
    value: float  # of what the task measures
    shortfall: float = 0.0  # by how much the design misses the floors, and a problem's constraints
    penalty: float = 0.0  # what the reward loses for that
    simulation: Simulation | None = None
    measures: Mapping[str, float] = {}


def score_slot(task: ScoringTask, instance: Instance, design: AnyDesign, slot: int = 0, seed: int = 0) -> SlotScore:
    """Score one design in this time slot.

    `instance` is the one at time zero. `seed` and `slot` choose any pilots and draws.
    """
    in_slot = task.timeline.instance_in(instance, slot)
    if task.knowledge.assumed is not None and task.knowledge.is_exact:
        # Shares that were chosen for another scenario may claim more common rate than there is.
        design = with_new_shares(in_slot, design, task.problem)
    evaluation = evaluate(in_slot, design, task.problem)

    if task.knowledge.is_exact:
        simulation = None
        measures: dict[str, float] = {}
        value = evaluation.objective
        if not np.isfinite(value):
            value = task.worst_objective(instance)
        violations = tuple(violation for violation in evaluation.violations if violation.limit not in task.tolerated)
        is_penalised = not evaluation.feasible
    else:
        uncertain = UncertainDesign(task, in_slot, design, evaluation, seed, slot, task.worst_objective(instance))
        value, measures, simulation = uncertain.measured()
        violations = simulation.violations
        is_penalised = bool(violations)  # a missed floor shows in the measure instead

    shortfall = _shortfall(task, in_slot, design, evaluation)
    penalty = _penalty(task, instance, value, shortfall) if is_penalised else 0.0
    return SlotScore(design, evaluation, violations, value, shortfall, penalty, simulation, measures)


def _shortfall(task: ScoringTask, instance: Instance, design: AnyDesign, evaluation: Evaluation) -> float:
    """Return by how much the design misses the floors in all, plus the like for a problem's constraints."""
    if evaluation.feasible:
        return 0.0
    under_problem = design_under(task.problem, instance, design)
    if under_problem is not None:
        return under_problem.shortfall(rates_in(evaluation))
    gaps = np.maximum(instance.scenario.rate_floors - evaluation.user_rates, 0)
    return float(gaps.sum())


def _penalty(task: ScoringTask, instance: Instance, value: float, shortfall: float) -> float:
    """Return what the reward of an infeasible design loses."""
    if task.problem is None:
        return task.floor_penalty(shortfall)
    # A user's objective may gain any amount by a breach. So the reward starts below that of any feasible design.
    lead_over_worst = task.sign * (value - task.worst_value(instance))
    return max(lead_over_worst, 0.0) + task.scaled_shortfall_penalty(instance) * shortfall
