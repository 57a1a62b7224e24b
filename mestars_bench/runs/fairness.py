"""What would make a comparison unfair, found before any work, so that every report of the run can say it."""

from collections.abc import Sequence

from baselines.controls import TRACKER_KNOWS
from mestars_bench.contestants.kinds import Contestant
from mestars_bench.contestants.wrapped import OWN_ACTION
from mestars_bench.runs.tasks import Task
from mestars_env.files.channels.fingerprints import channel_fingerprint
from mestars_env.tasks.specs import TaskSpec


def not_held_out(tasks: Sequence[Task]) -> list[str]:
    """A sentence for each method or agent that has met some of the channels before."""
    met: dict[int, frozenset[str]] = {}
    channels: dict[str, dict[str, bool]] = {}
    for task in tasks:
        contestant = task.contestant
        if id(contestant) not in met:
            met[id(contestant)] = contestant.channels_met()
        if known := met[id(contestant)]:
            own, mark = channels.setdefault(contestant.group, {}), channel_fingerprint(task.instance)
            own[task.digest] = own.get(task.digest, False) or mark in known or task.digest in known
    return [
        f"{group} was trained or tuned on {sum(own.values())} of these {len(own)} channels, so its score is not held "
        "out. Train on the split 'train', and compare on the split 'test'."
        for group, own in channels.items()
        if any(own.values())
    ]


def not_blind(contestants: Sequence[Contestant], task_spec: TaskSpec) -> list[str]:
    """A sentence for each method that knows more than the blind environment shows."""
    if not task_spec.blind:
        return []
    knowledge = {one.group: one.knowledge() for one in contestants}
    return [
        f"{group} is not blind: it knows {known}."
        for group, known in knowledge.items()
        if known.removesuffix(f"; {OWN_ACTION}") not in (TRACKER_KNOWS, task_spec.policies_know)
    ]
