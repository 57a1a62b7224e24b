"""The joint solver at every slot of an episode, with free and instant moves."""

from dataclasses import replace

import numpy as np

from baselines.search.fixed_layout import Tuned, best, polish, solve_layout, tune
from baselines.search.joint import SMALLEST_BUDGET, JointOptions, free_jumps, hop_freely, search_region
from baselines.search.layout_search import glide, legalised
from baselines.solution import with_best_shares
from mestars_env import Design, Instance
from mestars_env.tasks.rules import Rules
from mestars_env.tracker.link import Link, Point, hops_at, link_of

_SEARCH_EVERY = 16  # slots
_SEARCH_SHARE = 0.5  # of the budget of `joint`
_HOPS = 5  # in each slot of each sweep; `budget` multiplies it
_CARRY_EVALUATIONS, _GLIDE_EVALUATIONS, _LEGAL_EVALUATIONS = 60, 50, 60


def instances_in_slots(instance: Instance, rules: Rules) -> list[Instance]:
    timeline = rules.task.timeline
    return [timeline.instance_in(instance, slot) for slot in timeline.slots]


def _carried(field: list[Tuned], origin: Link, link: Link) -> list[Tuned]:
    tuned = (tune(link, one.state, _CARRY_EVALUATIONS, hops_at(origin, one.state.positions)) for one in field)
    return [glide(link, one, _GLIDE_EVALUATIONS) for one in tuned]


def _finished(link: Link, leader: Tuned, fallback: np.ndarray) -> Point:
    legal = legalised(link, leader.state, _LEGAL_EVALUATIONS)
    found = [] if legal is None else [polish(link, legal)]
    if not found or found[0].merit < 0:
        found.append(solve_layout(link, fallback if legal is None else legal.positions))
    return best(found).point


def move_freely(instance: Instance, rules: Rules, options: JointOptions) -> list[Design]:
    """A fresh search now and then. Its finalists are carried from slot to slot, and hop a little in each.

    The sweep runs forwards and then backwards, so that a good layout also serves the slots before its discovery.
    """
    rng, hops = np.random.default_rng(options.seed), options.scaled(_HOPS)
    search = replace(options, budget=max(_SEARCH_SHARE * options.budget, SMALLEST_BUDGET))
    instants = instances_in_slots(instance, rules)
    links = [link_of(now) for now in instants]
    leaders: list[Tuned] = []
    field: list[Tuned] = []
    for slot, link in enumerate(links):
        jumps, field = free_jumps(link, rng), _carried(field, links[slot - 1], link)
        if slot % _SEARCH_EVERY == 0 or slot == len(links) - 1:
            field += search_region(jumps, instance.start_positions, search if slot else options)
        field = hop_freely(jumps, field, hops, _GLIDE_EVALUATIONS)
        leaders.append(field[0])
    for slot in reversed(range(len(links) - 1)):
        field = [leaders[slot], *_carried([leaders[slot + 1]], links[slot + 1], links[slot])]
        leaders[slot] = hop_freely(free_jumps(links[slot], rng), field, hops, _GLIDE_EVALUATIONS)[0]
    return [
        with_best_shares(now, link, _finished(link, leader, instance.start_positions))
        for now, link, leader in zip(instants, links, leaders, strict=True)
    ]
