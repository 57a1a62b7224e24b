"""How the channel would change with a move, inferred from the channel at the current layout alone.

Across the elements, each user's row is one plane wave, and so is most of the inbound hop. Their directions show as
peaks of a correlation over all directions.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from agents.unrolled.situation import Situation

_POINTS_PER_WAVELENGTH, _MOST_POINTS = 8, 129  # of the region's side, along each axis of the search
_CLEARANCE, _SLIDES = 0.98, 3  # the share of its room that a slide uses, and the obstacles that it gets past


def phasor(angles: Tensor) -> Tensor:
    return torch.complex(angles.cos(), angles.sin())


def strongest_beam(inbound: Tensor) -> Tensor:
    """(N_B,), by power iteration."""
    beam = inbound[:, 0].conj() + 1e-6
    for _ in range(3):
        beam = (inbound.mH @ (inbound @ beam[..., None]))[..., 0]
        beam = beam / (beam.norm(dim=-1, keepdim=True) + 1e-20)
    return beam


def _wave_vectors(fields: Tensor, positions: Tensor, width: float) -> Tensor:
    """(rows, 2) in radians per wavelength, for (rows, N_S) `fields`: a coarse search, then a fit to the phases left."""
    axis = torch.linspace(-2 * math.pi, 2 * math.pi, min(round(_POINTS_PER_WAVELENGTH * width) + 2, _MOST_POINTS))
    along_x, along_y = (phasor(-axis[:, None] * positions[:, None, :, part])[:, None] for part in range(2))
    peaks = torch.view_as_real((along_x * fields[:, :, None]) @ along_y.mT).square().sum(-1).flatten(2).argmax(-1)
    vectors = torch.stack([axis[peaks // len(axis)], axis[peaks % len(axis)]], -1)
    centred = positions - positions.mean(1, keepdim=True)
    left = fields * phasor(-vectors @ positions.mT)
    phases = (left * left.sum(-1, keepdim=True).conj()).angle()
    return vectors + torch.linalg.solve(centred.mT @ centred + 1e-3 * torch.eye(2), (phases @ centred).mT).mT


class Waves(NamedTuple):
    incident: Tensor  # (1, 2)
    departing: Tensor  # (K, 2)
    sight: Tensor  # (N_S, N_B): the part of the inbound hop that turns with a move

    @classmethod
    def seen_in(cls, situation: Situation) -> "Waves":
        inbound, positions = situation.inbound, situation.positions
        fields = torch.cat([(inbound @ strongest_beam(inbound)[..., None]).mT, situation.outbound], 1)
        vectors = _wave_vectors(fields, positions, 2 * float(situation.half_width.max()))
        arrivals = phasor(positions @ vectors[:, :1].mT)
        return cls(vectors[:, :1], vectors[:, 1:], arrivals * (arrivals.conj() * inbound).mean(1, keepdim=True))

    def after(self, situation: Situation, steps: Tensor) -> Situation:
        return situation._replace(
            inbound=situation.inbound + self.sight * (phasor(steps @ self.incident.mT) - 1),
            outbound=situation.outbound * phasor(self.departing @ steps.mT),
            positions=situation.positions + steps,
        )

    def marginal_rate_gradients(self, situation: Situation, grad_channels: Tensor) -> tuple[Tensor, Tensor]:
        """Each element's worth against the mean, (N_S,), and its gradient in the position, (N_S, 2)."""
        grad_by_user, sighted = (
            situation.outbound.conj() * (grad_channels @ hop.mT) for hop in (situation.inbound, self.sight)
        )
        sums = situation.by_side(grad_by_user)
        marginal_rates = (torch.view_as_real(sums).square().sum((1, 3)) + 1e-20).sqrt()
        reflects = situation.reflects[..., None]
        aligned = (reflects * sums[:, :1] + (1 - reflects) * sums[:, 1:]).conj() / marginal_rates[:, None]
        outbound, inbound = (aligned * grad_by_user).imag.mT, (aligned * sighted).imag.sum(1)[..., None]
        gradients = outbound @ self.departing - inbound * self.incident
        typical = marginal_rates.mean(1, keepdim=True)
        return marginal_rates / typical, gradients / typical[..., None]


def slid(situation: Situation, steps: Tensor) -> Tensor:
    """(N_S, 2) `steps` less the parts that the environment would not allow, so that elements slide along obstacles."""
    positions, edge, longest = situation.positions, situation.half_width[..., None], situation.max_step[..., None]
    offsets = positions[:, None] - positions[:, :, None]
    distances = offsets.norm(dim=-1) + 1e-9
    towards = offsets / distances[..., None]
    room = _CLEARANCE * (distances - situation.spacing[..., None]) / 2 - 1e-3 + 1e3 * torch.eye(positions.shape[1])
    for _ in range(_SLIDES):
        steps = (positions + steps).clamp(-edge, edge) - positions
        excess, nearest = ((towards @ steps[..., None])[..., 0] - room).max(-1, keepdim=True)
        steps = steps - excess.relu() * towards.take_along_dim(nearest[..., None], 2)[:, :, 0]
    return steps.clamp(-longest, longest)
