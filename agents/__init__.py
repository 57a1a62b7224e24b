"""Learned policies for the environments, and parts for your own Stable-Baselines3 code."""

import sys

from agents import sb3
from agents.agent import Agent
from agents.loading import load
from agents.policies import ElementPPOPolicy, SharedPPOPolicy, SharedSACPolicy, SharedTD3Policy
from agents.vec_env import ElementVecEnv, MEStarsVecEnv
from agents.wrappers import RewardDifference, VecRewardDifference

# Agents that were pickled with release 0.2 name these modules.
sys.modules.update({"agents.sb3_agent": sb3.agent, "agents.preprocessing": sb3.preprocessing})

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
