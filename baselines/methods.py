"""One entry to every built-in method."""

import dataclasses
import functools
import time
from collections.abc import Callable, Mapping
from typing import Any

from threadpoolctl import ThreadpoolController

from baselines.ao.algorithm import alternate
from baselines.ao.options import AOOptions
from baselines.controls import FollowGradient, RandomWalk, Stay
from baselines.convex.fast import FastSolver
from baselines.convex.memory import check_memory
from baselines.joint import JointOptions, optimise_jointly
from baselines.oma import divide_time
from baselines.outcome import Outcome
from mestars_env import InputError, Instance, Result, Scenario, evaluate
from mestars_env.env.rollout import rollout
from mestars_env.errors import check_names
from mestars_env.scenario import field_names

# Raise this with any change that alters a method's results: it invalidates cached solves.
SOLVER_VERSION = 1


def _reference_ao(instance: Instance, options: AOOptions, movable: bool) -> Outcome:
    from baselines.convex.reference import ReferenceSolver

    return alternate(instance, ReferenceSolver(), options, movable)


def _fast_ao(instance: Instance, options: AOOptions, movable: bool) -> Outcome:
    return alternate(instance, FastSolver(), options, movable)


_Optimiser = Callable[[Instance, Any, bool], Outcome]
# name: optimiser, its default options, whether elements move
_OPTIMISERS: dict[str, tuple[_Optimiser, Any, bool]] = {
    "ao": (_reference_ao, AOOptions(), True),
    "ao-fixed": (_reference_ao, AOOptions(), False),
    "ao-carry": (_reference_ao, AOOptions(carry_phases=True), True),
    "ao-fast": (_fast_ao, AOOptions(), True),
    "ao-fast-fixed": (_fast_ao, AOOptions(), False),
    "ao-fast-carry": (_fast_ao, AOOptions(carry_phases=True), True),
    "joint": (optimise_jointly, JointOptions(), True),
    "joint-fixed": (optimise_jointly, JointOptions(), False),
    "oma": (divide_time, JointOptions(), True),
    "oma-fixed": (divide_time, JointOptions(), False),
}
_CONTROLS = {
    "stay": Stay(),
    "random": RandomWalk(),
    "gradient": FollowGradient(),
    "gradient-slide": FollowGradient(softening=0.03, slide=True),
}
METHODS = (*_OPTIMISERS, *_CONTROLS)


def resolve_options(method: str, options: Mapping[str, Any]) -> Any:
    """The method's defaults with `options` checked and applied."""
    check_names("method", [method], METHODS)
    defaults: Any = _CONTROLS[method] if method in _CONTROLS else _OPTIMISERS[method][1]
    known = [name for name in field_names(defaults) if not (method.startswith("oma") and name == "access")]
    if options and not known:
        raise InputError(f"{method} takes no options, got {', '.join(options)}")
    check_names(f"{method} option", options, known)
    return dataclasses.replace(defaults, **options)


def check_size(method: str, scenario: Scenario) -> None:
    if method.startswith("ao"):
        check_memory(scenario, fast=method.startswith("ao-fast"))


@functools.cache
def _warmed_up(optimiser: _Optimiser) -> ThreadpoolController:
    """A tiny solve keeps imports and compilation out of the measured time, and loads the libraries to limit."""
    options = AOOptions(max_rounds=1) if optimiser in (_reference_ao, _fast_ao) else JointOptions(budget=0.01)
    tiny = Scenario(n_elements=2, n_antennas=2, min_rate=0.0, users=Scenario().users[-1:])
    optimiser(Instance.draw(tiny), options, True)
    return ThreadpoolController()


def solve(instance: Instance, method: str = "ao", **options: Any) -> Result:
    """Solve `instance` on one thread with one of `METHODS`. docs/algorithm.md lists each method's options.

    If no feasible design is found, the result holds the least-violating one, and `evaluation.feasible` is False.
    """
    if not isinstance(instance, Instance):
        raise InputError(f"expected an Instance, such as Instance.draw(scenario), got {type(instance).__name__}")
    settings = resolve_options(method, options)
    if method in _CONTROLS:
        return rollout(instance, settings.policy(instance))
    check_size(method, instance.scenario)
    optimiser, _, movable = _OPTIMISERS[method]
    with _warmed_up(optimiser).limit(limits=1):
        started = time.perf_counter()
        found = optimiser(instance, settings, movable)
        seconds = time.perf_counter() - started
    evaluation = evaluate(instance, found.design)
    return Result(found.design, evaluation, found.history, seconds, found.stop_reason, found.diagnostics)
