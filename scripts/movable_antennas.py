"""On a path list, each antenna of the base station slides up to two wavelengths along its line.

Usage: python scripts/movable_antennas.py [CHANNELS]
"""

import sys
from typing import Any

import torch
from gymnasium.spaces import Box

import mestars_bench
from mestars_env import Problem, Scenario


class MovableAntennas(Problem):
    def variables(self, scenario: Scenario) -> dict[str, Box]:
        return {"shift": Box(-2, 2, (scenario.n_antennas,))}

    def hops(self, x: Any) -> Any:
        paths, places = x.instance.paths, torch.arange(x.precoders.shape[-1]) / 2 + x.extra["shift"]
        arrivals = torch.exp(2j * torch.pi * (x.positions @ torch.tensor(paths.inbound_directions).T))
        departures = torch.exp(-2j * torch.pi * torch.tensor(paths.bs_directions)[:, None] * places.unsqueeze(-2))
        return (arrivals * torch.tensor(paths.inbound_gains)) @ departures, *super().hops(x)[1:]

    def constraints(self, x: Any) -> Any:
        return {"antenna spacing": x.extra["shift"].diff()}  # so they stay half a wavelength apart


if __name__ == "__main__":
    channels = int(sys.argv[-1]) if sys.argv[1:] else 4
    methods = ["autodiff", "autodiff-fixed", "stay"]
    print(mestars_bench.compare(methods, ["multipath"], channels, scenario="multipath", problem=MovableAntennas()))
