"""Ascent on any problem, from several starts at once.

The limits on power, energy, surface and the problem's variables are built into the variables of the ascent. Floors,
geometry and the problem's constraints cost a soft penalty, whose optimum lies just inside them. The objective and each
constraint are divided by their `spreads`, so their units play no part.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from mestars_env.custom.designs import Designs, Model, answer, goals, gradients_on, spreads, stacked_designs
from mestars_env.custom.problem import overrides
from mestars_env.custom.quasi_newton import maximise
from mestars_env.custom.rates import StreamRates
from mestars_env.design import Design, design_from
from mestars_env.layout import TOLERANCE
from mestars_env.problem.system_model import energy
from mestars_env.scenario import Scenario
from mestars_env.tracker.link import link_of

_PRICE, _PRICE_RISE = 30.0, 4.0  # of a broken limit at first, and its factor after a stage that ends with one
_PER_WAVELENGTH = 8.0  # what a wavelength of overlap counts, beside a bit/s/Hz under the floors
_INSIDE = 0.03  # radians. On a bound, an angle has no gradient
_SPREAD = 1.5  # about that of the paper's sum rate
_EXACT = 1e-11  # a softness


class Found(NamedTuple):
    standing: tuple[float, float]  # sorts designs: by how little they break the limits, and then by the objective
    design: Design


def _surface_variables(scenario: Scenario, surface: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Directions for the (starts, 2, N_S) coefficients, and as 1 + j which parts of a factor on them are free.

    A mode or a discrete phase stays as it is in the start.
    """
    directions = np.exp(1j * np.angle(surface))
    if scenario.surface == "coupled-phases":
        directions = np.exp(0.5j * np.angle(surface[:, :1] ** 2 - surface[:, 1:] ** 2)) * [[1], [1j]]
    free = np.ones(surface.shape) * (1 if scenario.phase_bits or scenario.surface == "coupled-phases" else 1 + 1j)
    if scenario.surface in ("mode-switching", "two-halves"):
        free *= np.abs(surface) > 0.5
    return directions, free + 0j


def _variables(model: Model, starts: Sequence[Design], movable: bool) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each variable's value at the starts, and a scale that gives all about the same curvature. Zero holds it still."""
    scenario, x = model.instance.scenario, stacked_designs(model, starts)
    surface, root = np.stack([x.reflection, x.transmission], 1), math.sqrt(scenario.n_elements)
    directions, free = _surface_variables(scenario, surface)
    power, lengths = x.power.numpy() + 1e-300, np.linalg.norm(surface, axis=1, keepdims=True)
    beams = x.precoders.numpy() / np.sqrt(power)[:, None, None]
    variables = {
        "division": (np.ones((len(starts), scenario.n_users + 1)), 1.0),
        "surface": (surface * directions.conj(), 0.7 * root * free),
        "beams": (beams, (1 + 1j) * energy(beams).sum(axis=2, keepdims=True) ** 0.125),
        "back_off": (np.sqrt(np.maximum(np.log(scenario.max_power_w / power), _INSIDE**2)), 1.0),
    }
    if scenario.surface == "energy-splitting":
        variables["loss"] = np.arccos(lengths.clip(0, math.cos(_INSIDE / 3))), 0.7 * root
    if scenario.surface == "coupled-phases" and not scenario.phase_bits:
        variables["turn"] = np.zeros(lengths.shape), 0.7 * root
    if movable:
        variables["positions"] = x.positions.numpy(), 0.3 * root
    for name, (low, high) in model.variables.items():
        sines = (2 * x.extra[name].numpy() - low - high) / (high - low + 1e-300)
        variables[f"extra_{name}"] = np.arcsin(sines.clip(-math.cos(_INSIDE), math.cos(_INSIDE))), math.sqrt(low.size)
    return {
        name: (np.ascontiguousarray(value), np.broadcast_to(scale, value.shape).astype(value.dtype, order="C"))
        for name, (value, scale) in variables.items()
    }


def _flat(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.hstack([np.ascontiguousarray(array).reshape(len(array), -1).view(float) for array in arrays])


class Ascent:
    """The starts need their shares."""

    def __init__(self, model: Model, starts: Sequence[Design], movable: bool) -> None:
        link = link_of(model.instance, general=True)
        self._model, self._scenario, self._rate_scale = model, model.instance.scenario, link.service.rate_scale
        self._rates, self._own_noise = StreamRates(link, len(starts)), overrides(model.problem, "noise")
        variables = _variables(model, starts, movable)
        self._forms = {name: value for name, (value, _) in variables.items()}
        self._origin, self._scales = (_flat(arrays) for arrays in zip(*variables.values(), strict=True))
        surface = np.array([(design.reflection, design.transmission) for design in starts])
        self._directions = torch.tensor(_surface_variables(self._scenario, surface)[0])
        self._positions = torch.tensor(np.array([design.positions for design in starts]))
        self._floors = torch.tensor(np.where(self._scenario.rate_floors > 0, self._scenario.rate_floors, -1e3))
        self._prices = torch.full((len(starts),), _PRICE, dtype=torch.float64)
        self._fixed_hops: tuple[Tensor, ...] | None = None
        self._point = np.zeros_like(self._origin)
        self._divide_like(np.array([design.common_shares for design in starts]))

    @torch.no_grad()
    def _divide_like(self, shares: np.ndarray) -> None:
        """Start the division of the spare common rate, whose last part goes unused, from these shares."""
        x = self._designs(self._leaves(self._point))
        private = self._rates(torch.mul(*self._channels(x)), x.precoders, _EXACT)[:, 1:]
        spare = np.maximum(shares - (self._floors - private).relu().nan_to_num().numpy(), 0.0) + 1e-9
        parts = np.pad(spare / spare.sum(axis=1, keepdims=True), ((0, 0), (0, 1)))
        self._origin[:, : parts.shape[1]] = np.sqrt(parts + _INSIDE**2)

    def _leaves(self, point: np.ndarray) -> dict[str, Tensor]:
        flat, leaves, first = self._origin + self._scales * point, {}, 0
        for name, form in self._forms.items():
            last = first + form[0].nbytes // flat.itemsize
            part = flat[:, first:last].copy().view(form.dtype).reshape(form.shape)
            leaves[name], first = torch.from_numpy(part).requires_grad_(), last
        return leaves

    def _designs(self, leaves: dict[str, Tensor]) -> Designs:
        surface, beams = leaves["surface"], leaves["beams"]
        lengths = torch.linalg.vector_norm(surface, dim=1, keepdim=True)
        surface = surface * self._directions * ((leaves["loss"].cos() if "loss" in leaves else 1.0) / lengths)
        if "turn" in leaves:
            surface = surface * (1j * leaves["turn"]).exp()
        power = self._scenario.max_power_w * (-leaves["back_off"].square()).exp()
        values = {
            "positions": leaves.get("positions", self._positions),
            "precoders": beams * (power.sqrt() / torch.linalg.vector_norm(beams, dim=(1, 2)))[:, None, None],
        }
        values["reflection"], values["transmission"] = surface.unbind(1)
        for name, (low, high) in self._model.variables.items():
            middle, reach = torch.tensor((low + high) / 2), torch.tensor((high - low) / 2)
            values[f"extra_{name}"] = middle + reach * leaves[f"extra_{name}"].sin()
        x = Designs(self._model, values)
        x.power = power
        if self._fixed_hops is not None and "positions" not in leaves:
            x.hops = self._fixed_hops
        elif torch.is_grad_enabled() and "positions" not in leaves and not any(part.requires_grad for part in x.hops):
            self._fixed_hops = x.hops
        return x

    def _channels(self, x: Designs) -> tuple[Tensor, Tensor]:
        """The channels, and the factors that make the noise one."""
        inbound, outbound, direct = x.hops
        noise = answer(x, "noise")["noise"] if self._own_noise else self._model.usual_noise
        return (outbound * x.coefficients).conj() @ inbound + direct, noise.rsqrt().unsqueeze(-1)

    def _share(self, x: Designs, channels: Tensor, division: Tensor, softness: float) -> tuple[Tensor, Tensor]:
        """Give `x` its rates. Returns the shares, and the common rate that is left once the floors are met."""
        rates, sharpness = self._rates(channels, x.precoders, softness), 1 / (softness * self._rate_scale)
        common, private = rates.split([1, self._scenario.n_users], 1)
        gaps = softplus(self._floors - private, sharpness)
        headroom, weights = common - gaps.sum(1, keepdim=True), division.square()
        shares = gaps + softplus(headroom, sharpness) * (weights / weights.sum(1, keepdim=True))[:, :-1]
        x.values["user_rates"] = (private + shares).clamp(min=1e-300)
        return shares, headroom / self._rate_scale

    def _room(self, positions: Tensor) -> Tensor:
        """(starts, limits): how far the elements are from the walls and from each other, in wavelengths."""
        first, second = torch.triu_indices(self._scenario.n_elements, self._scenario.n_elements, 1)
        gaps = torch.linalg.vector_norm(positions[:, first] - positions[:, second], dim=-1)
        inside = self._scenario.region_wavelengths / 2 - positions.abs().flatten(1)
        spacing = self._scenario.min_spacing_wavelengths
        return torch.cat([inside, gaps - spacing], 1) if spacing else inside

    def _terms(self, leaves: dict[str, Tensor], softness: float) -> tuple[Designs, Tensor, Tensor, Tensor]:
        """The designs, their channels and shares, and the scenario's limits as values that must not be negative."""
        x = self._designs(leaves)
        channels, factors = self._channels(x)
        shares, headroom = self._share(x, factors * channels, leaves["division"], softness)
        limits = headroom if self._scenario.rate_floors.any() else shares[:, :0]
        if "positions" in self._forms:
            limits = torch.cat([limits, _PER_WAVELENGTH * self._room(x.positions)], 1)
        return x, channels, shares, limits

    def _value(self, x: Designs, limits: Tensor, softness: float) -> Tensor:
        found = goals(x) / self._units
        penalty = softplus(-torch.cat([limits, found[:, 1:]], 1), 1 / softness).sum(1)
        return found[:, 0] - self._prices * penalty

    @gradients_on()
    def climb(self, softness: float, evaluations: int) -> None:
        """One stage. Minima and limits are rounded off over `softness`, in bit/s/Hz or the like."""

        def function(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            x, _, _, limits = self._terms(leaves := self._leaves(point), softness)
            if point is self._point:  # the stage's first evaluation
                self._units = spreads(x) / _SPREAD
            value = self._value(x, limits, softness)
            slopes = torch.autograd.grad(value.sum(), list(leaves.values()), materialize_grads=True)
            gradient = self._scales * _flat([slope.numpy(force=True) for slope in slopes])
            return value.detach().numpy(), np.where(np.isfinite(gradient), gradient, 0.0)

        self._point = maximise(function, self._point, evaluations)

    @torch.no_grad()
    def review(self) -> list[Found]:
        """Each start's design now. For those that break a limit, the price rises."""
        x, _, shares, limits = self._terms(self._leaves(self._point), _EXACT)
        found = goals(x).nan_to_num(-np.inf, neginf=-np.inf)
        breaches = torch.cat([limits + TOLERANCE / 10, found[:, 1:] / self._units[:, 1:]], 1).clamp(max=0).sum(1)
        breaches = torch.where(found[:, 0].isfinite(), breaches, -np.inf).nan_to_num(-np.inf)
        self._prices = self._prices * torch.where(breaches < 0, _PRICE_RISE, 1.0)
        if self._scenario.rate_floors.any():  # the floors are met on credit, which a design may not claim
            shares = shares * (1 + self._rate_scale * limits[:, :1].clamp(max=0) / shares.sum(1, keepdim=True)).relu()
        values = x.values | {"common_shares": shares.nan_to_num()}
        arrays = {name: part.numpy(force=True) for name, part in values.items() if name != "user_rates"}
        return [
            Found(standing, cast(Design, design_from({name: array[k] for name, array in arrays.items()})))
            for k, standing in enumerate(zip(breaches.tolist(), found[:, 0].tolist(), strict=True))
        ]

    @gradients_on()
    def slopes(self, softness: float) -> tuple[np.ndarray, np.ndarray]:
        """Those of the penalised objective in the (starts, N_S, 2) positions and in the (starts, K, N_B) channels."""
        positions = self._positions.clone().requires_grad_()
        x, channels, _, limits = self._terms(self._leaves(self._point) | {"positions": positions}, softness)
        slopes = torch.autograd.grad(
            self._value(x, limits, softness).sum(), [positions, channels], materialize_grads=True
        )
        return np.nan_to_num(slopes[0].numpy(), posinf=0, neginf=0), np.nan_to_num(
            slopes[1].numpy(force=True), posinf=0, neginf=0
        )
