"""Learned policies for `MEStarsRSMA-v0`, and parts for your own Stable-Baselines3 code."""

from agents.agent import Agent
from agents.loading import load
from agents.policies import SharedPPOPolicy, SharedSACPolicy, SharedTD3Policy
from agents.vec_env import MEStarsVecEnv
from agents.wrappers import RewardDifference, VecRewardDifference

__all__ = [
    "Agent",
    "MEStarsVecEnv",
    "RewardDifference",
    "SharedPPOPolicy",
    "SharedSACPolicy",
    "SharedTD3Policy",
    "VecRewardDifference",
    "load",
]
