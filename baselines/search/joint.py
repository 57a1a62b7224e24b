"""The joint solver: many starts, a search over layouts by jumps, and ascent on all variables at once."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count, islice
from typing import Literal

import numpy as np

from baselines.ao.options import ACCESS_SCHEMES
from baselines.outcome import Outcome, with_best_shares
from baselines.search.fixed_layout import Finished, Tuned, best, polish, race, solve_layout, tune
from baselines.search.layout_search import SQUEEZE, Jumps, glide, half_of, knock_out, legalised
from baselines.search.places import survey
from mestars_env import Instance, evaluate
from mestars_env.errors import check_names, checked_count, checked_number
from mestars_env.tracker.link import Link, link_of
from mestars_env.tracker.tracking import Starts, make_starts, stream_sets

SMALLEST_BUDGET = 0.01
_STARTS, _SCOUTS, _JUMPS, _HOPS = 24, 64, 260, 45  # `budget` multiplies these
_RACE_EFFORT = 2
_SCOUT_JUMPS = 3
_ERROR_SHARES = (0.3, 0.1, 1.0)  # of δ, for scouts in turn: a stream that dies at first may pay once elements move
_SURVIVORS, _FINALISTS = 6, 2  # of the jumps, and of the hops
_FIRST_GLIDE_EVALUATIONS, _HOP_EVALUATIONS, _LEGAL_EVALUATIONS, _RECOVERY_EVALUATIONS = 240, 120, 200, 60


@dataclass(frozen=True, kw_only=True)
class JointOptions:
    """`budget` multiplies the numbers of starts, jumps and hops."""

    budget: float = 1.0
    access: Literal["rsma", "sdma"] = "rsma"
    seed: int = 0

    def __post_init__(self) -> None:
        checked_number("budget", self.budget, SMALLEST_BUDGET, 1000)
        check_names("access", [self.access], ACCESS_SCHEMES)
        object.__setattr__(self, "seed", checked_count("seed", self.seed, low=0))

    @property
    def common_stream(self) -> bool:
        return self.access == "rsma"

    def scaled(self, number: int) -> int:
        return max(round(number * self.budget), 1)


def solve_fixed(link: Link, positions: np.ndarray, options: JointOptions) -> list[Finished]:
    """The environment's first solve, and the winner of a race for each set of streams."""
    sets, bits = len(stream_sets(link, options.common_stream)), np.random.PCG64(options.seed)
    starts = make_starts(link, max(options.scaled(_STARTS), sets), bits, options.common_stream)
    groups = (Starts(*(array[first::sets].copy() for array in starts)) for first in range(sets))
    winners = [polish(link, race(link, positions, group, _RACE_EFFORT).state) for group in groups]
    return [solve_layout(link, positions, options.common_stream), *winners]


def _scouts(jumps: Jumps, positions: np.ndarray, common_stream: bool) -> Iterator[Tuned]:
    """Fresh solves, each followed by a few large jumps. They take the sets of streams in turn."""
    link, sets = jumps.link, stream_sets(jumps.link, common_stream)
    bits = np.random.PCG64(jumps.rng.integers(2**63))
    for turn in count():
        lap, streams = divmod(turn, len(sets))
        error = _ERROR_SHARES[lap % len(_ERROR_SHARES)] * link.service.csi_error
        eased = replace(jumps, link=link._replace(service=link.service._replace(csi_error=error)))
        tuned = race(eased.link, positions, make_starts(link, 1, bits)._replace(streams=sets[[streams]]))
        for _ in range(_SCOUT_JUMPS):
            tuned = eased.jump(tuned, jumps.rng.permutation(len(positions))[: half_of(positions)])
        yield tune(link, tuned.state, _RECOVERY_EVALUATIONS)


def search_places(jumps: Jumps, positions: np.ndarray, options: JointOptions, effort: int = 1) -> list[Tuned]:
    """The best few layouts that jumps alone reach from `positions`."""
    wanted = max(options.scaled(_SCOUTS), len(stream_sets(jumps.link, options.common_stream)))
    field = list(islice(_scouts(jumps, positions, options.common_stream), wanted))
    return knock_out(field, jumps.hop, options.scaled(effort * _JUMPS), _SURVIVORS)


def free_jumps(link: Link, rng: np.random.Generator) -> Jumps:
    return Jumps(link, survey(link), SQUEEZE * link.spacing, rng)


def hop_freely(jumps: Jumps, field: list[Tuned], hops: int, evaluations: int) -> list[Tuned]:
    """Basin hopping, where each jump is followed by an ascent on all variables. Layouts may end slightly crowded."""
    return knock_out(field, lambda one: glide(jumps.link, jumps.hop(one), evaluations), hops, _FINALISTS)


def search_region(jumps: Jumps, positions: np.ndarray, options: JointOptions) -> list[Tuned]:
    field = [glide(jumps.link, one, _FIRST_GLIDE_EVALUATIONS) for one in search_places(jumps, positions, options)]
    return hop_freely(jumps, field, options.scaled(_HOPS), _HOP_EVALUATIONS)


def outcome_of(instance: Instance, link: Link, found: list[Finished]) -> Outcome:
    """The best of `found`. The history is the best so far."""
    designs = [with_best_shares(instance, link, best(found[: last + 1]).point) for last in range(len(found))]
    return Outcome(designs[-1], [evaluate(instance, design).sum_rate for design in designs], "budget")


def optimise_jointly(instance: Instance, options: JointOptions, movable: bool) -> Outcome:
    link = link_of(instance)
    found = solve_fixed(link, instance.start_positions, options)
    if movable:
        jumps = free_jumps(link, np.random.default_rng(options.seed))
        for finalist in search_region(jumps, instance.start_positions, options):
            if (legal := legalised(link, finalist.state, _LEGAL_EVALUATIONS)) is not None:
                found.append(polish(link, legal))
        found.append(solve_layout(link, best(found).point.positions, options.common_stream))
    return outcome_of(instance, link, found)
