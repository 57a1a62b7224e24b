"""The table of optimisers: methods that know the whole channel."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from baselines.ao.algorithm import alternate
from baselines.ao.options import AOOptions
from baselines.convex.fast import FastSolver
from baselines.convex.memory import check_memory, solve_bytes
from baselines.ladders import Ladders, climb_ladders
from baselines.outcome import Outcome, standing
from baselines.over_time.each_slot import move_freely, solve_each_slot
from baselines.over_time.replanning import Replanning, replan
from baselines.protocol import Cost, Method, Settings, with_options
from baselines.search import standard_layouts as layouts
from baselines.search.joint import JointOptions, optimise_jointly
from baselines.search.oma import divide_time
from baselines.search.random_phases import with_random_phases
from baselines.search.swarm import SwarmOptions, search_by_swarm
from mestars_env import Design, InputError, Instance, Result, Scenario, evaluate
from mestars_env.custom.posed import Posed
from mestars_env.env.kinds import Kind
from mestars_env.env.play.rollout import scheduled_result
from mestars_env.env.rules import Rules
from mestars_env.evaluation import shared_anew
from mestars_env.host import clock
from mestars_env.tracker.link import link_of
from mestars_env.tracker.tracking import special_cases

UNAWARE = ", but not the problem"
_JOINT, _QUICK_JOINT = JointOptions(), JointOptions(budget=0.01)


@dataclass(frozen=True, kw_only=True)
class Optimiser(Method):
    """`optimise` takes an instance, its options and whether elements move, and if it `knows_problem`, that too.

    Where users move it either `replans`, by solving again now and then, or gives a design for `each_slot`. In that
    case any moves are free and instant.
    """

    optimise: Callable[..., Outcome] = optimise_jointly
    options: AOOptions | JointOptions = _JOINT  # its defaults
    quick: AOOptions | JointOptions = _QUICK_JOINT  # for a tiny solve
    fixed_options: tuple[str, ...] = ()  # fields of `options` that it cannot honour
    static: bool = True  # whether it runs where users stand still
    replans: bool = False
    each_slot: Callable[[Instance, Rules, Any], Sequence[Design]] | None = None
    knows_problem: bool = False
    noma: bool = False  # whether it takes access="noma"
    refuses: Callable[[Scenario, Any], object] = lambda *_: None  # raises for a scenario and options
    memory: Callable[[Scenario], int] = lambda _: 0  # in bytes
    seconds: float = 0.3  # roughly, in the paper's scenario
    is_policy = False

    def _replanning(self, rules: Rules) -> bool:
        return self.replans and rules.kind.over_time

    def runs_in(self, kind: Kind) -> bool:
        return bool(self.replans or self.each_slot) if kind.over_time else self.static

    def defaults(self, rules: Rules) -> tuple[list[Any], list[str]]:
        records = [self.options, Replanning()] if self._replanning(rules) else [self.options]
        return records, list(self.fixed_options)

    def check(self, scenario: Scenario, given: Settings, rules: Rules) -> None:
        options = with_options(self.options, given)
        if options.access == "noma":
            self._check_noma(rules)
        if scenario.access == "sdma" and given.get("access", "sdma") != "sdma":
            raise InputError(f"the scenario's access is 'sdma', which rules out access={options.access!r}")
        if isinstance(options, AOOptions) and options.carry_phases and scenario.phase_bits:
            raise InputError(f"{self.name} turns the phases along with each move, which phase_bits forbids")
        if rules.problem is not None and self.optimise is divide_time:
            raise InputError(
                f"{self.name} sets the surface anew for each user, which a problem of your own cannot score"
            )
        self.refuses(scenario, options)

    def _check_noma(self, rules: Rules) -> None:
        if not self.noma:
            raise InputError(f"{self.name} has no access='noma'. Use joint or joint-fixed")
        if rules.kind.over_time:
            raise InputError(f"access='noma' does not run in {rules.env}, whose tracker has no NOMA")

    def run(self, instance: Instance, settings: Settings, rules: Rules) -> Result:
        options = with_options(self.options, settings)
        if options.access == "sdma":
            instance = _under_sdma(instance)
        with _warmed_up(self).limit(limits=1):
            if self._replanning(rules):
                plan = with_options(Replanning(), settings)
                return replan(instance, rules, lambda now: self._best_outcome(now, options), plan)
            started = clock.now()
            if rules.kind.over_time and self.each_slot:
                designs = self.each_slot(instance, rules, options)
                return scheduled_result(instance, designs, rules, clock.now() - started, free_moves=self.movable)
            if self.knows_problem:
                found = self.optimise(instance, options, self.movable, rules.problem)
            else:
                found = self._best_outcome(instance, options)
            seconds = clock.now() - started
        if rules.problem is not None and not self.knows_problem:  # its history is that of another objective
            found = dataclasses.replace(found, design=shared_anew(instance, found.design, rules.problem), history=[])
        evaluation = evaluate(instance, found.design, rules.problem)
        history = found.history or [evaluation.objective]
        return Result(found.design, evaluation, history, seconds, found.stop_reason, found.diagnostics)

    def _best_outcome(self, instance: Instance, options: AOOptions | JointOptions) -> Outcome:
        """Where SDMA may be best, it is solved too, so that allowing a common stream never costs rate."""
        problems, splits_rates = [instance], options.access == "rsma" and "access" not in self.fixed_options
        if splits_rates and special_cases(link_of(instance)):
            problems.append(_under_sdma(instance))
        outcomes = [self.optimise(problem, options, self.movable and instance.matrices is None) for problem in problems]
        return max(outcomes, key=lambda outcome: standing(instance.scenario, evaluate(instance, outcome.design)))

    def ladders(self, rules: Rules) -> Ladders:
        return Replanning.LADDERS if self._replanning(rules) else {}

    def tune(self, instances: Sequence[Instance], given: Settings, rules: Rules) -> dict[str, Any]:
        def score(settings: Settings) -> float:
            return float(np.mean([self.solve(one, {**given, **settings}, rules).net_rate or 0.0 for one in instances]))

        periods = [every for every in Replanning.LADDERS["every"] if every <= rules.episode_steps]
        start = Replanning(every=min(Replanning().every, rules.episode_steps))
        return climb_ladders(score, [vars(start)], {**Replanning.LADDERS, "every": periods}, sweeps=1)

    def knowledge(self, rules: Rules) -> str:
        if rules.problem is not None and not self.knows_problem:
            return f"the whole channel{UNAWARE}"
        return "the whole channel, and its future" if self._replanning(rules) else "the whole channel"

    def cost(self, scenario: Scenario, rules: Rules) -> Cost:
        solves = rules.episode_steps / 4 if rules.kind.over_time else 1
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


def _reference_ao(instance: Instance, options: AOOptions, movable: bool) -> Outcome:
    from baselines.convex.reference import ReferenceSolver

    return alternate(instance, ReferenceSolver(), options, movable)


def _fast_ao(instance: Instance, options: AOOptions, movable: bool) -> Outcome:
    return alternate(instance, FastSolver(), options, movable)


def _autodiff(instance: Instance, options: JointOptions, movable: bool, problem: Posed | None = None) -> Outcome:
    with clock.paused():
        from baselines.search.autodiff import optimise_anything  # it loads torch

    return optimise_anything(instance, options, movable, problem)


def _ao(ending: str, fast: bool, options: AOOptions, movable: bool = True, seconds: float = 0.3) -> Optimiser:
    return Optimiser(
        name=("ao-fast" if fast else "ao") + ending,
        optimise=_fast_ao if fast else _reference_ao,
        options=options,
        quick=AOOptions(max_rounds=1),
        movable=movable,
        replans=movable,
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
    Optimiser(name="joint", replans=True, noma=True),
    Optimiser(name="joint-fixed", movable=False, each_slot=solve_each_slot, noma=True, seconds=0.04),
    Optimiser(name="joint-free", static=False, each_slot=move_freely),
    Optimiser(name="autodiff", optimise=_autodiff, knows_problem=True, seconds=4.0),
    Optimiser(name="autodiff-fixed", optimise=_autodiff, knows_problem=True, movable=False, seconds=1.5),
    Optimiser(name="array", optimise=layouts.centred_array, refuses=layouts.array_layout, seconds=0.04),
    Optimiser(
        name="best-random",
        optimise=layouts.best_random_layout,
        options=layouts.RandomOptions(),
        quick=layouts.RandomOptions(budget=0.01, layouts=1),
    ),
    Optimiser(
        name="grid",
        optimise=layouts.select_on_grid,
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
    Optimiser(name="random-phases", optimise=with_random_phases, movable=False, noma=True, seconds=0.04),
    Optimiser(name="oma", optimise=divide_time, fixed_options=("access",)),
    Optimiser(name="oma-fixed", optimise=divide_time, movable=False, fixed_options=("access",), seconds=0.04),
)
