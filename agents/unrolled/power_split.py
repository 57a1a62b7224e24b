"""Dividing the power between the common stream and the private ones, so that the rate floors are just met.

A *shift* multiplies the ratio of common to private power by exp(shift), and keeps the total power at one.
"""

from typing import NamedTuple

import array_api_compat.torch as xp
import torch
from torch import Tensor

from agents.unrolled.situation import Situation, rate
from mestars_env.problem.system_model import power_terms

_MAX_MULTIPLIER = 8.0  # the most that training pays for headroom
_MARGIN = 2e-4  # bit/s/Hz kept above the floors, against rounding in single precision
_INFEASIBLE_PENALTY = 1e2  # ranks a shift that misses the floors below all that meet them
_GRID_POINTS = 17
_WIDEST_SHIFT = 3.0
_REFINEMENTS = 4  # each searches a finer grid, between the two neighbours of the best point so far
_DIFFERENCE_STEP = 0.02  # of the shift, for a central difference


class PowerSplit(NamedTuple):
    precoder_scales: Tensor  # (K+1, 1): factors for the precoders
    floor_multiplier: Tensor  # what the objective would gain per bit/s/Hz of headroom: the floors' Lagrange multiplier


@torch.no_grad()
def split_power(situation: Situation, channels: Tensor, precoders: Tensor) -> PowerSplit:
    """Return the best shift of power between the common and the private streams, from ever finer grid searches."""
    terms = power_terms(xp, channels, precoders, situation.csi_error[..., None])
    common_signal, common_interference, private_signal, private_interference = terms
    common_power = precoders[:, 0].abs().square().sum(-1)

    def power_scales(shifts: Tensor) -> tuple[Tensor, Tensor]:
        """Return the factors on the common power and on the private powers."""
        ratio = shifts.exp()
        private_scale = 1 / (common_power * ratio + 1 - common_power)
        common_scale = private_scale * ratio
        return common_scale[..., None], private_scale[..., None]

    def objective_and_headroom(shifts: Tensor) -> tuple[Tensor, Tensor]:
        common_scale, private_scale = power_scales(shifts)
        common_rates = rate(common_scale * common_signal, private_scale * common_interference)
        private_rates = rate(private_scale * private_signal, private_scale * private_interference)
        return situation.objective_and_headroom(common_rates, private_rates)

    env_indices = torch.arange(len(precoders))
    best_shift = torch.zeros_like(common_power)
    grid = torch.linspace(-_WIDEST_SHIFT, _WIDEST_SHIFT, _GRID_POINTS)[:, None]
    for _ in range(_REFINEMENTS):
        shifts = best_shift + grid  # (points, batch)
        objective, headroom = objective_and_headroom(shifts)
        merit = torch.where(headroom >= _MARGIN, objective, headroom - _INFEASIBLE_PENALTY)
        best_shift = shifts[merit.argmax(0), env_indices]
        grid = grid * (2 / (_GRID_POINTS - 1))

    nearby_shifts = best_shift + torch.tensor([[0.0], [-_DIFFERENCE_STEP], [_DIFFERENCE_STEP]])
    objective, headroom = objective_and_headroom(nearby_shifts)
    floor_multiplier = _floor_multiplier(objective, headroom)

    common_scale, private_scale = power_scales(best_shift)
    stream_scales = torch.cat([common_scale, private_scale.expand_as(private_signal)], dim=1)
    return PowerSplit(stream_scales.sqrt()[..., None], floor_multiplier)


def _floor_multiplier(objective: Tensor, headroom: Tensor) -> Tensor:
    """Return the objective that one bit/s/Hz of headroom costs. It is zero where the floors do not bind.

    Both arguments are (3, batch): at the best shift, just below it, and just above it.
    """
    _, objective_below, objective_above = objective.unbind(0)
    headroom_at_best, headroom_below, headroom_above = headroom.unbind(0)
    slope = (objective_below - objective_above) / (headroom_above - headroom_below)
    slope = slope.nan_to_num(0.0).clamp(0, _MAX_MULTIPLIER)
    floors_bind = torch.minimum(headroom_below, headroom_above) < _MARGIN
    floors_are_missed = headroom_at_best < 0
    return torch.where(floors_are_missed, _MAX_MULTIPLIER, slope * floors_bind)
