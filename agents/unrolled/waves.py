"""How the channel would change with a move, inferred from the channel at the current layout alone.

Across the elements, each user's row is one plane wave, and so is most of the inbound hop. Their directions show as
peaks of a correlation over all directions. A wave vector is 2π times such a direction, in radians per wavelength.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from agents.unrolled.beamforming import TINY, strongest_beam
from agents.unrolled.situation import Situation

# The grid of wave vectors, along each axis. A larger region has narrower peaks.
_POINTS_PER_WAVELENGTH = 8  # of the region's side
_MOST_POINTS = 129


class Waves(NamedTuple):
    """The plane waves at the surface."""

    incident: Tensor  # (1, 2): the wave vector from the base station
    departing: Tensor  # (K, 2): the wave vector to each user
    line_of_sight: Tensor  # (N_S, N_B): the part of the inbound hop whose phase changes with a move

    @classmethod
    def estimate(cls, situation: Situation) -> "Waves":
        inbound = situation.inbound
        positions = situation.positions
        region_side = 2 * float(situation.half_width.max())

        incident_field = (inbound @ strongest_beam(inbound)[..., None]).mT  # (1, N_S)
        fields = torch.cat([incident_field, situation.outbound], dim=1)
        coarse_vectors = _search_wave_vectors(fields, positions, region_side)
        wave_vectors = _refine_wave_vectors(coarse_vectors, fields, positions)
        incident = wave_vectors[:, :1]
        departing = wave_vectors[:, 1:]

        # The line of sight is the projection of the inbound hop on the incident wave.
        at_elements = _phasor(positions @ incident.mT)  # (N_S, 1)
        at_antennas = (at_elements.conj() * inbound).mean(1, keepdim=True)  # (1, N_B)
        return cls(incident, departing, line_of_sight=at_elements * at_antennas)

    def situation_after(self, situation: Situation, steps: Tensor) -> Situation:
        """Return the situation that is expected after the elements take these (N_S, 2) `steps`."""
        inbound_rotations = _phasor(steps @ self.incident.mT)
        inbound = situation.inbound + self.line_of_sight * (inbound_rotations - 1)
        outbound_rotations = _phasor(self.departing @ steps.mT)
        outbound = situation.outbound * outbound_rotations
        return situation._replace(inbound=inbound, outbound=outbound, positions=situation.positions + steps)

    def marginal_rates_and_gradients(self, situation: Situation, grad_channels: Tensor) -> tuple[Tensor, Tensor]:
        """Return each element's marginal rate, (N_S,), and its gradient in the element's position, (N_S, 2).

        The marginal rate is what the element adds with its best coefficients, to first order. Both results are divided
        by its mean over the elements.
        """
        # (K, N_S): each user's term in the gradient of the coefficients, and the line of sight's part in that term.
        user_terms = situation.outbound.conj() * (grad_channels @ situation.inbound.mT)
        line_of_sight_terms = situation.outbound.conj() * (grad_channels @ self.line_of_sight.mT)

        grad_surface = situation.sum_by_side(user_terms)  # (2, N_S)
        squared_lengths = torch.view_as_real(grad_surface).square().sum((1, 3))
        marginal_rates = (squared_lengths + TINY).sqrt()

        # The best coefficients point along that gradient. Each user meets those of its side.
        reflects = situation.reflects[..., None]
        grad_reflection = grad_surface[:, :1]
        grad_transmission = grad_surface[:, 1:]
        grad_own_side = reflects * grad_reflection + (1 - reflects) * grad_transmission
        alignment = grad_own_side.conj() / marginal_rates[:, None]

        # A move shifts the phase of each wave by the step's product with the wave vector.
        grad_outbound_phases = (alignment * user_terms).imag.mT  # (N_S, K)
        grad_inbound_phase = (alignment * line_of_sight_terms).imag.sum(1)[..., None]  # (N_S, 1)
        grad_positions = grad_outbound_phases @ self.departing - grad_inbound_phase * self.incident

        mean_rate = marginal_rates.mean(1, keepdim=True)
        return marginal_rates / mean_rate, grad_positions / mean_rate[..., None]


def _phasor(angles: Tensor) -> Tensor:
    return torch.complex(angles.cos(), angles.sin())


def _search_wave_vectors(fields: Tensor, positions: Tensor, region_side: float) -> Tensor:
    """Return the (rows, 2) wave vectors on a grid that correlate best with each of the (rows, N_S) `fields`."""
    n_points = min(round(_POINTS_PER_WAVELENGTH * region_side) + 2, _MOST_POINTS)
    grid = torch.linspace(-2 * math.pi, 2 * math.pi, n_points)

    # A plane wave is the product of a factor in x and a factor in y. Each is (1, points, N_S).
    x, y = positions[:, None].unbind(-1)
    factors_x = _phasor(-grid[:, None] * x)[:, None]
    factors_y = _phasor(-grid[:, None] * y)[:, None]
    correlations = (factors_x * fields[:, :, None]) @ factors_y.mT  # (rows, points, points)

    powers = torch.view_as_real(correlations).square().sum(-1)
    peaks = powers.flatten(2).argmax(-1)
    peak_x = grid[peaks // n_points]
    peak_y = grid[peaks % n_points]
    return torch.stack([peak_x, peak_y], dim=-1)


def _refine_wave_vectors(wave_vectors: Tensor, fields: Tensor, positions: Tensor) -> Tensor:
    """Return the `wave_vectors`, corrected by a least-squares fit to the phases that they leave unexplained."""
    residuals = fields * _phasor(-wave_vectors @ positions.mT)
    mean_phasors = residuals.sum(-1, keepdim=True)
    residual_phases = (residuals * mean_phasors.conj()).angle()

    centred = positions - positions.mean(1, keepdim=True)
    normal_matrix = centred.mT @ centred + 1e-3 * torch.eye(2)  # regularised, as the elements may lie on a line
    corrections = torch.linalg.solve(normal_matrix, (residual_phases @ centred).mT)
    return wave_vectors + corrections.mT
