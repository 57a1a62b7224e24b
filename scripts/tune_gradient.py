"""Choose the step schedule of each gradient control by grid search on validation channels."""

import itertools

import numpy as np

import baselines
from mestars_env import Instance, Scenario

GRID = {"first_step": (2, 8, 32, 128), "last_step": (0.02, 0.06, 0.15, 0.4), "softening": (0.03, 0.3, 3)}
instances = [Instance.draw(Scenario(), index=index, split="validation") for index in range(40)]

for method in ("gradient", "gradient-slide"):
    scores = []
    for values in itertools.product(*GRID.values()):
        schedule = dict(zip(GRID, values, strict=True))
        results = [baselines.solve(instance, method, **schedule).evaluation for instance in instances]
        scores.append((float(np.mean([result.sum_rate * result.feasible for result in results])), schedule))
    for rate, schedule in sorted(scores, key=lambda pair: -pair[0])[:3]:
        print(f"{method}: {rate:.4f} bit/s/Hz with {schedule}")
