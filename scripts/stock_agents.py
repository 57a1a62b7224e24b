"""Train Stable-Baselines3's algorithms with their default settings on MEStarsCompact-v0, and benchmark them.

It takes over an hour, mostly for SAC and TD3, and goes on from the models that are already in runs/stock_agents.

Usage: python scripts/stock_agents.py [STEPS [CHANNELS]]
"""

import sys
from pathlib import Path

import gymnasium as gym
import torch
from stable_baselines3 import A2C, PPO, SAC, TD3

from mestars_bench import compare

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 30_000
channels = int(sys.argv[2]) if len(sys.argv) > 2 else 100
torch.set_num_threads(1)

trained: dict[str, list[Path | str]] = {}
for algorithm in (PPO, A2C, SAC, TD3):
    for seed in range(3):
        file = Path("runs", "stock_agents", f"{algorithm.__name__}-{steps}-seed{seed}.zip")
        if not file.exists():
            algorithm("MlpPolicy", gym.make("MEStarsCompact-v0"), seed=seed).learn(steps).save(file)
        trained.setdefault(algorithm.__name__, []).append(file)

trained["shipped"] = ["compact", "compact-seed1", "compact-seed2"]
print(compare(["ao-fast", "ao-fast-converged", "stay", "random", "gradient", "gradient-slide"], trained, channels))
