"""The score of one design at one time."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mestars_env.design import AnyDesign
from mestars_env.instance import Instance
from mestars_env.problem.objective import Objective
from mestars_env.problem.rates import UserRates
from mestars_env.scoring.drawn_errors import Draws
from mestars_env.scoring.evaluation import Evaluation, design_under, evaluate, rates_in, shared_anew
from mestars_env.scoring.measures import Meter, ProblemMeter
from mestars_env.scoring.simulation import Simulation, simulation_of, true_channels
from mestars_env.scoring.streams import Streams
from mestars_env.scoring.task import ScoringTask
from mestars_env.violations import Limit, Violation

if TYPE_CHECKING:
    from mestars_env.scoring.under_problem import DesignUnderProblem


class SlotScore(NamedTuple):
    design: AnyDesign  # as it was scored
    evaluation: Evaluation  # in the true scenario
    violations: tuple[Violation, ...]  # those that the task does not tolerate
    value: float  # of what the task measures
    shortfall: float = 0.0  # by how much the design misses the floors, and a problem's constraints
    penalty: float = 0.0  # what the reward loses for that
    simulation: Simulation | None = None


def score_slot(task: ScoringTask, instance: Instance, design: AnyDesign, slot: int = 0, seed: int = 0) -> SlotScore:
    """`instance` is the one at time zero. `seed` and `slot` choose the draws of any errors."""
    now = task.timeline.instance_in(instance, slot)
    if task.knowledge.assumed is not None and task.knowledge.errors is None:
        # Shares that were chosen for another scenario may claim more common rate than there is.
        design = shared_anew(now, design, task.problem)
    evaluation = evaluate(now, design, task.problem)

    if task.knowledge.errors is None:
        simulation = None
        value = evaluation.objective if np.isfinite(evaluation.objective) else task.worst_objective(instance)
        violations = tuple(one for one in evaluation.violations if one.limit not in task.tolerated)
        is_penalised = not evaluation.feasible
    else:
        draws = Draws(task.knowledge.errors, seed, slot)
        simulation, value = _simulated(task, now, design, evaluation, draws, task.worst_objective(instance))
        violations = simulation.violations
        is_penalised = bool(violations)  # a missed floor shows in the measure instead

    shortfall = _shortfall(task, now, design, evaluation)
    penalty = _penalty(task, instance, value, shortfall) if is_penalised else 0.0
    return SlotScore(design, evaluation, violations, value, shortfall, penalty, simulation)


def _simulated(
    task: ScoringTask, instance: Instance, design: AnyDesign, evaluation: Evaluation, draws: Draws, lowest: float
) -> tuple[Simulation, float]:
    """The simulation and the measure's score. The base station sends at the rates that it predicts."""
    scenario = instance.scenario
    knowledge = task.knowledge
    assert knowledge.errors is not None
    prediction = evaluation
    if knowledge.assumed is not None:
        prediction = evaluate(dataclasses.replace(instance, scenario=knowledge.assumed), design, task.problem)
    streams = Streams.of(design, rates_in(prediction))
    objective = Objective.of(scenario)
    common_stream = float(scenario.access == "rsma")

    violations = [one for one in evaluation.violations if one.limit is Limit.HARDWARE]
    under_problem = design_under(task.problem, instance, design)
    if under_problem is None:
        meter = Meter(streams, objective, common_stream)
    else:
        meter = ProblemMeter(streams, objective, common_stream, under_problem, lowest)
        violations += _problem_violations(under_problem, streams.predicted, evaluation)
    channels = true_channels(instance, design, knowledge.errors, draws, under_problem)
    simulation = simulation_of(meter, channels, tuple(violations))
    return simulation, float(meter.as_score(knowledge.measure, getattr(simulation, knowledge.measure)))


def _problem_violations(design: "DesignUnderProblem", predicted: UserRates, evaluation: Evaluation) -> list[Violation]:
    """A problem's constraints must hold at the predicted rates, since a rate that is lost shows in the measure.

    An objective such as the least power does not fall when rates are lost. Sending nothing would then win, so there
    the floors and the constraints must hold in the true scenario.
    """
    objective, violations = design.verdict(predicted)
    nothing = np.zeros_like(predicted.private)
    if design.objectives(UserRates(nothing, nothing, nothing)).item() >= objective:
        return [one for one in evaluation.violations if one.limit in (Limit.FLOOR, Limit.PROBLEM)]
    return violations


def _shortfall(task: ScoringTask, instance: Instance, design: AnyDesign, evaluation: Evaluation) -> float:
    if evaluation.feasible:
        return 0.0
    if under_problem := design_under(task.problem, instance, design):
        return under_problem.shortfall(rates_in(evaluation))
    return float(np.maximum(instance.scenario.rate_floors - evaluation.user_rates, 0).sum())


def _penalty(task: ScoringTask, instance: Instance, value: float, shortfall: float) -> float:
    """A user's objective may gain any amount by a breach. So the reward starts below that of any feasible design."""
    if task.problem is None:
        return task.floor_penalty(shortfall)
    lead_over_worst = task.sign * (value - task.worst_value(instance))
    return max(lead_over_worst, 0.0) + task.shortfall_price(instance) * shortfall
