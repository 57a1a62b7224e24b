"""A resumable training run that keeps the checkpoint that does best on validation channels."""

import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from agents.agent import one_torch_thread
from agents.loading import AGENT_FILE
from agents.training import backprop, reinforcement
from agents.training.plan import TrainingPlan
from agents.training.supervisor import RECORD_FILE, Supervisor
from mestars_env import InputError
from mestars_env.errors import checked_count
from mestars_env.files import storage
from mestars_env.files.channels.fingerprints import channel_fingerprint
from mestars_env.problem.checked_problem import CheckedProblem

_OUTPUTS = (AGENT_FILE, reinforcement.CHECKPOINT, reinforcement.REPLAY, backprop.CHECKPOINT, "tensorboard")

Learner = backprop.Backprop | reinforcement.Reinforcement


def train(
    plan: TrainingPlan,
    folder: Path,
    steps: int,
    *,
    resume: bool = False,
    threads: int | None = None,
    command: str = "",
    request: Mapping[str, Any] | None = None,
    reference: Callable[[], dict[str, float]] = dict,
) -> dict[str, Any]:
    """Train until `steps` in total, and return the run's record. Ctrl-C saves, then raises KeyboardInterrupt.

    `reference` gives other methods' mean rates on the validation channels, to draw beside the curve.
    `command` and `request` say how the run was asked for, and are only stored.
    """
    steps = checked_count("steps", steps)
    settings = plan.settings()
    learner_class = backprop.Backprop if plan.algo == "backprop" else reinforcement.Reinforcement
    learner = learner_class(plan, settings["hyperparameters"], threads)

    with closing(learner), storage.locked_output_folder(folder, RECORD_FILE, _OUTPUTS), one_torch_thread():
        record = _open_record(folder, settings, plan.rules.problem, resume)
        _resume_if_started(learner, folder, record)

        record["commands"].append(command)
        record["request"] = request
        record["channel_marks"] = _channel_fingerprints(record, learner, plan)
        record["reference"] |= reference()
        storage.write_tagged("training", folder / RECORD_FILE, record)

        supervisor = Supervisor(plan, folder, record, learner.step, steps, threads)
        with _deferred_interrupt(supervisor.interrupted), closing(supervisor):
            if steps > learner.step:
                learner.learn(supervisor)
                supervisor.finish()

    if supervisor.interrupted.is_set():
        raise KeyboardInterrupt
    return record


def _open_record(
    folder: Path, settings: dict[str, Any], problem: CheckedProblem | None, resume: bool
) -> dict[str, Any]:
    """Return a new record, or that of the run in `folder` if it may be resumed with these `settings`."""
    if not (folder / RECORD_FILE).exists():
        if resume:
            raise InputError(f"{folder} holds no training run to resume")
        versions = storage.library_versions()
        return {"settings": settings, "versions": versions, "commands": [], "curve": [], "reference": {}}

    record = storage.read_tagged("training", folder / RECORD_FILE)
    stored_options = record["settings"]["env_options"]
    # An earlier release may have described the same problem in another way.
    if problem is not None and "problem" in stored_options and problem.matches(stored_options["problem"]):
        stored_options["problem"] = problem.to_dict()
    storage.check_same_settings(folder, record["settings"], settings)
    if not resume:
        raise InputError(f"{folder} already holds a training run. Add --resume to continue it, or choose another --out")
    return record


def _resume_if_started(learner: Learner, folder: Path, record: dict[str, Any]) -> None:
    """Load the checkpoint in `folder`. Only a run that has not yet been validated may lack one."""
    if (folder / learner.checkpoint_file).exists():
        learner.resume(folder)
    elif record["curve"]:
        raise InputError(
            f"{folder} has lost its {learner.checkpoint_file}, so its training cannot go on. "
            f"{AGENT_FILE} is kept as it is. Restore the checkpoint, or train anew in another --out"
        )


def _channel_fingerprints(record: dict[str, Any], learner: Learner, plan: TrainingPlan) -> str:
    """Return the fingerprints of all channels that the run trains or validates on, separated by spaces."""
    fingerprints = set(record.get("channel_marks", "").split())
    fingerprints.update(learner.channel_fingerprints)
    fingerprints.update(channel_fingerprint(instance) for instance in plan.validation)
    return " ".join(sorted(fingerprints))


@contextmanager
def _deferred_interrupt(interrupted: threading.Event) -> Iterator[None]:
    """Turn Ctrl-C and a scheduler's SIGTERM into a flag, so that training stops between updates."""
    previous_handlers = {}
    if threading.current_thread() is threading.main_thread():  # no other thread may set a handler
        for signal_number in (signal.SIGINT, signal.SIGTERM):
            previous_handlers[signal_number] = signal.signal(signal_number, lambda *_: interrupted.set())
    try:
        yield
    finally:
        for signal_number, handler in previous_handlers.items():
            signal.signal(signal_number, handler)
