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
        paths = x.instance.paths
        antenna_positions = torch.arange(x.precoders.shape[-1]) / 2 + x.extra["shift"]  # in wavelengths
        element_offsets = x.positions @ torch.tensor(paths.inbound_directions).T  # along each path
        arrivals = torch.exp(2j * torch.pi * element_offsets)  # (elements, paths)
        bs_directions = torch.tensor(paths.bs_directions)[:, None]
        departures = torch.exp(-2j * torch.pi * bs_directions * antenna_positions.unsqueeze(-2))  # (paths, antennas)
        inbound = (arrivals * torch.tensor(paths.inbound_gains)) @ departures
        _, outbound, direct = super().hops(x)
        return inbound, outbound, direct

    def constraints(self, x: Any) -> Any:
        return {"antenna spacing": x.extra["shift"].diff()}  # so they stay half a wavelength apart


if __name__ == "__main__":
    channels = int(sys.argv[-1]) if len(sys.argv) > 1 else 4
    methods = ["autodiff", "autodiff-fixed", "stay"]
    agents = ["multipath"]
    print(mestars_bench.compare(methods, agents, channels, scenario="multipath", problem=MovableAntennas()))
