"""Your own optimiser: a function from an Instance to a Design. This one keeps the best of some random layouts.

Usage: mestars benchmark --methods ao-fast,mine=scripts/own_optimiser.py:best_random_layout
"""

import dataclasses

import baselines
from mestars_env import Instance, Result, Scenario


def best_random_layout(instance: Instance) -> Result:
    results = []
    for seed in range(8):
        layout = Instance.draw(instance.scenario, seed, split="train").start_positions
        at_layout = dataclasses.replace(instance, start_positions=layout)
        results.append(baselines.solve(at_layout, "joint-fixed"))
    # A feasible design beats any infeasible one.
    return max(results, key=lambda result: (result.evaluation.feasible, result.evaluation.sum_rate))


if __name__ == "__main__":
    best = best_random_layout(Instance.draw(Scenario()))
    print(f"{best.evaluation.sum_rate:.3f} bit/s/Hz")
