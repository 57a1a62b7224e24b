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
    """Watches over a run that goes from `steps_done` to `total_steps`, or until it is `interrupted`.

    Steps are those of the environment. The `record` is what `RECORD_FILE` holds, and grows with each checkpoint.
    """

    def __init__(
        self,
        plan: TrainingPlan,
        folder: Path,
        record: dict[str, Any],
        steps_done: int,
        total_steps: int,
        threads: int | None,
    ) -> None:
        self.folder = folder
        self.record = record
        self.total_steps = total_steps
        self.interrupted = threading.Event()
        self._trials = Trials(plan.validation, plan.rules, threads)

        curve = record["curve"]
        seconds_done = curve[-1]["seconds"] if curve else 0.0
        self._clock_origin = time.perf_counter() - seconds_done

        self.logger = Chart(
            folder / "tensorboard",
            run=plan.algo,
            lines=record["reference"],
            objective=plan.objective,
            span=(steps_done, max(total_steps, steps_done)),
            points=_CURVE_POINTS,
            samples_per_step=plan.samples_per_step,
        )
        is_finished = steps_done >= total_steps
        self._bar = tqdm(
            total=total_steps, initial=steps_done, desc="training", unit="step", mininterval=1, disable=is_finished
        )

    def show_progress(self, step: int) -> None:
        shown_step = min(step, self.total_steps)  # SB3 finishes its last rollout
        self._bar.update(shown_step - self._bar.n)

    def checkpoint_is_due(self, step: int) -> bool:
        """Return whether to validate and save now. That is done often at first, while the curve is steep."""
        curve = self.record["curve"]
        if not curve:
            return True
        growing_gap = min(step // 3, self.total_steps // 12)
        least_gap = min(4096, self.total_steps // 8)
        return step >= curve[-1]["step"] + max(growing_gap, least_gap)

    def checkpoint(self, step: int, agent: NetworkAgent, file: str, save: Callable[[Path], object]) -> None:
        """Validate `agent` and keep it if it is the best. `save` writes what resuming needs, which becomes `file`."""
        scores = self._trials.run(agent.act)
        value = mean_value(scores)
        reward = mean_reward(scores)
        seconds = time.perf_counter() - self._clock_origin
        # The key is "sum_rate" whatever the objective is.
        point = {"step": step, "sum_rate": value, "reward": reward, "seconds": round(seconds, 2)}

        curve = self.record["curve"]
        is_best = all(self._rank(point) > self._rank(earlier) for earlier in curve)
        curve.append(point)
        if is_best:
            self.record["best"] = point
            agent.save(self.folder / AGENT_FILE)

        with storage.replacing(self.folder / file) as scratch:
            save(scratch)
        storage.write_tagged("training", self.folder / RECORD_FILE, self.record)

        self.logger.add_point(step, value)
        decimals = decimals_for(value)
        self._bar.set_postfix(validation=f"{value:.{decimals}f}", refresh=False)

    def _rank(self, point: dict[str, Any]) -> tuple[float, float]:
        """Return a key that is larger for a better point of the curve. The reward breaks ties of the score."""
        sign = self._trials.rules.task.sign  # negative if less is better
        return sign * point["sum_rate"], point["reward"]

    def finish(self) -> None:
        """Give the best agent the whole record."""
        path = self.folder / AGENT_FILE
        best_agent = NetworkAgent.from_bytes(path.read_bytes(), self.folder)
        best_agent.about = self.record
        best_agent.save(path)

    def close(self) -> None:
        self._bar.close()
        self._trials.close()
        self.logger.close()
