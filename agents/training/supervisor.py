"""What every kind of training shares: progress, validation, the best agent so far, and the curve."""

import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from tqdm import tqdm

from agents.agent import NetworkAgent
from agents.loading import AGENT_FILE
from agents.training.curves import curve_tags, draw_lines
from agents.training.plan import Plan
from mestars_env.env.rollout import Trials
from mestars_env.files import storage
from mestars_env.files.charts import COLOURS

RECORD_FILE = "training.json"
_CURVE_POINTS = 40  # about the most that one run validates


class _StepLogger(Logger):
    """Puts every curve on an axis of environment steps."""

    def __init__(self, folder: Path, samples_per_step: int) -> None:
        super().__init__(str(folder), [TensorBoardOutputFormat(str(folder))])
        self._samples_per_step = samples_per_step

    def dump(self, step: int = 0) -> None:
        super().dump(step // self._samples_per_step)


class Supervisor:
    """Steps are those of the environment. The run goes from `done` to `steps`, or until it is `interrupted`."""

    def __init__(
        self, plan: Plan, folder: Path, record: dict[str, Any], done: int, steps: int, threads: int | None
    ) -> None:
        self.folder, self.record, self.steps, self.interrupted = folder, record, steps, threading.Event()
        self._plan, self._trials = plan, Trials(plan.validation, plan.rules, threads)
        self._clock_origin = time.perf_counter() - (record["curve"][-1]["seconds"] if record["curve"] else 0.0)
        # The held-out chart already sorts first here, so another need only open the page if a colour would repeat.
        self._crowded, logs = len(record["reference"]) >= COLOURS, folder / "tensorboard"
        self.logger = _StepLogger(logs / plan.algo, plan.samples_per_step)
        span = done, max(steps, done)
        draw_lines(logs, plan.algo, record["reference"], span, _CURVE_POINTS, plan.objective, self._crowded)
        self._bar = tqdm(total=steps, initial=done, desc="training", unit="step", mininterval=1, disable=done >= steps)

    def goes_on(self, step: int) -> bool:
        self._bar.update(step - self._bar.n)
        return not self.interrupted.is_set()

    def is_due(self, step: int) -> bool:
        """Often at first, while the curve is steep."""
        gap = max(min(step // 3, self.steps // 12), min(4096, self.steps // 8))
        return not self.record["curve"] or step >= self.record["curve"][-1]["step"] + gap

    def checkpoint(self, step: int, agent: NetworkAgent, file: str, save: Callable[[Path], object]) -> None:
        """Validate `agent` and keep it if it is the best. `save` writes what resuming needs, which becomes `file`."""
        curve = self.record["curve"]
        rate, reward = (float(values.mean()) for values in self._trials.run(agent.act))
        is_best = all((rate, reward) > (point["sum_rate"], point["reward"]) for point in curve)
        seconds = time.perf_counter() - self._clock_origin
        curve.append({"step": step, "sum_rate": rate, "reward": reward, "seconds": round(seconds, 2)})
        if is_best:
            self.record["best"] = curve[-1]
            agent.save(self.folder / AGENT_FILE)
        with storage.replacing(self.folder / file) as scratch:
            save(scratch)
        storage.write_marked("training", self.folder / RECORD_FILE, self.record)
        for tag in curve_tags(self._plan.objective, self._crowded):
            self.logger.record(tag, rate)
        self.logger.dump(step * self._plan.samples_per_step)
        self._bar.set_postfix(validation=f"{rate:.3f}", refresh=False)

    def finish(self) -> None:
        """Give the best agent the whole record."""
        best = NetworkAgent.from_bytes((self.folder / AGENT_FILE).read_bytes(), self.folder)
        best.about = self.record
        best.save(self.folder / AGENT_FILE)

    def close(self) -> None:
        self._bar.close()
        self._trials.close()
        self.logger.close()
