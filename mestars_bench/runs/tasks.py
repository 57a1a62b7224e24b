"""The unit of work: one contestant on one instance."""

import dataclasses
import functools
import hashlib
import json
import math
from dataclasses import dataclass

import baselines
from baselines.methods import ALL_METHODS
from baselines.protocol import Cost
from mestars_bench.contestants.contestant import Contestant
from mestars_bench.runs.store import Record
from mestars_env import Evaluation, Instance, Result, evaluate
from mestars_env.design import AnyDesign
from mestars_env.estimation.estimate import estimate_by
from mestars_env.estimation.own import OwnEstimator
from mestars_env.estimation.plan import PilotPlan
from mestars_env.layout import geometry_violations
from mestars_env.scoring.knowledge import assumed_instance
from mestars_env.tasks.rules import Rules


def fingerprint(*parts: object) -> str:
    """Return a hash of plain values. Stored keys and the names of folders are made of it, so it must not change."""
    text = json.dumps(parts, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


@dataclass(frozen=True, eq=False)
class Task:
    """One contestant on one instance.

    With `solve_final_layout`, the layout that the contestant ends at is also solved by `joint-fixed`.
    With `pilots`, the contestant gets only their estimate of the true `instance`. `seed` chooses their noise.
    """

    contestant: Contestant
    instance: Instance
    solve_final_layout: bool = False
    pilots: PilotPlan | None = None
    seed: int = 0

    @functools.cached_property
    def digest(self) -> str:
        """The digest of the instance."""
        return self.instance.digest

    @functools.cached_property
    def cost(self) -> Cost:
        scenario = self.instance.scenario
        cost = self.contestant.cost(scenario)
        if not self.solve_final_layout:
            return cost
        final_solve_cost = ALL_METHODS["joint-fixed"].cost(scenario, Rules())
        return cost._replace(seconds=cost.seconds + final_solve_cost.seconds)

    @property
    def why_not_sendable(self) -> str | None:
        """Why it must be solved in the calling process, or None if it can be sent to a worker."""
        rules = self.contestant.rules
        if rules.problem is not None and not rules.problem.travels:
            return "the problem cannot be pickled"
        for pilots in (self.pilots, rules.pilots):
            if pilots and isinstance(pilots.estimator, OwnEstimator) and not pilots.estimator.travels:
                return "the estimator cannot be pickled"
        return self.contestant.why_not_sendable()

    @functools.cached_property
    def key(self) -> str:
        """The name of its stored solve, which is a hash of all that decides the result."""
        parts: list[object] = [self.contestant.identity(), self.digest, self.solve_final_layout]
        problem = self.contestant.rules.problem
        if problem:  # it may read data of its own for each channel
            parts.append(problem.probe(self.instance).digest)
        if self.pilots:
            parts += [self.pilots.to_dict(), self.seed]
        return fingerprint(*parts)

    def given_instance(self) -> Instance:
        """Return all that the contestant gets to know."""
        instance = self.instance
        if self.pilots is not None:
            instance = estimate_by(self.pilots, instance, self.seed).instance
        return assumed_instance(instance, self.contestant.assumed_fields)

    def evaluation_of(self, design: AnyDesign) -> Evaluation | None:
        """Return the evaluation of the last slot's design under a user's problem, or None if there is no problem."""
        rules = self.contestant.rules
        if rules.problem is None:
            return None
        timeline = rules.task.timeline
        final_instance = timeline.instance_in(self.instance, timeline.slots[-1])
        return evaluate(final_instance, design, rules.problem)

    def confirms(self, record: Record) -> bool:
        """Return whether a stored evaluation still holds. No key can cover all data that a problem may read."""
        stored = record.evaluation
        if record.design is None or stored is None:
            return True
        fresh = self.evaluation_of(record.design)
        assert fresh is not None
        if fresh.feasible != stored.feasible:
            return False
        return math.isclose(fresh.objective, stored.objective, rel_tol=1e-8)


def execute(task: Task) -> Record:
    """Solve the task, often in a worker, and return its record.

    A failure becomes a record too, so that the rest of the run goes on.
    """
    try:
        result = task.contestant.solve(task.given_instance())
        evaluation = task.evaluation_of(result.design)
        resolved = _solve_final_layout(task, result)
    except (Exception, SystemExit) as error:
        return Record(task.instance, error=f"{type(error).__name__}: {error}")
    return Record(
        instance=task.instance,
        design=result.design,
        resolved=resolved,
        history=result.history,
        seconds=result.seconds,
        stop_reason=result.stop_reason,
        diagnostics=result.diagnostics,
        schedule=result.schedule,
        rules=task.contestant.rules.to_dict() if result.schedule else {},
        evaluation=evaluation,
    )


def _solve_final_layout(task: Task, result: Result) -> AnyDesign | None:
    """Return the design of `joint-fixed` at the result's layout, or None if that is not wanted or not legal."""
    positions = result.design.positions
    if not task.solve_final_layout or result.schedule:
        return None
    if geometry_violations(task.instance.scenario, positions):
        return None
    at_final_layout = dataclasses.replace(task.instance, start_positions=positions)
    return baselines.solve(at_final_layout, "joint-fixed").design
