"""Choose the `gradient` control's step schedule by grid search on validation channels."""

import itertools

import numpy as np

import baselines
from mestars_env import Instance, Scenario

instances = [Instance.draw(Scenario(), index=index, split="validation") for index in range(40)]
scores = []
for first_step, last_step, softening in itertools.product(
    (1, 2, 4, 8, 16), (0.05, 0.15, 0.4, 1), (0.03, 0.1, 0.3, 1, 3)
):
    schedule = {"first_step": first_step, "last_step": last_step, "softening": softening}
    results = [baselines.solve(instance, "gradient", **schedule).evaluation for instance in instances]
    scores.append((np.mean([result.sum_rate * result.feasible for result in results]), schedule))
for rate, schedule in sorted(scores, key=lambda pair: -pair[0])[:5]:
    print(f"{rate:.4f} bit/s/Hz  {schedule}")
