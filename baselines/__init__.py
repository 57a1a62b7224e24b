"""Optimisers and controls: the paper's alternating optimisation, the joint solver, OMA and simple policies."""

from baselines.methods import METHODS, solve
from baselines.precoders import optimize_precoders

__all__ = ["METHODS", "optimize_precoders", "solve"]
