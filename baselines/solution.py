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
    history: list[float]
    stop_reason: str
    diagnostics: dict[str, Any] = field(default_factory=dict)


def standing(scenario: Scenario, score: Evaluation) -> tuple[float, float]:
    """Sorts designs: by how little they miss the floors, and then by the objective."""
    shortfall = np.maximum(scenario.rate_floors - score.user_rates, 0).sum() if score.short_users else 0.0
    return -float(shortfall), score.objective


def with_best_shares(instance: Instance, link: Link, point: Point) -> Design:
    common, private = exact_rates(link.rate_parameters, channels_at(link, point), point.precoders)
    return design_of(instance.scenario, point, Objective.of(instance.scenario).best_shares(common, private))


def design_for(instance: Instance, link: Link, point: Point) -> Design | NomaDesign:
    design, variant = with_best_shares(instance, link, point), link.rate_parameters.variant
    if variant is None or not variant.noma:
        return design
    return NomaDesign(design.positions, design.reflection, design.transmission, design.precoders[1:], variant.order)
