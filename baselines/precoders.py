"""Precoders on their own, for channels from anywhere."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from baselines.ao.active import update_precoders
from baselines.ao.options import AOOptions
from baselines.convex.programs import Solver
from baselines.methods import solve
from mestars_env import Design, Instance, NomaDesign, Scenario, User, evaluate
from mestars_env.errors import InputError, check_names, checked_array, checked_number
from mestars_env.scenario import ACCESS_SCHEMES, MAX_ANTENNAS, MAX_USERS
from mestars_env.tracker.link import Link, errors_of, link_of
from mestars_env.tracker.precoding import aim_precoders
from mestars_env.tracker.rates import rescale_to_floors

_MAX_USERS_ON_CLARABEL = 16
_COMMON_POWER = 0.8  # the common stream's share of the power at each start
_OPTIONS = AOOptions(sca_tolerance=1e-6, max_active_steps=150)
_FEW_STEPS = AOOptions(sca_tolerance=1e-6, max_active_steps=2)  # between two renewals of the bounds on the terms


@dataclass(frozen=True, eq=False)
class PrecoderResult:
    """What `optimize_precoders` returns. Rates are worst-case, in bit/s/Hz.

    Args:
        precoders: (K+1, N_B) complex, with the common stream in row 0. With NOMA, (K, N_B).
        sum_rate: The sum of the users' rates, without weights.
        user_rates: (K,) each user's common share plus its private rate.
        common_shares: (K,) each user's part of the common rate.
        short_users: The indices of the users under the rate floor.
        objective: The value of what was maximised.
        decoding_order: With NOMA, (K,) the users' indices, the first decoded first.
    """

    precoders: np.ndarray
    sum_rate: float
    user_rates: np.ndarray
    common_shares: np.ndarray
    short_users: tuple[int, ...]
    objective: float = float("nan")
    decoding_order: np.ndarray | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled result. If it has no objective, that is its sum rate."""
        vars(self).update({"objective": state["sum_rate"], **state})

    @property
    def feasible(self) -> bool:
        """Whether every user reaches the rate floor."""
        return not self.short_users


def optimize_precoders(
    channels: ArrayLike,
    power: float,
    noise: float = 1.0,
    *,
    csi_error: float | None = None,
    csi_model: Literal["outer-product", "bounded", "gaussian"] = "outer-product",
    csi_nmse_db: float | None = None,
    min_rate: float = 0.0,
    access: Literal["rsma", "sdma", "noma"] = "rsma",
    weights: ArrayLike | None = None,
    objective: Literal["sum-rate", "max-min"] = "sum-rate",
) -> PrecoderResult:
    """Find precoders for channels from anywhere, with no surface.

    It runs AO's precoder block from several starts, or for NOMA, an ascent for each decoding order.

    Args:
        channels: (K, N_B) complex. User k receives `channels[k] @ v` from a precoder v.
        power: The total transmit power, in any unit.
        noise: Each user's noise power, in the same unit.
        csi_error: δ, as in `Scenario`. By default the channels are known exactly.
        csi_model: As in `Scenario`.
        csi_nmse_db: The size of "bounded" or "gaussian" errors, as in `Scenario`.
        min_rate: Every user's rate floor, in bit/s/Hz.
        access: "rsma", "sdma" or "noma".
        weights: (K,) positive; by default ones.
        objective: "sum-rate" for Σ w_k R_k, or "max-min" for the least R_k.

    Returns:
        The best precoders found, with their rates.

    Example:
        >>> import baselines
        >>> found = baselines.optimize_precoders([[1, 0], [0, 1]], power=6.0, access="sdma")
        >>> found.user_rates.round(1)  # each gets half of the power, so log₂(1 + 3)
        array([2., 2.])
    """
    channels = checked_array("channels", channels, complex, (None, None))
    users, antennas = channels.shape
    if not (1 <= users <= MAX_USERS and 1 <= antennas <= MAX_ANTENNAS):
        raise InputError(
            f"channels must have 1 to {MAX_USERS} rows and 1 to {MAX_ANTENNAS} columns, got {channels.shape}"
        )
    power = checked_number("power", power, 1e-100, 1e100)
    noise = checked_number("noise", noise, 1e-100, 1e100)
    check_names("access", [access], (*ACCESS_SCHEMES, "noma"))

    # The channels become the direct link of a system whose surface receives nothing, with 1 W of power and of noise.
    scenario = Scenario(
        n_antennas=antennas,
        n_elements=1,
        users=[User("reflect", 1.0, 0.0)] * users,
        max_power_dbm=30,
        noise_dbm=30,
        csi_error=0.0,
        min_rate=min_rate,
        objective=objective,
        access="sdma" if access == "sdma" else "rsma",
    )
    changes: dict[str, Any] = {
        "weights": np.ones(users) if weights is None else weights,
        "csi_model": csi_model,
        "csi_nmse_db": csi_nmse_db,
    }
    if csi_error is not None:
        changes["csi_error"] = csi_error
    scenario = scenario.replace(**changes)
    scaled_channels = channels * np.sqrt(power / noise)
    no_inbound = np.zeros((1, antennas))
    no_outbound = np.zeros((users, 1))
    instance = Instance.from_channels(scenario, no_inbound, no_outbound, scaled_channels)

    if access == "noma":
        design = solve(instance, "joint-fixed", access="noma").design
    else:
        design = _best_design_by_sca(instance, scaled_channels)
    evaluation = evaluate(instance, design)
    return PrecoderResult(
        precoders=np.sqrt(power) * design.precoders,
        sum_rate=evaluation.sum_rate,
        user_rates=evaluation.user_rates,
        common_shares=evaluation.user_rates - evaluation.private_rates,
        short_users=evaluation.short_users,
        objective=evaluation.objective,
        decoding_order=design.decoding_order if isinstance(design, NomaDesign) else None,
    )


def _best_design_by_sca(instance: Instance, channels: np.ndarray) -> Design:
    """Run AO's active block to convergence from each starting set of streams, and return the best design."""
    from baselines.convex.fast import FastSolver
    from baselines.convex.reference import ReferenceSolver

    link = link_of(instance)
    rng = np.random.default_rng(0)
    solver = ReferenceSolver() if min(channels.shape) <= _MAX_USERS_ON_CLARABEL else FastSolver()
    private_sets = _private_stream_sets(channels, instance.scenario.weights)
    common_choices = (True, False) if link.common_stream else (False,)
    candidates = []
    for common_on in common_choices:
        for private_on in private_sets:
            start = aim_precoders(channels, np.array([common_on, *private_on]), _COMMON_POWER)
            candidates.append(_converged(link, channels, start, solver, rng))
    best = max(candidates, key=lambda precoders: rescale_to_floors(link.rate_parameters, channels, precoders))
    return Design(instance.start_positions, np.ones(1), np.zeros(1), best)


def _private_stream_sets(channels: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """Return (K,) masks of the private streams to start with: all, the strongest user's, and the most valuable's."""
    users = np.arange(len(channels))
    channel_norms = np.linalg.norm(channels, axis=1)
    weighted_rates_alone = weights * np.log1p(channel_norms**2)
    strongest = channel_norms.argmax()
    most_valuable = weighted_rates_alone.argmax()
    sets = [np.ones(len(users), bool), users == strongest]
    if most_valuable != strongest:
        sets.append(users == most_valuable)
    return sets


def _converged(
    link: Link, channels: np.ndarray, precoders: np.ndarray, solver: Solver, rng: np.random.Generator
) -> np.ndarray:
    """Return the precoders to which the active block converges from the given ones."""
    rate_parameters = link.rate_parameters
    if not errors_of(rate_parameters).radius:
        return update_precoders(rate_parameters, link.common_stream, channels, precoders, solver, _OPTIONS, rng)

    # For bounded errors the block's terms are only bounds, so they are taken anew until that gains nothing.
    last_merit = -np.inf
    for _ in range(_OPTIONS.max_active_steps):
        precoders = update_precoders(rate_parameters, link.common_stream, channels, precoders, solver, _FEW_STEPS, rng)
        merit = rescale_to_floors(rate_parameters, channels, precoders)
        if merit - last_merit < _OPTIONS.sca_tolerance:
            break
        last_merit = merit
    return precoders
