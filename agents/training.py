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
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import configure
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecMonitor
from tqdm import tqdm

from agents.agent import NetworkAgent
from agents.loading import AGENT_FILE, load
from agents.models import ALGORITHMS, build_model, hyperparameters
from agents.policies import deterministic_actor
from agents.vec_env import MEStarsVecEnv
from agents.wrappers import BalancedRewards, VecRewardDifference
from mestars_env import InputError, Instance, Scenario, evaluate
from mestars_env.env.vector import MEStarsVectorEnv
from mestars_env.errors import checked_count
from mestars_env.files import storage

RECORD_FILE = "training.json"
CURVE_TAG = "held_out/validation_sum_rate"
_CHECKPOINT, _REPLAY = "checkpoint.zip", "replay.pkl"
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

    def settings(self) -> dict[str, Any]:
        return {
            "algo": self.algo,
            "policy": self.policy,
            "seed": checked_count("seed", self.seed, 0, 2**32 - 1),
            "scenarios": [scenario.to_dict() for scenario in self.scenarios],
            "validation": [instance.digest for instance in self.validation],
            "hyperparameters": hyperparameters(self.algo, self.policy, self.overrides),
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
    batch = MEStarsVecEnv(tuning["n_envs"], list(plan.scenarios), threads, **plan.env_options)
    env = BalancedRewards(VecMonitor(VecRewardDifference(batch)), tuning["reward_scale"])
    model = build_model(plan.algo, plan.policy, tuning, env, plan.seed)
    with closing(env), storage.claimed(folder, RECORD_FILE, _OUTPUTS), _one_torch_thread():
        record = _open_record(folder, settings, resume)
        record["commands"].append(command)
        record["request"] = request
        record["reference"] |= reference()
        storage.write_marked("training", folder / RECORD_FILE, record)
        if (folder / _CHECKPOINT).exists():
            model = _restore(plan.algo, folder, env)
        # SB3 seeds copy i with seed + i, so runs with neighbouring seeds would share their channels.
        env.seed(int(np.random.SeedSequence([plan.seed, model.num_timesteps]).generate_state(1, np.uint64)[0] >> 2))
        model.set_logger(configure(str(folder / "tensorboard" / plan.algo), ["tensorboard"]))
        _draw_reference(folder, record["reference"], (model.num_timesteps, max(steps, model.num_timesteps)))
        with _deferred_interrupt() as interrupted, closing(model.logger):
            if steps > model.num_timesteps:
                supervisor = _Supervisor(plan, folder, record, steps, threads, interrupted)
                model.learn(steps - model.num_timesteps, supervisor, reset_num_timesteps=False)
    if interrupted.is_set():
        raise KeyboardInterrupt
    return record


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
    if (folder / _REPLAY).exists():
        model.load_replay_buffer(folder / _REPLAY)
    return model


def line_steps(first: int, last: int) -> list[int]:
    """Steps for a level line. With only its two ends, TensorBoard would scale it out of view as an outlier."""
    return np.linspace(first, last, 12).round().astype(int).tolist()


def _draw_reference(folder: Path, reference: Mapping[str, float], span: tuple[int, int]) -> None:
    """TensorBoard puts equal tags of different runs in one chart, so each line is a run."""
    for name, rate in reference.items():
        with closing(configure(str(folder / "tensorboard" / name), ["tensorboard"])) as logger:
            for step in line_steps(*span):
                logger.record(CURVE_TAG, rate)
                logger.dump(step)


@contextmanager
def _one_torch_thread() -> Iterator[None]:
    """Idle torch threads spin on the cores that the environment needs, and thread counts change the rounding."""
    previous = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(previous)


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
        self._instances, self._observe_gradient = plan.validation, plan.env_options.get("observe_gradient", True)
        scenarios = [instance.scenario for instance in plan.validation]
        self._env = MEStarsVectorEnv(len(scenarios), scenarios[0], threads, observe_gradient=self._observe_gradient)
        self._clock_origin = time.perf_counter() - (record["curve"][-1]["seconds"] if record["curve"] else 0.0)

    def _on_training_start(self) -> None:
        self._bar = tqdm(total=self._steps, initial=self.num_timesteps, desc="training", unit="step", mininterval=1)

    def _on_rollout_start(self) -> None:
        curve = self._record["curve"]
        # Often at first, while the curve is steep.
        gap = max(min(self.num_timesteps // 3, self._steps // 25), min(4096, self._steps // 8))
        if not curve or self.num_timesteps >= curve[-1]["step"] + gap:
            self._checkpoint()

    def _on_step(self) -> bool:
        self._bar.update(self.num_timesteps - self._bar.n)
        return not self._interrupted.is_set()

    def _on_training_end(self) -> None:
        self._checkpoint()
        if isinstance(self.model, OffPolicyAlgorithm):
            with storage.replacing(self._folder / _REPLAY) as scratch:
                self.model.save_replay_buffer(scratch)
        best: Any = load(self._folder)
        best.about = self._record
        best.save(self._folder / AGENT_FILE)
        self._bar.close()
        self._env.close()

    def _validate(self, agent: NetworkAgent) -> tuple[float, float]:
        """The mean rate, with an infeasible design counted as zero, and the mean final reward."""
        observations, _ = self._env.reset(options={"instance": list(self._instances)})
        finished = False
        while not finished:
            observations, rewards, _, truncated, _ = self._env.step(agent.act(observations))
            finished = bool(truncated.all())
        scores = list(map(evaluate, self._instances, self._env.designs))
        return float(np.mean([score.sum_rate * score.feasible for score in scores])), float(rewards.mean())

    def _checkpoint(self) -> None:
        step, curve = self.model.num_timesteps, self._record["curve"]
        agent = NetworkAgent(*deterministic_actor(self.model.policy), self._observe_gradient, self._record)
        rate, reward = self._validate(agent)
        is_best = all((rate, reward) > (point["sum_rate"], point["reward"]) for point in curve)
        seconds = time.perf_counter() - self._clock_origin
        curve.append({"step": step, "sum_rate": rate, "reward": reward, "seconds": round(seconds, 2)})
        if is_best:
            self._record["best"] = curve[-1]
            agent.save(self._folder / AGENT_FILE)
        with storage.replacing(self._folder / _CHECKPOINT) as scratch:
            self.model.save(scratch)
        storage.write_marked("training", self._folder / RECORD_FILE, self._record)
        self.logger.record(CURVE_TAG, rate)
        self.logger.dump(step)
        self._bar.set_postfix(validation=f"{rate:.3f}", refresh=False)
