"""An optimiser over time: it re-solves now and then, and its elements travel under the environment's rules."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from baselines.ladders import Ladders
from baselines.solution import Solution
from mestars_env import MOBILE_ID, Design, Instance, Result
from mestars_env.design import AnyDesign, TimeDivisionDesign
from mestars_env.env.dynamics.episodes import episodes_for
from mestars_env.env.play.rollout import scheduled_result
from mestars_env.env.play.walking import assigned_places, length, moves_along
from mestars_env.errors import checked_count, checked_number
from mestars_env.host import clock
from mestars_env.tasks.rules import Rules
from mestars_env.tracker.marginal_rates import design_marginal_rates

_SURFACES_WITH_MODES = ("mode-switching", "two-halves")


@dataclass(frozen=True, kw_only=True)
class Replanning:
    """Every `every` slots, solve from the current layout for the channel as it will be after `lead` of that period.

    Each element takes the new place that keeps the total travel shortest. It goes there only if its relative worth
    rises by more than `price` per wavelength.
    """

    every: int = 8
    lead: float = 0.6
    price: float = 0.1

    LADDERS: ClassVar[Ladders] = {
        "every": (1, 2, 4, 6, 8, 12, 16, 32, 64),
        "price": (-1, 0.1, 0.25, 0.5, 1, 100),
        "lead": (0, 0.4, 0.6, 0.8),
    }

    def __post_init__(self) -> None:
        object.__setattr__(self, "every", checked_count("every", self.every))
        checked_number("lead", self.lead, 0, 10)
        checked_number("price", self.price, -1e6, 1e6)


def _as_rate_splitting(design: AnyDesign) -> Design:
    """For the worth of places: the same streams at once, beside a common stream of no power."""
    if isinstance(design, Design):
        return design
    reflection, transmission = design.reflection, design.transmission
    if isinstance(design, TimeDivisionDesign):
        longest = design.time_shares.argmax()
        reflection, transmission = reflection[longest], transmission[longest]
    return Design(design.positions, reflection, transmission, np.pad(design.precoders, ((1, 0), (0, 0))))


def _targets(ahead: Instance, design: Design, in_use: Design, price: float) -> np.ndarray:
    """Where elements have modes, each takes a place that was chosen for its own, as far as there are such places."""
    here, elements = ahead.start_positions, np.arange(len(ahead.start_positions))
    same_mode = None
    if ahead.scenario.surface in _SURFACES_WITH_MODES:
        same_mode = (in_use.reflection != 0)[:, None] == (design.reflection != 0)
    chosen = assigned_places(here, design.positions, same_mode)
    places = design.positions[chosen]
    marginal_rates = design_marginal_rates(ahead, design, np.vstack([here, places]))
    for_each = np.broadcast_to(marginal_rates, (len(here), 2 * len(here)))[chosen]  # in the mode of its new place
    old, new = for_each[elements, elements, None], for_each[elements, len(here) + elements, None]
    return np.where(new - old > price * new.mean() * length(places - here), places, here)


def replan(
    instance: Instance,
    rules: Rules,
    plan: Replanning,
    solve: Callable[[Instance], Solution],
    solve_in_place: Callable[[Instance], AnyDesign],
) -> Result:
    """Between solves the environment's solver tunes precoders and surface, as it does for every policy.

    That solver knows only rate splitting. With another access scheme, `solve_in_place` gives each slot's design.
    """
    rules = rules.with_observation_of(MOBILE_ID)  # the same dynamics, and sliding needs only the surroundings
    began, features = clock.now(), rules.task_spec.features
    episodes = episodes_for([instance.scenario], rules).start([instance])
    first_solve = clock.now() - began
    designs: list[AnyDesign] = []
    targets, capped = instance.start_positions, False
    for slot in range(rules.episode_steps):
        here = episodes.positions[0]
        if slot % plan.every == 0:
            lead = plan.lead * min(plan.every, rules.episode_steps - slot)
            ahead = dataclasses.replace(instance.at((slot + lead) * rules.slot_seconds), start_positions=here)
            solved = solve(ahead)
            targets = _targets(ahead, _as_rate_splitting(solved.design), episodes.design(0), plan.price)
            capped |= solved.stop_reason == "max_rounds"
        blocks, overall = features.split(episodes.observations[0])
        moves = moves_along(targets - here, rules.max_step_wavelengths, features, blocks, overall)
        episodes.queue_steps(moves.reshape(1, -1))
        episodes.run()
        if isinstance(solved.design, Design):
            designs.append(episodes.design(0))
        else:
            now = instance.at(episodes.seconds(0))
            designs.append(solve_in_place(dataclasses.replace(now, start_positions=episodes.positions[0])))
    result = scheduled_result(instance, designs, rules, clock.now() - began, first_solve_seconds=first_solve)
    return dataclasses.replace(result, stop_reason="max_rounds") if capped else result
