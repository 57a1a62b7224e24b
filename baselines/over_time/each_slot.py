"""The joint solver at every slot of an episode, with free and instant moves."""

from dataclasses import replace

import numpy as np

from baselines.search.fixed_layout import Tuned, best_of, polish, solve_layout, tune
from baselines.search.joint import SMALLEST_BUDGET, JointOptions, jumps_in_region, make_refined_jumps, search_region
from baselines.search.layout_search import legalised, tune_with_positions
from baselines.solution import with_best_shares
from mestars_env import Design, Instance
from mestars_env.tasks.rules import Rules
from mestars_env.tracker.link import Link, Point, hops_at, link_of

_SEARCH_EVERY = 16  # slots
_SEARCH_SHARE = 0.5  # of the budget of `joint`
_REFINED_JUMPS = 5  # in each slot of each sweep; `budget` multiplies it

# Evaluations of the gradient in an ascent.
_RETUNING_EVALUATIONS = 60  # for another slot's channel, with the positions held
_REFINING_EVALUATIONS = 50  # with the positions free
_LEGALISING_EVALUATIONS = 60  # for each weight of the crowding penalty


def instances_in_slots(instance: Instance, rules: Rules) -> list[Instance]:
    """Return the instance as it is in each slot of an episode."""
    timeline = rules.task.timeline
    return [timeline.instance_in(instance, slot) for slot in timeline.slots]


def move_freely(instance: Instance, rules: Rules, options: JointOptions) -> list[Design]:
    """Return the design of `joint-free` for each slot.

    It searches afresh now and then. The finalists are carried from slot to slot, and make a few refined jumps in each.
    That sweep runs forwards and then backwards, so that a good layout also serves the slots before its discovery.
    """
    rng = np.random.default_rng(options.seed)
    slot_instances = instances_in_slots(instance, rules)
    links = [link_of(slot_instance) for slot_instance in slot_instances]
    best_by_slot = _sweep_forwards(links, instance.start_positions, options, rng)
    _sweep_backwards(links, best_by_slot, options, rng)

    designs = []
    for slot_instance, link, best in zip(slot_instances, links, best_by_slot, strict=True):
        point = _legal_point(link, best, instance.start_positions)
        designs.append(with_best_shares(slot_instance, link, point))
    return designs


def _sweep_forwards(
    links: list[Link], start_positions: np.ndarray, options: JointOptions, rng: np.random.Generator
) -> list[Tuned]:
    """Return the best point of each slot, found from the first slot to the last."""
    later_options = replace(options, budget=max(_SEARCH_SHARE * options.budget, SMALLEST_BUDGET))
    last_slot = len(links) - 1
    best_by_slot = []
    population: list[Tuned] = []
    for slot, link in enumerate(links):
        jumps = jumps_in_region(link, rng)
        population = [_carried(tuned, links[slot - 1], link) for tuned in population]
        if slot == 0:
            population += search_region(jumps, start_positions, options)
        elif slot % _SEARCH_EVERY == 0 or slot == last_slot:
            population += search_region(jumps, start_positions, later_options)
        population = make_refined_jumps(jumps, population, options.scaled(_REFINED_JUMPS), _REFINING_EVALUATIONS)
        best_by_slot.append(population[0])
    return best_by_slot


def _sweep_backwards(
    links: list[Link], best_by_slot: list[Tuned], options: JointOptions, rng: np.random.Generator
) -> None:
    """Improve `best_by_slot` in place, by letting each slot's point compete with that of the next slot."""
    for slot in reversed(range(len(links) - 1)):
        from_next_slot = _carried(best_by_slot[slot + 1], links[slot + 1], links[slot])
        population = [best_by_slot[slot], from_next_slot]
        jumps = jumps_in_region(links[slot], rng)
        population = make_refined_jumps(jumps, population, options.scaled(_REFINED_JUMPS), _REFINING_EVALUATIONS)
        best_by_slot[slot] = population[0]


def _carried(tuned: Tuned, old_link: Link, new_link: Link) -> Tuned:
    """Return a point that was tuned for one slot's channel, tuned again for another's."""
    old_hops = hops_at(old_link, tuned.state.positions)
    retuned = tune(new_link, tuned.state, _RETUNING_EVALUATIONS, old_hops)
    return tune_with_positions(new_link, retuned, _REFINING_EVALUATIONS)


def _legal_point(link: Link, tuned: Tuned, fallback_positions: np.ndarray) -> Point:
    """Return the point made exactly legal and polished, or a solve at `fallback_positions` if that fails."""
    legal = legalised(link, tuned.state, _LEGALISING_EVALUATIONS)
    if legal is None:
        return solve_layout(link, fallback_positions).point
    polished = polish(link, legal)
    if polished.merit < 0:  # it misses a floor, which a fresh solve at this layout may meet
        return best_of([polished, solve_layout(link, legal.positions)]).point
    return polished.point
