"""The exact evaluator: the rates that a design predicts on one channel, and the constraints that it breaks."""

import warnings
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mestars_env.channel import cascaded_channels
from mestars_env.design import AnyDesign, Design, NomaDesign, TimeDivisionDesign, arrays_of
from mestars_env.errors import InputError
from mestars_env.instance import Instance
from mestars_env.layout import TOLERANCE, geometry_faults
from mestars_env.problem.base import Problem
from mestars_env.problem.checked_problem import CheckedProblem, as_checked_problem
from mestars_env.problem.objective import Objective
from mestars_env.problem.rates import CsiErrors, UserRates, noma_rates, robust_rates, slot_rates
from mestars_env.problem.surface import surface_faults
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
        """An earlier release pickled violations as messages, and before there were other objectives, no objective."""
        violations = tuple(one if isinstance(one, Violation) else from_message(one) for one in state["violations"])
        vars(self).update({"objective": state["sum_rate"], **state, "violations": violations})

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
    """Those that are scored: each slot's where users move, and otherwise the final one."""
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
    if under_problem is None:
        channels = cascaded_channels(instance, design.positions, design.reflection, design.transmission)
        noise = scenario.noise_w
        if design.extra:
            warnings.warn("without its problem, the design's extra has no effect", stacklevel=2)
    else:
        channels = under_problem.channels
        noise = under_problem.noise

    violations = geometry_faults(scenario, design.positions)
    violations += _access_violations(scenario, design)
    rates = _rates(scenario, design, channels, noise, under_problem, violations)
    violations += _power_violations(scenario, design)
    violations += surface_faults(scenario, design.reflection, design.transmission)

    user_rates = rates.total
    floors = scenario.rate_floors
    short_users = np.flatnonzero(user_rates < floors - TOLERANCE).tolist()
    for user in short_users:
        detail = f"user {user} gets {user_rates[user]:.7g} of {floors[user]:g} bit/s/Hz"
        violations.append(Violation(Limit.FLOOR, "min_rate", detail, 1 - user_rates[user] / floors[user]))

    if under_problem is None:
        objective = float(Objective.of(scenario).value(user_rates))
    else:
        objective, own_violations = under_problem.verdict(rates)
        violations += own_violations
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
    """What a user's problem says of the design, if there is such a problem."""
    if problem is None:
        return None
    from mestars_env.scoring.under_problem import DesignUnderProblem  # it loads torch

    return DesignUnderProblem(problem.on(instance), design)


def rates_in(evaluation: Evaluation) -> UserRates:
    shares = evaluation.user_rates - evaluation.private_rates
    return UserRates(evaluation.common_rates, evaluation.private_rates, shares)


def _rates(
    scenario: Scenario,
    design: AnyDesign,
    channels: np.ndarray,
    noise: np.ndarray,
    under_problem: "DesignUnderProblem | None",
    violations: list[Violation],
) -> UserRates:
    """The rates under the scenario's model of the errors. Shares that claim too much are added to `violations`."""
    errors = CsiErrors.of(scenario)
    zeros = np.zeros(scenario.n_users)
    if isinstance(design, NomaDesign):
        private = noma_rates(channels, design.precoders, design.decoding_order, errors, noise)
        return UserRates(zeros, private, zeros)
    if isinstance(design, TimeDivisionDesign):
        time_shares = _granted(Limit.HARDWARE, "time", "time_shares", design.time_shares, 1.0, violations)
        return UserRates(zeros, time_shares * slot_rates(channels, design.precoders, errors, noise), zeros)

    common, private = robust_rates(channels, design.precoders, errors, noise)
    if scenario.access == "sdma":
        common = zeros
    if design.common_shares is not None:
        shares = design.common_shares
    elif under_problem is not None:
        shares = under_problem.best_shares(Objective.of(scenario), common, private)
    else:
        shares = Objective.of(scenario).best_shares(common.min(), private)
    shares = _granted(Limit.SHARES, "common_rate", "common_shares", shares, common.min(), violations)
    return UserRates(common, private, shares)


def _access_violations(scenario: Scenario, design: AnyDesign) -> list[Violation]:
    if scenario.access != "sdma":
        return []
    if isinstance(design, NomaDesign):
        return [hardware_violation("access", "with sdma, users decode only their own stream, so NOMA is not allowed")]
    first_power = np.sum(np.abs(design.precoders[0]) ** 2)
    if isinstance(design, Design) and first_power > scenario.max_power_w * TOLERANCE:
        detail = f"sdma has no common stream, but row 0 of the precoders has {first_power:.7g} W"
        return [hardware_violation("access", detail, first_power / scenario.max_power_w)]
    return []


def _power_violations(scenario: Scenario, design: AnyDesign) -> list[Violation]:
    powers = np.sum(np.abs(design.precoders) ** 2, axis=1)
    power = powers.max() if isinstance(design, TimeDivisionDesign) else powers.sum()
    if power <= scenario.max_power_w * (1 + TOLERANCE):
        return []
    detail = f"{power:.7g} W exceeds the limit of {scenario.max_power_w:.7g} W"
    return [hardware_violation("power", detail, power / scenario.max_power_w - 1)]


def with_shares(instance: Instance, design: AnyDesign, problem: CheckedProblem | None = None) -> AnyDesign:
    """The design with the best common shares, if it left them open, and likewise with the problem's variables idle."""
    if problem is not None and isinstance(design, Design | NomaDesign) and not design.extra:
        design = replace(design, extra={name: one.idle for name, one in problem.variables(instance.scenario).items()})
    if not isinstance(design, Design) or design.common_shares is not None:
        return design
    return replace(design, common_shares=rates_in(evaluate(instance, design, problem)).shares)


def shared_anew(instance: Instance, design: AnyDesign, problem: CheckedProblem | None = None) -> AnyDesign:
    """For a design whose shares were chosen for another scenario or problem."""
    return with_shares(instance, replace(design, common_shares=None) if isinstance(design, Design) else design, problem)


def _granted(
    limit: Limit, constraint: str, field: str, shares: np.ndarray, available: float, violations: list[Violation]
) -> np.ndarray:
    """The design's shares in this `field`, cut down to what is available."""
    if negative := np.flatnonzero(shares < -TOLERANCE).tolist():
        violations.append(Violation(limit, field, f"negative for users {negative}"))
    shares = np.maximum(shares, 0.0)
    if shares.sum() > available + TOLERANCE:
        detail = f"{field} add up to {shares.sum():.7g}, but only {available:.7g} is available"
        violations.append(Violation(limit, constraint, detail, 1 - available / shares.sum()))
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
