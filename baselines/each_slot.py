"""The joint solver at every slot of an episode: with the elements at rest, or with free and instant moves."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from baselines.fixed_layout import Tuned, best, polish, solve_layout, tune
from baselines.joint import JointOptions, free_jumps, hop_freely, scouts, search_region, solve_fixed
from baselines.layout_search import glide, legalised
from baselines.outcome import with_best_shares
from mestars_env import Design, Instance
from mestars_env.env.rules import Rules
from mestars_env.tracker.link import Link, hops_at, link_of

_SCOUTS, _HOPS = 2, 8  # in each slot after the first; `budget` multiplies both
_CARRY_EVALUATIONS, _GLIDE_EVALUATIONS, _LEGAL_EVALUATIONS = 30, 50, 60


def _slots(instance: Instance, rules: Rules) -> Iterator[tuple[Instance, Link]]:
    for slot in range(1, rules.episode_steps + 1):
        now = instance.at(slot * rules.slot_seconds)
        yield now, link_of(now)


def solve_each_slot(instance: Instance, rules: Rules, options: JointOptions) -> list[Design]:
    """`joint-fixed`, afresh in each slot."""
    return [
        with_best_shares(now, link, best(solve_fixed(link, instance.start_positions, options)).point)
        for now, link in _slots(instance, rules)
    ]


def move_freely(instance: Instance, rules: Rules, options: JointOptions) -> list[Design]:
    """A whole search in the first slot. In each later one, the last finalists meet a few scouts and hop again."""
    rng, scouts_per_slot = np.random.default_rng(options.seed), options.scaled(_SCOUTS)
    designs: list[Design] = []
    field: list[Tuned] = []
    positions, earlier = instance.start_positions, link_of(instance)
    for slot, (now, link) in enumerate(_slots(instance, rules)):
        jumps = free_jumps(link, rng)
        if field:
            field = [tune(link, one.state, _CARRY_EVALUATIONS, hops_at(earlier, one.state.positions)) for one in field]
            field += islice(scouts(jumps, positions, options.common_stream, slot * scouts_per_slot), scouts_per_slot)
            field = [glide(link, one, _GLIDE_EVALUATIONS) for one in field]
            field = hop_freely(jumps, field, options.scaled(_HOPS), _GLIDE_EVALUATIONS)
        else:
            field = search_region(jumps, positions, options)
        legal = legalised(link, field[0].state, _LEGAL_EVALUATIONS)
        found = [] if legal is None else [polish(link, legal)]
        if not found or found[0].merit < 0:
            found.append(solve_layout(link, positions, options.common_stream))
        point = best(found).point
        designs.append(with_best_shares(now, link, point))
        positions, earlier = point.positions, link
    return designs
