"""`autodiff`: the general optimiser for any `Problem`. It is an ascent through the user's code, from good starts.

1. `joint-fixed` solves the problem's channel at several guesses for the power, the aim and the problem's variables.
   Each guess gives one start for each set of private streams. All climb, and the worse drop out at each stage.
2. That is repeated at the power and the variables of the best design. `autodiff-fixed` stops here.
3. `joint` searches the instance's own channel for layouts, at that design's signal-to-noise ratio and at the
   scenario's own. The best designs so far and those on the new layouts then climb with their positions free.
4. Where the problem has a channel of its own, elements also jump to the places of highest worth in it.

The answer is the best design that `evaluate` has found feasible on the way.

Where users move, `autodiff-fixed` starts each slot from the last slot's design. It adds steps 1 and 2 in every
eighth slot, and wherever that finds no feasible design.
"""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import cast

import numpy as np

from baselines.search.joint import JointOptions, optimise_jointly, solve_fixed
from baselines.solution import Solution, with_best_shares
from mestars_env import Design, Instance, Problem, Scenario, evaluate
from mestars_env.ascent.ascent import FLAT, Ascent, Found
from mestars_env.ascent.jumps import jumped
from mestars_env.ascent.starts import Guess, drafted, followed, guesses, guesses_at, surrogate_instances, with_guess
from mestars_env.problem.checked_problem import CheckedProblem, check_problem
from mestars_env.problem.checks import METHODS
from mestars_env.problem.designs import gradients_on
from mestars_env.scoring.evaluation import rates_in, shared_anew
from mestars_env.scoring.under_problem import DesignUnderProblem
from mestars_env.tracker.link import link_of
from mestars_env.tracker.tracking import special_cases

# Each is a softness, its evaluations, and how many starts go on.
_HEATS = ((0.1, 25, 24), (0.05, 40, 8))
_TUNING = ((0.03, 50, 6),)
_FINAL = ((0.02, 50, 8), (0.004, 40, 8), (0.0005, 25, 8))
_MOVING = ((0.05, 60, 6), (0.03, 70, 6))
_JUMPING, _JUMP_ROUNDS, _JUMPS = ((0.05, 30, 6),), 3, 5
_FOLLOWING = ((0.03, 25, 4), (0.004, 25, 4), (0.0005, 15, 4))
_AFRESH_EVERY = 8  # slots
_KEPT = 4  # of the leaders, when new starts join them
_GUESS_BUDGET = 0.25  # of `joint-fixed`, for each guess
_Stages = Sequence[tuple[float, int, int]]


class _Search:
    def __init__(self, instance: Instance, problem: CheckedProblem, options: JointOptions) -> None:
        self.instance, self.problem, self.options, self.model = instance, problem, options, problem.on(instance)
        self.records: list[Found] = []
        self.has_slope = False  # whether the objective had one at any design that was climbed to
        self._searched: dict[Scenario, Design] = {}

    @property
    def best(self) -> Design:
        return self.records[-1].design

    @property
    def has_feasible_design(self) -> bool:
        return self.records[-1].standing[0] == 0

    def enter(self, design: Design) -> None:
        score = evaluate(self.instance, design, self.problem)
        breach = 0.0 if score.feasible else DesignUnderProblem(self.model, design).shortfall(rates_in(score))
        if not self.records or (-breach, score.objective) > self.records[-1].standing:
            self.records.append(Found((-breach, score.objective), design))

    def starts(self, tries: Sequence[Guess], budget: float = 1.0) -> list[Design]:
        options = dataclasses.replace(self.options, budget=max(budget * self.options.budget, 0.01))
        drafts, starts = [drafted(self.instance.scenario, guess) for guess in tries], []
        for guess, surrogate in zip(
            tries, surrogate_instances(self.model, drafts, [one.aim for one in tries]), strict=True
        ):
            found = solve_fixed(link_of(surrogate), surrogate.start_positions, options)
            distinct = {round(one.merit, 3): one for one in found}.values()
            starts += [with_guess(with_best_shares(surrogate, one.link, one.point), guess) for one in distinct]
        return starts

    def climb(self, starts: Sequence[Design], stages: _Stages, movable: bool = False) -> list[Design]:
        """The survivors, the best first."""
        ascent = None
        for softness, evaluations, survivors in stages:
            ascent = ascent or Ascent(self.model, starts, movable)
            ascent.climb(softness, self.options.scaled(evaluations))
            self.has_slope = self.has_slope or not ascent.is_flat()
            found = sorted(ascent.review(), key=lambda one: one.standing, reverse=True)
            starts = [one.design for one in found[:survivors]]
            self.enter(starts[0])
            ascent = ascent if len(found) <= survivors else None
        return list(starts)

    def finish(self, field: Sequence[Design], movable: bool) -> list[Design]:
        """The leaders climb ever sharper, beside the tracker's re-tunings of the first."""
        return self.climb([*field[:_KEPT], *followed(self.model, field[0], field[0].positions)], _FINAL, movable)

    def joint_in(self, scenario: Scenario) -> Design:
        if scenario not in self._searched:
            found = optimise_jointly(dataclasses.replace(self.instance, scenario=scenario), self.options, True)
            self._searched[scenario] = cast(Design, found.design)
        return self._searched[scenario]

    def joint_at(self, guess: Guess) -> Design:
        """On the instance's own channel, with the power that gives about the problem's signal-to-noise ratios."""
        (surrogate,) = surrogate_instances(self.model, [drafted(self.instance.scenario, guess)], [guess.aim])
        scenario = guess.aim
        gain_db = (
            20
            * np.log10(link_of(surrogate).rate_parameters.gains / link_of(self.instance).rate_parameters.gains).mean()
        )
        if self.problem.overrides("hops") or guess.power < 1:
            scenario = scenario.replace(max_power_dbm=np.clip(scenario.max_power_dbm + gain_db, -100, 100))
        design = self.joint_in(scenario)
        to_full_power = (self.instance.scenario.max_power_w / scenario.max_power_w) ** 0.5
        design = dataclasses.replace(design, precoders=to_full_power * design.precoders)
        return with_guess(design, guess._replace(positions=design.positions))


def _solve_fixed(search: _Search, rng: np.random.Generator) -> list[Design]:
    model, start = search.model, search.instance.start_positions
    tries = guesses(model, start, rng, thorough=True)
    field = search.climb(search.starts(tries, _GUESS_BUDGET), _HEATS)
    again = search.starts(guesses_at(model, field[0], start))
    for design in again:
        search.enter(design)
    return search.finish(search.climb([*field, *again], _TUNING), movable=False)


def _search_layouts(search: _Search, field: list[Design], rng: np.random.Generator) -> None:
    tries = guesses_at(search.model, search.best, search.instance.start_positions)
    if special_cases(link_of(search.instance)):  # as `joint` does, where SDMA may be best
        tries.append(tries[0]._replace(aim=search.instance.scenario.replace(access="sdma")))
    searched = list(map(search.joint_at, tries))
    unaware = cast(Design, shared_anew(search.instance, search.joint_in(search.instance.scenario), search.problem))
    for design in (*searched, unaware):
        search.enter(design)
    elsewhere = [guess._replace(positions=one.positions) for guess, one in zip(tries, searched, strict=True)]
    starts = [*field[:_KEPT], *searched, unaware, *search.starts(elsewhere, _GUESS_BUDGET)]
    field = search.climb(starts, _MOVING, movable=True)
    if search.problem.overrides("hops"):
        for _ in range(search.options.scaled(_JUMP_ROUNDS)):
            field = search.climb([*field, *jumped(search.model, field[0], _JUMPS, rng)], _JUMPING, movable=True)
    search.finish(field, movable=True)


@gradients_on()
def optimise_anything(
    instance: Instance, options: JointOptions, movable: bool, problem: CheckedProblem | None = None
) -> Solution:
    search, rng = (
        _Search(instance, problem or check_problem(Problem(), instance), options),
        np.random.default_rng(options.seed),
    )
    field = _solve_fixed(search, rng)
    places_matter = instance.matrices is None or any(map(search.problem.overrides, METHODS))
    if movable and places_matter:
        _search_layouts(search, field, rng)
    least_breach = search.records[-1].standing[0]
    history = [value for (breach, value), _ in search.records if breach == least_breach]
    if not search.has_slope:
        warnings.warn(FLAT, stacklevel=2)
    return Solution(search.best, history, "budget" if search.has_slope else "flat")


@gradients_on()
def follow_slots(
    instances: Sequence[Instance], options: JointOptions, problem: CheckedProblem | None = None
) -> list[Design]:
    """A design for each slot's instance, with the elements at rest."""
    problem = problem or check_problem(Problem(), instances[0])
    rng = np.random.default_rng(options.seed)
    designs: list[Design] = []
    earlier: _Search | None = None
    for slot, instance in enumerate(instances):
        search = _Search(instance, problem, options)
        if earlier is not None:
            positions = instance.start_positions
            starts = followed(search.model, earlier.best, positions, earlier.model)
            starts += search.starts(guesses_at(search.model, starts[0], positions)[:1], _GUESS_BUDGET)
            search.climb(starts, _FOLLOWING)
        if slot % _AFRESH_EVERY == 0 or not search.has_feasible_design:
            _solve_fixed(search, rng)
        if not search.has_slope:
            warnings.warn(FLAT, stacklevel=2)
        designs.append(search.best)
        earlier = search
    return designs
