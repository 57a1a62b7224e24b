"""Scoring a design for each time slot. As with `evaluate`, no method reports this itself."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mestars_env.design import AnyDesign
from mestars_env.env.rules import Rules
from mestars_env.errors import InputError
from mestars_env.evaluation import TOLERANCE, evaluate
from mestars_env.instance import Instance
from mestars_env.scenario import Scenario


@dataclass(frozen=True, eq=False)
class ScheduleScore:
    """Each array has an entry per slot. A missed floor costs the penalty; any other violation voids the episode."""

    sum_rates: np.ndarray
    objectives: np.ndarray
    rewards: np.ndarray
    missed: np.ndarray  # whether a user is under its floor
    distances: np.ndarray  # the mean over elements, in wavelengths
    violations: tuple[str, ...]
    net_rate: float  # the mean reward, or for a void episode the `failure_score`


def failure_score(scenario: Scenario, rules: Rules) -> float:
    """The least that a legal episode can score: no rate, and where users move, the longest step in every slot."""
    if not rules.kind.over_time:
        return 0.0
    longest_step = 2**0.5 * min(rules.max_step_wavelengths, scenario.region_wavelengths)
    return 0.0 - rules.shortfall_penalty * float(scenario.rate_floors.sum()) - rules.move_cost * longest_step


def evaluate_schedule(
    instance: Instance, designs: Sequence[AnyDesign], rules: Rules, free_moves: bool = False
) -> ScheduleScore:
    """Design k = 1, 2, … is scored at time k · slot_seconds: objective - shortfall penalty - move_cost · distance.

    With `free_moves`, the speed limit and the cost are waived, which no real surface can claim.
    """
    if len(designs) != rules.episode_steps:
        raise InputError(f"an episode needs a design for each of its {rules.episode_steps} slots, got {len(designs)}")
    scores = [evaluate(instance.at(k * rules.slot_seconds), design) for k, design in enumerate(designs, 1)]
    moves = np.diff([instance.start_positions, *(design.positions for design in designs)], axis=0)
    violations = [
        f"{message} in slot {k}"
        for k, score in enumerate(scores, 1)
        for message in score.violations
        if not message.startswith("min_rate")
    ]
    steps = np.abs(moves).max(axis=(1, 2))
    if not free_moves and steps.max() > rules.max_step_wavelengths + TOLERANCE:
        violations.append(
            f"speed: an element moves {steps.max():.7g} wavelengths along an axis in slot {steps.argmax() + 1}, "
            f"over the limit of {rules.max_step_wavelengths:g}"
        )
    sum_rates, objectives = np.array([(score.sum_rate, score.objective) for score in scores]).T
    shortfalls = np.maximum(instance.scenario.rate_floors - [score.user_rates for score in scores], 0).sum(axis=1)
    missed, distances = shortfalls > TOLERANCE, np.linalg.norm(moves, axis=2).mean(axis=1)
    move_cost = 0.0 if free_moves else rules.move_cost
    rewards = objectives - rules.shortfall_penalty * shortfalls * missed - move_cost * distances
    net_rate = failure_score(instance.scenario, rules) if violations else float(rewards.mean())
    return ScheduleScore(sum_rates, objectives, rewards, missed, distances, tuple(violations), net_rate)
