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
from mestars_bench.contestants.kinds import Contestant
from mestars_bench.runs.store import Record
from mestars_env import Evaluation, Instance, evaluate
from mestars_env.design import AnyDesign
from mestars_env.estimation.estimate import estimate_by
from mestars_env.estimation.own import OwnEstimator
from mestars_env.estimation.plan import PilotPlan
from mestars_env.layout import geometry_faults
from mestars_env.scoring.knowledge import assumed_instance
from mestars_env.tasks.rules import Rules


def fingerprint(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:24]


@dataclass(frozen=True, eq=False)
class Task:
    """With `resolve`, the final layout is also solved by `joint-fixed`.

    With `pilots`, the contestant gets only their estimate of the true `instance`. `seed` chooses their noise.
    """

    contestant: Contestant
    instance: Instance
    resolve: bool = False
    pilots: PilotPlan | None = None
    seed: int = 0

    @functools.cached_property
    def digest(self) -> str:
        return self.instance.digest

    @functools.cached_property
    def cost(self) -> Cost:
        own = self.contestant.cost(self.instance.scenario)
        resolving = ALL_METHODS["joint-fixed"].cost(self.instance.scenario, Rules()).seconds if self.resolve else 0.0
        return own._replace(seconds=own.seconds + resolving)

    @property
    def why_it_stays(self) -> str | None:
        """Why it must be solved in the calling process, or None if it can be sent to a worker."""
        problem = self.contestant.rules.problem
        if problem is not None and not problem.travels:
            return "the problem cannot be pickled"
        for pilots in filter(None, (self.pilots, self.contestant.rules.pilots)):
            if isinstance(pilots.estimator, OwnEstimator) and not pilots.estimator.travels:
                return "the estimator cannot be pickled"
        return self.contestant.why_it_stays()

    @functools.cached_property
    def key(self) -> str:
        problem = self.contestant.rules.problem
        answers = [problem.probe(self.instance).digest] if problem else []
        pilots = [self.pilots.to_dict(), self.seed] if self.pilots else []
        return fingerprint(self.contestant.identity(), self.digest, self.resolve, *answers, *pilots)

    def given_instance(self) -> Instance:
        """Return all that the contestant gets to know."""
        known = self.instance if self.pilots is None else estimate_by(self.pilots, self.instance, self.seed).instance
        return assumed_instance(known, self.contestant.assumed_fields)

    def evaluation_of(self, design: AnyDesign) -> Evaluation | None:
        """That of the last design, under a user's problem."""
        rules = self.contestant.rules
        if rules.problem is None:
            return None
        timeline = rules.task.timeline
        return evaluate(timeline.instance_in(self.instance, timeline.slots[-1]), design, rules.problem)

    def confirms(self, record: Record) -> bool:
        """Whether a stored evaluation still holds. No key can cover all data that a problem may read."""
        if record.design is None or record.evaluation is None:
            return True
        now, then = self.evaluation_of(record.design), record.evaluation
        assert now is not None
        return now.feasible == then.feasible and math.isclose(now.objective, then.objective, rel_tol=1e-8)


def execute(task: Task) -> Record:
    """Runs in a worker. A failure becomes a record, so that the rest of the run goes on."""
    instance = task.instance
    try:
        result = task.contestant.solve(task.given_instance())
        resolved, design, positions = None, result.design, result.design.positions
        evaluation = task.evaluation_of(design)
        if task.resolve and not result.schedule and not geometry_faults(instance.scenario, positions):
            resolved = baselines.solve(dataclasses.replace(instance, start_positions=positions), "joint-fixed").design
    except (Exception, SystemExit) as error:
        return Record(instance, error=f"{type(error).__name__}: {error}")
    kept = {name: getattr(result, name) for name in ("history", "seconds", "stop_reason", "diagnostics")}
    rules = task.contestant.rules.to_dict() if result.schedule else {}
    return Record(instance, design, resolved, schedule=result.schedule, rules=rules, evaluation=evaluation, **kept)
