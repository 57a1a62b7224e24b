"""The variables of the general ascent. Any value of them gives a design within the limits of the hardware.

| Variable | It stands for |
|---|---|
| division | Squared and normalised: each user's part of the spare common rate, and last the part that goes unused |
| surface | Normalised for each element: its two coefficients, as factors on fixed directions |
| beams | Normalised: the precoders |
| back_off | The total power is the limit times exp(-back_off²) |
| loss | With energy splitting, the cosine is an element's amplitude |
| turn | With coupled phases, a turn of both an element's phases |
| positions | The positions, if elements may move. Only the ascent's penalty keeps them legal |
| extra_NAME | The sine is the place of a problem's variable between its bounds |
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mestars_env.design import Design
from mestars_env.problem.designs import Bounds, Designs, ProblemModel, finite, stacked_designs
from mestars_env.problem.system_model import energy
from mestars_env.scenario import Scenario

_INSIDE = 0.03  # how far a variable starts from a bound, where it would have no gradient
# These two multiply √N_S, as in the tracker's ascent.
_SURFACE_SCALE = 0.7
_POSITION_SCALE = 0.3

Leaves = dict[str, Tensor]  # the variables by name, as leaves of torch's graph


class _Variable(NamedTuple):
    """One row of the table above."""

    start: np.ndarray  # (starts, ...)
    # Its change for a unit step of the ascent. A scale of zero holds an entry still. For a complex variable, the real
    # and the imaginary part of the scale apply to those of the variable.
    scale: float | np.ndarray


def _directions(scenario: Scenario, surface: np.ndarray) -> np.ndarray:
    """Return unit numbers along the (starts, 2, N_S) coefficients.

    With coupled phases, an element's two lie a quarter turn apart, even where one coefficient is zero.
    """
    if scenario.surface == "coupled-phases":
        squared_axis = surface[:, :1] ** 2 - surface[:, 1:] ** 2
        reflection_direction = np.exp(0.5j * np.angle(squared_axis))
        return reflection_direction * [[1], [1j]]
    return np.exp(1j * np.angle(surface))


def _free_parts(scenario: Scenario, surface: np.ndarray) -> np.ndarray:
    """Return 1 where a factor's real part may change, plus j where its imaginary part may.

    So modes and discrete phases stay as they are.
    """
    phases_are_free = not scenario.phase_bits and scenario.surface != "coupled-phases"
    has_modes = scenario.surface in ("mode-switching", "two-halves")
    is_on = np.abs(surface) > 0.5 if has_modes else np.ones(surface.shape)
    return is_on * (1 + 1j * phases_are_free)


def _precoder_variables(scenario: Scenario, x: Designs) -> dict[str, _Variable]:
    """Return `beams` and `back_off` for the designs."""
    power = x.power.numpy() + 1e-300
    beams = x.precoders.numpy() / np.sqrt(power)[:, None, None]
    stream_powers = energy(beams).sum(axis=2, keepdims=True)
    stream_scales = stream_powers**0.125  # weak streams curve the rate more
    squared_back_off = np.maximum(np.log(scenario.max_power_w / power), _INSIDE**2)
    return {
        "beams": _Variable(beams, (1 + 1j) * stream_scales),
        "back_off": _Variable(np.sqrt(squared_back_off), 1.0),
    }


def _element_variables(scenario: Scenario, surface: np.ndarray, scale: float) -> dict[str, _Variable]:
    """Return `loss` or `turn` for the (starts, 2, N_S) coefficients, if this kind of surface has one of them."""
    amplitudes = np.linalg.norm(surface, axis=1, keepdims=True)
    if scenario.surface == "energy-splitting":
        inside_bounds = amplitudes.clip(0, math.cos(_INSIDE / 3))
        return {"loss": _Variable(np.arccos(inside_bounds), scale)}
    if scenario.surface == "coupled-phases" and not scenario.phase_bits:
        return {"turn": _Variable(np.zeros(amplitudes.shape), scale)}
    return {}


def _extra_variable(values: np.ndarray, bounds: Bounds) -> _Variable:
    """Return the angles that stand for these values of one of the problem's variables."""
    low, high = bounds
    sines = (2 * values - low - high) / (high - low + 1e-300)
    largest_sine = math.cos(_INSIDE)
    angles = np.arcsin(sines.clip(-largest_sine, largest_sine))
    return _Variable(angles, math.sqrt(low.size))


def _flattened(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Return the (starts, ...) arrays side by side as one real (starts, n) array. A complex entry takes two columns."""
    blocks = []
    for array in arrays:
        rows = np.ascontiguousarray(array).reshape(len(array), -1)
        blocks.append(rows.view(float))
    return np.hstack(blocks)


class Variables:
    """Turns the points of the ascent into designs, and takes gradients back.

    A point is (starts, n) and real. The flattened variables are origin + scales · point, so zero stands for the starts.
    The scales give all entries about the same curvature.
    """

    def __init__(self, model: ProblemModel, starts: Sequence[Design], movable: bool) -> None:
        scenario = model.instance.scenario
        x = stacked_designs(model, starts)
        surface = np.stack([x.reflection, x.transmission], 1)
        directions = _directions(scenario, surface)
        surface_scale = _SURFACE_SCALE * math.sqrt(scenario.n_elements)
        position_scale = _POSITION_SCALE * math.sqrt(scenario.n_elements)

        even_division = np.ones((len(starts), scenario.n_users + 1))
        variables = {"division": _Variable(even_division, 1.0)}  # `set_start_division` needs it to come first
        variables["surface"] = _Variable(surface * directions.conj(), surface_scale * _free_parts(scenario, surface))
        variables |= _precoder_variables(scenario, x)
        variables |= _element_variables(scenario, surface, surface_scale)
        if movable:
            variables["positions"] = _Variable(x.positions.numpy(), position_scale)
        for name, bounds in model.variables.items():
            variables[f"extra_{name}"] = _extra_variable(x.extra[name].numpy(), bounds)

        self._model = model
        self._directions = torch.tensor(directions)
        self._templates = {name: variable.start for name, variable in variables.items()}  # for shapes and types
        self._origin = _flattened(list(self._templates.values()))
        scales = [np.full(start.shape, scale, start.dtype) for start, scale in variables.values()]
        self._scales = _flattened(scales)
        self.positions = x.positions  # of the starts
        self.start = np.zeros_like(self._origin)

    def set_start_division(self, parts: np.ndarray) -> None:
        """Let the spare common rate at first be divided in proportion to these (starts, K) parts."""
        fractions = parts / parts.sum(axis=1, keepdims=True)
        with_none_unused = np.pad(fractions, ((0, 0), (0, 1)))
        columns = with_none_unused.shape[1]
        self._origin[:, :columns] = np.sqrt(with_none_unused + _INSIDE**2)

    def leaves(self, point: np.ndarray) -> Leaves:
        """Return the variables at `point`, as new tensors that take gradients."""
        flat = self._origin + self._scales * point
        leaves = {}
        first_column = 0
        for name, template in self._templates.items():
            columns = template[0].nbytes // flat.itemsize
            block = flat[:, first_column : first_column + columns].copy()
            array = block.view(template.dtype).reshape(template.shape)
            leaves[name] = torch.from_numpy(array).requires_grad_()
            first_column += columns
        return leaves

    def gradient(self, values: Tensor, leaves: Leaves) -> np.ndarray:
        """Return the gradient of each start's value in its point. An entry that is not finite counts as zero."""
        gradients = torch.autograd.grad(values.sum(), list(leaves.values()), materialize_grads=True)
        flat = _flattened([gradient.numpy(force=True) for gradient in gradients])
        return finite(self._scales * flat)

    def designs(self, leaves: Leaves) -> Designs:
        """Return the designs for which the variables stand, as yet without rates."""
        surface = self._surface(leaves)
        power_share = (-leaves["back_off"].square()).exp()
        power = self._model.instance.scenario.max_power_w * power_share
        beams = leaves["beams"]
        beam_scales = power.sqrt() / torch.linalg.vector_norm(beams, dim=(1, 2))
        values = {
            "positions": leaves.get("positions", self.positions),
            "precoders": beams * beam_scales[:, None, None],
        }
        values["reflection"], values["transmission"] = surface.unbind(1)
        for name, (low, high) in self._model.variables.items():
            middle = torch.tensor((low + high) / 2)
            half_range = torch.tensor((high - low) / 2)
            values[f"extra_{name}"] = middle + half_range * leaves[f"extra_{name}"].sin()

        x = Designs(self._model, values)
        x.power = power
        return x

    def _surface(self, leaves: Leaves) -> Tensor:
        """Return the (starts, 2, N_S) coefficients for which the variables stand."""
        factors = leaves["surface"]
        norms = torch.linalg.vector_norm(factors, dim=1, keepdim=True)
        unnormalised = factors * self._directions
        amplitudes = leaves["loss"].cos() if "loss" in leaves else 1.0
        surface = unnormalised * (amplitudes / norms)
        if "turn" in leaves:
            surface = surface * (1j * leaves["turn"]).exp()
        return surface
