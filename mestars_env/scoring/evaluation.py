"""The exact evaluator: the rates that a design predicts on one channel, and the constraints that it breaks."""

import warnings
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mestars_env.channel import cascaded_channels
from mestars_env.design import AnyDesign, Design, NomaDesign, TimeDivisionDesign, arrays_of
from mestars_env.errors import InputError
from mestars_env.instance import Instance
from mestars_env.layout import TOLERANCE, geometry_violations
from mestars_env.problem.base import Problem
from mestars_env.problem.checked_problem import CheckedProblem, as_checked_problem
from mestars_env.problem.objective import Objective
from mestars_env.problem.rates import CsiErrors, UserRates, noma_rates, robust_rates, slot_rates
from mestars_env.problem.surface import surface_violations
from mestars_env.scenario import Scenario
from mestars_env.violations import Limit, Violation, from_message, hardware_violation

if TYPE_CHECKING:
    from mestars_env.scoring.under_problem import DesignUnderProblem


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
    violations: tuple[Violation, ...]
    short_users: tuple[int, ...]
    objective: float = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.objective is None:
            object.__setattr__(self, "objective", self.sum_rate)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. An old one has its violations as messages, and may have no objective but the sum rate."""
        violations = []
        for violation in state["violations"]:
            violations.append(violation if isinstance(violation, Violation) else from_message(violation))
        vars(self).update({"objective": state["sum_rate"], **state, "violations": tuple(violations)})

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
        net_rate: Where users move, the mean reward over the slots, in the objective's unit.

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


def designs_in(result: Result) -> tuple[AnyDesign, ...]:
    """Return the designs that are scored: each slot's where users move, and otherwise the final one."""
    return result.schedule or (result.design,)


def evaluate(instance: Instance, design: AnyDesign, problem: Problem | CheckedProblem | None = None) -> Evaluation:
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
    under_problem = design_under(as_checked_problem(problem, instance), instance, design)
    if under_problem is None and design.extra:
        warnings.warn("without its problem, the design's extra has no effect", stacklevel=2)
    channels, noise = channels_and_noise(instance, design, under_problem)
    rates, share_violations = _rates(scenario, design, channels, noise, under_problem)
    user_rates = rates.total
    short_users = np.flatnonzero(user_rates < scenario.rate_floors - TOLERANCE).tolist()

    violations = geometry_violations(scenario, design.positions)
    violations += _access_violations(scenario, design)
    violations += share_violations
    violations += _power_violations(scenario, design)
    violations += surface_violations(scenario, design.reflection, design.transmission)
    violations += [_floor_violation(scenario, user, user_rates[user]) for user in short_users]

    if under_problem is None:
        objective = float(Objective.of(scenario).value(user_rates))
    else:
        objective, problem_violations = under_problem.objective_and_violations(rates)
        violations += problem_violations
    return Evaluation(
        sum_rate=float(user_rates.sum()),
        user_rates=user_rates,
        common_rates=rates.common,
        private_rates=rates.private,
        violations=tuple(violations),
        short_users=tuple(short_users),
        objective=objective,
    )


def design_under(problem: CheckedProblem | None, instance: Instance, design: AnyDesign) -> "DesignUnderProblem | None":
    """Return the design under a user's problem, or None if there is no such problem."""
    if problem is None:
        return None
    from mestars_env.scoring.under_problem import DesignUnderProblem  # it loads torch

    return DesignUnderProblem(problem.on(instance), design)


def channels_and_noise(
    instance: Instance, design: AnyDesign, under_problem: "DesignUnderProblem | None"
) -> tuple[np.ndarray, np.ndarray]:
    """Return the design's (K, N_B) channels and the (K,) noise powers. A user's problem may define both."""
    if under_problem is not None:
        return under_problem.channels, under_problem.noise
    channels = cascaded_channels(instance, design.positions, design.reflection, design.transmission)
    return channels, instance.scenario.noise_w


def rates_in(evaluation: Evaluation) -> UserRates:
    """Return the parts of the users' rates that the evaluation holds."""
    shares = evaluation.user_rates - evaluation.private_rates
    return UserRates(evaluation.common_rates, evaluation.private_rates, shares)


def _rates(
    scenario: Scenario,
    design: AnyDesign,
    channels: np.ndarray,
    noise: np.ndarray,
    under_problem: "DesignUnderProblem | None",
) -> tuple[UserRates, list[Violation]]:
    """Return the rates under the scenario's model of the errors, and the violations by common shares or time shares."""
    errors = CsiErrors.of(scenario)
    zeros = np.zeros(scenario.n_users)
    if isinstance(design, NomaDesign):
        private = noma_rates(channels, design.precoders, design.decoding_order, errors, noise)
        return UserRates(zeros, private, zeros), []
    if isinstance(design, TimeDivisionDesign):
        time_shares, violations = _legal_shares(
            design.time_shares, available=1.0, field="time_shares", constraint="time", limit=Limit.HARDWARE
        )
        private = time_shares * slot_rates(channels, design.precoders, errors, noise)
        return UserRates(zeros, private, zeros), violations

    common, private = robust_rates(channels, design.precoders, errors, noise)
    if scenario.access == "sdma":
        common = zeros
    if design.common_shares is not None:
        shares = design.common_shares
    elif under_problem is not None:
        shares = under_problem.best_shares(Objective.of(scenario), common, private)
    else:
        shares = Objective.of(scenario).best_shares(common.min(), private)
    shares, violations = _legal_shares(
        shares, available=common.min(), field="common_shares", constraint="common_rate", limit=Limit.SHARES
    )
    return UserRates(common, private, shares), violations


def _legal_shares(
    shares: np.ndarray, available: float, field: str, constraint: str, limit: Limit
) -> tuple[np.ndarray, list[Violation]]:
    """Return the shares cut down to what is available, and their violations.

    A negative share is reported under the name of the design's `field`, and too large a sum under that of `constraint`.
    """
    violations = []
    negative_users = np.flatnonzero(shares < -TOLERANCE).tolist()
    if negative_users:
        violations.append(Violation(limit, field, f"negative for users {negative_users}"))
    shares = np.maximum(shares, 0.0)
    total = shares.sum()
    if total > available + TOLERANCE:
        detail = f"{field} add up to {total:.7g}, but only {available:.7g} is available"
        violations.append(Violation(limit, constraint, detail, 1 - available / total))
    if total > available:
        shares = shares * (available / total)
    return shares, violations


def _floor_violation(scenario: Scenario, user: int, rate: float) -> Violation:
    floor = scenario.rate_floors[user]
    detail = f"user {user} gets {rate:.7g} of {floor:g} bit/s/Hz"
    return Violation(Limit.FLOOR, "min_rate", detail, 1 - rate / floor)


def _access_violations(scenario: Scenario, design: AnyDesign) -> list[Violation]:
    if scenario.access != "sdma":
        return []
    if isinstance(design, NomaDesign):
        return [hardware_violation("access", "with sdma, users decode only their own stream, so NOMA is not allowed")]
    common_power = np.sum(np.abs(design.precoders[0]) ** 2)
    if isinstance(design, Design) and common_power > scenario.max_power_w * TOLERANCE:
        detail = f"sdma has no common stream, but row 0 of the precoders has {common_power:.7g} W"
        return [hardware_violation("access", detail, common_power / scenario.max_power_w)]
    return []


def _power_violations(scenario: Scenario, design: AnyDesign) -> list[Violation]:
    powers = np.sum(np.abs(design.precoders) ** 2, axis=1)
    # With time division, one stream is sent at a time.
    power = powers.max() if isinstance(design, TimeDivisionDesign) else powers.sum()
    if power <= scenario.max_power_w * (1 + TOLERANCE):
        return []
    detail = f"{power:.7g} W exceeds the limit of {scenario.max_power_w:.7g} W"
    return [hardware_violation("power", detail, power / scenario.max_power_w - 1)]


def with_shares(instance: Instance, design: AnyDesign, problem: CheckedProblem | None = None) -> AnyDesign:
    """Return the design with what it left open filled in: the best common shares, and a problem's variables idle."""
    if problem is not None and isinstance(design, Design | NomaDesign) and not design.extra:
        variables = problem.variables(instance.scenario)
        design = replace(design, extra={name: bounds.idle for name, bounds in variables.items()})
    if not isinstance(design, Design) or design.common_shares is not None:
        return design
    rates = rates_in(evaluate(instance, design, problem))
    return replace(design, common_shares=rates.shares)


def with_new_shares(instance: Instance, design: AnyDesign, problem: CheckedProblem | None = None) -> AnyDesign:
    """Return the design with the best common shares, in place of those chosen for another scenario or problem."""
    if isinstance(design, Design):
        design = replace(design, common_shares=None)
    return with_shares(instance, design, problem)


def check_shapes(scenario: Scenario, design: object) -> None:
    """Refuse anything but a design whose arrays have the scenario's sizes."""
    if not isinstance(design, AnyDesign):
        raise InputError(f"expected a Design, a NomaDesign or a TimeDivisionDesign, got {type(design).__name__}")
    shapes = _wanted_shapes(scenario, design)
    for name, array in arrays_of(design).items():
        if name in shapes and array.shape != shapes[name]:
            raise InputError(f"{name} must have shape {shapes[name]} in this scenario, got {array.shape}")


def _wanted_shapes(scenario: Scenario, design: AnyDesign) -> dict[str, tuple[int, ...]]:
    users = scenario.n_users
    elements = scenario.n_elements
    antennas = scenario.n_antennas
    shapes: dict[str, tuple[int, ...]] = {"positions": (elements, 2)}
    if isinstance(design, Design):
        shapes["reflection"] = (elements,)
        shapes["precoders"] = (users + 1, antennas)
        shapes["common_shares"] = (users,)
    elif isinstance(design, NomaDesign):
        shapes["reflection"] = (elements,)
        shapes["precoders"] = (users, antennas)
        shapes["decoding_order"] = (users,)
    else:  # time division
        shapes["reflection"] = (users, elements)
        shapes["precoders"] = (users, antennas)
        shapes["time_shares"] = (users,)
    shapes["transmission"] = shapes["reflection"]
    return shapes
