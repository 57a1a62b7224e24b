"""The variables of the general ascent. Any value of them gives a design within the limits of the hardware.

| Variable | It stands for |
|---|---|
| division | Squared and normalised: each user's part of the spare common rate, and last the part that goes unused |
| surface | Normalised for each element: its two coefficients, as factors on fixed directions |
| loss, turn | The cosine is an element's amplitude; and a turn of both its phases, where those are coupled |
| beams, back_off | Normalised: the precoders. The total power is the limit times exp(-back_off²) |
| extra_NAME | The sine is the place of a problem's variable between its bounds |
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mestars_env.design import Design
from mestars_env.problem.designs import Designs, ProblemModel, finite, stacked_designs
from mestars_env.problem.system_model import energy
from mestars_env.scenario import Scenario

_INSIDE = 0.03  # how far a variable starts from a bound, where it would have no gradient
_SURFACE_SCALE, _POSITION_SCALE = 0.7, 0.3  # times √N_S, as in the tracker's ascent
Leaves = dict[str, Tensor]


def _directions(scenario: Scenario, surface: np.ndarray) -> np.ndarray:
    """Of the (starts, 2, N_S) coefficients. With coupled phases, the two lie a quarter turn apart also at a zero."""
    if scenario.surface == "coupled-phases":
        return np.exp(0.5j * np.angle(surface[:, :1] ** 2 - surface[:, 1:] ** 2)) * [[1], [1j]]
    return np.exp(1j * np.angle(surface))


def _free_parts(scenario: Scenario, surface: np.ndarray) -> np.ndarray:
    """1 where a factor's real part may change, plus j where its imaginary part may. Modes and discrete phases stay."""
    phases_are_free = not scenario.phase_bits and scenario.surface != "coupled-phases"
    has_modes = scenario.surface in ("mode-switching", "two-halves")
    return (np.abs(surface) > 0.5 if has_modes else np.ones(surface.shape)) * (1 + 1j * phases_are_free)


def _flat(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.hstack([np.ascontiguousarray(array).reshape(len(array), -1).view(float) for array in arrays])


class Variables:
    """A point is (starts, n) and real. Zero is the starts, and its scales give all entries about the same curvature."""

    def __init__(self, model: ProblemModel, starts: Sequence[Design], movable: bool) -> None:
        scenario, x = model.instance.scenario, stacked_designs(model, starts)
        surface, root = np.stack([x.reflection, x.transmission], 1), math.sqrt(scenario.n_elements)
        directions, amplitudes = _directions(scenario, surface), np.linalg.norm(surface, axis=1, keepdims=True)
        power = x.power.numpy() + 1e-300
        beams = x.precoders.numpy() / np.sqrt(power)[:, None, None]
        table = {  # the value and the scale. A scale of zero holds an entry still
            "division": (np.ones((len(starts), scenario.n_users + 1)), 1.0),
            "surface": (surface * directions.conj(), _SURFACE_SCALE * root * _free_parts(scenario, surface)),
            "beams": (beams, (1 + 1j) * energy(beams).sum(axis=2, keepdims=True) ** 0.125),
            "back_off": (np.sqrt(np.maximum(np.log(scenario.max_power_w / power), _INSIDE**2)), 1.0),
        }
        if scenario.surface == "energy-splitting":
            table["loss"] = np.arccos(amplitudes.clip(0, math.cos(_INSIDE / 3))), _SURFACE_SCALE * root
        if scenario.surface == "coupled-phases" and not scenario.phase_bits:
            table["turn"] = np.zeros(amplitudes.shape), _SURFACE_SCALE * root
        if movable:
            table["positions"] = x.positions.numpy(), _POSITION_SCALE * root
        for name, (low, high) in model.variables.items():
            sines, limit = (2 * x.extra[name].numpy() - low - high) / (high - low + 1e-300), math.cos(_INSIDE)
            table[f"extra_{name}"] = np.arcsin(sines.clip(-limit, limit)), math.sqrt(low.size)
        self._model, self._directions, self.positions = model, torch.tensor(directions), x.positions
        self._forms = {name: value for name, (value, _) in table.items()}
        self._origin = _flat(list(self._forms.values()))
        self._scales = _flat([np.full(value.shape, scale, value.dtype) for value, scale in table.values()])
        self.start = np.zeros_like(self._origin)

    def divide_like(self, parts: np.ndarray) -> None:
        """Start the division from these (starts, K) parts of the spare common rate."""
        parts = np.pad(parts / parts.sum(axis=1, keepdims=True), ((0, 0), (0, 1)))
        self._origin[:, : parts.shape[1]] = np.sqrt(parts + _INSIDE**2)

    def leaves(self, point: np.ndarray) -> Leaves:
        flat, leaves, first = self._origin + self._scales * point, {}, 0
        for name, form in self._forms.items():
            last = first + form[0].nbytes // flat.itemsize
            part = flat[:, first:last].copy().view(form.dtype).reshape(form.shape)
            leaves[name], first = torch.from_numpy(part).requires_grad_(), last
        return leaves

    def gradient(self, value: Tensor, leaves: Leaves) -> np.ndarray:
        """In the point. An entry that is not finite counts as zero."""
        slopes = torch.autograd.grad(value.sum(), list(leaves.values()), materialize_grads=True)
        return finite(self._scales * _flat([slope.numpy(force=True) for slope in slopes]))

    def designs(self, leaves: Leaves) -> Designs:
        surface, beams = leaves["surface"], leaves["beams"]
        lengths = torch.linalg.vector_norm(surface, dim=1, keepdim=True)
        surface = surface * self._directions * ((leaves["loss"].cos() if "loss" in leaves else 1.0) / lengths)
        if "turn" in leaves:
            surface = surface * (1j * leaves["turn"]).exp()
        power = self._model.instance.scenario.max_power_w * (-leaves["back_off"].square()).exp()
        values = {
            "positions": leaves.get("positions", self.positions),
            "precoders": beams * (power.sqrt() / torch.linalg.vector_norm(beams, dim=(1, 2)))[:, None, None],
        }
        values["reflection"], values["transmission"] = surface.unbind(1)
        for name, (low, high) in self._model.variables.items():
            middle, reach = torch.tensor((low + high) / 2), torch.tensor((high - low) / 2)
            values[f"extra_{name}"] = middle + reach * leaves[f"extra_{name}"].sin()
        x = Designs(self._model, values)
        x.power = power
        return x
