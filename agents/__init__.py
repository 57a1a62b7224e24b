"""Learned policies for the environments, and parts for your own Stable-Baselines3 code."""

from agents.agent import Agent
from agents.loading import load
from agents.policies import ElementPPOPolicy, SharedPPOPolicy, SharedSACPolicy, SharedTD3Policy
from agents.vec_env import ElementVecEnv, MEStarsVecEnv
from agents.wrappers import RewardDifference, VecRewardDifference

__all__ = [
    "Agent",
    "ElementPPOPolicy",
    "ElementVecEnv",
    "MEStarsVecEnv",
    "RewardDifference",
    "SharedPPOPolicy",
    "SharedSACPolicy",
    "SharedTD3Policy",
    "VecRewardDifference",
    "load",
]
