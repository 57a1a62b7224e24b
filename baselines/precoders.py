"""The active block on its own, for channels from anywhere."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from baselines.ao.active import update_precoders
from baselines.ao.options import AOOptions
from mestars_env.errors import InputError, checked_array, checked_number
from mestars_env.layout import TOLERANCE
from mestars_env.problem.objective import best_shares
from mestars_env.problem.rates import robust_rates
from mestars_env.scenario import MAX_ANTENNAS, MAX_USERS
from mestars_env.tracker.link import Service
from mestars_env.tracker.precoding import aim_precoders
from mestars_env.tracker.rates import settle

_MAX_USERS_ON_CLARABEL = 16


@dataclass(frozen=True, eq=False)
class PrecoderResult:
    """`precoders` is (K+1, N_B), with the common stream in row 0. Rates are worst-case, in bit/s/Hz."""

    precoders: np.ndarray
    sum_rate: float
    user_rates: np.ndarray
    common_shares: np.ndarray
    short_users: tuple[int, ...]

    @property
    def feasible(self) -> bool:
        return not self.short_users


def optimize_precoders(
    channels: ArrayLike,
    power: float,
    noise: float = 1.0,
    *,
    csi_error: float = 0.0,
    min_rate: float = 0.0,
    access: Literal["rsma", "sdma"] = "rsma",
) -> PrecoderResult:
    """Maximise the robust sum rate by SDR and SCA, from several starts. User k receives `channels[k] @ v`."""
    from baselines.convex.fast import FastSolver
    from baselines.convex.reference import ReferenceSolver

    given = checked_array("channels", channels, complex, (None, None))
    users, antennas = given.shape
    if not (1 <= users <= MAX_USERS and 1 <= antennas <= MAX_ANTENNAS):
        raise InputError(f"channels must have 1 to {MAX_USERS} rows and 1 to {MAX_ANTENNAS} columns, got {given.shape}")
    power, noise = checked_number("power", power, 1e-100, 1e100), checked_number("noise", noise, 1e-100, 1e100)
    if not 0 <= (csi_error := checked_number("csi_error", csi_error)) < 1:
        raise InputError(f"csi_error must be in [0, 1), got {csi_error}")
    floors = np.full(users, checked_number("min_rate", min_rate, 0, 1e4))
    options = AOOptions(access=access, sca_tolerance=1e-6, max_active_steps=150)
    solver = ReferenceSolver() if min(users, antennas) <= _MAX_USERS_ON_CLARABEL else FastSolver()

    scaled, rng = given * np.sqrt(power / noise), np.random.default_rng(0)
    strongest = np.arange(users) == np.linalg.norm(scaled, axis=1).argmax()
    service, candidates = Service(np.ones(users), np.zeros(users, np.int64), floors, csi_error), []
    for common_stream in (True, False) if access == "rsma" else (False,):
        for private in (np.ones(users, bool), strongest):
            start = aim_precoders(scaled, np.array([common_stream, *private]), 0.8)
            candidates.append(update_precoders(service, scaled, start, solver, options, rng))
    precoders = np.sqrt(power) * max(candidates, key=lambda found: settle(service, scaled, found))

    common_rates, private_rates = robust_rates(given, precoders, csi_error, noise)
    shares = best_shares(common_rates.min(), private_rates, floors)
    rates = shares + private_rates
    return PrecoderResult(
        precoders, float(rates.sum()), rates, shares, tuple(np.flatnonzero(rates < floors - TOLERANCE).tolist())
    )
