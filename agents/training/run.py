"""A resumable training run that keeps the checkpoint that does best on validation channels."""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecMonitor
from tqdm import tqdm

from agents.agent import NetworkAgent, one_torch_thread
from agents.loading import AGENT_FILE
from agents.policies import deterministic_actor
from agents.training.curves import curve_tags, draw_lines
from agents.training.models import ALGORITHMS, build_model, hyperparameters
from agents.vec_env import ElementVecEnv, MEStarsVecEnv
from agents.wrappers import BalancedRewards, VecRewardDifference
from mestars_env import ENV_ID, InputError, Instance, Scenario
from mestars_env.env.elements import ElementActions
from mestars_env.env.labels import label_of
from mestars_env.env.rollout import Trials
from mestars_env.env.rules import RULE_NAMES, Rules, rules_for
from mestars_env.errors import checked_count
from mestars_env.files import storage
from mestars_env.files.charts import COLOURS
from mestars_env.files.marks import channel_mark
from mestars_env.problem.objective import objective_name

RECORD_FILE = "training.json"
_CHECKPOINT, _REPLAY = "checkpoint.zip", "replay.pkl"
_CURVE_POINTS = 40  # about the most that one run validates
_OUTPUTS = (AGENT_FILE, _CHECKPOINT, _REPLAY, "tensorboard")


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What a run trains. A folder can only be resumed with the same plan."""

    scenarios: Sequence[Scenario]
    validation: Sequence[Instance]
    algo: str = "ppo"
    policy: str = "shared"
    seed: int = 0
    overrides: Mapping[str, Any] = field(default_factory=dict)
    env_options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def rules(self) -> Rules:
        given = {name: value for name, value in self.env_options.items() if name in RULE_NAMES}
        return rules_for(self.env_options.get("env", ENV_ID), **given)

    @property
    def objective(self) -> str:
        return objective_name(self.validation[0].scenario)

    @property
    def samples_per_step(self) -> int:
        """SB3 counts each element's step as one of its own."""
        return self.scenarios[0].n_elements if self.policy == "element" else 1

    def settings(self) -> dict[str, Any]:
        return {
            "algo": self.algo,
            "policy": self.policy,
            "seed": checked_count("seed", self.seed, 0, 2**32 - 1),
            "scenarios": [scenario.to_dict() for scenario in self.scenarios],
            "validation": [instance.digest for instance in self.validation],
            "hyperparameters": hyperparameters(self.algo, self.policy, self.overrides, self.rules.env),
            "env_options": dict(self.env_options),
        }


def train(
    plan: Plan,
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
    steps, settings = checked_count("steps", steps), plan.settings()
    tuning = settings["hyperparameters"]
    env, samples = _training_env(plan, tuning, threads), plan.samples_per_step
    model = build_model(plan.algo, plan.policy, tuning, env, plan.seed)
    with closing(env), storage.claimed(folder, RECORD_FILE, _OUTPUTS), one_torch_thread():
        record = _open_record(folder, settings, resume)
        record["commands"].append(command)
        record["request"] = request
        marks = {*record.get("channel_marks", "").split(), *label_of(env.action_space).channel_marks}
        record["channel_marks"] = " ".join(sorted(marks.union(map(channel_mark, plan.validation))))
        record["reference"] |= reference()
        storage.write_marked("training", folder / RECORD_FILE, record)
        if (folder / _CHECKPOINT).exists():
            model = _restore(plan.algo, folder, env)
        # SB3 seeds copy i with seed + i, so runs with neighbouring seeds would share their channels.
        env.seed(int(np.random.SeedSequence([plan.seed, model.num_timesteps]).generate_state(1, np.uint64)[0] >> 2))
        model.set_logger(_StepLogger(folder / "tensorboard" / plan.algo, samples))
        done = model.num_timesteps // samples
        span = done, max(steps, done)
        draw_lines(
            folder / "tensorboard",
            plan.algo,
            record["reference"],
            span,
            _CURVE_POINTS,
            plan.objective,
            _crowded(record),
        )
        with _deferred_interrupt() as interrupted, closing(model.logger):
            if steps > done:
                supervisor = _Supervisor(plan, folder, record, steps, threads, interrupted)
                model.learn((steps - done) * samples, supervisor, reset_num_timesteps=False)
    if interrupted.is_set():
        raise KeyboardInterrupt
    return record


def _crowded(record: Mapping[str, Any]) -> bool:
    """The held-out chart already sorts first here, so another need only open the page if a colour would repeat."""
    return len(record["reference"]) >= COLOURS


def _training_env(plan: Plan, tuning: Mapping[str, Any], threads: int | None) -> VecEnv:
    arguments, options = (tuning["n_envs"], list(plan.scenarios), threads), {"env": plan.rules.env, **plan.env_options}
    if plan.policy == "element":
        elements = ElementVecEnv(*arguments, dead_zone=tuning["dead_zone"], slides=tuning["slides"], **options)
        return BalancedRewards(elements, tuning["reward_scale"])
    batch = MEStarsVecEnv(*arguments, **options)
    if plan.rules.kind.over_time:
        return BalancedRewards(VecMonitor(batch), tuning["reward_scale"], centred=True)
    return BalancedRewards(VecRewardDifference(batch), tuning["reward_scale"])


def _open_record(folder: Path, settings: dict[str, Any], resume: bool) -> dict[str, Any]:
    if not (folder / RECORD_FILE).exists():
        if resume:
            raise InputError(f"{folder} holds no training run to resume")
        versions = storage.library_versions()
        return {"settings": settings, "versions": versions, "commands": [], "curve": [], "reference": {}}
    record = storage.read_marked("training", folder / RECORD_FILE)
    storage.check_same_settings(folder, record["settings"], settings)
    if not resume:
        raise InputError(f"{folder} already holds a training run. Add --resume to continue it, or choose another --out")
    return record


def _restore(algo: str, folder: Path, env: VecEnv) -> BaseAlgorithm:
    try:
        model = ALGORITHMS[algo].load(folder / _CHECKPOINT, env, device="cpu")
    except ValueError as error:
        raise InputError(f"{folder / _CHECKPOINT} is damaged: {error}") from None
    if isinstance(model, OffPolicyAlgorithm) and (folder / _REPLAY).exists():
        model.load_replay_buffer(folder / _REPLAY)
    return model


class _StepLogger(Logger):
    """Puts every curve on an axis of environment steps."""

    def __init__(self, folder: Path, samples_per_step: int) -> None:
        super().__init__(str(folder), [TensorBoardOutputFormat(str(folder))])
        self._samples_per_step = samples_per_step

    def dump(self, step: int = 0) -> None:
        super().dump(step // self._samples_per_step)


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Turn Ctrl-C and a scheduler's SIGTERM into a flag, so that training stops between updates."""
    interrupted = threading.Event()
    signals = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, lambda *_: interrupted.set()) for number in signals}
    try:
        yield interrupted
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


class _Supervisor(BaseCallback):
    """Shows progress, validates, saves, and stops on request."""

    def __init__(
        self,
        plan: Plan,
        folder: Path,
        record: dict[str, Any],
        steps: int,
        threads: int | None,
        interrupted: threading.Event,
    ) -> None:
        super().__init__()
        self._folder, self._record, self._steps, self._interrupted = folder, record, steps, interrupted
        self._trials, self._samples = Trials(plan.validation, plan.rules, threads), plan.samples_per_step
        self._objective = plan.objective
        self._clock_origin = time.perf_counter() - (record["curve"][-1]["seconds"] if record["curve"] else 0.0)

    @property
    def _step(self) -> int:
        return self.model.num_timesteps // self._samples

    def _on_training_start(self) -> None:
        self._bar = tqdm(total=self._steps, initial=self._step, desc="training", unit="step", mininterval=1)

    def _on_rollout_start(self) -> None:
        curve = self._record["curve"]
        # Often at first, while the curve is steep.
        gap = max(min(self._step // 3, self._steps // 12), min(4096, self._steps // 8))
        if not curve or self._step >= curve[-1]["step"] + gap:
            self._checkpoint()

    def _on_step(self) -> bool:
        self._bar.update(self._step - self._bar.n)
        return not self._interrupted.is_set()

    def _on_training_end(self) -> None:
        self._checkpoint()
        if isinstance(self.model, OffPolicyAlgorithm):
            with storage.replacing(self._folder / _REPLAY) as scratch:
                self.model.save_replay_buffer(scratch)
        best = NetworkAgent.from_bytes((self._folder / AGENT_FILE).read_bytes(), self._folder)
        best.about = self._record
        best.save(self._folder / AGENT_FILE)
        self._bar.close()
        self._trials.close()

    def _checkpoint(self) -> None:
        step, curve, rules, actions = self._step, self._record["curve"], self._trials.rules, self.model.action_space
        per_element = actions if isinstance(actions, ElementActions) else None
        network, squash = deterministic_actor(self.model.policy)
        agent = NetworkAgent(network, squash, rules.observe_gradient, self._record, rules.env, per_element)
        rate, reward = (float(values.mean()) for values in self._trials.run(agent.act))
        is_best = all((rate, reward) > (point["sum_rate"], point["reward"]) for point in curve)
        seconds = time.perf_counter() - self._clock_origin
        curve.append({"step": step, "sum_rate": rate, "reward": reward, "seconds": round(seconds, 2)})
        if is_best:
            self._record["best"] = curve[-1]
            agent.save(self._folder / AGENT_FILE)
        with storage.replacing(self._folder / _CHECKPOINT) as scratch:
            self.model.save(scratch)
        storage.write_marked("training", self._folder / RECORD_FILE, self._record)
        for tag in curve_tags(self._objective, _crowded(self._record)):
            self.logger.record(tag, rate)
        self.logger.dump(self.model.num_timesteps)
        self._bar.set_postfix(validation=f"{rate:.3f}", refresh=False)
