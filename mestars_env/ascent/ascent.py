"""Ascent on any problem, from several starts at once.

Floors, geometry and the problem's constraints cost a soft penalty, whose optimum lies just inside them. All other
limits are built into the `Variables`. The objective and each constraint are divided by their `goal_scales`, so their
units play no part.

A *slack* is a value that must not be negative, and says how far a design is inside a limit. As in `Problem`, `x` is a
batch of designs, here with one for each start.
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
    call_method,
    finite,
    goal_scales,
    gradients_on,
    is_flat,
    objective_and_constraints,
)
from mestars_env.tracker.link import link_of

FIRST_STEP = 0.02
_FIRST_PENALTY_WEIGHT = 30.0
_PENALTY_GROWTH = 4.0  # the weight's factor after a stage that ends with a broken limit
_PER_WAVELENGTH = 8.0  # what a wavelength of overlap counts, beside a bit/s/Hz under the floors
_LEAST_FLOORS = 4.0  # what all floors together count at least. With less, it could pay to send nothing
_LARGE_GAIN = 30.0  # within a stage. Beyond it a gain counts only by its logarithm, so it cannot outrun the penalty
_NO_FLOOR = -1e3  # so far below any rate that it leaves no soft gap
_SPREAD = 1.5  # to which the objective and the constraints are scaled. It is about that of the paper's sum rate
_EXACT = 1e-11  # a softness so small that nothing is rounded off


FLAT = (
    "the objective is flat around every start, so the solver cannot climb, and its score says nothing. If it is "
    "clamped, as in max(0, secrecy rate), leave the clamp out or give it a slope, as leaky_relu does"
)


class Found(NamedTuple):
    """The design that the ascent has reached from one start."""

    standing: tuple[float, float]  # minus the total violation of the limits, and the objective. Larger is better
    design: Design


class _Forward(NamedTuple):
    """What follows from the variables, before the problem's objective and constraints are asked for."""

    designs: Designs  # with their rates
    channels: Tensor  # (starts, K, N_B)
    shares: Tensor  # (starts, K): of the common rate. They fill every gap under a floor, even if it is too low for that
    slacks: Tensor  # (starts, limits): first that of the floors if there are any, then the geometry's if elements move


def _finite_or_zero(tensor: Tensor) -> Tensor:
    return tensor.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)


def _with_finite_gradients(x: Designs) -> Designs:
    """Return the same designs for the problem's own code. A gradient of NaN counts as zero there, and spoils no other.

    The root of a sum of squares has one at zero, as for an element that has not moved or a stream that is off.
    """
    views = {name: value.view_as(value) for name, value in x.values.items()}
    for view in views.values():
        if view.requires_grad:
            view.register_hook(_finite_or_zero)
    guarded = Designs(x.model, views)
    guarded.hops = x.hops
    guarded.power = x.power
    return guarded


class Ascent:
    """Improves a batch of designs in stages. Call `climb` for each stage, and `review` or `slopes` only after one.

    The `starts` must have their common shares, from which the division of the common rate begins.
    """

    def __init__(self, model: ProblemModel, starts: Sequence[Design], movable: bool) -> None:
        link = link_of(model.instance, general=True)
        self._model = model
        self._scenario = model.instance.scenario
        self._movable = movable
        self._has_own_noise = overrides(model.problem, "noise")
        self._stream_rates = StreamRates(link, len(starts))
        self._rate_scale = link.rate_parameters.rate_scale
        self._fixed_hops: tuple[Tensor, ...] | None = None

        floors = self._scenario.rate_floors
        self._has_floors = floors.any()
        self._floors = torch.tensor(np.where(floors > 0, floors, _NO_FLOOR))
        unit_for_small_floors = floors.sum() / _LEAST_FLOORS or 1.0
        self._floor_unit = min(self._rate_scale, unit_for_small_floors)  # the rate that counts as a slack of one
        self._penalty_weights = torch.full((len(starts),), _FIRST_PENALTY_WEIGHT, dtype=torch.float64)

        # The first evaluation of each stage sets these two.
        self._goal_units: Tensor  # (starts, 1 + constraints): by which the objective and the constraints are divided
        self._first_objective: Tensor | None = None  # (starts,), in that unit

        self._variables = Variables(model, starts, movable)
        self._point = self._variables.start
        self._variables.set_start_division(self._spare_shares(starts))

    @gradients_on()
    def climb(self, softness: float, evaluations: int, first_step: float = FIRST_STEP, further: int = 0) -> None:
        """Run one stage. Minima and limits are rounded off over `softness`, in bit/s/Hz or the like.

        It takes up to so many `further` evaluations while the objective is still rising fast.
        """

        def values_and_gradients(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            leaves = self._variables.leaves(point)
            forward = self._forward(leaves, softness)
            if point is self._point:  # the stage's first evaluation
                self._goal_units = goal_scales(forward.designs) / _SPREAD
                self._first_objective = None
            values = self._penalised_objective(forward, softness)
            return values.detach().numpy(), self._variables.gradient(values, leaves)

        self._point = maximise(values_and_gradients, self._point, evaluations, first_step, further)

    @torch.no_grad()
    def review(self) -> list[Found]:
        """Return each start's present design. For those that break a limit, raise the weight of the penalty."""
        forward = self._exact_forward()
        goal_values = objective_and_constraints(forward.designs).nan_to_num(-np.inf, neginf=-np.inf)
        objectives = goal_values[:, 0]
        constraints = goal_values[:, 1:] / self._goal_units[:, 1:]

        slacks = torch.cat([forward.slacks + TOLERANCE / 10, constraints], 1)
        feasibility = slacks.clamp(max=0).sum(1)  # minus the total violation
        feasibility = torch.where(objectives.isfinite(), feasibility, -np.inf).nan_to_num(-np.inf)
        growth = torch.where(feasibility < 0, _PENALTY_GROWTH, 1.0)
        self._penalty_weights = self._penalty_weights * growth

        standings = zip(feasibility.tolist(), objectives.tolist(), strict=True)
        designs = self._plain_designs(forward)
        return [Found(standing, design) for standing, design in zip(standings, designs, strict=True)]

    @torch.no_grad()
    def is_flat(self) -> bool:
        """Return whether the objective has no slope at any start's present design."""
        return is_flat(self._exact_forward().designs)

    @gradients_on()
    def slopes(self, softness: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the penalised objective's gradients in positions (starts, N_S, 2) and channels (starts, K, N_B)."""
        positions = self._variables.positions.clone().requires_grad_()
        leaves = self._variables.leaves(self._point) | {"positions": positions}
        forward = self._forward(leaves, softness)
        total = self._penalised_objective(forward, softness).sum()
        grad_positions, grad_channels = torch.autograd.grad(
            total, [positions, forward.channels], materialize_grads=True
        )
        return finite(grad_positions.numpy()), finite(grad_channels.numpy(force=True))

    def _spare_shares(self, starts: Sequence[Design]) -> np.ndarray:
        """Return the (starts, K) parts of the starts' common shares that their floors do not need. None is zero."""
        with torch.no_grad():
            x = self._variables.designs(self._variables.leaves(self._point))
            channels, noise_scales = self._channels(x)
            private_rates = self._stream_rates(channels * noise_scales, x.precoders, _EXACT)[:, 1:]
        gaps = (self._floors - private_rates).relu().nan_to_num().numpy()
        shares = np.array([design.common_shares for design in starts])
        return np.maximum(shares - gaps, 0.0) + 1e-9

    def _forward(self, leaves: Leaves, softness: float) -> _Forward:
        x = self._designs(leaves)
        channels, noise_scales = self._channels(x)
        shares, floor_slack = self._fill_rates(x, noise_scales * channels, leaves["division"], softness)
        no_slacks = shares[:, :0]
        slacks = floor_slack if self._has_floors else no_slacks
        if self._movable:
            geometry_slacks = _PER_WAVELENGTH * self._clearances(x.positions)
            slacks = torch.cat([slacks, geometry_slacks], 1)
        return _Forward(x, channels, shares, slacks)

    def _exact_forward(self) -> _Forward:
        """Return `_forward` at the present point, with nothing rounded off."""
        return self._forward(self._variables.leaves(self._point), _EXACT)

    def _designs(self, leaves: Leaves) -> Designs:
        """Return the designs, as yet without rates. Hops that depend on no variable are computed only once."""
        x = self._variables.designs(leaves)
        if "positions" in leaves:
            return x
        if self._fixed_hops is not None:
            x.hops = self._fixed_hops
        elif torch.is_grad_enabled() and not any(hop.requires_grad for hop in x.hops):
            self._fixed_hops = x.hops
        return x

    def _channels(self, x: Designs) -> tuple[Tensor, Tensor]:
        """Return the (starts, K, N_B) channels, and the factors on them that make each user's noise one."""
        inbound, outbound, direct = x.hops
        noise = call_method(x, "noise")["noise"] if self._has_own_noise else self._model.usual_noise
        channels = (outbound * x.coefficients).conj() @ inbound + direct
        noise_scales = noise.rsqrt().unsqueeze(-1)
        return channels, noise_scales

    def _fill_rates(self, x: Designs, channels: Tensor, division: Tensor, softness: float) -> tuple[Tensor, Tensor]:
        """Give `x` its rates, for `channels` with a noise of one. Return the common shares, and the floors' slack.

        The common rate first fills each user's gap under its floor. The headroom that is left is shared by `division`.
        """
        rates = self._stream_rates(channels, x.precoders, softness)
        common_rate, private_rates = rates.split([1, self._scenario.n_users], 1)
        sharpness = 1 / (softness * self._rate_scale)
        gaps = softplus(self._floors - private_rates, sharpness)
        headroom = common_rate - gaps.sum(1, keepdim=True)

        weights = division.square()
        spare_rate = softplus(headroom, sharpness)
        fractions = weights / weights.sum(1, keepdim=True)
        shares = gaps + spare_rate * fractions[:, :-1]  # the last fraction goes unused

        x.values["user_rates"] = (private_rates + shares).clamp(min=1e-300)
        x.values["private_rates"] = private_rates.clamp(min=1e-300)
        x.values["common_shares"] = shares
        return shares, headroom / self._floor_unit

    def _clearances(self, positions: Tensor) -> Tensor:
        """Return the (starts, limits) slacks of the region and of the spacing, in wavelengths."""
        elements = self._scenario.n_elements
        first, second = torch.triu_indices(elements, elements, 1)
        distances = torch.linalg.vector_norm(positions[:, first] - positions[:, second], dim=-1)
        to_walls = self._scenario.region_wavelengths / 2 - positions.abs().flatten(1)
        spacing = self._scenario.min_spacing_wavelengths
        if not spacing:
            return to_walls
        return torch.cat([to_walls, distances - spacing], 1)

    def _penalised_objective(self, forward: _Forward, softness: float) -> Tensor:
        """Return the (starts,) values that are maximised: the objective's gain in this stage, less the penalty."""
        goal_values = objective_and_constraints(_with_finite_gradients(forward.designs)) / self._goal_units
        objectives = goal_values[:, 0]
        if self._first_objective is None:
            self._first_objective = _finite_or_zero(objectives.detach())
        gain = objectives - self._first_objective
        damped_gain = _LARGE_GAIN * torch.asinh(gain / _LARGE_GAIN)

        constraints = goal_values[:, 1:]
        slacks = torch.cat([forward.slacks, constraints], 1)
        violation = softplus(-slacks, 1 / softness).sum(1)
        return damped_gain - self._penalty_weights * violation

    def _plain_designs(self, forward: _Forward) -> list[Design]:
        """Return each start's design in NumPy arrays, with shares that its common rate can really carry."""
        shares = forward.shares
        if self._has_floors:
            excess = -self._floor_unit * forward.slacks[:, :1].clamp(max=0)  # of the shares over the common rate
            carried_fraction = 1 - excess / shares.sum(1, keepdim=True)
            shares = shares * carried_fraction.relu()

        tensors = forward.designs.values
        arrays = {name: tensor.numpy(force=True) for name, tensor in tensors.items() if name not in RATES}
        arrays["common_shares"] = shares.nan_to_num().numpy()
        designs = []
        for start in range(len(shares)):
            fields = {name: array[start] for name, array in arrays.items()}
            designs.append(cast(Design, design_from(fields)))
        return designs
