"""The joint solver: many starts, a search over layouts by jumps, and ascent on all variables at once.

A *jump* lifts some elements and gives each in turn the free place of highest worth, which is what an element there
adds to the rate to first order. `joint` has four stages:

1. It solves the start layout from 24 starts, spread over the sets of private streams. `joint-fixed` stops here.
2. Another 64 starts each make three large jumps, among places an eighth of a wavelength apart (at most 64 along an
  axis).
3. They compete over about 260 more jumps, each kept only if the re-tuned rate rises. The worse half drops out at each
  stage.
4. The best six make about 45 *refined jumps*, each followed by ascent on positions, surface and precoders together.
  Two are made exactly legal and polished.

The related methods reuse these stages:

- `array`: Stage 1 at the array. An array that does not fit the region is refused.
- `best-random`: The start layout is the first. The others get a quick solve, and the best five get stage 1.
- `grid`: Stages 2 and 3 on the grid's points with three times the jumps, then stage 1. A grid with too few places is
  refused.
- `joint-free`: Stages 2 to 4 in the first slot, and at half the budget every 16 slots and in the last. In between,
  the best layouts are carried forwards and then backwards, with five refined jumps a slot each way.
- `joint-fixed`, where users move: Stage 1 afresh in every slot.
- `oma`: Stages 2 to 4 on the time-division objective, so the shared layout weighs every user's turn.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import accumulate, count, islice
from typing import Literal

import numpy as np

from baselines.search.discrete import has_modes, has_phase_bits, kick, onto_phase_grid, sharpened, without_phase_bits
from baselines.search.fixed_layout import Finished, Tuned, best, polish, race, solve_layout, tune
from baselines.search.layout_search import SQUEEZE, Jumps, glide, half_of, knock_out, legalised
from baselines.search.noma import best_orders
from baselines.search.places import survey
from baselines.solution import Solution, design_for
from mestars_env import Instance, evaluate
from mestars_env.errors import check_names, checked_count, checked_number
from mestars_env.scenario import ACCESS_SCHEMES
from mestars_env.tracker.link import Link, link_of, with_error_share, with_variant
from mestars_env.tracker.tracking import Starts, make_starts, stream_sets

SMALLEST_BUDGET = 0.01
_STARTS, _SCOUTS, _JUMPS, _HOPS = 24, 64, 260, 45  # `budget` multiplies these
_DISCRETE_RACES, _KICKS, _ROUNDINGS = 3, 300, 24  # and these, which only discrete surfaces need
_ORDER_STARTS, _ORDER_FINALISTS = 3, 3
_RACE_EFFORT = 2
_SCOUT_JUMPS = 3
# Of the CSI error, for scouts in turn: a stream that dies at first may pay once elements move.
_ERROR_SHARES = (0.3, 0.1, 1.0)
_SURVIVORS, _FINALISTS = 6, 2  # of the jumps, and of the hops
_FIRST_GLIDE_EVALUATIONS, _HOP_EVALUATIONS, _LEGAL_EVALUATIONS, _RECOVERY_EVALUATIONS = 240, 120, 200, 60


@dataclass(frozen=True, kw_only=True)
class JointOptions:
    """`budget` multiplies the numbers of starts, jumps and hops."""

    budget: float = 1.0
    access: Literal["rsma", "sdma", "noma"] = "rsma"
    seed: int = 0

    def __post_init__(self) -> None:
        checked_number("budget", self.budget, SMALLEST_BUDGET, 1000)
        check_names("access", [self.access], (*ACCESS_SCHEMES, "noma"))
        object.__setattr__(self, "seed", checked_count("seed", self.seed, low=0))

    def scaled(self, number: int) -> int:
        return max(round(number * self.budget), 1)


def solve_fixed(link: Link, positions: np.ndarray, options: JointOptions) -> list[Finished]:
    """The environment's first solve, and the winner of a race for each set of streams.

    Where modes or phases are discrete, there are more races, and basin hopping on those choices follows.
    """
    sets, bits = len(stream_sets(link)), np.random.PCG64(options.seed)
    discrete = has_phase_bits(link) or has_modes(link)
    repeats = options.scaled(_DISCRETE_RACES) if discrete else 1
    races = sets * repeats
    starts = make_starts(link, repeats * max(options.scaled(_STARTS), sets), bits)
    groups = (
        Starts(starts.streams[:, first::races].copy(), starts.surfaces[first::races].copy(), starts.eased)
        for first in range(races)
    )
    winners = [race(link, positions, group, _RACE_EFFORT) for group in groups]
    if discrete:
        rng = np.random.Generator(bits)
        winners = sharpened(link, winners)
        winners = knock_out(winners, lambda one: kick(link, one, rng), options.scaled(_KICKS), _SURVIVORS)
    return [solve_layout(link, positions), *(polish(link, one.state) for one in winners)]


def solve_noma(link: Link, positions: np.ndarray, options: JointOptions) -> list[Finished]:
    """`solve_fixed` for the decoding orders that do best in a short race."""

    def value(ordered: Link) -> float:
        return race(ordered, positions, make_starts(ordered, _ORDER_STARTS, np.random.PCG64(options.seed))).value

    finalists = best_orders(link, value, _ORDER_FINALISTS)
    return [found for ordered in finalists for found in solve_fixed(ordered, positions, options)]


def _scouts(jumps: Jumps, positions: np.ndarray) -> Iterator[Tuned]:
    """Fresh solves, each followed by a few large jumps. They take the sets of streams in turn."""
    link, sets = jumps.link, stream_sets(jumps.link)
    bits = np.random.PCG64(jumps.rng.integers(2**63))
    for turn in count():
        lap, streams = divmod(turn, len(sets))
        eased = replace(jumps, link=with_error_share(link, _ERROR_SHARES[lap % len(_ERROR_SHARES)]))
        tuned = race(eased.link, positions, make_starts(link, 1, bits)._replace(streams=sets[None, [streams]]))
        for _ in range(_SCOUT_JUMPS):
            tuned = eased.jump(tuned, jumps.rng.permutation(len(positions))[: half_of(positions)])
        yield tune(link, tuned.state, _RECOVERY_EVALUATIONS)


def search_places(jumps: Jumps, positions: np.ndarray, options: JointOptions, effort: int = 1) -> list[Tuned]:
    """The best few layouts that jumps alone reach from `positions`.

    Under bounded errors, jumps break the sharp nulls and streams die. So they meet Gaussian errors that leak as much.
    """
    link, variant = jumps.link, jumps.link.rate_parameters.variant
    if variant is not None and variant.error_radius:
        smooth = with_variant(link, variant._replace(error_radius=0.0, error_variance=variant.error_radius**2))
        found = search_places(replace(jumps, link=smooth), positions, options, effort)
        return [tune(link, one.state, _HOP_EVALUATIONS) for one in found]
    wanted = max(options.scaled(_SCOUTS), len(stream_sets(jumps.link)))
    field = list(islice(_scouts(jumps, positions), wanted))
    return knock_out(field, jumps.hop, options.scaled(effort * _JUMPS), _SURVIVORS)


def free_jumps(link: Link, rng: np.random.Generator) -> Jumps:
    return Jumps(link, survey(link), SQUEEZE * link.spacing, rng)


def hop_freely(jumps: Jumps, field: list[Tuned], hops: int, evaluations: int) -> list[Tuned]:
    """Basin hopping, where each jump is followed by an ascent on all variables. Layouts may end slightly crowded."""
    return knock_out(field, lambda one: glide(jumps.link, jumps.hop(one), evaluations), hops, _FINALISTS)


def search_region(jumps: Jumps, positions: np.ndarray, options: JointOptions) -> list[Tuned]:
    """With phase bits, the search first does without them, since a small move can supply any phase."""
    link = jumps.link
    if has_phase_bits(link):
        relaxed = search_region(replace(jumps, link=without_phase_bits(link)), positions, options)
        field = [onto_phase_grid(link, one, jumps.rng) for one in relaxed for _ in range(options.scaled(_ROUNDINGS))]
    else:
        field = [glide(link, one, _FIRST_GLIDE_EVALUATIONS) for one in search_places(jumps, positions, options)]
    if has_modes(link):  # a jump keeps an element's mode, and so the number of elements on each side

        def switch(tuned: Tuned) -> Tuned:
            return glide(link, jumps.hop(kick(link, tuned, jumps.rng)), _HOP_EVALUATIONS)

        field = [glide(link, one, _HOP_EVALUATIONS) for one in sharpened(link, field)]
        field = knock_out(field, switch, options.scaled(_HOPS), _SURVIVORS)
    return hop_freely(jumps, field, options.scaled(_HOPS), _HOP_EVALUATIONS)


def solution_of(instance: Instance, found: list[Finished]) -> Solution:
    """The best of `found`. The history is the best so far."""
    leaders = accumulate(found, lambda leader, rival: best([leader, rival]))
    designs = [design_for(instance, leader.link, leader.point) for leader in leaders]
    return Solution(designs[-1], [evaluate(instance, design).objective for design in designs], "budget")


def optimise_jointly(instance: Instance, options: JointOptions, movable: bool) -> Solution:
    noma = options.access == "noma"
    solve = solve_noma if noma else solve_fixed
    found = solve(link_of(instance, general=noma), instance.start_positions, options)
    if movable:
        link = best(found).link
        jumps = free_jumps(link, np.random.default_rng(options.seed))
        for finalist in search_region(jumps, instance.start_positions, options):
            if (legal := legalised(link, finalist.state, _LEGAL_EVALUATIONS)) is not None:
                found.append(polish(link, legal))
        positions = best(found).point.positions
        found.append(best(solve_noma(link, positions, options)) if noma else solve_layout(link, positions))
    return solution_of(instance, found)
