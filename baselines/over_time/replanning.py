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

    Each element takes the new place that keeps the total travel shortest. It goes there only if its marginal rate,
    relative to the mean at the new places, rises by more than `price` per wavelength.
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


def replan(
    instance: Instance,
    rules: Rules,
    plan: Replanning,
    solve: Callable[[Instance], Solution],
    solve_in_place: Callable[[Instance], AnyDesign],
) -> Result:
    """Play an episode in which the elements head for the layouts that `solve` finds, and return its result.

    Between solves the environment's solver tunes precoders and surface, as it does for every policy. That solver knows
    only rate splitting. With another access scheme, `solve_in_place` gives each slot's design.
    """
    rules = rules.with_observation_of(MOBILE_ID)  # the same dynamics, and sliding needs only the surroundings
    started = clock.now()
    features = rules.task_spec.features
    episodes = episodes_for([instance.scenario], rules).start([instance])
    first_solve_seconds = clock.now() - started

    designs: list[AnyDesign] = []
    targets = instance.start_positions
    reached_max_rounds = False
    for slot in range(rules.episode_steps):
        positions = episodes.positions[0]
        if slot % plan.every == 0:
            period = min(plan.every, rules.episode_steps - slot)
            planned_seconds = (slot + plan.lead * period) * rules.slot_seconds
            future = dataclasses.replace(instance.at(planned_seconds), start_positions=positions)
            solution = solve(future)
            targets = _targets(future, _as_rate_splitting(solution.design), episodes.design(0), plan.price)
            reached_max_rounds |= solution.stop_reason == "max_rounds"

        blocks, overall = features.split(episodes.observations[0])
        moves = moves_along(targets - positions, rules.max_step_wavelengths, features, blocks, overall)
        episodes.queue_steps(moves.reshape(1, -1))
        episodes.run()

        if isinstance(solution.design, Design):
            designs.append(episodes.design(0))
        else:
            present = dataclasses.replace(instance.at(episodes.seconds(0)), start_positions=episodes.positions[0])
            designs.append(solve_in_place(present))

    seconds = clock.now() - started
    result = scheduled_result(instance, designs, rules, seconds, first_solve_seconds=first_solve_seconds)
    if reached_max_rounds:
        return dataclasses.replace(result, stop_reason="max_rounds")
    return result


def _targets(future: Instance, planned: Design, in_use: Design, price: float) -> np.ndarray:
    """Return each element's target: its place in the `planned` layout if the way pays, or else its present position.

    Where elements have modes, each takes a place that was chosen for its own mode, as far as there are such places.
    """
    positions = future.start_positions
    element_count = len(positions)
    same_mode = None
    if future.scenario.surface in _SURFACES_WITH_MODES:
        element_reflects = in_use.reflection != 0
        place_reflects = planned.reflection != 0
        same_mode = element_reflects[:, None] == place_reflects
    assignment = assigned_places(positions, planned.positions, same_mode)
    places = planned.positions[assignment]

    # Row n has the marginal rates in the mode of element n's new place. The columns are the positions, then the places.
    marginal_rates = design_marginal_rates(future, planned, np.vstack([positions, places]))
    marginal_rates = np.broadcast_to(marginal_rates, (element_count, 2 * element_count))[assignment]
    elements = np.arange(element_count)
    at_position = marginal_rates[elements, elements, None]
    at_place = marginal_rates[elements, element_count + elements, None]

    gains = at_place - at_position
    costs = price * at_place.mean() * length(places - positions)
    return np.where(gains > costs, places, positions)


def _as_rate_splitting(design: AnyDesign) -> Design:
    """Return a design from which to take marginal rates: the same streams at once, beside a silent common stream."""
    if isinstance(design, Design):
        return design
    reflection = design.reflection
    transmission = design.transmission
    if isinstance(design, TimeDivisionDesign):
        longest_turn = design.time_shares.argmax()
        reflection = reflection[longest_turn]
        transmission = transmission[longest_turn]
    precoders = np.pad(design.precoders, ((1, 0), (0, 0)))  # row 0 is the common stream
    return Design(design.positions, reflection, transmission, precoders)
