"""A full-control observation as tensors, and what follows from it in closed form. Noise and power are one."""

import math
from typing import NamedTuple

import array_api_compat.torch as xp
import numpy as np
import torch
from torch import Tensor

from mestars_env.env.full_control.layout import DECADES, RATE_SCALE, Sizes, observation_shapes, slices
from mestars_env.env.full_control.legal import legal_moves, legal_surface
from mestars_env.problem.objective import Objective
from mestars_env.problem.system_model import cascade, power_terms
from mestars_env.scenario import SURFACES

_SHORTFALL_PRICE = 8.0  # the most that training pays for headroom
_MARGIN = 2e-4  # bit/s/Hz kept above the floors, against rounding in single precision
_TILTS, _WIDEST_TILT, _ZOOMS = 17, 3.0, 4
_SHOWN_UNSCALED = ("reflects", "weights", "spacing", "max_step", "steps_left", "max_min", "sdma", "surface")


class Situation(NamedTuple):
    """Everything has a batch axis in front."""

    inbound: Tensor  # (N_S, N_B), of unit size
    outbound: Tensor  # (K, N_S): h, with all of the gain
    direct: Tensor  # (K, N_B)
    positions: Tensor  # (N_S, 2)
    reflects: Tensor  # (K,)
    floors: Tensor  # (K,)
    weights: Tensor  # (K,)
    csi_error: Tensor  # (1,), as are all that follow
    half_width: Tensor
    spacing: Tensor
    max_step: Tensor
    steps_left: Tensor
    max_min: Tensor
    sdma: Tensor
    surface: Tensor
    phase_bits: Tensor

    @classmethod
    def shown_in(cls, observations: Tensor) -> "Situation":
        sizes = Sizes.shown_in(observations[0].numpy())
        assert sizes is not None
        shapes = observation_shapes(sizes)
        seen = {name: observations[:, place].reshape(-1, *shapes[name]) for name, place in slices(shapes).items()}

        def matrix(name: str, snr: str | None = None) -> Tensor:
            values = torch.complex(seen[name][..., 0], seen[name][..., 1])
            return values if snr is None else values * 10 ** (DECADES / 2 * seen[snr][..., None])

        half_width = 10 ** seen["log_width"] / 2
        return cls(
            inbound=matrix("bs_to_surface"),
            outbound=matrix("surface_to_users", "snr"),
            direct=matrix("direct", "direct_snr"),
            positions=seen["positions"] * half_width[..., None],
            floors=RATE_SCALE * seen["floors"],
            csi_error=seen["csi_error"] ** 2 / 10,
            half_width=half_width,
            phase_bits=2 * seen["phase_bits"],
            **{name: seen[name] for name in _SHOWN_UNSCALED},
        )

    def channels(self, surface: Tensor) -> Tensor:
        """(K, N_B) for (2, N_S) coefficients."""
        return self.direct + cascade(xp, self.inbound, self.outbound, self.reflects[..., None], *surface.unbind(1))

    def by_side(self, values: Tensor) -> Tensor:
        """(2, n): the sums of (K, n) `values` over each side's users."""
        return torch.stack([self.reflects, 1 - self.reflects], 1).to(values.dtype) @ values

    def positions_after(self, steps: Tensor) -> Tensor:
        """(N_S, 2): where the environment will let these steps end."""
        return legal_moves(xp, self.positions, steps, self.half_width[..., None], self.spacing[..., None])

    def legal(self, surface: Tensor) -> Tensor:
        """The coefficients as the environment will round them. Gradients pass as if it did not."""
        kinds = torch.cat([self.surface, self.phase_bits], 1).round().long()
        if not kinds.any():
            return surface
        rounded = surface.detach().numpy().astype(complex)
        for kind, bits in kinds.unique(dim=0).tolist():
            alike = np.all(kinds.numpy() == (kind, bits), axis=1)
            rounded[alike] = legal_surface(rounded[alike], SURFACES[kind], bits)
        return surface + (torch.from_numpy(rounded).to(surface.dtype) - surface.detach())

    def standing(self, common: Tensor, private: Tensor) -> tuple[Tensor, Tensor]:
        """The objective, scaled like a sum rate, and the common rate left after the floors. Rates are (..., K)."""
        return Objective(self.floors, self.weights, self.max_min[:, 0] > 0).on_credit(xp, common.amin(-1), private)


def rate(signal: Tensor, interference: Tensor) -> Tensor:
    return torch.log1p(signal.relu() / (interference + 1)) / math.log(2)


@torch.no_grad()
def split_power(situation: Situation, channels: Tensor, precoders: Tensor) -> tuple[Tensor, Tensor]:
    """The best shift of power between the common and the private streams, by a search that zooms in.

    Returns (K+1, 1) factors for the precoders, and what the objective would gain per bit/s/Hz of headroom.
    """
    common_signal, all_private, own, others = power_terms(xp, channels, precoders, situation.csi_error[..., None])
    share, rows = precoders[:, 0].abs().square().sum(-1), torch.arange(len(precoders))

    def scales(tilts: Tensor) -> tuple[Tensor, Tensor]:
        private = 1 / (share * tilts.exp() + 1 - share)
        return (private * tilts.exp())[..., None], private[..., None]

    def standing(tilts: Tensor) -> tuple[Tensor, Tensor]:
        common, private = scales(tilts)
        return situation.standing(
            rate(common * common_signal, private * all_private), rate(private * own, private * others)
        )

    best, offsets = torch.zeros_like(share), torch.linspace(-_WIDEST_TILT, _WIDEST_TILT, _TILTS)[:, None]
    for _ in range(_ZOOMS):
        tilts = best + offsets
        value, headroom = standing(tilts)
        best = tilts[torch.where(headroom >= _MARGIN, value, headroom - 1e2).argmax(0), rows]
        offsets = offsets * (2 / (_TILTS - 1))
    value, headroom = standing(best + torch.tensor([[0.0], [-0.02], [0.02]]))
    price = ((value[1] - value[2]) / (headroom[2] - headroom[1])).nan_to_num(0.0).clamp(0, _SHORTFALL_PRICE)
    price = torch.where(headroom[0] < 0, _SHORTFALL_PRICE, price * (headroom[1:].amin(0) < _MARGIN))
    common, private = scales(best)
    return torch.cat([common, private.expand_as(own)], 1).sqrt()[..., None], price
