"""Compile the kernels of the paper's task on two cores. `scripts/run` does this once, after the install."""

import sys

from mestars_bench.contestants.parsing import method_entries
from mestars_bench.runs.tasks import Task
from mestars_bench.runs.workers import run_locally
from mestars_env import Instance, Scenario
from mestars_env.host.machine import usable_cores

_METHODS = ("stay", "joint/budget=0.01", "ao-fast/max_rounds=1", "ao/max_rounds=1")


def precompile() -> None:
    """Solve one small instance with each method, which fills Numba's cache. Exit if a method fails."""
    instance = Instance.draw(Scenario.from_file("small"))
    tasks = [Task(method, instance) for method in method_entries(_METHODS)]
    jobs = min(usable_cores(), 2)
    for task, record in run_locally(tasks, jobs):
        if record.error:
            sys.exit(f"mestars could not compile {task.contestant.label}: {record.error}")


if __name__ == "__main__":
    precompile()
