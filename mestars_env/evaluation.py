"""The exact evaluator. Every published number comes from here, and no solver shares this code."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mestars_env.channel import cascaded_channels
from mestars_env.design import AnyDesign, Design, TimeDivisionDesign
from mestars_env.errors import InputError
from mestars_env.instance import Instance
from mestars_env.layout import TOLERANCE, geometry_faults
from mestars_env.scenario import Scenario


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Worst-case rates in bit/s/Hz, and the constraints that the design breaks.

    common_rates: (K,) the rate at which each user can decode the common stream.
    user_rates: (K,) each user's common share plus its private rate.
    violations: one message per broken constraint, each starting with the constraint's name.
    short_users: the indices of the users under their rate floor.
    """

    sum_rate: float
    user_rates: np.ndarray
    common_rates: np.ndarray
    private_rates: np.ndarray
    violations: tuple[str, ...]
    short_users: tuple[int, ...]

    @property
    def feasible(self) -> bool:
        return not self.violations


@dataclass(frozen=True, eq=False)
class Result:
    """What an optimiser or agent returns.

    history: the sum rate at the start and after each outer iteration or step.
    diagnostics: plain values that depend on the method, such as counts of solver failures.
    schedule, net_rate: where users move, each slot's design and their mean reward. `design` and `evaluation`
        are then the last slot's, and `history` has one rate per slot.
    """

    design: AnyDesign
    evaluation: Evaluation
    history: list[float]
    seconds: float
    stop_reason: str = "finished"
    diagnostics: dict[str, Any] = field(default_factory=dict)
    schedule: tuple[AnyDesign, ...] = ()
    net_rate: float | None = None


def evaluate(instance: Instance, design: AnyDesign) -> Evaluation:
    """Score `design` on `instance` and check every constraint, each to within 1e-6.

    Common shares or time shares that add up to more than is available are reported, and scaled down
    in the rates, so that claiming more never raises the score.
    """
    scenario = instance.scenario
    _check_shapes(scenario, design)
    channels = cascaded_channels(instance, design.positions, design.reflection, design.transmission)
    violations = geometry_faults(scenario, design.positions)
    if isinstance(design, Design):
        common_rates, private_rates = robust_rates(channels, design.precoders, scenario.csi_error, scenario.noise_w)
        shares = _granted("common_rate", "common_shares", design.common_shares, common_rates.min(), violations)
        user_rates = shares + private_rates
        power = np.sum(np.abs(design.precoders) ** 2)
    else:
        signals = np.diag(_power_bounds(channels, design.precoders, scenario.csi_error)[0])
        shares = _granted("time", "time_shares", design.time_shares, 1.0, violations)
        user_rates = private_rates = shares * np.log2(1 + signals / scenario.noise_w)
        common_rates = np.zeros(scenario.n_users)
        power = np.sum(np.abs(design.precoders) ** 2, axis=1).max()

    if not power <= scenario.max_power_w * (1 + TOLERANCE):
        violations.append(f"power: {power:.7g} W exceeds the limit of {scenario.max_power_w:.7g} W")
    energy = np.atleast_2d(np.abs(design.reflection) ** 2 + np.abs(design.transmission) ** 2).max(axis=0)
    if amplifying := np.flatnonzero(energy > 1 + TOLERANCE).tolist():
        violations.append(
            f"energy: elements {amplifying} give out more than they receive, by a factor of up to {energy.max():.7g}"
        )
    floors = scenario.rate_floors
    short_users = np.flatnonzero(user_rates < floors - TOLERANCE).tolist()
    violations += [f"min_rate: user {u} gets {user_rates[u]:.7g} of {floors[u]:g} bit/s/Hz" for u in short_users]
    return Evaluation(
        float(user_rates.sum()), user_rates, common_rates, private_rates, tuple(violations), tuple(short_users)
    )


def robust_rates(
    channels: np.ndarray, precoders: np.ndarray, csi_error: float, noise: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Worst-case common and private rates, each (K,), for channels (K, N_B) and precoders (K+1, N_B).

    Γ⁰_u = Tr[(Ĝ_u - η_u I) V_0] / (Tr[(Ĝ_u + η_u I) V_p] + σ²)
    Γᵖ_u = Tr[(Ĝ_u - η_u I) V_u] / (Tr[(Ĝ_u + η_u I) V_-u] + σ²)
    """
    least, most = _power_bounds(channels, precoders, csi_error)
    others = ~np.eye(len(channels), dtype=bool)
    common_sinr = least[:, 0] / (most[:, 1:].sum(axis=1) + noise)
    private_sinr = np.diag(least[:, 1:]) / ((most[:, 1:] * others).sum(axis=1) + noise)
    return np.log2(1 + common_sinr), np.log2(1 + private_sinr)


def _power_bounds(channels: np.ndarray, precoders: np.ndarray, csi_error: float) -> tuple[np.ndarray, np.ndarray]:
    """|ĝ_u v_j|² ∓ η_u ‖v_j‖² with η_u = δ ‖ĝ_u‖², each (K, streams). A power cannot be negative."""
    received = np.abs(channels @ precoders.T) ** 2
    radii = csi_error * np.sum(np.abs(channels) ** 2, axis=1)
    margins = np.outer(radii, np.sum(np.abs(precoders) ** 2, axis=1))
    return np.maximum(received - margins, 0.0), received + margins


def _granted(constraint: str, name: str, shares: np.ndarray, available: float, violations: list[str]) -> np.ndarray:
    if negative := np.flatnonzero(shares < -TOLERANCE).tolist():
        violations.append(f"{name}: negative for users {negative}")
    shares = np.maximum(shares, 0.0)
    if shares.sum() > available + TOLERANCE:
        violations.append(f"{constraint}: {name} add up to {shares.sum():.7g}, but only {available:.7g} is available")
    return shares * (available / shares.sum()) if shares.sum() > available else shares


def _check_shapes(scenario: Scenario, design: object) -> None:
    users, elements, antennas = scenario.n_users, scenario.n_elements, scenario.n_antennas
    shapes: dict[str, tuple[int, ...]]
    if isinstance(design, Design):
        shapes = {"reflection": (elements,), "precoders": (users + 1, antennas), "common_shares": (users,)}
    elif isinstance(design, TimeDivisionDesign):
        shapes = {"reflection": (users, elements), "precoders": (users, antennas), "time_shares": (users,)}
    else:
        raise InputError(f"expected a Design or a TimeDivisionDesign, got {type(design).__name__}")
    shapes |= {"transmission": shapes["reflection"], "positions": (elements, 2)}
    for name, shape in shapes.items():
        if getattr(design, name).shape != shape:
            raise InputError(f"{name} must have shape {shape} in this scenario, got {getattr(design, name).shape}")
