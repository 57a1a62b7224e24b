"""What every kind of training shares: progress, validation, the best agent so far, and the curve."""

import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tqdm import tqdm

from agents.agent import NetworkAgent
from agents.loading import AGENT_FILE
from agents.training.curves import Chart
from agents.training.plan import TrainingPlan
from mestars_env.env.play.trials import Trials, mean_reward, mean_value
from mestars_env.files import storage
from mestars_env.problem.objective import decimals_for

RECORD_FILE = "training.json"
_CURVE_POINTS = 40  # about the most that one run validates


class Supervisor:
    """Steps are those of the environment. The run goes from `done` to `steps`, or until it is `interrupted`."""

    def __init__(
        self, plan: TrainingPlan, folder: Path, record: dict[str, Any], done: int, steps: int, threads: int | None
    ) -> None:
        self.folder, self.record, self.steps, self.interrupted = folder, record, steps, threading.Event()
        self._trials = Trials(plan.validation, plan.rules, threads)
        self._clock_origin = time.perf_counter() - (record["curve"][-1]["seconds"] if record["curve"] else 0.0)
        lines, span = (record["reference"], plan.objective), (done, max(steps, done))
        self.logger = Chart(
            folder / "tensorboard", plan.algo, *lines, span, _CURVE_POINTS, samples_per_step=plan.samples_per_step
        )
        self._bar = tqdm(total=steps, initial=done, desc="training", unit="step", mininterval=1, disable=done >= steps)

    def goes_on(self, step: int) -> bool:
        self._bar.update(min(step, self.steps) - self._bar.n)  # SB3 finishes its last rollout
        return not self.interrupted.is_set()

    def is_due(self, step: int) -> bool:
        """Often at first, while the curve is steep."""
        gap = max(min(step // 3, self.steps // 12), min(4096, self.steps // 8))
        return not self.record["curve"] or step >= self.record["curve"][-1]["step"] + gap

    def checkpoint(self, step: int, agent: NetworkAgent, file: str, save: Callable[[Path], object]) -> None:
        """Validate `agent` and keep it if it is the best. `save` writes what resuming needs, which becomes `file`."""
        curve = self.record["curve"]
        scores = self._trials.run(agent.act)
        rate, reward, sign = mean_value(scores), mean_reward(scores), self._trials.rules.task.sign
        is_best = all((sign * rate, reward) > (sign * point["sum_rate"], point["reward"]) for point in curve)
        seconds = time.perf_counter() - self._clock_origin
        curve.append({"step": step, "sum_rate": rate, "reward": reward, "seconds": round(seconds, 2)})
        if is_best:
            self.record["best"] = curve[-1]
            agent.save(self.folder / AGENT_FILE)
        with storage.replacing(self.folder / file) as scratch:
            save(scratch)
        storage.write_tagged("training", self.folder / RECORD_FILE, self.record)
        self.logger.add_point(step, rate)
        self._bar.set_postfix(validation=f"{rate:.{decimals_for(rate)}f}", refresh=False)

    def finish(self) -> None:
        """Give the best agent the whole record."""
        best = NetworkAgent.from_bytes((self.folder / AGENT_FILE).read_bytes(), self.folder)
        best.about = self.record
        best.save(self.folder / AGENT_FILE)

    def close(self) -> None:
        self._bar.close()
        self._trials.close()
        self.logger.close()
