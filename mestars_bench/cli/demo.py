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
from mestars_bench.cli.inputs import compute_from, request_from
from mestars_bench.contestants.parsing import agent_entries, method_entries
from mestars_bench.report.build import Report
from mestars_bench.report.document import Table, as_text
from mestars_bench.report.shell import tensorboard_command
from mestars_bench.runs.folder import first_unfinished
from mestars_bench.runs.runner import Compute, cache_of
from mestars_bench.runs.tasks import Task
from mestars_bench.runs.tuning import prepared
from mestars_bench.runs.workers import run_locally
from mestars_env import InputError, Scenario
from mestars_env.settings.resolution import Defaults

_DESCRIPTIONS = {  # no more than TensorBoard has colours
    "agent": "the PPO agent that was just trained",
    "shipped": "the agent that comes with mestars",
    "ao": "the paper's algorithm, on Clarabel",
    "ao-fast": "the same algorithm, on our faster solvers",
    "joint": "our strongest optimiser",
    "gradient-slide": "no learning: elements follow the gradient",
    "stay": "the elements do not move",
}
_OPTIMISERS = ("joint", "ao-fast", "ao")
_CONTROLS = ("stay", "gradient-slide")
_LINES = "ao,stay"  # a line for ao-fast would cover that of ao
# A smaller network with a shorter horizon than the default learns more from so few steps.
_QUICK_LEARNER = ["rounds=0", "gamma=0.7", "gae_lambda=0.5", "n_steps=16", "batch_size=128", "learning_rate=4e-3"]
_CHANNELS, _VALIDATION_CHANNELS = 6, 8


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
    selection = dataclasses.replace(request_from(options, {}), defaults=Defaults(Scenario.from_file("small"))).select()
    selection.refuse_drawn("the demo")
    if selection.rules.pilots is not None:
        raise InputError("the demo shows the paper's task. For pilot_symbols, use mestars train and benchmark")
    if selection.rules.task_spec.on_paths:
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
        print("2/2: comparing all methods on channels that the agent has not seen.", file=sys.stderr)
        agents = agent_entries({"agent": folder / "train", "shipped": selection.rules.task_spec.agent})
        contestants = [*optimisers[::-1], *method_entries(_CONTROLS), *agents]
        report = run_benchmark(
            contestants, selection, instances, folder, compute, options.command_line, descriptions=_DESCRIPTIONS
        )
    return dataclasses.replace(report, text=f"{report.text}\n\n{_where_next(folder)}")


def _where_next(folder: Path) -> str:
    places = [
        ["this report, with figures", str(folder / "report.html")],
        ["your first agent, step by step", "docs/tutorials/first-agent.ipynb"],
        ["the training curve beside AO", tensorboard_command(folder / "tensorboard")],
    ]
    return as_text([Table(["Where to look next:", ""], places)])
