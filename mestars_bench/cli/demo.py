"""The command `demo`: the whole flow on a small scenario."""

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
from mestars_bench.contestants.contestant import Contestant
from mestars_bench.contestants.parsing import agent_entries, method_entries
from mestars_bench.report.build import Report
from mestars_bench.report.document import Table, as_text
from mestars_bench.report.shell import tensorboard_command
from mestars_bench.runs.folder import first_unfinished
from mestars_bench.runs.runner import Compute, cache_of
from mestars_bench.runs.tasks import Task
from mestars_bench.runs.tuning import prepared
from mestars_bench.runs.workers import run_locally
from mestars_bench.selection import Selection
from mestars_env import InputError, Instance, Scenario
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
_REFERENCE_LINES = "ao,stay"  # a line for ao-fast would cover that of ao
# A smaller network with a shorter horizon than the default learns more from so few steps.
_HYPERPARAMETERS = ["rounds=0", "gamma=0.7", "gae_lambda=0.5", "n_steps=16", "batch_size=128", "learning_rate=4e-3"]
_TEST_CHANNELS = 6
_MAX_VALIDATION_CHANNELS = 8


@contextmanager
def _solving_meanwhile(tasks: Sequence[Task], compute: Compute) -> Iterator[None]:
    """Fill the cache on the cores that compiling and training leave idle."""
    idle_cores = compute.jobs - 1
    abandoned = threading.Event()

    def work() -> None:
        if idle_cores == 0:
            return
        with closing(run_locally(tasks, idle_cores, abandoned)) as results:
            for task, record in results:
                cache_of(compute).put(task.key, record)

    thread = threading.Thread(target=work)
    thread.start()
    try:
        yield
    finally:
        abandoned.set()
        thread.join()


def demo(options: Namespace) -> Report:
    selection = _demo_selection(options)
    folder = options.out or first_unfinished(Path("runs", "demo"))
    training_folder = folder / "train"
    n_channels = options.channels or _TEST_CHANNELS
    instances = selection.instances(n_channels)
    optimisers = method_entries(_OPTIMISERS)
    optimiser_tasks = _tasks_of(optimisers, instances, selection)

    with tempfile.TemporaryDirectory() as cache:  # the demo's own, so that every time in the table is measured now
        compute = dataclasses.replace(compute_from(options), cache=Path(cache))
        print("1/2: training an agent, while AO solves the test channels.", file=sys.stderr)
        with _solving_meanwhile(optimiser_tasks, compute):
            _train_agent(options, selection, training_folder, n_channels, compute)

        print("2/2: comparing all methods on channels that the agent has not seen.", file=sys.stderr)
        agents = agent_entries({"agent": training_folder, "shipped": selection.rules.task_spec.agent})
        contestants = [*reversed(optimisers), *method_entries(_CONTROLS), *agents]
        report = run_benchmark(
            contestants, selection, instances, folder, compute, options.command_line, descriptions=_DESCRIPTIONS
        )
    return dataclasses.replace(report, text=f"{report.text}\n\n{_where_next(folder)}")


def _demo_selection(options: Namespace) -> Selection:
    """Return the small scenario with the user's changes. Refuse those that go beyond the paper's task."""
    request = request_from(options, channel_options={})
    request = dataclasses.replace(request, defaults=Defaults(Scenario.from_file("small")))
    selection = request.select()
    selection.refuse_drawn_errors("the demo")
    if selection.rules.pilots is not None:
        raise InputError("the demo shows the paper's task. For pilot_symbols, use mestars train and benchmark")
    if selection.rules.task_spec.on_paths:
        raise InputError(
            f"the demo shows the paper's model. For {selection.rules.env}, use mestars train and benchmark"
        )
    return selection


def _tasks_of(optimisers: Sequence[Contestant], instances: Sequence[Instance], selection: Selection) -> list[Task]:
    """Return the optimisers' tasks with the keys that the benchmark will look for in the cache."""
    tasks = []
    for optimiser in optimisers:
        for instance in instances:
            tasks.append(Task(prepared(optimiser, selection), instance, solve_final_layout=True))
    return tasks


def _train_agent(options: Namespace, selection: Selection, folder: Path, n_channels: int, compute: Compute) -> None:
    """Train on one core, or go on with the training that is in the folder."""
    # Imported here, so that the optimisers are already at work while torch loads.
    from mestars_bench.cli.training import RECORD_FILE, new_request, run_request

    chosen = {
        "seed": selection.seed,
        "steps": options.steps,
        "reference": _REFERENCE_LINES,
        "hyper": _HYPERPARAMETERS,
        "validation_channels": min(2 * n_channels, _MAX_VALIDATION_CHANNELS),
    }
    request = new_request(selection, chosen)
    resume = (folder / RECORD_FILE).exists()
    one_core = dataclasses.replace(compute, jobs=1)
    run_request(request, selection, folder, resume, one_core, options.command_line)


def _where_next(folder: Path) -> str:
    """Return the table with which the demo ends."""
    places = [
        ["this report, with figures", str(folder / "report.html")],
        ["your first agent, step by step", "docs/tutorials/first-agent.ipynb"],
        ["the training curve beside AO", tensorboard_command(folder / "tensorboard")],
    ]
    return as_text([Table(["Where to look next:", ""], places)])
