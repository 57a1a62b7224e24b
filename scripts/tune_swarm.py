"""Tune the settings of `pso` at its default budget, on validation channels of the paper's model and of multipath.

Usage: python scripts/tune_swarm.py [CHANNELS], then copy the settings to `SwarmOptions`
"""

import sys

import numpy as np

import baselines
from baselines.ladders import climb_ladders
from baselines.search.swarm import SwarmOptions
from mestars_env import Instance, Scenario

count, scenarios = int(sys.argv[1]) if sys.argv[1:] else 6, (Scenario(), Scenario.from_file("multipath"))
instances = [Instance.draw(one, index=index, split="validation") for one in scenarios for index in range(count)]


def score(settings: dict[str, float]) -> float:
    scores = [baselines.solve(one, "pso", **settings).evaluation.objective for one in instances]  # type: ignore[arg-type]
    print(settings, np.reshape(scores, (2, -1)).mean(axis=1), file=sys.stderr)
    return float(np.mean(scores))


print(climb_ladders(score, [vars(SwarmOptions())], SwarmOptions.LADDERS, sweeps=2))
