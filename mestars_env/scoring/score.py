"""`score`: from a task and its designs to the `Score` that rows, tuning, training curves and reports read."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mestars_env.design import AnyDesign
from mestars_env.errors import InputError
from mestars_env.instance import Instance
from mestars_env.problem.checked_problem import infeasible_score
from mestars_env.problem.objective import Quantity
from mestars_env.scenario import Scenario
from mestars_env.scoring.evaluation import Evaluation
from mestars_env.scoring.measures import NMSE, OUTAGES
from mestars_env.scoring.simulation import Simulation
from mestars_env.scoring.slot import SlotScore, score_slot
from mestars_env.scoring.task import ScoringTask
from mestars_env.scoring.timeline import Timeline, moves_of
from mestars_env.violations import Violation

_KEPT_DRAWS = 1000  # of each score, for a CDF


def _empty() -> np.ndarray:
    return np.zeros(0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Score:
    """The score of one solve, with its details. Each array has one entry per design, and a failed solve has none."""

    task: ScoringTask
    objective: Quantity  # its name and unit
    value: float  # what all averages take
    worst: float  # the `value` of an infeasible or failed solve
    measures: Mapping[str, float] = field(default_factory=dict)  # means over the designs, by `measure_quantities`
    samples: Mapping[str, np.ndarray] = field(default_factory=dict)  # quantiles of "delivered" and "achievable"
    violations: tuple[Violation, ...] = ()  # those that make it infeasible
    designs: tuple[AnyDesign, ...] = ()  # as they were scored
    evaluation: Evaluation | None = None  # of the last design
    sum_rates: np.ndarray = field(default_factory=_empty)
    objectives: np.ndarray = field(default_factory=_empty)
    rewards: np.ndarray = field(default_factory=_empty)
    distances: np.ndarray = field(default_factory=_empty)  # that the mean element moves, in wavelengths
    misses_floor: np.ndarray = field(default_factory=_empty)

    @property
    def feasible(self) -> bool:
        return bool(self.designs) and not self.violations

    @property
    def quantity(self) -> Quantity:
        """The name, unit and direction of `value`."""
        return self.task.quantity(self.objective)

    @property
    def measure_quantities(self) -> dict[str, Quantity]:
        """The name, unit and direction of each of the `measures`."""
        return self.task.measures(self.objective)

    def with_worst(self, worst: float) -> "Score":
        """Return the same score, where an infeasible or failed solve counts as `worst`."""
        value = self.value if self.feasible else worst
        return dataclasses.replace(self, worst=worst, value=value)


def score(task: ScoringTask, instance: Instance, designs: Sequence[AnyDesign], seed: int = 0) -> Score:
    """Score one design for each of the timeline's slots, or with no designs, a failed solve.

    `seed` chooses any pilots and draws, which are then the same for every method.
    """
    slots = task.timeline.slots
    if designs and len(designs) != len(slots):
        raise InputError(f"an episode needs a design for each of its {len(slots)} slots, got {len(designs)}")
    slot_scores = []
    for slot, design in zip(slots, designs, strict=False):
        slot_scores.append(score_slot(task, instance, design, slot, seed))
    return combine_slots(task, instance, slot_scores, task.worst_score(instance), task.worst_objective(instance))


def combine_slots(
    task: ScoringTask, instance: Instance, slots: Sequence[SlotScore], worst: float, worst_objective: float
) -> Score:
    """Return the score of a whole timeline, from those of its slots.

    An infeasible or failed solve counts as `worst`, and its measures of the objective as `worst_objective`.
    """
    failed = _failed(task, instance.scenario, worst, worst_objective)
    if not slots:
        return failed

    designs = tuple(slot.design for slot in slots)
    moves = moves_of(instance, designs)
    violations = _violations(task.timeline, slots, moves)
    distances = np.linalg.norm(moves, axis=2).mean(axis=1)
    rewards = _rewards(task, slots, distances)
    # It has the details of the designs, but still the value and the measures of a failure.
    detailed = dataclasses.replace(
        failed,
        violations=violations,
        designs=designs,
        evaluation=slots[-1].evaluation,
        sum_rates=np.array([slot.evaluation.sum_rate for slot in slots]),
        objectives=np.array([slot.evaluation.objective for slot in slots]),
        rewards=rewards,
        distances=distances,
        misses_floor=np.array([bool(slot.evaluation.short_users) for slot in slots]),
    )
    measures = {name: _mean_measure(slots, name) for name in failed.measures}
    if violations:
        worst_measures = dict(failed.measures)
        if NMSE in measures:  # it describes the estimate, which is no worse for an infeasible design
            worst_measures[NMSE] = measures[NMSE]
        return dataclasses.replace(detailed, measures=worst_measures)

    simulations = [slot.simulation for slot in slots if slot.simulation is not None]
    value = task.sign * float(rewards.mean()) + 0.0  # + 0.0 turns -0.0 into 0.0
    return dataclasses.replace(detailed, value=value, measures=measures, samples=_samples(simulations))


def _violations(timeline: Timeline, slots: Sequence[SlotScore], moves: np.ndarray) -> tuple[Violation, ...]:
    """Return the violations of all slots, and that of the speed limit between them."""
    violations: list[Violation] = []
    for number, slot in zip(timeline.slots, slots, strict=True):
        violations += [timeline.located(violation, number) for violation in slot.violations]
    violations += timeline.speed_violations(moves)
    return tuple(violations)


def _rewards(task: ScoringTask, slots: Sequence[SlotScore], distances: np.ndarray) -> np.ndarray:
    values = np.array([slot.value for slot in slots])
    penalties = np.array([slot.penalty for slot in slots])
    charged_distances = np.zeros_like(distances) if task.timeline.free_moves else distances
    return task.reward(values, penalties, charged_distances)


def _mean_measure(slots: Sequence[SlotScore], name: str) -> float:
    return float(np.mean([slot.measures[name] for slot in slots]))


def _failed(task: ScoringTask, scenario: Scenario, worst: float, worst_objective: float) -> Score:
    """Return the score of a failed solve: nothing arrives, and every draw is an outage."""
    objective = task.objective(scenario)
    measures = {}
    for name in task.measures(objective):
        if name in OUTAGES:
            measures[name] = 1.0
        elif name == NMSE:
            measures[name] = 0.0  # without a design, the estimate counts as knowing nothing
        else:
            measures[name] = worst_objective
    samples = {}
    if measures:
        only_worst = np.full(1, worst_objective)
        samples = {"delivered": only_worst, "achievable": only_worst}
    return Score(task=task, objective=objective, value=worst, worst=worst, measures=measures, samples=samples)


def _samples(simulations: Sequence[Simulation]) -> dict[str, np.ndarray]:
    if not simulations:
        return {}
    return {
        "delivered": _quantiles(simulation.each_delivered for simulation in simulations),
        "achievable": _quantiles(simulation.each_achievable for simulation in simulations),
    }


def _quantiles(draws: Iterable[np.ndarray]) -> np.ndarray:
    """Return evenly spaced quantiles of all the draws together."""
    pooled = np.sort(np.concatenate(list(draws)))
    count = min(len(pooled), _KEPT_DRAWS)
    midpoints = np.arange(count) + 0.5
    indices = (midpoints * len(pooled) / count).astype(int)
    return pooled[indices].astype(np.float32)


def with_failures_last(scores: Sequence[Score]) -> list[Score]:
    """Return scores of one task, to be compared or averaged, with every infeasible one below all feasible ones.

    That needs a change only for a user's objective, whose least value is not known beforehand.
    """
    if not scores:
        return []
    task = scores[0].task
    if task.problem is None or task.counts_outage:
        return list(scores)
    feasible_values = [solve.value for solve in scores if solve.feasible]
    worst_so_far = min(solve.worst for solve in scores)
    worst = infeasible_score(feasible_values, worst_so_far)
    return [solve.with_worst(worst) for solve in scores]
