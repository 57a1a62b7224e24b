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

agents: dict[str, list[Path | str]] = {}  # the seeds of each
for algorithm in (PPO, A2C, SAC, TD3):
    name = algorithm.__name__
    agents[name] = []
    for seed in range(3):
        file = Path("runs", "stock_agents", f"{name}-{steps}-seed{seed}.zip")
        if not file.exists():
            model = algorithm("MlpPolicy", gym.make("MEStarsCompact-v0"), seed=seed)
            model.learn(steps)
            model.save(file)
        agents[name].append(file)
agents["shipped"] = ["compact", "compact-seed1", "compact-seed2"]

methods = ["ao-fast", "ao-fast-converged", "stay", "random", "gradient", "gradient-slide"]
print(compare(methods, agents, channels))
