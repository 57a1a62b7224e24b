"""The joint solver: many starts, a search over layouts by jumps, and ascent on all variables at once.

A *jump* lifts some elements and gives each in turn the free place of highest *marginal rate*, which is what an element
there adds to the rate to first order. `joint` has four stages:

1. It solves the start layout from 24 starts, spread over the sets of private streams. `joint-fixed` stops here.
2. Another 64 starts each make three large jumps, among places an eighth of a wavelength apart (at most 64 along an
  axis). They are the first *population*.
3. The population makes about 260 more jumps, each kept only if the re-tuned rate rises. Its worse half drops out at
  each stage.
4. The best six make about 45 *refined jumps*, each followed by ascent on positions, surface and precoders together.
  Two are made exactly legal and polished.

Stage 1 is `solve_fixed`. Stages 2 and 3 are `search_places`, and `search_region` adds stage 4 to them.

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

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from baselines.search.discrete import (
    has_modes,
    has_phase_bits,
    onto_phase_grid,
    perturb_discrete_choices,
    sharpened,
    without_phase_bits,
)
from baselines.search.fixed_layout import Finished, Tuned, best_of, multistart, polish, solve_layout, tune
from baselines.search.layout_search import (
    JUMP_SPACING_SHARE,
    Jumps,
    basin_hopping,
    largest_jump,
    legalised,
    tune_with_positions,
)
from baselines.search.noma import best_orders
from baselines.search.places import places_in_region
from baselines.solution import Solution, design_for
from mestars_env import Instance, evaluate
from mestars_env.errors import check_names, checked_count, checked_number
from mestars_env.scenario import ACCESS_SCHEMES
from mestars_env.tracker.link import Link, link_of, with_error_share, with_variant
from mestars_env.tracker.tracking import Starts, make_starts, stream_sets

SMALLEST_BUDGET = 0.01

# `budget` multiplies these numbers.
_STARTS = 24  # in stage 1
_POPULATION = 64  # in stage 2
_JUMPS = 260  # in stage 3
_REFINED_JUMPS = 45  # in stage 4
_DISCRETE_REPEATS = 3  # of stage 1, where modes or phases are discrete
_PERTURBATIONS = 300  # of those discrete choices, after stage 1
_ROUNDINGS = 24  # of the phases of each layout, with phase bits

_MULTISTART_EFFORT = 2  # the environment's first solve has effort 1
_FIRST_JUMPS = 3  # of each start in stage 2
# The starts of stage 2 assume these shares of the CSI error in turn: a stream that dies at first may pay after a move.
_ERROR_SHARES = (0.3, 0.1, 1.0)
_SURVIVORS = 6  # of stage 3
_FINALISTS = 2  # of stage 4
_STARTS_PER_ORDER = 3  # with NOMA, to rank the decoding orders
_BEST_ORDERS = 3  # that are then solved in full

# Evaluations of the gradient in an ascent.
_RECOVERY_EVALUATIONS = 60  # once the true CSI error is back, in stage 2
_FIRST_REFINING_EVALUATIONS = 240  # when the positions are first set free
_REFINING_EVALUATIONS = 120  # after a refined jump
_LEGALISING_EVALUATIONS = 200  # for each weight of the crowding penalty


@dataclass(frozen=True, kw_only=True)
class JointOptions:
    """`budget` multiplies the numbers of starts and jumps."""

    budget: float = 1.0
    access: Literal["rsma", "sdma", "noma"] = "rsma"
    seed: int = 0

    def __post_init__(self) -> None:
        checked_number("budget", self.budget, SMALLEST_BUDGET, 1000)
        check_names("access", [self.access], (*ACCESS_SCHEMES, "noma"))
        object.__setattr__(self, "seed", checked_count("seed", self.seed, low=0))

    def scaled(self, number: int) -> int:
        """Return `number` times the budget, and at least one."""
        return max(round(number * self.budget), 1)


def optimise_jointly(instance: Instance, options: JointOptions, movable: bool) -> Solution:
    """Return the solution of `joint`, or that of `joint-fixed` unless the elements are `movable`."""
    noma = options.access == "noma"
    link = link_of(instance, general=noma)
    solve = solve_noma if noma else solve_fixed
    candidates = solve(link, instance.start_positions, options)
    if not movable:
        return solution_of(instance, candidates)

    link = best_of(candidates).link  # with NOMA, it holds the best decoding order
    jumps = jumps_in_region(link, np.random.default_rng(options.seed))
    for finalist in search_region(jumps, instance.start_positions, options):
        legal_point = legalised(link, finalist.state, _LEGALISING_EVALUATIONS)
        if legal_point is not None:
            candidates.append(polish(link, legal_point))

    # Other streams or another order may be better at the best layout, so solve it afresh.
    best_layout = best_of(candidates).point.positions
    if noma:
        candidates.append(best_of(solve_noma(link, best_layout, options)))
    else:
        candidates.append(solve_layout(link, best_layout))
    return solution_of(instance, candidates)


def solution_of(instance: Instance, candidates: list[Finished]) -> Solution:
    """Return the best candidate as a solution. Its history is the objective of the best so far, after each of them."""
    best = candidates[0]
    history = []
    for candidate in candidates:
        best = best_of([best, candidate])
        design = design_for(instance, best.link, best.point)
        history.append(evaluate(instance, design).objective)
    return Solution(design, history, "budget")


def solve_fixed(link: Link, positions: np.ndarray, options: JointOptions) -> list[Finished]:
    """Run stage 1. Return the environment's first solve, and the best of several starts for each set of streams.

    Where modes or phases are discrete, there are more starts, and basin hopping on those choices follows.
    """
    bits = np.random.PCG64(options.seed)
    is_discrete = has_phase_bits(link) or has_modes(link)
    repeats = options.scaled(_DISCRETE_REPEATS) if is_discrete else 1
    set_count = len(stream_sets(link))
    starts_per_repeat = max(options.scaled(_STARTS), set_count)
    starts = make_starts(link, repeats * starts_per_repeat, bits)

    # The starts take the sets of streams in turn, so all starts of a group have the same set.
    group_count = set_count * repeats
    population = []
    for group in range(group_count):
        members = slice(group, None, group_count)
        group_starts = Starts(starts.streams[:, members].copy(), starts.surfaces[members].copy(), starts.eased)
        population.append(multistart(link, positions, group_starts, _MULTISTART_EFFORT))

    if is_discrete:
        rng = np.random.Generator(bits)

        def perturb(tuned: Tuned) -> Tuned:
            return perturb_discrete_choices(link, tuned, rng)

        population = sharpened(link, population)
        population = basin_hopping(population, perturb, options.scaled(_PERTURBATIONS), _SURVIVORS)

    first_solve = solve_layout(link, positions)
    polished = [polish(link, tuned.state) for tuned in population]
    return [first_solve, *polished]


def solve_noma(link: Link, positions: np.ndarray, options: JointOptions) -> list[Finished]:
    """Return the results of `solve_fixed` for the decoding orders that do best from a few starts."""

    def quick_value(ordered_link: Link) -> float:
        starts = make_starts(ordered_link, _STARTS_PER_ORDER, np.random.PCG64(options.seed))
        return multistart(ordered_link, positions, starts).value

    candidates = []
    for ordered_link in best_orders(link, quick_value, _BEST_ORDERS):
        candidates += solve_fixed(ordered_link, positions, options)
    return candidates


def jumps_in_region(link: Link, rng: np.random.Generator) -> Jumps:
    """Return jumps to anywhere in the region. They may crowd the elements a little, so an ascent must follow."""
    return Jumps(link, places_in_region(link), JUMP_SPACING_SHARE * link.spacing, rng)


def search_places(jumps: Jumps, positions: np.ndarray, options: JointOptions, effort: int = 1) -> list[Tuned]:
    """Run stages 2 and 3, and return the best few layouts. `effort` multiplies the jumps of stage 3."""
    link = jumps.link
    variant = link.rate_parameters.variant
    if variant is not None and variant.error_radius:
        # Under bounded errors, jumps break the sharp nulls and streams die. So assume Gaussian ones that leak as much.
        gaussian_variant = variant._replace(error_radius=0.0, error_variance=variant.error_radius**2)
        gaussian_jumps = replace(jumps, link=with_variant(link, gaussian_variant))
        population = search_places(gaussian_jumps, positions, options, effort)
        return [tune(link, tuned.state, _REFINING_EVALUATIONS) for tuned in population]

    size = max(options.scaled(_POPULATION), len(stream_sets(link)))
    population = _first_population(jumps, positions, size)
    return basin_hopping(population, jumps.random_jump, options.scaled(effort * _JUMPS), _SURVIVORS)


def _first_population(jumps: Jumps, positions: np.ndarray, size: int) -> list[Tuned]:
    """Run stage 2: return `size` fresh solves, each after a few large jumps. They take the sets of streams in turn."""
    link = jumps.link
    sets = stream_sets(link)
    bits = np.random.PCG64(jumps.rng.integers(2**63))
    population = []
    for index in range(size):
        cycle, set_index = divmod(index, len(sets))
        error_share = _ERROR_SHARES[cycle % len(_ERROR_SHARES)]
        eased_link = with_error_share(link, error_share)
        eased_jumps = replace(jumps, link=eased_link)

        start = make_starts(link, 1, bits)._replace(streams=sets[None, [set_index]])
        tuned = multistart(eased_link, positions, start)
        for _ in range(_FIRST_JUMPS):
            movers = jumps.rng.permutation(len(positions))[: largest_jump(positions)]
            tuned = eased_jumps.jump(tuned, movers)
        population.append(tune(link, tuned.state, _RECOVERY_EVALUATIONS))
    return population


def search_region(jumps: Jumps, positions: np.ndarray, options: JointOptions) -> list[Tuned]:
    """Run stages 2 to 4, and return the finalists. Their layouts may be slightly crowded."""
    link = jumps.link
    population = []
    if has_phase_bits(link):
        # Search without the bits first, since a small move can supply any phase.
        continuous_jumps = replace(jumps, link=without_phase_bits(link))
        for continuous in search_region(continuous_jumps, positions, options):
            for _ in range(options.scaled(_ROUNDINGS)):
                population.append(onto_phase_grid(link, continuous, jumps.rng))
    else:
        for tuned in search_places(jumps, positions, options):
            population.append(tune_with_positions(link, tuned, _FIRST_REFINING_EVALUATIONS))

    if has_modes(link):
        population = _search_modes(jumps, population, options)
    return make_refined_jumps(jumps, population, options.scaled(_REFINED_JUMPS), _REFINING_EVALUATIONS)


def _search_modes(jumps: Jumps, population: list[Tuned], options: JointOptions) -> list[Tuned]:
    """Return the survivors of refined jumps that also switch modes.

    A plain jump keeps each element's mode, and so the number of elements on each side.
    """
    link = jumps.link

    def switch_and_jump(tuned: Tuned) -> Tuned:
        switched = perturb_discrete_choices(link, tuned, jumps.rng)
        jumped = jumps.random_jump(switched)
        return tune_with_positions(link, jumped, _REFINING_EVALUATIONS)

    population = sharpened(link, population)
    population = [tune_with_positions(link, tuned, _REFINING_EVALUATIONS) for tuned in population]
    return basin_hopping(population, switch_and_jump, options.scaled(_REFINED_JUMPS), _SURVIVORS)


def make_refined_jumps(jumps: Jumps, population: list[Tuned], count: int, evaluations: int) -> list[Tuned]:
    """Return the finalists of about `count` jumps, each followed by an ascent on all variables.

    Their layouts may be slightly crowded.
    """

    def refined_jump(tuned: Tuned) -> Tuned:
        jumped = jumps.random_jump(tuned)
        return tune_with_positions(jumps.link, jumped, evaluations)

    return basin_hopping(population, refined_jump, count, _FINALISTS)
