"""Search hyperparameters for stock PPO, SAC and TD3 on MEStarsFullControl-v0, by their validation curves.

Usage: python scripts/tune_full_control.py FOLDER [options of `mestars train`, such as --channel-file one.npz]

Each algorithm gets the same number of random trials. Then, for each setting whose best value lies at an end of its
range, one more trial goes beyond that end. Finished trials are kept in FOLDER, so the search can be resumed.
"""

import json
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from mestars_env import FULL_CONTROL_ID
from mestars_env.host.machine import usable_cores

TRIALS = 8
STEPS = {"ppo": 100_000, "sac": 20_000, "td3": 20_000}  # these take similar times
SHARED_RANGES: dict[str, list[Any]] = {
    "episode_steps": [1, 16],
    "learning_rate": [1e-4, 3e-4, 1e-3],
    "gamma": [0, 0, 0.5],
    "net_arch": [[64, 64], [256, 256]],
    "reward_scale": [0.4, 2],
}
RANGES_BY_ALGORITHM: dict[str, dict[str, list[Any]]] = {
    "ppo": {"log_std_init": [-3, -2, -1], "n_epochs": [3, 6]},
    "sac": {"ent_coef": [0.0002, 0.002, 0.02]},
    "td3": {"exploration_noise": [0.03, 0.1, 0.3]},
}
BEYOND_RANGES: dict[str, tuple[Any, Any]] = {  # a value below each range and one above it
    "learning_rate": (3e-5, 3e-3),
    "gamma": (None, 0.9),
    "net_arch": ([32, 32], [400, 400]),
    "reward_scale": (0.1, 10),
    "log_std_init": (-4, 0),
    "n_epochs": (1, 10),
    "ent_coef": (0.00002, 0.2),
    "exploration_noise": (0.01, 0.6),
}


class TrialScore(NamedTuple):
    """A trial's best validation score, and the reward behind it, which also ranks agents that miss the floors."""

    sum_rate: float
    reward: float


def random_trials(ranges: dict[str, list[Any]]) -> list[dict[str, Any]]:
    """Return the settings of each trial. Every value of a setting is tried about equally often."""
    rng = random.Random(0)
    trials: list[dict[str, Any]] = [{} for _ in range(TRIALS)]
    for name, values in ranges.items():
        repeated_values = (values * TRIALS)[:TRIALS]
        shuffled_values = rng.sample(repeated_values, TRIALS)
        for trial, value in zip(trials, shuffled_values, strict=True):
            trial[name] = value
    return trials


def run_trial(folder: Path, algo: str, trial: dict[str, Any], train_options: tuple[str, ...]) -> TrialScore:
    """Train with the settings of `trial` in `folder`, or finish the run that is there, and return its score."""
    trial_options = ["--algo", algo]
    for name, value in trial.items():
        flag = "--set" if name == "episode_steps" else "--hyper"
        assignment = f"{name}={value}".replace(" ", "")
        trial_options += [flag, assignment]

    command = [sys.executable, "-m", "mestars_bench", "train", "--env", FULL_CONTROL_ID, "--reference", "none"]
    command += ["--jobs", "1", "--out", str(folder), "--steps", str(STEPS[algo])]
    command += [*trial_options, *train_options]
    if folder.exists():
        command.append("--resume")
    subprocess.run(command, check=True, capture_output=True)
    (folder / "replay.pkl").unlink(missing_ok=True)

    record = json.loads((folder / "training.json").read_text("utf-8"))
    score = TrialScore(record["best"]["sum_rate"], record["best"]["reward"])
    print(f"{score.sum_rate:7.3f} {score.reward:8.3f}  {' '.join(trial_options)}", flush=True)
    return score


def search(folder: Path, algo: str, train_options: tuple[str, ...]) -> dict[str, Any]:
    """Return the best settings that the random trials, and then those beyond the ranges, find for `algo`."""
    ranges = SHARED_RANGES | RANGES_BY_ALGORITHM[algo]
    trials = random_trials(ranges)

    def run_random_trial(number: int) -> TrialScore:
        return run_trial(folder / f"{algo}-{number}", algo, trials[number], train_options)

    with ThreadPoolExecutor(usable_cores()) as pool:
        scores = list(pool.map(run_random_trial, range(TRIALS)))
    best_score = max(scores)
    best_trial = trials[scores.index(best_score)]

    for name, values in ranges.items():
        below, above = BEYOND_RANGES.get(name, (None, None))
        for end, beyond in ((values[0], below), (values[-1], above)):
            if best_trial[name] != end or beyond is None:
                continue
            trial = best_trial | {name: beyond}
            score = run_trial(folder / f"{algo}-{name}", algo, trial, train_options)
            if score > best_score:
                best_trial = trial
                best_score = score
    return best_trial


def main(folder: str, *train_options: str) -> None:
    for algo in STEPS:
        best_trial = search(Path(folder), algo, train_options)
        print(f"best for {algo}: {best_trial}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
