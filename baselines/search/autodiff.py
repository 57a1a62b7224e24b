"""`autodiff`: the general optimiser for any `Problem`. It is an ascent through the user's code, from good starts.

1. `joint-fixed` solves the problem's channel at several *guesses* for the power, the objective and the problem's
   variables. Each gives one start for each set of private streams. All ascend, and the worse drop out at each stage.
2. That is repeated at the power and the variables of the best design. `autodiff-fixed` stops here.
3. `joint` searches the instance's own channel for layouts, at that design's signal-to-noise ratio and at the
   scenario's own. The best designs so far and those on the new layouts then ascend with their positions free.
4. Where the problem has a channel of its own, elements also jump to the places of highest marginal rate in it.

The answer is the best design that `evaluate` has found feasible on the way.

Where users move, `autodiff-fixed` starts each slot from the last slot's design. It adds steps 1 and 2 in every
eighth slot, and wherever that finds no feasible design.
"""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from baselines.search.joint import SMALLEST_BUDGET, JointOptions, optimise_jointly, solve_fixed
from baselines.solution import Solution, with_best_shares
from mestars_env import Design, Instance, Problem, Scenario, evaluate
from mestars_env.ascent.ascent import FLAT, Ascent
from mestars_env.ascent.jumps import starts_after_jumps
from mestars_env.ascent.starts import (
    Guess,
    guesses,
    guesses_at,
    placeholder_design,
    starts_after_move,
    surrogate_instances,
    with_guess,
)
from mestars_env.problem.checked_problem import CheckedProblem, check_problem
from mestars_env.problem.checks import METHODS
from mestars_env.problem.designs import gradients_on
from mestars_env.scoring.evaluation import rates_in, with_new_shares
from mestars_env.scoring.under_problem import DesignUnderProblem
from mestars_env.tracker.link import link_of
from mestars_env.tracker.tracking import special_cases


class _Stage(NamedTuple):
    """One stage of an ascent from several starts."""

    softness: float  # how far the kinks and the constraints are smoothed
    evaluations: int  # of the gradient; `budget` multiplies it
    survivors: int  # how many starts go on


_SCREENING_STAGES = (_Stage(0.1, 25, 24), _Stage(0.05, 40, 8))  # in step 1
_TUNING_STAGES = (_Stage(0.03, 50, 6),)  # in step 2
_MOVING_STAGES = (_Stage(0.05, 60, 6), _Stage(0.03, 70, 6))  # in step 3
_JUMPING_STAGES = (_Stage(0.05, 30, 6),)  # in step 4
_FINAL_STAGES = (_Stage(0.02, 50, 8), _Stage(0.004, 40, 8), _Stage(0.0005, 25, 8))  # at the end of steps 2 and 4
_NEXT_SLOT_STAGES = (_Stage(0.03, 25, 4), _Stage(0.004, 25, 4), _Stage(0.0005, 15, 4))  # where users move

_JUMP_ROUNDS = 3  # `budget` multiplies it
_JUMPS_PER_ROUND = 5
_AFRESH_EVERY = 8  # slots
_KEPT_DESIGNS = 4  # of the best so far, when new starts join them
_GUESS_BUDGET = 0.25  # of `joint-fixed`, for each guess


@gradients_on()
def optimise_anything(
    instance: Instance, options: JointOptions, movable: bool, problem: CheckedProblem | None = None
) -> Solution:
    """Return the solution of `autodiff`, or that of `autodiff-fixed` unless the elements are `movable`."""
    problem = problem or check_problem(Problem(), instance)
    search = _Search(instance, problem, options)
    rng = np.random.default_rng(options.seed)
    population = _solve_start_layout(search, rng)

    # On given matrices, the positions matter only if the problem's own code can read them.
    positions_matter = instance.matrices is None or any(problem.overrides(method) for method in METHODS)
    if movable and positions_matter:
        _search_layouts(search, population, rng)

    if not search.has_slope:
        warnings.warn(FLAT, stacklevel=2)
    stop_reason = "budget" if search.has_slope else "flat"
    return Solution(search.best, search.history(), stop_reason)


@gradients_on()
def follow_slots(
    instances: Sequence[Instance], options: JointOptions, problem: CheckedProblem | None = None
) -> list[Design]:
    """Return a design for each slot's instance, with the elements at rest."""
    problem = problem or check_problem(Problem(), instances[0])
    rng = np.random.default_rng(options.seed)
    designs: list[Design] = []
    previous: _Search | None = None
    for slot, instance in enumerate(instances):
        search = _Search(instance, problem, options)
        if previous is not None:
            positions = instance.start_positions
            starts = starts_after_move(search.model, previous.best, positions, previous.model)
            first_guess = guesses_at(search.model, starts[0], positions)[0]
            starts += search.starts_for([first_guess], _GUESS_BUDGET)
            search.ascend(starts, _NEXT_SLOT_STAGES)
        if slot % _AFRESH_EVERY == 0 or not search.has_feasible_design:
            _solve_start_layout(search, rng)
        if not search.has_slope:
            warnings.warn(FLAT, stacklevel=2)
        designs.append(search.best)
        previous = search
    return designs


class _Record(NamedTuple):
    """A design that was the best so far."""

    design: Design
    shortfall: float  # by how much it breaks the limits; zero if it is feasible
    objective: float

    def sort_key(self) -> tuple[float, float]:
        return -self.shortfall, self.objective


class _Search:
    """The operations of a search on one instance. It remembers the best design that they have met."""

    def __init__(self, instance: Instance, problem: CheckedProblem, options: JointOptions) -> None:
        self.instance = instance
        self.problem = problem
        self.options = options
        self.model = problem.on(instance)
        self.has_slope = False  # whether the objective had one at the end of any ascent
        self._records: list[_Record] = []  # each is better than the last
        self._joint_designs: dict[Scenario, Design] = {}

    @property
    def best(self) -> Design:
        return self._records[-1].design

    @property
    def has_feasible_design(self) -> bool:
        return self._records[-1].shortfall == 0

    def history(self) -> list[float]:
        """Return the rising objectives of the records that break the limits no more than the best does."""
        least_shortfall = self._records[-1].shortfall
        return [record.objective for record in self._records if record.shortfall == least_shortfall]

    def consider(self, design: Design) -> None:
        """Evaluate the design, and record it if it is the best so far."""
        evaluation = evaluate(self.instance, design, self.problem)
        shortfall = 0.0
        if not evaluation.feasible:
            shortfall = DesignUnderProblem(self.model, design).shortfall(rates_in(evaluation))
        record = _Record(design, shortfall, evaluation.objective)
        if not self._records or record.sort_key() > self._records[-1].sort_key():
            self._records.append(record)

    def starts_for(self, all_guesses: Sequence[Guess], budget_share: float = 1.0) -> list[Design]:
        """Return the distinct designs that `joint-fixed` finds on the surrogate instance of each guess."""
        budget = max(budget_share * self.options.budget, SMALLEST_BUDGET)
        options = dataclasses.replace(self.options, budget=budget)
        starts = []
        for guess, surrogate in zip(all_guesses, self._surrogates(all_guesses), strict=True):
            candidates = solve_fixed(link_of(surrogate), surrogate.start_positions, options)
            by_merit = {round(candidate.merit, 3): candidate for candidate in candidates}
            for candidate in by_merit.values():
                design = with_best_shares(surrogate, candidate.link, candidate.point)
                starts.append(with_guess(design, guess))
        return starts

    def ascend(self, starts: Sequence[Design], stages: Sequence[_Stage], movable: bool = False) -> list[Design]:
        """Ascend from all starts through the stages, and return the survivors, the best first."""
        designs = list(starts)
        ascent = None
        for stage in stages:
            if ascent is None:
                ascent = Ascent(self.model, designs, movable)
            ascent.climb(stage.softness, self.options.scaled(stage.evaluations))
            self.has_slope = self.has_slope or not ascent.is_flat()
            ranked = sorted(ascent.review(), key=lambda result: result.standing, reverse=True)
            designs = [result.design for result in ranked[: stage.survivors]]
            self.consider(designs[0])
            if len(ranked) > stage.survivors:  # some have dropped out, so the next stage needs a new batch
                ascent = None
        return designs

    def polish(self, population: Sequence[Design], movable: bool) -> list[Design]:
        """Ascend with less and less smoothing, from the best few and from the tracker's re-tunings of the best one."""
        best = population[0]
        retuned = starts_after_move(self.model, best, best.positions)
        return self.ascend([*population[:_KEPT_DESIGNS], *retuned], _FINAL_STAGES, movable)

    def joint_design(self, scenario: Scenario) -> Design:
        """Return the design of `joint` on the instance's own channel, in another scenario."""
        if scenario not in self._joint_designs:
            instance = dataclasses.replace(self.instance, scenario=scenario)
            solution = optimise_jointly(instance, self.options, movable=True)
            self._joint_designs[scenario] = cast(Design, solution.design)
        return self._joint_designs[scenario]

    def joint_design_for(self, guess: Guess) -> Design:
        """Return the design of `joint` at the power that gives about the problem's signal-to-noise ratios."""
        (surrogate,) = self._surrogates([guess])
        surrogate_gains = link_of(surrogate).rate_parameters.gains
        instance_gains = link_of(self.instance).rate_parameters.gains
        gain_db = 20 * np.log10(surrogate_gains / instance_gains).mean()
        scenario = guess.aim
        if self.problem.overrides("hops") or guess.power < 1:
            power_dbm = np.clip(scenario.max_power_dbm + gain_db, -100, 100)
            scenario = scenario.replace(max_power_dbm=power_dbm)

        design = self.joint_design(scenario)
        to_full_power = (self.instance.scenario.max_power_w / scenario.max_power_w) ** 0.5
        design = dataclasses.replace(design, precoders=to_full_power * design.precoders)
        return with_guess(design, guess._replace(positions=design.positions))

    def _surrogates(self, all_guesses: Sequence[Guess]) -> list[Instance]:
        """Return for each guess a plain instance that has the problem's signal-to-noise ratios at that guess."""
        drafts = [placeholder_design(self.instance.scenario, guess) for guess in all_guesses]
        scenarios = [guess.aim for guess in all_guesses]
        return surrogate_instances(self.model, drafts, scenarios)


def _solve_start_layout(search: _Search, rng: np.random.Generator) -> list[Design]:
    """Run steps 1 and 2, and return the survivors, the best first."""
    positions = search.instance.start_positions
    first_guesses = guesses(search.model, positions, rng, thorough=True)
    first_starts = search.starts_for(first_guesses, _GUESS_BUDGET)
    population = search.ascend(first_starts, _SCREENING_STAGES)

    second_guesses = guesses_at(search.model, population[0], positions)
    second_starts = search.starts_for(second_guesses)
    for design in second_starts:
        search.consider(design)
    population = search.ascend([*population, *second_starts], _TUNING_STAGES)
    return search.polish(population, movable=False)


def _search_layouts(search: _Search, population: list[Design], rng: np.random.Generator) -> None:
    """Run steps 3 and 4. `search` records the best design."""
    instance = search.instance
    all_guesses = guesses_at(search.model, search.best, instance.start_positions)
    if special_cases(link_of(instance)):  # as `joint` does, where SDMA may be best
        sdma_scenario = instance.scenario.replace(access="sdma")
        all_guesses.append(all_guesses[0]._replace(aim=sdma_scenario))

    joint_designs = [search.joint_design_for(guess) for guess in all_guesses]
    moved_guesses = []
    for guess, design in zip(all_guesses, joint_designs, strict=True):
        moved_guesses.append(guess._replace(positions=design.positions))

    # With the design of plain `joint` among them, `autodiff` never ends below that.
    plain_design = with_new_shares(instance, search.joint_design(instance.scenario), search.problem)
    joint_designs.append(cast(Design, plain_design))
    for design in joint_designs:
        search.consider(design)

    moved_starts = search.starts_for(moved_guesses, _GUESS_BUDGET)
    starts = [*population[:_KEPT_DESIGNS], *joint_designs, *moved_starts]
    population = search.ascend(starts, _MOVING_STAGES, movable=True)

    if search.problem.overrides("hops"):
        for _ in range(search.options.scaled(_JUMP_ROUNDS)):
            after_jumps = starts_after_jumps(search.model, population[0], _JUMPS_PER_ROUND, rng)
            population = search.ascend([*population, *after_jumps], _JUMPING_STAGES, movable=True)
    search.polish(population, movable=True)
