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
BEYOND: dict[str, tuple[Any, Any]] = {  # a value below each range and one above it
    "learning_rate": (3e-5, 3e-3),
    "gamma": (None, 0.9),
    "net_arch": ([32, 32], [400, 400]),
    "reward_scale": (0.1, 10),
    "log_std_init": (-4, 0),
    "n_epochs": (1, 10),
    "ent_coef": (0.00002, 0.2),
    "exploration_noise": (0.01, 0.6),
}


def random_trials(ranges: dict[str, list[Any]]) -> list[dict[str, Any]]:
    """Every value of a setting is tried about equally often."""
    rng = random.Random(0)
    columns = {name: rng.sample((values * TRIALS)[:TRIALS], TRIALS) for name, values in ranges.items()}
    return [{name: column[number] for name, column in columns.items()} for number in range(TRIALS)]


def standing(folder: Path, algo: str, trial: dict[str, Any], given: tuple[str, ...]) -> tuple[float, float]:
    """The best validation score, and the reward behind it, which also ranks agents that miss the floors."""
    options = ["--algo", algo]
    for name, value in trial.items():
        options += ["--set" if name == "episode_steps" else "--hyper", f"{name}={value}".replace(" ", "")]
    command = ["train", "--env", FULL_CONTROL_ID, "--reference", "none", "--jobs", "1", "--out", str(folder)]
    command += ["--steps", str(STEPS[algo]), *options, *given, *(["--resume"] if folder.exists() else [])]
    subprocess.run([sys.executable, "-m", "mestars_bench", *command], check=True, capture_output=True)
    (folder / "replay.pkl").unlink(missing_ok=True)
    best = json.loads((folder / "training.json").read_text("utf-8"))["best"]
    print(f"{best['sum_rate']:7.3f} {best['reward']:8.3f}  {' '.join(options)}", flush=True)
    return best["sum_rate"], best["reward"]


def search(folder: Path, algo: str, given: tuple[str, ...]) -> dict[str, Any]:
    ranges = SHARED | OWN[algo]
    trials = random_trials(ranges)
    with ThreadPoolExecutor(usable_cores()) as pool:
        folders = [folder / f"{algo}-{number}" for number in range(TRIALS)]
        standings = list(pool.map(lambda place, trial: standing(place, algo, trial, given), folders, trials))
    highest = max(standings)
    best = trials[standings.index(highest)]
    for name, values in ranges.items():
        for end, beyond in zip((values[0], values[-1]), BEYOND.get(name, (None, None)), strict=True):
            if best[name] == end and beyond is not None:
                trial = best | {name: beyond}
                found = standing(folder / f"{algo}-{name}", algo, trial, given)
                if found > highest:
                    best, highest = trial, found
    return best


def main(folder: str, *given: str) -> None:
    for algo in STEPS:
        print(f"best for {algo}: {search(Path(folder), algo, given)}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
