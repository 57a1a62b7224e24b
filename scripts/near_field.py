"""Spherical waves to users at a tenth of their distance, with the path gains unchanged."""

from typing import Any

import torch

from mestars_env import Problem


class NearField(Problem):
    def hops(self, x: Any) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        inbound, outbound, direct = super().hops(x)
        scenario = x.instance.scenario
        places = [(user.distance_m / 10, user.azimuth_deg, user.elevation_deg) for user in scenario.users]
        metres, azimuth, elevation = torch.tensor(places, dtype=torch.float64).T
        azimuth, elevation, radius = azimuth.deg2rad(), elevation.deg2rad(), metres[:, None] / scenario.wavelength_m
        towards = torch.stack([azimuth.sin() * elevation.cos(), elevation.sin()], -1)
        squared = radius**2 - 2 * radius * (towards @ x.positions.mT) + x.positions.square().sum(-1).unsqueeze(-2)
        return inbound, outbound.abs() * torch.exp(-2j * torch.pi * (squared.sqrt() - radius)), direct
