"""Tune the settings of `pso` at its default budget, on validation channels of the paper's model and of multipath.

Usage: python scripts/tune_swarm.py [CHANNELS], then copy the settings to `SwarmOptions`
"""

import sys

import numpy as np

import baselines
from baselines.ladders import climb_ladders
from baselines.search.swarm import SwarmOptions
from mestars_env import Instance, Scenario

channels = int(sys.argv[1]) if len(sys.argv) > 1 else 6
scenarios = (Scenario(), Scenario.from_file("multipath"))
instances = []
for scenario in scenarios:
    for index in range(channels):
        instances.append(Instance.draw(scenario, index=index, split="validation"))


def score(settings: dict[str, float]) -> float:
    """Return the mean objective of `pso` with these settings, and print it for each scenario."""
    objectives = []
    for instance in instances:
        result = baselines.solve(instance, "pso", **settings)  # type: ignore[arg-type]
        objectives.append(result.evaluation.objective)
    mean_by_scenario = np.reshape(objectives, (len(scenarios), channels)).mean(axis=1)
    print(settings, mean_by_scenario, file=sys.stderr)
    return float(np.mean(objectives))


defaults = vars(SwarmOptions())
print(climb_ladders(score, [defaults], SwarmOptions.LADDERS, sweeps=2))
