"""What would make a comparison unfair. It is found before any work, so that every report of the run can say it."""

from collections.abc import Sequence

from baselines.controls import TRACKER_KNOWS
from mestars_bench.contestants.contestant import Contestant
from mestars_bench.contestants.wrapped import OWN_ACTION
from mestars_bench.runs.tasks import Task
from mestars_env.files.channels.fingerprints import channel_fingerprint
from mestars_env.tasks.specs import TaskSpec


def not_held_out(tasks: Sequence[Task]) -> list[str]:
    """Return a sentence for each method or agent that was trained or tuned on some of its test channels."""
    seen_by_contestant: dict[int, frozenset[str]] = {}  # by id, as a contestant cannot be hashed
    tested_by_group: dict[str, set[str]] = {}  # the digests of the test instances
    leaked_by_group: dict[str, set[str]] = {}  # those among them that one of the group has seen
    for task in tasks:
        contestant = task.contestant
        if id(contestant) not in seen_by_contestant:
            seen_by_contestant[id(contestant)] = contestant.seen_channels()
        seen = seen_by_contestant[id(contestant)]
        if not seen:
            continue
        tested_by_group.setdefault(contestant.group, set()).add(task.digest)
        if channel_fingerprint(task.instance) in seen or task.digest in seen:
            leaked_by_group.setdefault(contestant.group, set()).add(task.digest)

    sentences = []
    for group, tested in tested_by_group.items():
        leaked = leaked_by_group.get(group)
        if leaked:
            sentences.append(
                f"{group} was trained or tuned on {len(leaked)} of these {len(tested)} channels, so its score is not "
                "held out. Train on the split 'train', and compare on the split 'test'."
            )
    return sentences


def not_blind(contestants: Sequence[Contestant], task_spec: TaskSpec) -> list[str]:
    """Return a sentence for each method that knows more than the blind environment shows."""
    if not task_spec.blind:
        return []
    allowed = (TRACKER_KNOWS, task_spec.policies_know)
    knowledge_by_group = {contestant.group: contestant.knowledge() for contestant in contestants}
    sentences = []
    for group, knowledge in knowledge_by_group.items():
        observed = knowledge.removesuffix(f"; {OWN_ACTION}")
        if observed not in allowed:
            sentences.append(f"{group} is not blind: it knows {knowledge}.")
    return sentences
