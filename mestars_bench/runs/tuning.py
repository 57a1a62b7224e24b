"""Baselines get the care that agents get: their settings are chosen on validation channels of the scenario in use."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from baselines.protocol import Cost
from mestars_bench.contestants.built_in import BuiltIn
from mestars_bench.contestants.contestant import Contestant
from mestars_bench.runs.runner import Compute, run_tasks
from mestars_bench.runs.store import Store
from mestars_bench.runs.tasks import Task, fingerprint
from mestars_bench.selection import Selection
from mestars_env import InputError, Instance, Result, Scenario
from mestars_env.scoring.knowledge import assumed_instance, assumed_scenario
from mestars_env.settings.effects import overridden_by_all_users, warn_of_idle
from mestars_env.tasks.abilities import Demand, demands_of

_OPTIMISER_CHANNELS = 8  # an episode of re-solves costs a hundred of a control's, and there are three settings
_TRIALS = 30  # the settings that a typical search tries


@dataclass(frozen=True, kw_only=True)
class _Tuner(BuiltIn):
    """A contestant whose solve is the tuning, so that this is spread over the cores, cached and resumed like any."""

    def identity(self) -> dict[str, Any]:
        return super().identity() | {"kind": "tuning"}

    def cost(self, scenario: Scenario) -> Cost:
        solve_cost = super().cost(scenario)
        seconds = solve_cost.seconds * len(self.validation) * _TRIALS
        return solve_cost._replace(seconds=seconds)

    def solve(self, instance: Instance) -> Result:
        """Tune the method. Return its result on the instance, with the settings among the diagnostics."""
        settings = self.definition.tune(self.validation, self.options, self.rules)
        result = self.definition.solve(instance, {**self.options, **settings}, self.rules)
        diagnostics = result.diagnostics | {"settings": settings}
        return dataclasses.replace(result, diagnostics=diagnostics)


def prepared(contestant: Contestant, selection: Selection, validation: Sequence[Instance] | None = None) -> Contestant:
    """Return the contestant under the selection's rules, checked against its scenario.

    If it has settings to tune, and the user has given none, it also gets the channels on which `with_tuning` will tune
    it: `validation`, or else the selection's.
    """
    under_rules = contestant.under_rules(selection.rules)
    scenario = _scenario_assumed_by(contestant, selection.scenario)
    contestant = under_rules.checked(scenario)
    # Its own rules lack the pilots, so `checked` cannot see what they demand.
    demands_of_pilots = demands_of(selection.scenario, selection.rules) & {Demand.START_LAYOUT_ONLY}
    contestant.abilities().check(contestant.label, demands_of_pilots)
    if isinstance(contestant, BuiltIn) and contestant.is_tuned():
        return _with_validation_channels(contestant, validation or selection.validation)
    return contestant


def _scenario_assumed_by(contestant: Contestant, true_scenario: Scenario) -> Scenario:
    warn_of_idle(contestant.assumed_fields, overridden_by_all_users(true_scenario))
    if not contestant.assumed_fields:
        return true_scenario
    try:
        return assumed_scenario(true_scenario, contestant.assumed_fields)
    except InputError as error:
        raise InputError(f"{contestant.label}: {error}") from None


def _with_validation_channels(contestant: BuiltIn, validation: Sequence[Instance]) -> BuiltIn:
    instances = tuple(assumed_instance(instance, contestant.assumed_fields) for instance in validation)
    if not contestant.is_policy:  # a control gets all that an agent's checkpoint is chosen on
        instances = instances[:_OPTIMISER_CHANNELS]
    _check_problem_runs_on(instances[0], contestant)
    digest = fingerprint([instance.digest for instance in instances])
    return dataclasses.replace(contestant, validation=instances, tuned_on=digest)


def _check_problem_runs_on(validation_instance: Instance, contestant: BuiltIn) -> None:
    """Refuse to tune under a user's problem that fails on a validation channel, for example for lack of its data."""
    problem = contestant.rules.problem
    if problem is None:
        return
    try:
        problem.probe(validation_instance)
    except InputError as error:
        ladders = contestant.definition.ladders(contestant.rules)
        example_setting = next(iter(ladders))
        raise InputError(
            f"{contestant.label} is tuned on other channels than those of the test, and there {error}. Give its "
            f"settings, as in {contestant.method}/{example_setting}=1, or leave it out"
        ) from error


def with_tuning(tasks: Sequence[Task], store: Store, compute: Compute) -> tuple[list[Task], dict[Task, dict[str, Any]]]:
    """Tune the contestants that have validation channels.

    Return the tasks with their contestants tuned, and a summary of each tuning under its contestant's first task.
    """
    # The dicts are by the contestant's id, as a contestant cannot be hashed.
    untuned: dict[int, BuiltIn] = {}
    first_tasks: dict[int, Task] = {}
    for task in tasks:
        contestant = task.contestant
        if isinstance(contestant, BuiltIn) and contestant.validation:
            untuned[id(contestant)] = contestant
            first_tasks.setdefault(id(contestant), task)

    tuning_tasks = {contestant_id: _tuning_task(contestant) for contestant_id, contestant in untuned.items()}
    run_tasks(list(tuning_tasks.values()), store, compute, activity="tuning")

    tuned: dict[int, Contestant] = {}
    summaries = {}
    for contestant_id, contestant in untuned.items():
        tuning_task = tuning_tasks[contestant_id]
        settings = _tuned_settings(tuning_task, store)
        tuned[contestant_id] = dataclasses.replace(contestant, validation=(), tuned=settings)
        summaries[first_tasks[contestant_id]] = {
            "label": contestant.label,
            "settings": settings,
            "channels": len(contestant.validation),
            "scenario": tuning_task.instance.scenario.to_dict(),
            "rules": contestant.rules.to_dict(),
        }

    tuned_tasks = []
    for task in tasks:
        contestant = tuned.get(id(task.contestant), task.contestant)
        tuned_tasks.append(dataclasses.replace(task, contestant=contestant))
    return tuned_tasks, summaries


def _tuning_task(contestant: BuiltIn) -> Task:
    tuner = _Tuner(**vars(contestant))
    return Task(tuner, contestant.validation[0])


def _tuned_settings(tuning_task: Task, store: Store) -> dict[str, Any]:
    """Return the settings that a finished tuning has found."""
    record = store.get(tuning_task.key, tuning_task.digest)
    if record is None or record.error:
        reason = None if record is None else record.error
        raise InputError(f"{tuning_task.contestant.label} could not be tuned: {reason}. Give its settings")
    return record.diagnostics["settings"]
