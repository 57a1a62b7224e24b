"""Spherical waves to users at a tenth of their distance, with the path gains unchanged."""

from typing import Any

import torch

from mestars_env import Problem


class NearField(Problem):
    def hops(self, x: Any) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        inbound, outbound, direct = super().hops(x)
        scenario = x.instance.scenario
        coordinates = [(user.distance_m / 10, user.azimuth_deg, user.elevation_deg) for user in scenario.users]
        distance_m, azimuth_deg, elevation_deg = torch.tensor(coordinates, dtype=torch.float64).T
        azimuth = azimuth_deg.deg2rad()
        elevation = elevation_deg.deg2rad()
        directions = torch.stack([azimuth.sin() * elevation.cos(), elevation.sin()], dim=-1)

        # The distances in wavelengths from each user to the centre, and by the law of cosines to each element.
        to_centre = distance_m[:, None] / scenario.wavelength_m
        projections = directions @ x.positions.mT
        squared_offsets = x.positions.square().sum(-1).unsqueeze(-2)
        to_elements = (to_centre**2 - 2 * to_centre * projections + squared_offsets).sqrt()

        phasors = torch.exp(-2j * torch.pi * (to_elements - to_centre))
        return inbound, outbound.abs() * phasors, direct
