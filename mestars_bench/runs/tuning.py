"""Opponents get the care that agents get: their settings are chosen on validation channels of the scenario in use."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from baselines.protocol import Cost
from mestars_bench.contestants.kinds import BuiltIn, Contestant
from mestars_bench.runs.runner import Compute, run_tasks
from mestars_bench.runs.store import Store
from mestars_bench.runs.tasks import Task, fingerprint
from mestars_bench.selection import Selection
from mestars_env import InputError, Instance, Result, Scenario
from mestars_env.scoring.knowledge import assumed_instance, assumed_scenario
from mestars_env.settings.effects import overridden, warn_of_idle
from mestars_env.tasks.abilities import Demand, demands_of

_OPTIMISER_CHANNELS = 8  # an episode of re-solves costs a hundred of a control's, and there are three settings
_TRIALS = 30  # of settings in a typical search


@dataclass(frozen=True, kw_only=True)
class _Tuner(BuiltIn):
    """Tuning as a task, so that it is spread over the cores, cached and resumed like any solve."""

    def identity(self) -> dict[str, Any]:
        return super().identity() | {"kind": "tuning"}

    def cost(self, scenario: Scenario) -> Cost:
        one = super().cost(scenario)
        return one._replace(seconds=one.seconds * len(self.validation) * _TRIALS)

    def solve(self, instance: Instance) -> Result:
        settings = self.declared.tune(self.validation, self.options, self.rules)
        result = self.declared.solve(instance, {**self.options, **settings}, self.rules)
        return dataclasses.replace(result, diagnostics=result.diagnostics | {"settings": settings})


def _scenario_for(contestant: Contestant, true: Scenario) -> Scenario:
    warn_of_idle(contestant.assumed_fields, overridden(true))
    try:
        return assumed_scenario(true, contestant.assumed_fields) if contestant.assumed_fields else true
    except InputError as error:
        raise InputError(f"{contestant.label}: {error}") from None


def prepared(contestant: Contestant, selection: Selection, validation: Sequence[Instance] | None = None) -> Contestant:
    """The contestant under the selection's rules, marked for tuning unless the user has given its settings."""
    contestant = contestant.under(selection.rules).checked(_scenario_for(contestant, selection.scenario))
    # Its own rules lack the pilots, so `checked` cannot see what they demand.
    of_pilots = demands_of(selection.scenario, selection.rules) & {Demand.START_LAYOUT_ONLY}
    contestant.abilities().check(contestant.label, of_pilots)
    if not (isinstance(contestant, BuiltIn) and contestant.needs_tuning):
        return contestant
    channels = tuple(assumed_instance(one, contestant.assumed_fields) for one in validation or selection.validation)
    if not contestant.is_policy:  # a control gets all that an agent's checkpoint is chosen on
        channels = channels[:_OPTIMISER_CHANNELS]
    if contestant.rules.problem is not None:
        try:
            contestant.rules.problem.probe(channels[0])
        except InputError as error:
            setting = next(iter(contestant.declared.ladders(contestant.rules)))
            raise InputError(
                f"{contestant.label} is tuned on other channels than those of the test, and there {error}. Give its "
                f"settings, as in {contestant.method}/{setting}=1, or leave it out"
            ) from error
    return dataclasses.replace(contestant, validation=channels, tuned_on=fingerprint([one.digest for one in channels]))


def with_tuning(tasks: Sequence[Task], store: Store, compute: Compute) -> tuple[list[Task], dict[Task, dict[str, Any]]]:
    """The tasks with their contestants tuned, and a record of each tuning, under its contestant's first task."""
    contestants = (task.contestant for task in tasks)
    untuned = {id(one): one for one in contestants if isinstance(one, BuiltIn) and one.validation}
    tuners = {key: Task(_Tuner(**vars(one)), one.validation[0]) for key, one in untuned.items()}
    run_tasks(list(tuners.values()), store, compute, "tuning")
    first_tasks = {id(task.contestant): task for task in reversed(tasks)}
    ready: dict[int, Contestant] = {}
    records = {}
    for key, task in tuners.items():
        record, tuner = store.get(task.key, task.digest), untuned[key]
        if record is None or record.error:
            raise InputError(f"{tuner.label} could not be tuned: {record and record.error}. Give its settings")
        settings = record.diagnostics["settings"]
        ready[key] = dataclasses.replace(untuned[key], validation=(), tuned=settings)
        place = {"scenario": task.instance.scenario.to_dict(), "rules": tuner.rules.to_dict()}
        found = {"label": tuner.label, "settings": settings, "channels": len(tuner.validation)}
        records[first_tasks[key]] = found | place
    tuned = [dataclasses.replace(task, contestant=ready.get(id(task.contestant), task.contestant)) for task in tasks]
    return tuned, records
