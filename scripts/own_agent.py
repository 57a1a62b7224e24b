"""Train your own Stable-Baselines3 agent, and benchmark it against the paper's AO.

Usage: python scripts/own_agent.py [STEPS [CHANNELS]]
"""

import subprocess
import sys

from stable_baselines3 import PPO

from agents import MEStarsVecEnv, SharedPPOPolicy, VecRewardDifference

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 30_000
channels = sys.argv[2] if len(sys.argv) > 2 else "20"

env = VecRewardDifference(MEStarsVecEnv(16), scale=5.0)
model = PPO(
    SharedPPOPolicy,
    env,
    2e-3,
    n_steps=32,
    batch_size=256,
    n_epochs=4,
    gamma=0.8,
    gae_lambda=0.6,
    seed=0,
    policy_kwargs={"log_std_init": -1.0},
)
model.learn(steps).save("runs/own_agent.zip")

benchmark = [
    "benchmark",
    "--methods",
    "ao-fast,stay,gradient",
    "--agent",
    "mine=runs/own_agent.zip",
    "--channels",
    channels,
]
subprocess.run([sys.executable, "-m", "mestars_bench", *benchmark], check=True)
