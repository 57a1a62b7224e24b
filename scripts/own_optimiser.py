"""Your own optimiser: a function from an Instance to a Design. This one keeps the best of some random layouts.

Usage: mestars benchmark --methods ao-fast,mine=scripts/own_optimiser.py:best_random_layout
"""

import dataclasses

import baselines
from mestars_env import Instance, Result, Scenario


def best_random_layout(instance: Instance) -> Result:
    scenario = instance.scenario
    layouts = [Instance.draw(scenario, seed, split="train").start_positions for seed in range(8)]
    results = [
        baselines.solve(dataclasses.replace(instance, start_positions=layout), "joint-fixed") for layout in layouts
    ]
    return max(results, key=lambda result: (result.evaluation.feasible, result.evaluation.sum_rate))


if __name__ == "__main__":
    print(f"{best_random_layout(Instance.draw(Scenario())).evaluation.sum_rate:.3f} bit/s/Hz")
