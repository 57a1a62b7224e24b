"""Maximise an objective that mestars does not build in: bit/s/Hz per watt, by Adam through `SystemModel`.

Usage: python scripts/energy_efficiency.py [STEPS [CHANNELS]]
"""

import sys

import numpy as np
import torch

import baselines
import mestars_bench
from mestars_env import Design, Instance, SystemModel, evaluate

CIRCUIT_W = 1.0  # drawn whatever is sent


def efficiency(instance: Instance, design: Design) -> float:
    score = evaluate(instance, design)
    return score.sum_rate / (np.sum(np.abs(design.precoders) ** 2) + CIRCUIT_W) if score.feasible else 0.0


def by_adam(instance: Instance, steps: int = int(sys.argv[1]) if sys.argv[1:] else 600) -> Design:
    """From the design with the best sum rate, whose layout it keeps."""
    scenario, model, start = instance.scenario, SystemModel(instance), baselines.solve(instance, "joint").design
    pairs = torch.tensor(np.array([start.reflection, start.transmission]), requires_grad=True)
    beams = torch.tensor(start.precoders, requires_grad=True)
    loudness = torch.zeros((), requires_grad=True)
    optimiser, floors = torch.optim.Adam([pairs, beams, loudness], lr=0.02), torch.tensor(scenario.rate_floors)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        # The limits on energy and power are built into the variables, and the floors are a penalty.
        reflection, transmission = pairs / pairs.norm(dim=0)
        precoders = beams / beams.norm() * loudness.sigmoid() * scenario.max_power_w**0.5
        common, private = model.rates(start.positions, reflection, transmission, precoders)
        headroom = common.min() - (floors - private).relu().sum()
        value = (common.min() + private.sum()) / (precoders.norm() ** 2 + CIRCUIT_W) - 10 * (0.02 - headroom).relu()
        optimiser.zero_grad()
        (-value).backward()
        optimiser.step()
        schedule.step()
    return Design(start.positions, *(part.detach().numpy() for part in (reflection, transmission, precoders)))


if __name__ == "__main__":
    channels = int(sys.argv[2]) if sys.argv[2:] else 4
    comparison = mestars_bench.compare({"joint": "joint", "adam": by_adam}, channels=channels)
    for name, designs in comparison.designs.items():
        print(f"{name} {np.mean(list(map(efficiency, comparison.instances, designs))):.3f} bit/s/Hz per W")
