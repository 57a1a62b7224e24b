"""Other methods' mean scores on the channels of a training curve."""

import sys
from collections.abc import Sequence

from baselines.methods import aware_methods, controls_for
from mestars_bench.contestants.kinds import Contestant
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
    task_spec = rules.task_spec
    if rules.problem is not None:
        return [*aware_methods(task_spec), "stay"]
    return (
        ["ao-fast", "stay", controls_for(task_spec)[-1]] if task_spec.on_paths else ["ao-fast", "ao-fast-fixed", "stay"]
    )


class ReferenceLines:
    """Checks the methods at once, and solves when called. They are tuned on the channels that judge the agent."""

    def __init__(self, methods: Sequence[Contestant], selection: Selection, instances: Sequence[Instance]) -> None:
        check_labels(methods)
        chosen = [prepared(one, selection, instances) for one in methods]
        for sentence in not_blind(chosen, selection.rules.task_spec):
            print(f"note: the reference {sentence}", file=sys.stderr)
        self._tasks = [
            Task(one, instance, pilots=selection.rules.pilots, seed=channel)
            for channel, instance in enumerate(instances)
            for one in chosen
        ]
        self._rules = selection.rules

    def __call__(self, store: Store, compute: Compute) -> dict[str, float]:
        tasks = with_tuning(self._tasks, store, compute)[0]
        run_tasks(tasks, store, compute)
        scores = []
        for task in tasks:
            record = store.get(task.key, task.digest)
            if record is None or record.error:  # a failure's score would lower the line without a word
                raise InputError(f"the reference {task.contestant.label} failed: {record and record.error}")
            scores.append(score_of(cell_of(task, task.seed, self._rules), record, task))
        by_label: dict[str, list[Score]] = {}
        for task, scored in zip(tasks, with_failures_last(scores), strict=True):
            by_label.setdefault(task.contestant.label, []).append(scored)
        return {label: mean_value(own) for label, own in by_label.items()}
