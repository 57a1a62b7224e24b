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
from mestars_env.problem.system_model import cascade
from mestars_env.scenario import SURFACES

_CLEARANCE = 0.98  # the share of the room before a neighbour that a sliding step uses
_SLIDES = 3  # the number of obstacles that a sliding step gets past


class Situation(NamedTuple):
    """The channel, the layout and the limits that an observation shows. Everything has a batch axis in front."""

    inbound: Tensor  # (N_S, N_B): H, of unit size
    outbound: Tensor  # (K, N_S): h, with all of the gain
    direct: Tensor  # (K, N_B)
    positions: Tensor  # (N_S, 2) in wavelengths
    reflects: Tensor  # (K,): 1 for a user on the reflecting side, and 0 for one on the transmitting side
    floors: Tensor  # (K,) in bit/s/Hz
    weights: Tensor  # (K,)
    csi_error: Tensor  # (1,), as are all that follow
    half_width: Tensor  # of the region, in wavelengths
    spacing: Tensor  # in wavelengths
    max_step: Tensor  # in wavelengths, along each axis
    steps_left: Tensor  # in units of `HORIZON` steps
    max_min: Tensor  # 1 if the objective is the least rate, and otherwise 0
    sdma: Tensor  # 1 if there is no common stream, and otherwise 0
    surface_kind: Tensor  # an index into `SURFACES`
    phase_bits: Tensor  # 0 for continuous phases

    @classmethod
    def from_observations(cls, observations: Tensor) -> "Situation":
        """Return what a batch of observations of one size shows, with the observation's scaling undone."""
        sizes = Sizes.shown_in(observations[0].numpy())
        assert sizes is not None
        shapes = observation_shapes(sizes)
        entries = {}
        for name, columns in slices(shapes).items():
            entries[name] = observations[:, columns].reshape(-1, *shapes[name])

        half_width = 10 ** entries["log_width"] / 2
        return cls(
            inbound=_as_complex(entries["bs_to_surface"]),
            outbound=_as_complex(entries["surface_to_users"]) * _amplitudes(entries["snr"]),
            direct=_as_complex(entries["direct"]) * _amplitudes(entries["direct_snr"]),
            positions=entries["positions"] * half_width[..., None],
            reflects=entries["reflects"],
            floors=RATE_SCALE * entries["floors"],
            weights=entries["weights"],
            csi_error=entries["csi_error"] ** 2 / 10,
            half_width=half_width,
            spacing=entries["spacing"],
            max_step=entries["max_step"],
            steps_left=entries["steps_left"],
            max_min=entries["max_min"],
            sdma=entries["sdma"],
            surface_kind=entries["surface"],
            phase_bits=2 * entries["phase_bits"],
        )

    def channels(self, surface: Tensor) -> Tensor:
        """Return the users' (K, N_B) channels for (2, N_S) surface coefficients."""
        reflection, transmission = surface.unbind(1)
        cascaded = cascade(xp, self.inbound, self.outbound, self.reflects[..., None], reflection, transmission)
        return self.direct + cascaded

    def sum_by_side(self, values: Tensor) -> Tensor:
        """Return the (2, n) sums of (K, n) `values` over each side's users, with the reflecting side first."""
        is_on_side = torch.stack([self.reflects, 1 - self.reflects], dim=1)  # (2, K)
        return is_on_side.to(values.dtype) @ values

    def positions_after(self, steps: Tensor) -> Tensor:
        """Return the (N_S, 2) positions at which the environment will let these steps end."""
        return legal_moves(xp, self.positions, steps, self.half_width[..., None], self.spacing[..., None])

    def slide_along_obstacles(self, steps: Tensor) -> Tensor:
        """Return the (N_S, 2) `steps` less the parts that the environment would not allow."""
        positions = self.positions
        half_width = self.half_width[..., None]
        max_step = self.max_step[..., None]
        n_elements = positions.shape[1]

        offsets = positions[:, None] - positions[:, :, None]  # (N_S, N_S, 2): from each element to each other
        distances = offsets.norm(dim=-1) + 1e-9
        directions = offsets / distances[..., None]
        gaps = distances - self.spacing[..., None]
        room = _CLEARANCE * gaps / 2 - 1e-3  # the neighbour may use the other half of the gap
        room = room + 1e3 * torch.eye(n_elements)  # an element is no obstacle to itself

        for _ in range(_SLIDES):
            ends = (positions + steps).clamp(-half_width, half_width)
            steps = ends - positions
            approaches = (directions @ steps[..., None])[..., 0]  # (N_S, N_S): the step's part towards each neighbour
            excess, blocker = (approaches - room).max(-1, keepdim=True)
            towards_blocker = directions.take_along_dim(blocker[..., None], dim=2)[:, :, 0]
            steps = steps - excess.relu() * towards_blocker
        return steps.clamp(-max_step, max_step)

    def round_surface(self, surface: Tensor) -> Tensor:
        """Return the coefficients as the environment will round them. Gradients pass as if it did not."""
        hardware = torch.cat([self.surface_kind, self.phase_bits], dim=1).round().long()
        if not hardware.any():  # the paper's surface takes any coefficients
            return surface
        rounded = surface.detach().numpy().astype(complex)
        for kind, bits in hardware.unique(dim=0).tolist():
            has_this_hardware = np.all(hardware.numpy() == (kind, bits), axis=1)
            rounded[has_this_hardware] = legal_surface(rounded[has_this_hardware], SURFACES[kind], bits)
        correction = torch.from_numpy(rounded).to(surface.dtype) - surface.detach()
        return surface + correction

    def objective_and_headroom(self, common_rates: Tensor, private_rates: Tensor) -> tuple[Tensor, Tensor]:
        """Return the objective, scaled like a sum rate, and the common rate that is left once the floors are met.

        The rates are (..., K). The headroom is negative if the floors cannot be met.
        """
        is_max_min = self.max_min[:, 0] > 0
        objective = Objective(self.floors, self.weights, is_max_min)
        return objective.relaxed_value(xp, common_rates.amin(-1), private_rates)


def rate(signal: Tensor, interference: Tensor) -> Tensor:
    """Return the rate in bit/s/Hz for these powers. A negative signal power counts as zero."""
    sinr = signal.relu() / (interference + 1)
    return torch.log1p(sinr) / math.log(2)


def _as_complex(pairs: Tensor) -> Tensor:
    return torch.complex(pairs[..., 0], pairs[..., 1])


def _amplitudes(observed_snrs: Tensor) -> Tensor:
    """Return the (K, 1) square roots of the SNRs, which the observation shows as log₁₀(SNR) / `DECADES`."""
    return 10 ** (DECADES / 2 * observed_snrs[..., None])
