"""`demo`: the whole flow on a small scenario."""

import dataclasses
import sys
import tempfile
import threading
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from mestars_bench.benchmark import run_benchmark
from mestars_bench.cli.comparing import with_pointers
from mestars_bench.cli.inputs import compute_from, selection_from
from mestars_bench.contestants.parsing import agent_entries, method_entries
from mestars_bench.report.build import Report
from mestars_bench.runs.folder import first_unfinished
from mestars_bench.runs.runner import Compute, cache_of
from mestars_bench.runs.tasks import Task
from mestars_bench.runs.tuning import prepared
from mestars_bench.runs.workers import run_locally
from mestars_env import InputError, Scenario

_OPTIMISERS = ("joint", "ao-fast-fixed", "ao")
_CONTROLS = ("stay", "gradient", "gradient-slide")
_LINES = "ao-fast,ao-fast-fixed,stay"
# A smaller network with a shorter horizon than the default learns more from so few steps.
_QUICK_LEARNER = ["rounds=0", "gamma=0.7", "gae_lambda=0.5", "n_steps=16", "batch_size=128", "learning_rate=4e-3"]
_CHANNELS, _VALIDATION_CHANNELS = 6, 12


@contextmanager
def _solving_meanwhile(tasks: Sequence[Task], compute: Compute) -> Iterator[None]:
    """Fill the cache on the cores that compiling and training leave idle."""
    abandoned = threading.Event()

    def work() -> None:
        with closing(run_locally(tasks, compute.jobs - 1, abandoned)) as results:
            for task, record in results:
                cache_of(compute).put(task.key, record)

    thread = threading.Thread(target=work if compute.jobs > 1 else None)
    thread.start()
    try:
        yield
    finally:
        abandoned.set()
        thread.join()


def demo(options: Namespace) -> Report:
    selection = selection_from(options, {}, Scenario.from_file("small"))
    if selection.rules.kind.on_paths:
        raise InputError(
            f"the demo shows the paper's model. For {selection.rules.env}, use mestars train and benchmark"
        )
    folder, channels = options.out or first_unfinished(Path("runs", "demo")), options.channels or _CHANNELS
    instances, optimisers = selection.instances(channels), method_entries(_OPTIMISERS)
    slow = [Task(prepared(one, selection), instance, resolve=True) for one in optimisers for instance in instances]
    with tempfile.TemporaryDirectory() as cache:  # of its own, so that every time in the table is measured now
        compute = dataclasses.replace(compute_from(options), cache=Path(cache))
        print("1/2: training an agent, while AO solves the test channels.", file=sys.stderr)
        with _solving_meanwhile(slow, compute):
            from mestars_bench.cli.training import RECORD_FILE, new_request, run_request  # torch loads meanwhile too

            given = {"seed": selection.seed, "steps": options.steps, "reference": _LINES, "hyper": _QUICK_LEARNER}
            request = new_request(selection, given | {"validation_channels": min(2 * channels, _VALIDATION_CHANNELS)})
            resume, alone = (folder / "train" / RECORD_FILE).exists(), dataclasses.replace(compute, jobs=1)
            run_request(request, selection, folder / "train", resume, alone, options.command_line)
        print("2/2: the agents and the baselines on held-out test channels.", file=sys.stderr)
        agents = agent_entries({"agent": folder / "train", "shipped": selection.rules.kind.agent})
        contestants = [*optimisers[::-1], *method_entries(_CONTROLS), *agents]
        return with_pointers(run_benchmark(contestants, selection, instances, folder, compute, options.command_line))
