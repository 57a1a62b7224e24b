"""The table of optimisers: methods that know the whole channel."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from threadpoolctl import ThreadpoolController

from baselines.ao.algorithm import alternate
from baselines.ao.options import AOOptions
from baselines.convex.fast import FastSolver
from baselines.convex.memory import check_memory, solve_bytes
from baselines.ladders import Ladders, climb_ladders
from baselines.over_time.each_slot import instances_in_slots, move_freely
from baselines.over_time.replanning import Replanning, replan
from baselines.protocol import Cost, Method, Settings, with_options
from baselines.search import standard_layouts as layouts
from baselines.search.joint import JointOptions, optimise_jointly
from baselines.search.oma import divide_time
from baselines.search.random_phases import with_random_phases
from baselines.search.swarm import SwarmOptions, search_by_swarm
from baselines.solution import Solution, standing
from mestars_env import Design, InputError, Instance, Result, Scenario, evaluate
from mestars_env.design import AnyDesign
from mestars_env.env.play.rollout import scheduled_result
from mestars_env.env.play.trials import mean_value, scores_of
from mestars_env.host import clock
from mestars_env.problem.checked_problem import CheckedProblem
from mestars_env.scoring.evaluation import designs_in, shared_anew
from mestars_env.tasks.abilities import MOVER_ABILITIES, Abilities, Demand
from mestars_env.tasks.rules import Rules
from mestars_env.tasks.specs import TaskSpec
from mestars_env.tracker.link import link_of
from mestars_env.tracker.tracking import special_cases

Options = AOOptions | JointOptions
UNAWARE = ", but not the problem"
_JOINT, _QUICK_JOINT = JointOptions(), JointOptions(budget=0.01)
_WITH_NOMA = Abilities()
_WITHOUT_NOMA = Abilities({Demand.NOMA: "has no access='noma'. Use joint or joint-fixed"})
_LEAVES_THE_START = Abilities({**_WITHOUT_NOMA.refused, **MOVER_ABILITIES.refused})  # the others stay, on matrices
_TIME_DIVISION = Abilities(
    {Demand.PROBLEM: "sets the surface anew for each user, which a problem of your own cannot score"}
)


@dataclass(frozen=True, kw_only=True)
class Optimiser(Method):
    """`optimise` takes an instance, its options and whether elements move, and if it `knows_problem`, that too.

    Where users move, one whose elements move solves again now and then, and travels under the environment's rules.
    One whose elements stand still solves each slot afresh. One with `all_slots` has a way of its own, and if its
    elements move, they do so instantly and for free.
    """

    optimise: Callable[..., Solution] = optimise_jointly
    options: Options = _JOINT  # its defaults
    quick: Options = _QUICK_JOINT  # for a tiny solve
    fixed_options: tuple[str, ...] = ()  # fields of `options` that it cannot honour
    static: bool = True  # whether it runs where users stand still
    all_slots: Callable[[Instance, Rules, Any], Sequence[Design]] | None = None
    knows_problem: bool = False
    able: Abilities = _WITHOUT_NOMA
    refuses: Callable[[Scenario, Any], object] = lambda *_: None  # raises for a scenario and options
    memory: Callable[[Scenario], int] = lambda _: 0  # in bytes
    seconds: float = 0.3  # roughly, in the paper's scenario
    is_policy = False

    def _replanning(self, rules: Rules) -> bool:
        return rules.task_spec.over_time and self.movable and self.all_slots is None

    def runs_in(self, task_spec: TaskSpec) -> bool:
        return self.static or task_spec.over_time

    def abilities(self, settings: Settings) -> Abilities:
        if settings.get("carry_phases"):
            return self.able.refusing(
                Demand.PHASE_BITS, "turns the phases along with each move, which phase_bits forbids"
            )
        return self.able

    def defaults(self, rules: Rules) -> tuple[list[Any], list[str]]:
        records = [self.options, Replanning()] if self._replanning(rules) else [self.options]
        return records, list(self.fixed_options)

    def check_fits(self, scenario: Scenario, given: Settings) -> None:
        options = with_options(self.options, given)
        if scenario.access == "sdma" and given.get("access", "sdma") != "sdma":
            raise InputError(f"the scenario's access is 'sdma', which rules out access={options.access!r}")
        self.refuses(scenario, options)

    def run(self, instance: Instance, settings: Settings, rules: Rules) -> Result:
        options = with_options(self.options, settings)
        if options.access == "sdma":
            instance = _under_sdma(instance)
        with _warmed_up(self).limit(limits=1):
            if self._replanning(rules):
                return self._replan(instance, options, with_options(Replanning(), settings), rules)
            if rules.task_spec.over_time:
                return self._solve_all_slots(instance, options, rules)
            return self._solve_once(instance, options, rules.problem)

    def _solve_once(self, instance: Instance, options: Options, problem: CheckedProblem | None) -> Result:
        started = clock.now()
        found = self._best_solution(instance, options, problem)
        seconds = clock.now() - started
        design = self._for_problem(instance, found.design, problem)
        evaluation = evaluate(instance, design, problem)
        is_of_the_objective = problem is None or self.knows_problem
        history = found.history if found.history and is_of_the_objective else [evaluation.objective]
        return Result(design, evaluation, history, seconds, found.stop_reason, found.diagnostics)

    def _solve_all_slots(self, instance: Instance, options: Options, rules: Rules) -> Result:
        instances = instances_in_slots(instance, rules)
        started = clock.now()
        designs: Sequence[AnyDesign]
        if self.all_slots is None:
            designs = [self.optimise(now, options, False).design for now in instances]
        else:
            designs = self.all_slots(instance, rules, options)
        seconds = clock.now() - started
        designs = [self._for_problem(now, one, rules.problem) for now, one in zip(instances, designs, strict=True)]
        return scheduled_result(instance, designs, rules, seconds, free_moves=self.movable)

    def _replan(self, instance: Instance, options: Options, plan: Replanning, rules: Rules) -> Result:
        def solve(now: Instance) -> Solution:
            return self._best_solution(now, options, rules.problem)

        def solve_in_place(now: Instance) -> AnyDesign:
            return self._for_problem(now, self.optimise(now, options, False).design, rules.problem)

        return replan(instance, rules, plan, solve, solve_in_place)

    def _for_problem(self, instance: Instance, design: AnyDesign, problem: CheckedProblem | None) -> AnyDesign:
        """A method that does not know the problem gets the best shares for it."""
        return design if problem is None or self.knows_problem else shared_anew(instance, design, problem)

    def _best_solution(self, instance: Instance, options: Options, problem: CheckedProblem | None) -> Solution:
        """Where SDMA may be best, it is solved too, so that allowing a common stream never costs rate."""
        if self.knows_problem:
            return self.optimise(instance, options, self.movable, problem)
        cases, splits_rates = [instance], options.access == "rsma" and "access" not in self.fixed_options
        if splits_rates and special_cases(link_of(instance)):
            cases.append(_under_sdma(instance))
        solutions = [self.optimise(case, options, self.movable and instance.matrices is None) for case in cases]
        return max(solutions, key=lambda solution: standing(instance.scenario, evaluate(instance, solution.design)))

    def ladders(self, rules: Rules) -> Ladders:
        return Replanning.LADDERS if self._replanning(rules) else {}

    def tune(self, instances: Sequence[Instance], given: Settings, rules: Rules) -> dict[str, Any]:
        def score(settings: Settings) -> float:
            designs = [designs_in(self.solve(one, {**given, **settings}, rules)) for one in instances]
            return rules.task.merit(mean_value(scores_of(rules.task, instances, designs)), instances[0])

        periods = [every for every in Replanning.LADDERS["every"] if every <= rules.episode_steps]
        start = Replanning(every=min(Replanning().every, rules.episode_steps))
        return climb_ladders(score, [vars(start)], {**Replanning.LADDERS, "every": periods}, sweeps=1)

    def knowledge(self, rules: Rules) -> str:
        channel = "the whole channel, and its future" if self._replanning(rules) else "the whole channel"
        return channel if rules.problem is None or self.knows_problem else channel + UNAWARE

    def cost(self, scenario: Scenario, rules: Rules) -> Cost:
        solves = rules.episode_steps / 4 if rules.task_spec.over_time else 1
        return Cost(self.seconds * solves * max(scenario.n_elements / 16, 0.5) ** 2, self.memory(scenario))


def _under_sdma(instance: Instance) -> Instance:
    return dataclasses.replace(instance, scenario=instance.scenario.replace(access="sdma"))


@functools.cache
def _warmed_up(optimiser: Optimiser) -> ThreadpoolController:
    """A tiny solve keeps imports and first uses out of the measured time, and loads the libraries to limit."""
    tiny = Scenario(n_elements=2, n_antennas=2, min_rate=0.0, users=Scenario().users[-1:])
    with clock.paused():
        optimiser.optimise(Instance.draw(tiny), optimiser.quick, optimiser.movable)
        return ThreadpoolController()


def _reference_ao(instance: Instance, options: AOOptions, movable: bool) -> Solution:
    from baselines.convex.reference import ReferenceSolver

    return alternate(instance, ReferenceSolver(), options, movable)


def _fast_ao(instance: Instance, options: AOOptions, movable: bool) -> Solution:
    return alternate(instance, FastSolver(), options, movable)


def _autodiff(
    instance: Instance, options: JointOptions, movable: bool, problem: CheckedProblem | None = None
) -> Solution:
    with clock.paused():
        from baselines.search.autodiff import optimise_anything  # it loads torch

    return optimise_anything(instance, options, movable, problem)


def _autodiff_in_each_slot(instance: Instance, rules: Rules, options: JointOptions) -> list[Design]:
    with clock.paused():
        from baselines.search.autodiff import follow_slots

    return follow_slots(instances_in_slots(instance, rules), options, rules.problem)


def _ao(ending: str, fast: bool, options: AOOptions, movable: bool = True, seconds: float = 0.3) -> Optimiser:
    return Optimiser(
        name=("ao-fast" if fast else "ao") + ending,
        optimise=_fast_ao if fast else _reference_ao,
        options=options,
        quick=AOOptions(max_rounds=1),
        movable=movable,
        refuses=lambda scenario, _: check_memory(scenario, fast),
        memory=lambda scenario: solve_bytes(scenario, fast),
        seconds=seconds if fast else math.inf,  # Clarabel cannot be interrupted, so it always gets a worker
    )


def _ao_variants(fast: bool) -> tuple[Optimiser, ...]:
    return (
        _ao("", fast, AOOptions()),
        _ao("-fixed", fast, AOOptions(), movable=False),
        _ao("-carry", fast, AOOptions(carry_phases=True)),
        _ao("-converged", fast, AOOptions(tolerance=1e-5, max_rounds=1000, screening_rounds=1000), seconds=8.0),
    )


OPTIMISERS = (
    *_ao_variants(fast=False),
    *_ao_variants(fast=True),
    Optimiser(name="joint", able=_WITH_NOMA),
    Optimiser(name="joint-fixed", movable=False, able=_WITH_NOMA, seconds=0.04),
    Optimiser(name="joint-free", static=False, all_slots=move_freely),
    Optimiser(name="autodiff", optimise=_autodiff, knows_problem=True, able=_LEAVES_THE_START, seconds=4.0),
    Optimiser(
        name="autodiff-fixed",
        optimise=_autodiff,
        all_slots=_autodiff_in_each_slot,
        knows_problem=True,
        movable=False,
        seconds=1.5,
    ),
    Optimiser(
        name="array", optimise=layouts.centred_array, able=_LEAVES_THE_START, refuses=layouts.array_layout, seconds=0.04
    ),
    Optimiser(
        name="best-random",
        optimise=layouts.best_random_layout,
        able=_LEAVES_THE_START,
        options=layouts.RandomOptions(),
        quick=layouts.RandomOptions(budget=0.01, layouts=1),
    ),
    Optimiser(
        name="grid",
        optimise=layouts.select_on_grid,
        able=_LEAVES_THE_START,
        options=layouts.GridOptions(),
        quick=layouts.GridOptions(budget=0.01),
        refuses=layouts.grid_points,
    ),
    Optimiser(
        name="pso",
        optimise=search_by_swarm,
        options=SwarmOptions(),
        quick=SwarmOptions(budget=0.01, particles=2),
        seconds=1.5,
    ),
    Optimiser(
        name="random-phases",
        optimise=with_random_phases,
        limited_to="a random surface",
        movable=False,
        able=_WITH_NOMA,
        seconds=0.04,
    ),
    Optimiser(
        name="oma", optimise=divide_time, able=_TIME_DIVISION, limited_to="time division", fixed_options=("access",)
    ),
    Optimiser(
        name="oma-fixed",
        optimise=divide_time,
        able=_TIME_DIVISION,
        limited_to="time division",
        movable=False,
        fixed_options=("access",),
        seconds=0.04,
    ),
)
