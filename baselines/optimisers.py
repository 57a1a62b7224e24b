"""The table of optimisers: methods that know the whole channel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from baselines.ao.algorithm import alternate
from baselines.ao.options import AOOptions
from baselines.convex.fast import FastSolver
from baselines.convex.memory import check_memory
from baselines.outcome import Outcome
from baselines.over_time.each_slot import move_freely, solve_each_slot
from baselines.search.joint import JointOptions, optimise_jointly
from baselines.search.oma import divide_time
from baselines.search.standard_layouts import (
    GridOptions,
    RandomOptions,
    best_random_layout,
    centred_array,
    check_array,
    select_on_grid,
)
from mestars_env import Design, Instance, Scenario
from mestars_env.env.rules import Rules


@dataclass(frozen=True, kw_only=True)
class Optimiser:
    solve: Callable[[Instance, Any, bool], Outcome] | None  # None if it exists only over time
    options: Any  # its defaults
    quick: Any  # options for a tiny solve
    movable: bool = True
    fixed_options: tuple[str, ...] = ()  # fields of `options` that it cannot honour
    check: Callable[[Scenario], None] = lambda _: None  # refuses a size that it cannot hold
    replans: bool = False  # whether it can re-solve as users move
    # Instead of replanning: a design for every slot. If it is movable, its moves are free and instant.
    each_slot: Callable[[Instance, Rules, Any], Sequence[Design]] | None = None

    def serves(self, over_time: bool) -> bool:
        return bool(self.replans or self.each_slot) if over_time else self.solve is not None

    def optimise(self, instance: Instance, options: Any) -> Outcome:
        return (self.solve or optimise_jointly)(instance, options, self.movable)

    def warm_up(self) -> None:
        tiny = Scenario(n_elements=2, n_antennas=2, min_rate=0.0, users=Scenario().users[-1:])
        self.optimise(Instance.draw(tiny), self.quick)


def _reference_ao(instance: Instance, options: AOOptions, movable: bool) -> Outcome:
    from baselines.convex.reference import ReferenceSolver

    return alternate(instance, ReferenceSolver(), options, movable)


def _fast_ao(instance: Instance, options: AOOptions, movable: bool) -> Outcome:
    return alternate(instance, FastSolver(), options, movable)


def _ao(fast: bool, options: AOOptions, movable: bool) -> Optimiser:
    return Optimiser(
        solve=_fast_ao if fast else _reference_ao,
        options=options,
        quick=AOOptions(max_rounds=1),
        movable=movable,
        check=lambda scenario: check_memory(scenario, fast),
        replans=movable,
    )


_AO_VARIANTS = {  # name's ending: options, whether elements move
    "": (AOOptions(), True),
    "-fixed": (AOOptions(), False),
    "-carry": (AOOptions(carry_phases=True), True),
    "-converged": (AOOptions(tolerance=1e-5, max_rounds=1000, screening_rounds=1000), True),
}
_JOINT: dict[str, Any] = {"options": JointOptions(), "quick": JointOptions(budget=0.01)}
OPTIMISERS = {
    **{
        family + ending: _ao(family == "ao-fast", *variant)
        for family in ("ao", "ao-fast")
        for ending, variant in _AO_VARIANTS.items()
    },
    "joint": Optimiser(solve=optimise_jointly, replans=True, **_JOINT),
    "joint-fixed": Optimiser(solve=optimise_jointly, movable=False, each_slot=solve_each_slot, **_JOINT),
    "joint-free": Optimiser(solve=None, each_slot=move_freely, **_JOINT),
    "array": Optimiser(solve=centred_array, check=check_array, **_JOINT),
    "best-random": Optimiser(
        solve=best_random_layout, options=RandomOptions(), quick=RandomOptions(budget=0.01, layouts=1)
    ),
    "grid": Optimiser(solve=select_on_grid, options=GridOptions(), quick=GridOptions(budget=0.01)),
    "oma": Optimiser(solve=divide_time, fixed_options=("access",), **_JOINT),
    "oma-fixed": Optimiser(solve=divide_time, movable=False, fixed_options=("access",), **_JOINT),
}
