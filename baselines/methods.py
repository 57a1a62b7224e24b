"""One entry to every built-in method."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from baselines.controls import CONTROLS, default_control
from baselines.controls.base import Ladders
from baselines.optimisers import OPTIMISERS, Optimiser
from baselines.over_time.replanning import Replanning, replan
from baselines.tuning import climb_ladders, control_ladders, tune_control
from mestars_env import ENV_ID, InputError, Instance, Result, Scenario, evaluate
from mestars_env.env.kinds import KINDS, static_kind
from mestars_env.env.rollout import rollout, scheduled_result
from mestars_env.env.rules import RULE_NAMES, Rules, rules_for
from mestars_env.errors import check_names
from mestars_env.host import clock
from mestars_env.scenario import field_names

# Raise this with any change that alters a method's results: it invalidates cached solves.
SOLVER_VERSION = 3
METHODS = (*(name for name, one in OPTIMISERS.items() if one.solve), *KINDS[ENV_ID].controls)  # on the paper's model
ALL_METHODS = (*OPTIMISERS, *CONTROLS)


def _replans(method: str, rules: Rules) -> bool:
    return rules.kind.over_time and method in OPTIMISERS and not OPTIMISERS[method].each_slot


def _check_applies(method: str, rules: Rules) -> None:
    check_names("method", [method], ALL_METHODS)
    kind = rules.kind
    if method in CONTROLS:
        fitting = [other.id for other in KINDS.values() if method in other.controls]
    else:
        fitting = [other.id for other in KINDS.values() if OPTIMISERS[method].serves(other.over_time)]
    if kind.id not in fitting:
        raise InputError(f"{method} does not run in {kind.id}. It runs in {', '.join(fitting)}")
    if method.startswith("gradient") and not rules.observe_gradient:
        raise InputError(f"{method} has nothing to follow with observe_gradient=False")


def resolve_options(method: str, options: Mapping[str, Any], rules: Rules | None = None) -> dict[str, Any]:
    """The method's defaults with `options` checked and applied."""
    rules = rules or rules_for()
    _check_applies(method, rules)
    if method in CONTROLS:
        records: list[Any] = [control := default_control(method, rules.env)]
        unusable = control.unusable(rules.kind.features)
    else:
        records, unusable = [OPTIMISERS[method].options], list(OPTIMISERS[method].fixed_options)
        records += [Replanning()] * _replans(method, rules)
    known = [name for record in records for name in field_names(record) if name not in unusable]
    if options and not known:
        raise InputError(f"{method} takes no options, got {', '.join(options)}")
    check_names(f"{method} option", options, known)
    return {name: value for record in records for name, value in vars(_with(record, options)).items() if name in known}


def _with(record: Any, options: Mapping[str, Any]) -> Any:
    return dataclasses.replace(record, **{name: options[name] for name in field_names(record) if name in options})


def ladders(method: str, rules: Rules) -> Ladders:
    """The settings that a benchmark tunes."""
    if method in CONTROLS:
        return control_ladders(method, rules)
    return Replanning.LADDERS if _replans(method, rules) and OPTIMISERS[method].movable else {}


def tune(
    method: str, instances: Sequence[Instance], rules: Rules, given: Mapping[str, Any]
) -> tuple[dict[str, Any], float]:
    """The settings of `ladders` that do best on `instances`, and their score."""
    if method in CONTROLS:
        return tune_control(method, instances, rules, given)

    def score(settings: dict[str, Any]) -> float:
        return float(np.mean([run(one, method, {**given, **settings}, rules).net_rate or 0.0 for one in instances]))

    usable = {**Replanning.LADDERS, "every": [r for r in Replanning.LADDERS["every"] if r <= rules.episode_steps]}
    start = Replanning(every=min(Replanning().every, rules.episode_steps))
    return climb_ladders(score, [vars(start)], usable, sweeps=1)


def knowledge(method: str, rules: Rules) -> str:
    """What the method may know, for tables."""
    if method in CONTROLS:
        return "nothing" if method in ("stay", "random") else rules.kind.policies_know
    return "the whole channel, and its future" if _replans(method, rules) else "the whole channel"


def check_size(method: str, scenario: Scenario) -> None:
    if method in OPTIMISERS:
        OPTIMISERS[method].check(scenario)


@functools.cache
def _warmed_up(optimiser: Optimiser) -> ThreadpoolController:
    """A tiny solve keeps imports and compilation out of the measured time, and loads the libraries to limit."""
    with clock.paused():
        optimiser.warm_up()
        return ThreadpoolController()


def run(instance: Instance, method: str, options: Mapping[str, Any], rules: Rules) -> Result:
    settings = resolve_options(method, options, rules)
    rules.kind.check_instance(instance)
    if method in CONTROLS:
        return rollout(instance, _with(CONTROLS[method], settings).policy(rules.kind.features, instance), rules)
    optimiser = OPTIMISERS[method]
    optimiser.check(instance.scenario)
    own = _with(optimiser.options, settings)
    with _warmed_up(optimiser).limit(limits=1):
        started = clock.now()
        if rules.kind.over_time and optimiser.each_slot:
            designs = optimiser.each_slot(instance, rules, own)
            return scheduled_result(instance, designs, rules, clock.now() - started, free_moves=optimiser.movable)
        optimise: Callable[[Instance], Any] = functools.partial(optimiser.optimise, options=own)
        if rules.kind.over_time:
            plan = _with(Replanning(), settings)
            return replan(instance, rules, lambda now: optimise(now).design, plan, own.access == "rsma")
        found = optimise(instance)
        seconds = clock.now() - started
    evaluation = evaluate(instance, found.design)
    return Result(found.design, evaluation, found.history, seconds, found.stop_reason, found.diagnostics)


def solve(instance: Instance, method: str = "ao", *, env: str | None = None, **options: Any) -> Result:
    """Solve `instance` on one thread. docs/algorithm.md lists the methods and their options.

    Without `env`, the channel stands still at time zero, unless the method exists only where users move.
    `options` may also hold that environment's rules, such as `episode_steps`.
    If no feasible design is found, the result holds the least-violating one, and `evaluation.feasible` is False.
    """
    if not isinstance(instance, Instance):
        raise InputError(f"expected an Instance, such as Instance.draw(scenario), got {type(instance).__name__}")
    check_names("method", [method], ALL_METHODS)
    if env is None:
        serving = [
            kind.id
            for kind in (static_kind(instance), *KINDS.values())
            if method in kind.controls or (method in OPTIMISERS and OPTIMISERS[method].serves(kind.over_time))
        ]
        env = serving[0]
    given = {name: options.pop(name) for name in RULE_NAMES if name in options}
    rules = rules_for(env, **given)
    if given and method in OPTIMISERS and not rules.kind.over_time:
        raise InputError(f"{method} runs no episode in {env}, so it has no {next(iter(given))}")
    return run(instance, method, options, rules)
