"""Train your own Stable-Baselines3 agent, watch it against the paper's AO in TensorBoard, and benchmark it.

Usage: python scripts/own_agent.py [STEPS [CHANNELS]]
"""

import sys

from stable_baselines3 import PPO

from agents import MEStarsVecEnv, SharedPPOPolicy, VecRewardDifference
from mestars_bench import BaselineCallback, compare

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 30_000
channels = int(sys.argv[2]) if len(sys.argv) > 2 else 20

env = VecRewardDifference(MEStarsVecEnv(16), scale=5.0)
model = PPO(
    SharedPPOPolicy,
    env,
    learning_rate=2e-3,
    n_steps=32,
    batch_size=256,
    n_epochs=4,
    gamma=0.8,
    gae_lambda=0.6,
    seed=0,
    policy_kwargs={"log_std_init": -1.0},
    tensorboard_log="runs/own_agent",
)
callback = BaselineCallback(["ao-fast", "stay"], channels=min(channels, 16))
model.learn(steps, callback)
model.save("runs/own_agent.zip")

comparison = compare(methods=["ao-fast", "stay", "gradient"], agents={"mine": model}, channels=channels)
print(comparison)
