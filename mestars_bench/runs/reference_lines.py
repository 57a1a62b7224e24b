"""Other methods' mean scores on the channels of a training curve."""

import sys
from collections.abc import Sequence

from baselines.methods import aware_methods, controls_for
from mestars_bench.contestants.contestant import Contestant
from mestars_bench.contestants.parsing import check_labels
from mestars_bench.runs.cells import cell_of, score_of
from mestars_bench.runs.fairness import not_blind
from mestars_bench.runs.runner import Compute, run_tasks
from mestars_bench.runs.store import Store
from mestars_bench.runs.tasks import Task
from mestars_bench.runs.tuning import prepared, with_tuning
from mestars_bench.selection import Selection
from mestars_env import InputError, Instance
from mestars_env.env.play.trials import mean_value
from mestars_env.scoring.score import Score, with_failures_last
from mestars_env.tasks.rules import Rules


def default_lines(rules: Rules) -> list[str]:
    """Return the names of the methods that are drawn beside a training curve by default."""
    task_spec = rules.task_spec
    if rules.problem is not None:
        return [*aware_methods(task_spec), "stay"]
    if task_spec.on_paths:
        strongest_control = controls_for(task_spec)[-1]
        return ["ao-fast", "stay", strongest_control]
    return ["ao-fast", "ao-fast-fixed", "stay"]


class ReferenceLines:
    """The methods beside a training curve. They are checked at once, but solved only by `mean_scores`.

    They are tuned on the channels that judge the agent.
    """

    def __init__(self, methods: Sequence[Contestant], selection: Selection, instances: Sequence[Instance]) -> None:
        check_labels(methods)
        contestants = [prepared(method, selection, instances) for method in methods]
        for sentence in not_blind(contestants, selection.rules.task_spec):
            print(f"note: the reference {sentence}", file=sys.stderr)

        self._rules = selection.rules
        self._tasks: list[Task] = []
        for channel, instance in enumerate(instances):
            for contestant in contestants:
                self._tasks.append(Task(contestant, instance, pilots=self._rules.pilots, seed=channel))

    def mean_scores(self, store: Store, compute: Compute) -> dict[str, float]:
        """Tune and solve the methods, and return each one's mean score by its label."""
        tasks, _ = with_tuning(self._tasks, store, compute)
        run_tasks(tasks, store, compute)
        scores = [self._score(task, store) for task in tasks]

        scores_by_label: dict[str, list[Score]] = {}
        for task, score in zip(tasks, with_failures_last(scores), strict=True):
            scores_by_label.setdefault(task.contestant.label, []).append(score)
        return {label: mean_value(method_scores) for label, method_scores in scores_by_label.items()}

    def _score(self, task: Task, store: Store) -> Score:
        record = store.get(task.key, task.digest)
        if record is None or record.error:  # a failure's score would lower the line without a word
            reason = None if record is None else record.error
            raise InputError(f"the reference {task.contestant.label} failed: {reason}")
        cell = cell_of(task, channel=task.seed, rules=self._rules)
        return score_of(cell, record, task)
