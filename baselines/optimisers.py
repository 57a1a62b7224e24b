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
from baselines.solution import Solution, sort_key
from mestars_env import Design, InputError, Instance, Result, Scenario, evaluate
from mestars_env.design import AnyDesign
from mestars_env.env.play.rollout import scheduled_result
from mestars_env.env.play.trials import mean_value, scores_of
from mestars_env.host import clock
from mestars_env.problem.checked_problem import CheckedProblem
from mestars_env.scoring.evaluation import designs_in, with_new_shares
from mestars_env.tasks.abilities import MOVER_ABILITIES, Abilities, Demand
from mestars_env.tasks.rules import Rules
from mestars_env.tasks.specs import TaskSpec
from mestars_env.tracker.link import link_of
from mestars_env.tracker.tracking import special_cases

Options = AOOptions | JointOptions
UNAWARE = ", but not the problem"  # ends the phrase for what a method knows, if it ignores a user's problem
_JOINT_OPTIONS = JointOptions()
_JOINT_WARM_UP_OPTIONS = JointOptions(budget=0.01)

_WITH_NOMA = Abilities()
_WITHOUT_NOMA = Abilities({Demand.NOMA: "has no access='noma'. Use joint or joint-fixed"})
# On channels that are given as matrices, no element can move. Most optimisers then keep the start layout. These cannot.
_MUST_MOVE = Abilities({**_WITHOUT_NOMA.refused, **MOVER_ABILITIES.refused})
_TIME_DIVISION = Abilities(
    {Demand.PROBLEM: "sets the surface anew for each user, which a problem of your own cannot score"}
)


@dataclass(frozen=True, kw_only=True)
class Optimiser(Method):
    """A method that is given the whole instance.

    `optimise` takes the instance, the options and whether elements move. With `knows_problem`, it also takes the
    user's problem.

    Where users move, it runs in one of three ways:

    - With `all_slots`, that function makes every slot's design. If elements move, they do so instantly and for free.
    - Otherwise, if elements move, it solves again now and then, and they travel under the environment's rules.
    - Otherwise it solves each slot afresh.
    """

    optimise: Callable[..., Solution] = optimise_jointly
    options: Options = _JOINT_OPTIONS  # its defaults
    warm_up_options: Options = _JOINT_WARM_UP_OPTIONS  # for a tiny solve before the first timed one
    fixed_options: tuple[str, ...] = ()  # fields of `options` that it cannot honour
    static: bool = True  # whether it runs where users stand still
    all_slots: Callable[[Instance, Rules, Any], Sequence[Design]] | None = None
    knows_problem: bool = False
    base_abilities: Abilities = _WITHOUT_NOMA  # its options may narrow these
    check_scenario: Callable[[Scenario, Any], object] = lambda scenario, options: None  # raises if they do not fit
    memory: Callable[[Scenario], int] = lambda scenario: 0  # in bytes
    seconds: float = 0.3  # roughly, in the paper's scenario
    is_policy = False

    def runs_in(self, task_spec: TaskSpec) -> bool:
        return self.static or task_spec.over_time

    def abilities(self, settings: Settings) -> Abilities:
        if settings.get("carry_phases"):
            reason = "turns the phases along with each move, which phase_bits forbids"
            return self.base_abilities.refusing(Demand.PHASE_BITS, reason)
        return self.base_abilities

    def defaults(self, rules: Rules) -> tuple[list[Any], list[str]]:
        records: list[Any] = [self.options]
        if self._replans(rules):
            records.append(Replanning())
        return records, list(self.fixed_options)

    def check_fits(self, scenario: Scenario, given: Settings) -> None:
        options = with_options(self.options, given)
        if scenario.access == "sdma" and given.get("access", "sdma") != "sdma":
            raise InputError(f"the scenario's access is 'sdma', which rules out access={options.access!r}")
        self.check_scenario(scenario, options)

    def run(self, instance: Instance, settings: Settings, rules: Rules) -> Result:
        options = with_options(self.options, settings)
        if options.access == "sdma":
            instance = _under_sdma(instance)
        thread_pools = _warm_up(self)
        with thread_pools.limit(limits=1):
            if self._replans(rules):
                plan = with_options(Replanning(), settings)
                return self._replan(instance, options, plan, rules)
            if rules.task_spec.over_time:
                return self._solve_all_slots(instance, options, rules)
            return self._solve_once(instance, options, rules.problem)

    def ladders(self, rules: Rules) -> Ladders:
        return Replanning.LADDERS if self._replans(rules) else {}

    def tune(self, instances: Sequence[Instance], given: Settings, rules: Rules) -> dict[str, Any]:
        def score(settings: Settings) -> float:
            options = {**given, **settings}
            designs = [designs_in(self.solve(instance, options, rules)) for instance in instances]
            scores = scores_of(rules.task, instances, designs)
            return rules.task.merit(mean_value(scores), instances[0])

        periods = [every for every in Replanning.LADDERS["every"] if every <= rules.episode_steps]
        ladders = {**Replanning.LADDERS, "every": periods}
        start = Replanning(every=min(Replanning().every, rules.episode_steps))
        return climb_ladders(score, [vars(start)], ladders, sweeps=1)

    def knowledge(self, rules: Rules) -> str:
        phrase = "the whole channel, and its future" if self._replans(rules) else "the whole channel"
        if self._ignores(rules.problem):
            return phrase + UNAWARE
        return phrase

    def cost(self, scenario: Scenario, rules: Rules) -> Cost:
        solves = rules.episode_steps / 4 if rules.task_spec.over_time else 1
        relative_size = max(scenario.n_elements / 16, 0.5)
        return Cost(self.seconds * solves * relative_size**2, self.memory(scenario))

    def _replans(self, rules: Rules) -> bool:
        """Return whether it solves again now and then, while its elements travel under the environment's rules."""
        return rules.task_spec.over_time and self.movable and self.all_slots is None

    def _ignores(self, problem: CheckedProblem | None) -> bool:
        """Return whether there is a user's problem that it does not optimise."""
        return problem is not None and not self.knows_problem

    def _solve_once(self, instance: Instance, options: Options, problem: CheckedProblem | None) -> Result:
        started = clock.now()
        solution = self._best_solution(instance, options, problem)
        seconds = clock.now() - started

        design = self._with_shares_for(problem, instance, solution.design)
        evaluation = evaluate(instance, design, problem)
        history = solution.history
        if not history or self._ignores(problem):  # its history would then be that of another objective
            history = [evaluation.objective]
        return Result(design, evaluation, history, seconds, solution.stop_reason, solution.diagnostics)

    def _solve_all_slots(self, instance: Instance, options: Options, rules: Rules) -> Result:
        slot_instances = instances_in_slots(instance, rules)
        started = clock.now()
        designs: Sequence[AnyDesign]
        if self.all_slots is None:
            designs = [self.optimise(slot_instance, options, False).design for slot_instance in slot_instances]
        else:
            designs = self.all_slots(instance, rules, options)
        seconds = clock.now() - started

        schedule = []
        for slot_instance, design in zip(slot_instances, designs, strict=True):
            schedule.append(self._with_shares_for(rules.problem, slot_instance, design))
        return scheduled_result(instance, schedule, rules, seconds, free_moves=self.movable)

    def _replan(self, instance: Instance, options: Options, plan: Replanning, rules: Rules) -> Result:
        def solve(slot_instance: Instance) -> Solution:
            return self._best_solution(slot_instance, options, rules.problem)

        def solve_in_place(slot_instance: Instance) -> AnyDesign:
            solution = self.optimise(slot_instance, options, False)
            return self._with_shares_for(rules.problem, slot_instance, solution.design)

        return replan(instance, rules, plan, solve, solve_in_place)

    def _with_shares_for(self, problem: CheckedProblem | None, instance: Instance, design: AnyDesign) -> AnyDesign:
        """Return the design, with the best shares for the user's problem if the method has ignored that."""
        if problem is None or self.knows_problem:
            return design
        return with_new_shares(instance, design, problem)

    def _best_solution(self, instance: Instance, options: Options, problem: CheckedProblem | None) -> Solution:
        """Return the solution of `optimise`.

        Where SDMA may be best, it is solved too, so that allowing a common stream never costs rate.
        """
        if self.knows_problem:
            return self.optimise(instance, options, self.movable, problem)
        cases = [instance]
        splits_rates = options.access == "rsma" and "access" not in self.fixed_options
        if splits_rates and special_cases(link_of(instance)):
            cases.append(_under_sdma(instance))
        movable = self.movable and instance.matrices is None
        solutions = [self.optimise(case, options, movable) for case in cases]
        return max(solutions, key=lambda solution: sort_key(instance.scenario, evaluate(instance, solution.design)))


def _under_sdma(instance: Instance) -> Instance:
    return dataclasses.replace(instance, scenario=instance.scenario.replace(access="sdma"))


@functools.cache
def _warm_up(optimiser: Optimiser) -> ThreadpoolController:
    """Make one tiny solve, and return a controller for the thread pools of the libraries that are then loaded.

    That keeps imports and first uses out of the measured time.
    """
    tiny_scenario = Scenario(n_elements=2, n_antennas=2, min_rate=0.0, users=Scenario().users[-1:])
    with clock.paused():
        optimiser.optimise(Instance.draw(tiny_scenario), optimiser.warm_up_options, optimiser.movable)
        return ThreadpoolController()


def _reference_ao(instance: Instance, options: AOOptions, movable: bool) -> Solution:
    from baselines.convex.reference import ReferenceSolver  # it loads cvxpy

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


def _ao(suffix: str, fast: bool, options: AOOptions, movable: bool = True, seconds: float = 0.3) -> Optimiser:
    """Return one variant of AO, on the fast solvers or on Clarabel."""
    family = "ao-fast" if fast else "ao"
    return Optimiser(
        name=family + suffix,
        optimise=_fast_ao if fast else _reference_ao,
        options=options,
        warm_up_options=AOOptions(max_rounds=1),
        movable=movable,
        check_scenario=lambda scenario, _: check_memory(scenario, fast),
        memory=lambda scenario: solve_bytes(scenario, fast),
        seconds=seconds if fast else math.inf,  # Clarabel cannot be interrupted, so it always gets a worker
    )


def _ao_variants(fast: bool) -> tuple[Optimiser, ...]:
    to_convergence = AOOptions(tolerance=1e-5, max_rounds=1000, screening_rounds=1000)
    return (
        _ao("", fast, AOOptions()),
        _ao("-fixed", fast, AOOptions(), movable=False),
        _ao("-carry", fast, AOOptions(carry_phases=True)),
        _ao("-converged", fast, to_convergence, seconds=8.0),
    )


OPTIMISERS = (
    *_ao_variants(fast=False),
    *_ao_variants(fast=True),
    Optimiser(name="joint", base_abilities=_WITH_NOMA),
    Optimiser(name="joint-fixed", movable=False, base_abilities=_WITH_NOMA, seconds=0.04),
    Optimiser(name="joint-free", static=False, all_slots=move_freely),
    Optimiser(name="autodiff", optimise=_autodiff, knows_problem=True, base_abilities=_MUST_MOVE, seconds=4.0),
    Optimiser(
        name="autodiff-fixed",
        optimise=_autodiff,
        all_slots=_autodiff_in_each_slot,
        knows_problem=True,
        movable=False,
        seconds=1.5,
    ),
    Optimiser(
        name="array",
        optimise=layouts.centred_array,
        base_abilities=_MUST_MOVE,
        check_scenario=layouts.array_layout,
        seconds=0.04,
    ),
    Optimiser(
        name="best-random",
        optimise=layouts.best_random_layout,
        base_abilities=_MUST_MOVE,
        options=layouts.RandomOptions(),
        warm_up_options=layouts.RandomOptions(budget=0.01, layouts=1),
    ),
    Optimiser(
        name="grid",
        optimise=layouts.select_on_grid,
        base_abilities=_MUST_MOVE,
        options=layouts.GridOptions(),
        warm_up_options=layouts.GridOptions(budget=0.01),
        check_scenario=layouts.grid_points,
    ),
    Optimiser(
        name="pso",
        optimise=search_by_swarm,
        options=SwarmOptions(),
        warm_up_options=SwarmOptions(budget=0.01, particles=2),
        seconds=1.5,
    ),
    Optimiser(
        name="random-phases",
        optimise=with_random_phases,
        limited_to="a random surface",
        movable=False,
        base_abilities=_WITH_NOMA,
        seconds=0.04,
    ),
    Optimiser(
        name="oma",
        optimise=divide_time,
        base_abilities=_TIME_DIVISION,
        limited_to="time division",
        fixed_options=("access",),
    ),
    Optimiser(
        name="oma-fixed",
        optimise=divide_time,
        base_abilities=_TIME_DIVISION,
        limited_to="time division",
        movable=False,
        fixed_options=("access",),
        seconds=0.04,
    ),
)
