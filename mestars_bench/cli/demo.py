"""`demo`: the whole flow on a small scenario."""

import dataclasses
import sys
from argparse import Namespace
from pathlib import Path

from agents.training import RECORD_FILE
from mestars_bench.benchmark import run_benchmark
from mestars_bench.cli.comparing import with_pointers
from mestars_bench.cli.inputs import compute_from, selection_from
from mestars_bench.cli.training import _run, new_request
from mestars_bench.entries import agent_entries, method_entries
from mestars_bench.report.build import Report
from mestars_bench.runs.folder import first_unfinished
from mestars_env import Scenario

_METHODS = ("ao", "ao-fixed", "joint", "stay", "gradient", "gradient-slide")
_CHANNELS, _VALIDATION_CHANNELS = 6, 4


def demo(options: Namespace) -> Report:
    selection = selection_from(options, {}, Scenario.from_file("small"))
    folder, channels = options.out or first_unfinished(Path("runs", "demo")), options.channels or _CHANNELS
    compute = dataclasses.replace(compute_from(options), use_cache=False)
    given = {"seed": selection.seed, "steps": options.steps, "reference": "ao,ao-fixed,stay"}
    request = new_request(selection, given | {"validation_channels": min(channels, _VALIDATION_CHANNELS)})

    print("1/2: AO on validation channels, then training.", file=sys.stderr)
    _run(request, selection, folder / "train", (folder / "train" / RECORD_FILE).exists(), compute, options.command_line)
    print("2/2: the agent and the baselines on held-out test channels.", file=sys.stderr)
    contestants = [*method_entries(_METHODS), *agent_entries({"agent": folder / "train", "shipped": "default"})]
    instances = selection.instances(channels)
    return with_pointers(run_benchmark(contestants, selection, instances, folder, compute, options.command_line))
