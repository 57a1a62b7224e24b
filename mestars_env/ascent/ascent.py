"""Ascent on any problem, from several starts at once.

Floors, geometry and the problem's constraints cost a soft penalty, whose optimum lies just inside them. All other
limits are built into the `Variables`. The objective and each constraint are divided by their `spreads`, so their
units play no part.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from mestars_env.ascent.quasi_newton import maximise
from mestars_env.ascent.rates import StreamRates
from mestars_env.ascent.variables import Leaves, Variables
from mestars_env.design import Design, design_from
from mestars_env.layout import TOLERANCE
from mestars_env.problem.base import overrides
from mestars_env.problem.designs import (
    RATES,
    Designs,
    ProblemModel,
    answer,
    finite,
    goals,
    gradients_on,
    is_flat,
    spreads,
)
from mestars_env.tracker.link import link_of

FIRST_STEP = 0.02
_PRICE, _PRICE_RISE = 30.0, 4.0  # of a broken limit at first, and its factor after a stage that ends with one
_PER_WAVELENGTH = 8.0  # what a wavelength of overlap counts, beside a bit/s/Hz under the floors
_LEAST_FLOORS = 4.0  # what all floors together count at least. With less, it could pay to send nothing
_LARGE_GAIN = 30.0  # within a stage. Beyond it a gain counts only by its logarithm, so it cannot outrun the penalty
_NO_FLOOR = -1e3  # so far below any rate that it leaves no soft gap
_SPREAD = 1.5  # about that of the paper's sum rate
_EXACT = 1e-11  # a softness


FLAT = (
    "the objective is flat around every start, so the solver cannot climb, and its score says nothing. If it is "
    "clamped, as in max(0, secrecy rate), leave the clamp out or give it a slope, as leaky_relu does"
)


class Found(NamedTuple):
    standing: tuple[float, float]  # sorts designs: by how little they break the limits, and then by the objective
    design: Design


def _with_finite_slopes(x: Designs) -> Designs:
    """The same designs, for the problem's own code. A slope of NaN counts as zero there, and spoils no other.

    The root of a sum of squares has one at zero, as for an element that has not moved or a stream that is off.
    """
    values = {name: value.view_as(value) for name, value in x.values.items()}
    for value in values.values():
        if value.requires_grad:
            value.register_hook(lambda slope: slope.nan_to_num(0.0, 0.0, 0.0))
    guarded = Designs(x.model, values)
    guarded.hops, guarded.power = x.hops, x.power
    return guarded


class Ascent:
    """The starts need their shares. `review` and `slopes` are for after a `climb`."""

    def __init__(self, model: ProblemModel, starts: Sequence[Design], movable: bool) -> None:
        link, floors = link_of(model.instance, general=True), model.instance.scenario.rate_floors
        self._model, self._scenario, self._rate_scale = model, model.instance.scenario, link.rate_parameters.rate_scale
        self._rates, self._own_noise = StreamRates(link, len(starts)), overrides(model.problem, "noise")
        self._variables, self._movable = Variables(model, starts, movable), movable
        self._floors = torch.tensor(np.where(floors > 0, floors, _NO_FLOOR))
        self._floor_unit = min(self._rate_scale, floors.sum() / _LEAST_FLOORS or 1.0)
        self._prices = torch.full((len(starts),), _PRICE, dtype=torch.float64)
        self._fixed_hops: tuple[Tensor, ...] | None = None
        self._level: Tensor | None = None  # the objective where the stage began
        self._point = self._variables.start
        with torch.no_grad():
            x = self._variables.designs(self._variables.leaves(self._point))
            private = self._rates(torch.mul(*self._channels(x)), x.precoders, _EXACT)[:, 1:]
        gaps = (self._floors - private).relu().nan_to_num().numpy()
        self._variables.divide_like(np.maximum([design.common_shares for design in starts] - gaps, 0.0) + 1e-9)

    def _designs(self, leaves: Leaves) -> Designs:
        """Hops that depend on none of the variables are computed only once."""
        x = self._variables.designs(leaves)
        if "positions" in leaves:
            return x
        if self._fixed_hops is not None:
            x.hops = self._fixed_hops
        elif torch.is_grad_enabled() and not any(part.requires_grad for part in x.hops):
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
        x.values["private_rates"] = private.clamp(min=1e-300)
        x.values["common_shares"] = shares
        return shares, headroom / self._floor_unit

    def _room(self, positions: Tensor) -> Tensor:
        """(starts, limits): how far the elements are from the walls and from each other, in wavelengths."""
        first, second = torch.triu_indices(self._scenario.n_elements, self._scenario.n_elements, 1)
        gaps = torch.linalg.vector_norm(positions[:, first] - positions[:, second], dim=-1)
        inside = self._scenario.region_wavelengths / 2 - positions.abs().flatten(1)
        spacing = self._scenario.min_spacing_wavelengths
        return torch.cat([inside, gaps - spacing], 1) if spacing else inside

    def _terms(self, leaves: Leaves, softness: float) -> tuple[Designs, Tensor, Tensor, Tensor]:
        """The designs, their channels and shares, and the scenario's limits as values that must not be negative."""
        x = self._designs(leaves)
        channels, factors = self._channels(x)
        shares, headroom = self._share(x, factors * channels, leaves["division"], softness)
        limits = headroom if self._scenario.rate_floors.any() else shares[:, :0]
        if self._movable:
            limits = torch.cat([limits, _PER_WAVELENGTH * self._room(x.positions)], 1)
        return x, channels, shares, limits

    def _value(self, x: Designs, limits: Tensor, softness: float) -> Tensor:
        found = goals(_with_finite_slopes(x)) / self._units
        if self._level is None:
            self._level = found[:, 0].detach().nan_to_num(0.0, 0.0, 0.0)
        gain = _LARGE_GAIN * torch.asinh((found[:, 0] - self._level) / _LARGE_GAIN)
        penalty = softplus(-torch.cat([limits, found[:, 1:]], 1), 1 / softness).sum(1)
        return gain - self._prices * penalty

    @gradients_on()
    def climb(self, softness: float, evaluations: int, first_step: float = FIRST_STEP, further: int = 0) -> None:
        """One stage. Minima and limits are rounded off over `softness`, in bit/s/Hz or the like.

        It takes up to so many `further` evaluations while the objective is still rising fast.
        """

        def function(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            x, _, _, limits = self._terms(leaves := self._variables.leaves(point), softness)
            if point is self._point:  # the stage's first evaluation
                self._units, self._level = spreads(x) / _SPREAD, None
            value = self._value(x, limits, softness)
            return value.detach().numpy(), self._variables.gradient(value, leaves)

        self._point = maximise(function, self._point, evaluations, first_step, further)

    @torch.no_grad()
    def review(self) -> list[Found]:
        """Each start's design now. For those that break a limit, the price rises."""
        x, _, shares, limits = self._terms(self._variables.leaves(self._point), _EXACT)
        found = goals(x).nan_to_num(-np.inf, neginf=-np.inf)
        breaches = torch.cat([limits + TOLERANCE / 10, found[:, 1:] / self._units[:, 1:]], 1).clamp(max=0).sum(1)
        breaches = torch.where(found[:, 0].isfinite(), breaches, -np.inf).nan_to_num(-np.inf)
        self._prices = self._prices * torch.where(breaches < 0, _PRICE_RISE, 1.0)
        if self._scenario.rate_floors.any():  # the floors are met on credit, which a design may not claim
            shares = shares * (1 + self._floor_unit * limits[:, :1].clamp(max=0) / shares.sum(1, keepdim=True)).relu()
        arrays = {name: part.numpy(force=True) for name, part in x.values.items() if name not in RATES}
        arrays["common_shares"] = shares.nan_to_num().numpy()
        return [
            Found(standing, cast(Design, design_from({name: array[k] for name, array in arrays.items()})))
            for k, standing in enumerate(zip(breaches.tolist(), found[:, 0].tolist(), strict=True))
        ]

    @torch.no_grad()
    def is_flat(self) -> bool:
        """Whether the objective has no slope at any start's design now."""
        return is_flat(self._terms(self._variables.leaves(self._point), _EXACT)[0])

    @gradients_on()
    def slopes(self, softness: float) -> tuple[np.ndarray, np.ndarray]:
        """Those of the penalised objective in the (starts, N_S, 2) positions and in the (starts, K, N_B) channels."""
        positions = self._variables.positions.clone().requires_grad_()
        x, channels, _, limits = self._terms(self._variables.leaves(self._point) | {"positions": positions}, softness)
        value = self._value(x, limits, softness).sum()
        in_positions, in_channels = torch.autograd.grad(value, [positions, channels], materialize_grads=True)
        return finite(in_positions.numpy()), finite(in_channels.numpy(force=True))
