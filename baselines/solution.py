"""From a solver's point to the design that `evaluate` scores."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mestars_env import Design, Evaluation, Instance, NomaDesign, Scenario
from mestars_env.design import AnyDesign
from mestars_env.problem.objective import Objective
from mestars_env.tracker.link import Link, Point, channels_at, design_of
from mestars_env.tracker.rates import exact_rates


@dataclass(frozen=True)
class Solution:
    """An optimiser's answer. It holds no score of its own."""

    design: AnyDesign
    history: list[float]  # the objective in the course of the solve
    stop_reason: str
    diagnostics: dict[str, Any] = field(default_factory=dict)


def sort_key(scenario: Scenario, evaluation: Evaluation) -> tuple[float, float]:
    """Return a key that is higher for a better design: first by how little it misses the floors, then by objective."""
    shortfall = 0.0
    if evaluation.short_users:
        missed_rates = np.maximum(scenario.rate_floors - evaluation.user_rates, 0)
        shortfall = float(missed_rates.sum())
    return -shortfall, evaluation.objective


def with_best_shares(instance: Instance, link: Link, point: Point) -> Design:
    """Return the point as a design, with the common rate divided as is best for the scenario's objective."""
    channels = channels_at(link, point)
    common_rate, private_rates = exact_rates(link.rate_parameters, channels, point.precoders)
    shares = Objective.of(instance.scenario).best_shares(common_rate, private_rates)
    return design_of(instance.scenario, point, shares)


def design_for(instance: Instance, link: Link, point: Point) -> Design | NomaDesign:
    """Return the point as a design for the link's access scheme."""
    design = with_best_shares(instance, link, point)
    variant = link.rate_parameters.variant
    if variant is None or not variant.noma:
        return design
    private_precoders = design.precoders[1:]
    return NomaDesign(design.positions, design.reflection, design.transmission, private_precoders, variant.order)
