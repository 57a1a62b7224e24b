"""The exact evaluator. Every published number comes from here, and no solver shares this code."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mestars_env.channel import cascaded_channels
from mestars_env.custom.posed import Posed, as_posed
from mestars_env.custom.problem import Problem
from mestars_env.design import AnyDesign, Design, NomaDesign, TimeDivisionDesign, arrays_of
from mestars_env.errors import InputError
from mestars_env.instance import Instance
from mestars_env.layout import TOLERANCE, geometry_faults
from mestars_env.problem.objective import Objective
from mestars_env.problem.rates import CsiErrors, noma_rates, robust_rates, slot_rates
from mestars_env.problem.surface import surface_faults
from mestars_env.scenario import Scenario


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What `evaluate` finds: worst-case rates in bit/s/Hz, and the constraints that the design breaks.

    Args:
        sum_rate: The sum of the users' rates, without weights.
        user_rates: (K,) each user's common share plus its private rate.
        common_rates: (K,) the rate at which each user can decode the common stream.
        private_rates: (K,) the rate of each user's own stream.
        violations: One message for each broken constraint, which starts with the constraint's name.
        short_users: The indices of the users under their rate floor.
        objective: The reward and the score: the scenario's objective, or the `Problem`'s. By default, the sum rate.

    Example:
        >>> import baselines
        >>> from mestars_env import Instance, Scenario
        >>> score = baselines.solve(Instance.draw(Scenario()), "joint-fixed").evaluation
        >>> score.feasible, score.private_rates.round(1)
        (True, array([0. , 0. , 0. , 9.4]))
    """

    sum_rate: float
    user_rates: np.ndarray
    common_rates: np.ndarray
    private_rates: np.ndarray
    violations: tuple[str, ...]
    short_users: tuple[int, ...]
    objective: float = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.objective is None:
            object.__setattr__(self, "objective", self.sum_rate)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """One that was pickled before there were other objectives has its sum rate."""
        vars(self).update({"objective": state["sum_rate"], **state})

    @property
    def feasible(self) -> bool:
        """Whether the design breaks no constraint."""
        return not self.violations


@dataclass(frozen=True, eq=False)
class Result:
    """What an optimiser or an agent returns.

    Args:
        design: The final design. Where users move, it is the last slot's.
        evaluation: What `evaluate` says of that design.
        history: The objective in bit/s/Hz at the start and after each round or step. Where users move, in each slot.
        seconds: The compute time, without compilation.
        stop_reason: Why the method stopped, such as "converged" or "max_rounds".
        diagnostics: Plain values that depend on the method, such as counts of solver failures.
        schedule: Where users move, each slot's design.
        net_rate: Where users move, the mean reward over the slots, in bit/s/Hz.

    Example:
        >>> import baselines
        >>> from mestars_env import Instance, Scenario
        >>> result = baselines.solve(Instance.draw(Scenario()), "gradient-slide")
        >>> len(result.history), round(result.history[0], 1), round(result.history[-1], 1)
        (17, 12.4, 13.1)
    """

    design: AnyDesign
    evaluation: Evaluation
    history: list[float]
    seconds: float
    stop_reason: str = "finished"
    diagnostics: dict[str, Any] = field(default_factory=dict)
    schedule: tuple[AnyDesign, ...] = ()
    net_rate: float | None = None


def evaluate(instance: Instance, design: AnyDesign, problem: Problem | Posed | None = None) -> Evaluation:
    """Score a design, and check every constraint to within 1e-6. Every published number comes from here.

    Common shares or time shares that add up to more than is available are reported, and scaled down
    in the rates, so that claiming more never raises the score.

    Args:
        instance: The scenario and the channel.
        design: A `Design`, `NomaDesign` or `TimeDivisionDesign` with the instance's sizes.
        problem: Your own `Problem`. Its constraints must hold up to rounding, whatever their units.

    Returns:
        The rates, and the broken constraints. Their names are region, spacing, power, energy, surface, phase_bits,
        access, common_rate, common_shares and min_rate, and for time division, time and time_shares. A
        problem adds the names of its constraints and variables.

    Example:
        >>> import dataclasses
        >>> import baselines
        >>> from mestars_env import Instance, Scenario, evaluate
        >>> instance = Instance.draw(Scenario())
        >>> design = baselines.solve(instance, "stay").design
        >>> evaluate(instance, dataclasses.replace(design, precoders=2 * design.precoders)).violations
        ('power: 12.64911 W exceeds the limit of 3.162278 W',)
    """
    scenario = instance.scenario
    check_shapes(scenario, design)
    posed, own = as_posed(problem, instance), None
    if posed is None:
        channels = cascaded_channels(instance, design.positions, design.reflection, design.transmission)
        if design.extra:
            warnings.warn("without its problem, the design's extra has no effect", stacklevel=2)
    else:
        own = posed.scoring(instance, design)
        channels = own.channels
    objective, violations = Objective.of(scenario), geometry_faults(scenario, design.positions)
    powers, common_rates = np.sum(np.abs(design.precoders) ** 2, axis=1), np.zeros(scenario.n_users)
    errors, noise = CsiErrors.of(scenario), scenario.noise_w if own is None else own.noise
    if isinstance(design, Design):
        common_rates, private_rates = robust_rates(channels, design.precoders, errors, noise)
        if scenario.access == "sdma":
            common_rates = np.zeros(scenario.n_users)
            if powers[0] > scenario.max_power_w * TOLERANCE:
                violations.append(
                    f"access: sdma has no common stream, but row 0 of the precoders has {powers[0]:.7g} W"
                )
        shares = design.common_shares
        if shares is None:
            shares = (own or objective).best_shares(common_rates.min(), private_rates)
        user_rates = _granted("common_rate", "common_shares", shares, common_rates.min(), violations) + private_rates
    elif isinstance(design, NomaDesign):
        if scenario.access == "sdma":
            violations.append("access: with sdma, users decode only their own stream, so NOMA is not allowed")
        order = design.decoding_order
        user_rates = private_rates = noma_rates(channels, design.precoders, order, errors, noise)
    else:
        shares = _granted("time", "time_shares", design.time_shares, 1.0, violations)
        user_rates = private_rates = shares * slot_rates(channels, design.precoders, errors, noise)

    power = powers.max() if isinstance(design, TimeDivisionDesign) else powers.sum()
    if not power <= scenario.max_power_w * (1 + TOLERANCE):
        violations.append(f"power: {power:.7g} W exceeds the limit of {scenario.max_power_w:.7g} W")
    violations += surface_faults(scenario, design.reflection, design.transmission)
    floors = objective.floors
    short_users = np.flatnonzero(user_rates < floors - TOLERANCE).tolist()
    violations += [f"min_rate: user {u} gets {user_rates[u]:.7g} of {floors[u]:g} bit/s/Hz" for u in short_users]
    value, own_violations = (float(objective.value(user_rates)), []) if own is None else own.verdict(user_rates)
    return Evaluation(
        sum_rate=float(user_rates.sum()),
        user_rates=user_rates,
        common_rates=common_rates,
        private_rates=private_rates,
        violations=(*violations, *own_violations),
        short_users=tuple(short_users),
        objective=value,
    )


def with_shares(instance: Instance, design: AnyDesign, problem: Posed | None = None) -> AnyDesign:
    """The design with the best common shares, if it left them open, and likewise with the problem's variables idle."""
    if problem is not None and isinstance(design, Design | NomaDesign) and not design.extra:
        design = replace(design, extra={name: one.idle for name, one in problem.variables(instance.scenario).items()})
    if not isinstance(design, Design) or design.common_shares is not None:
        return design
    score = evaluate(instance, design, problem)
    return replace(design, common_shares=score.user_rates - score.private_rates)


def shared_anew(instance: Instance, design: AnyDesign, problem: Posed | None = None) -> AnyDesign:
    """For a design whose shares were chosen for another scenario or problem."""
    return with_shares(instance, replace(design, common_shares=None) if isinstance(design, Design) else design, problem)


def _granted(constraint: str, name: str, shares: np.ndarray, available: float, violations: list[str]) -> np.ndarray:
    if negative := np.flatnonzero(shares < -TOLERANCE).tolist():
        violations.append(f"{name}: negative for users {negative}")
    shares = np.maximum(shares, 0.0)
    if shares.sum() > available + TOLERANCE:
        violations.append(f"{constraint}: {name} add up to {shares.sum():.7g}, but only {available:.7g} is available")
    return shares * (available / shares.sum()) if shares.sum() > available else shares


def check_shapes(scenario: Scenario, design: object) -> None:
    users, elements, antennas = scenario.n_users, scenario.n_elements, scenario.n_antennas
    shapes: dict[str, tuple[int, ...]]
    if isinstance(design, Design):
        shapes = {"reflection": (elements,), "precoders": (users + 1, antennas), "common_shares": (users,)}
    elif isinstance(design, NomaDesign):
        shapes = {"reflection": (elements,), "precoders": (users, antennas), "decoding_order": (users,)}
    elif isinstance(design, TimeDivisionDesign):
        shapes = {"reflection": (users, elements), "precoders": (users, antennas), "time_shares": (users,)}
    else:
        raise InputError(f"expected a Design, a NomaDesign or a TimeDivisionDesign, got {type(design).__name__}")
    shapes |= {"transmission": shapes["reflection"], "positions": (elements, 2)}
    for name, array in arrays_of(design).items():
        if array.shape != shapes.get(name, array.shape):
            raise InputError(f"{name} must have shape {shapes[name]} in this scenario, got {array.shape}")
