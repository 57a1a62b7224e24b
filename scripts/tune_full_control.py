"""Search hyperparameters for stock PPO, SAC and TD3 on MEStarsFullControl-v0, by their validation curves.

Usage: python scripts/tune_full_control.py FOLDER [options of `mestars train`, such as --channel-file one.npz]

Each algorithm gets the same number of random trials. Finished ones are kept in FOLDER, so the search can be resumed.
"""

import json
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from mestars_env import FULL_CONTROL_ID
from mestars_env.host.machine import usable_cores

TRIALS = 8
STEPS = {"ppo": 100_000, "sac": 20_000, "td3": 20_000}  # these take similar times
SHARED: dict[str, list[Any]] = {
    "episode_steps": [1, 16],
    "learning_rate": [1e-4, 3e-4, 1e-3],
    "gamma": [0, 0, 0.5],
    "net_arch": [[64, 64], [256, 256]],
    "reward_scale": [0.4, 2],
}
OWN: dict[str, dict[str, list[Any]]] = {
    "ppo": {"log_std_init": [-3, -2, -1], "n_epochs": [3, 6]},
    "sac": {"ent_coef": [0.0002, 0.002, 0.02]},
    "td3": {"exploration_noise": [0.03, 0.1, 0.3]},
}


def trial_options(algo: str) -> list[list[str]]:
    """Every value of a setting is tried about equally often."""
    rng, trials = random.Random(0), [["--algo", algo] for _ in range(TRIALS)]
    for name, values in (SHARED | OWN[algo]).items():
        for options, value in zip(trials, rng.sample((values * TRIALS)[:TRIALS], TRIALS), strict=True):
            options += ["--set" if name == "episode_steps" else "--hyper", f"{name}={value}".replace(" ", "")]
    return trials


def standing(folder: Path, options: list[str]) -> tuple[float, float]:
    """The best validation score, and the reward behind it, which also ranks agents that miss the floors."""
    record, resume = folder / "training.json", ["--resume"] if folder.exists() else []
    command = ["train", "--env", FULL_CONTROL_ID, "--reference", "none", "--jobs", "1", "--out", str(folder), *resume]
    subprocess.run([sys.executable, "-m", "mestars_bench", *command, *options], check=True, capture_output=True)
    (folder / "replay.pkl").unlink(missing_ok=True)
    best = json.loads(record.read_text("utf-8"))["best"]
    return best["sum_rate"], best["reward"]


def main(folder: str, *given: str) -> None:
    for algo, steps in STEPS.items():
        trials, folders = trial_options(algo), [Path(folder, f"{algo}-{number}") for number in range(TRIALS)]
        with ThreadPoolExecutor(usable_cores()) as pool:
            found = list(pool.map(standing, folders, [[*one, "--steps", str(steps), *given] for one in trials]))
        for (score, reward), options in sorted(zip(found, trials, strict=True), reverse=True):
            print(f"{score:7.3f} {reward:8.3f}  {' '.join(options)}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
