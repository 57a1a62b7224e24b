"""Optimisers and controls: the paper's alternating optimisation, the joint solver, OMA and simple policies."""

from baselines.methods import METHODS, solve
from baselines.precoders import optimize_precoders
from baselines.walk import joint_walk

__all__ = ["METHODS", "joint_walk", "optimize_precoders", "solve"]
