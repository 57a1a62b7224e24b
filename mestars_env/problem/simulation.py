"""What a design really delivers under drawn errors. Like the evaluator, it shares no code with a solver."""

import dataclasses
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mestars_env.design import AnyDesign, Design, NomaDesign, TimeDivisionDesign
from mestars_env.errors import InputError
from mestars_env.evaluation import TOLERANCE, Evaluation, evaluate
from mestars_env.instance import Instance
from mestars_env.problem.drawn_errors import DrawnErrors
from mestars_env.problem.objective import Objective
from mestars_env.scenario import Scenario
from mestars_env.settings.effects import differences
from mestars_env.settings.told import check_told

_OF_RATES = ("min_rate", "common_rate", "common_shares")  # the constraints that are no limits of the hardware


@dataclass(frozen=True, eq=False)
class Simulation:
    """What `simulate` finds. Rates are values of the scenario's objective, in bit/s/Hz.

    Args:
        delivered: The mean of what the users get while the base station sends at the promised rates. A user gets its
            share if it can decode the common stream, and its private rate if it can then decode that too. With NOMA,
            it must decode every stream up to its own.
        outage: The share of draws in which some user does not get all that it was promised.
        ergodic: What long codes achieve: each stream's rate at each user is averaged over the draws, and the common
            stream carries the least of those means, in the best shares.
        floor_outage: The share of draws in which no choice of rates would meet all floors.
        promised: What the users get without an outage.
        each_delivered: (draws,) what the users get in each draw.
        each_achievable: (draws,) what they could get, at rates that were chosen for that draw's true channel.
        each_outage: (draws,) whether each draw is an outage.
        each_floor_outage: (draws,) whether each is a floor outage.
        violations: The limits of the hardware that the design breaks. With any, no real system achieves these rates.

    Example:
        >>> import numpy as np
        >>> import baselines
        >>> from mestars_env import Instance, Scenario, simulate
        >>> instance = Instance.draw(Scenario())
        >>> found = simulate(instance, baselines.solve(instance, "stay").design, nmse_db=-20)
        >>> bool(np.percentile(found.each_achievable, 50) > found.promised > found.delivered)
        True
    """

    delivered: float
    outage: float
    ergodic: float
    floor_outage: float
    promised: float
    each_delivered: np.ndarray
    each_achievable: np.ndarray
    each_outage: np.ndarray
    each_floor_outage: np.ndarray
    violations: tuple[str, ...]


def _rates(signal: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return np.log1p(signal / noise) / np.log(2)


class _Streams:
    """Which streams each user must decode, and at what promised rates. A table is (..., user, stream)."""

    def __init__(self, scenario: Scenario, design: AnyDesign, promise: Evaluation) -> None:
        users, self._scenario, self._design = scenario.n_users, scenario, design
        self.objective, own = Objective.of(scenario), np.eye(users, dtype=bool)
        self._shares, self._private = promise.user_rates - promise.private_rates, promise.private_rates
        self._tolerance = TOLERANCE * min(float(promise.user_rates.sum()), 1.0)
        if isinstance(design, Design):
            self._decoded = np.column_stack([np.ones(users, bool), own])
            self._sent = np.append(self._shares.sum(), self._private)
        elif isinstance(design, NomaDesign):
            places = np.argsort(design.decoding_order)
            self._decoded, self._sent = places[:, None] >= places, self._private
        else:
            self._decoded, self._sent = own, self._private

    def table(self, channels: np.ndarray) -> np.ndarray:
        """The rate at which each user could decode each stream, where it has to."""
        design, noise = self._design, self._scenario.noise_w[:, None]
        powers = np.abs(channels @ design.precoders.T) ** 2
        if isinstance(design, TimeDivisionDesign):
            shares = np.maximum(design.time_shares, 0.0)
            return shares / max(shares.sum(), 1.0) * _rates(powers, noise)
        if isinstance(design, NomaDesign):
            later = self._decoded & ~np.eye(len(noise), dtype=bool)
            return _rates(powers, powers @ later + noise)
        streams = len(design.precoders)
        interfering = ~np.eye(streams, dtype=bool) & (np.arange(streams) > 0)[:, None]
        return _rates(powers, powers @ interfering + noise)

    def received(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (..., K) rates that the users get, and whether each gets all of its promise."""
        decodes = (table >= self._sent - self._tolerance) | ~self._decoded
        rates = self._shares * decodes[..., 0] + self._private * decodes.all(axis=-1)
        return rates, rates >= self._shares + self._private - self._tolerance

    def best_rates(self, table: np.ndarray) -> np.ndarray:
        """The (..., K) rates of the users, if every stream is sent as fast as all who must decode it allow."""
        fastest = np.where(self._decoded, table, np.inf).min(axis=-2)
        if not isinstance(self._design, Design):
            return fastest
        common, private = fastest[..., 0] * (self._scenario.access == "rsma"), fastest[..., 1:]
        return private + self.objective.best_shares(common, private)


def hardware_faults(evaluation: Evaluation) -> tuple[str, ...]:
    return tuple(fault for fault in evaluation.violations if fault.partition(":")[0] not in _OF_RATES)


def simulate(
    instance: Instance,
    design: AnyDesign,
    nmse_db: float | None = None,
    error: Literal["gaussian", "bounded"] = "gaussian",
    position_error_wavelengths: float = 0.0,
    draws: int = 1000,
    seed: int = 0,
    *,
    told: Scenario | None = None,
) -> Simulation:
    """Test a design under random errors. In each draw, the rates are the exact ones of the true channel.

    The instance's channel is the estimate ĝ. User u's true channel is g_u + e_u, where g_u is ĝ_u with the elements
    at their true places. The base station sends at the rates that `evaluate` promises, and cancellation is perfect.

    Args:
        instance: The problem.
        design: A `Design`, `NomaDesign` or `TimeDivisionDesign`.
        nmse_db: ε² in dB: the mean of ‖e‖² / ‖ĝ‖². With None there is no such error, whatever the scenario allows for.
        error: "gaussian" draws e ~ CN(0, ε²‖ĝ‖²/N_B · I), and "bounded" draws it uniformly on the sphere ‖e‖ = ε‖ĝ‖.
        position_error_wavelengths: The standard deviation of a Gaussian error on each axis of each element.
        draws: How many.
        seed: It chooses the draws, which are then the same for every design.
        told: The scenario that the design was made for, if that was another. The promise is then the one made there.

    Returns:
        The four measures, and each draw's values.

    Example:
        >>> import baselines
        >>> from mestars_env import Instance, Scenario, simulate
        >>> instance = Instance.draw(Scenario(csi_model="bounded", csi_nmse_db=-25))
        >>> design = baselines.solve(instance, "stay").design
        >>> simulate(instance, design, nmse_db=-25, error="bounded").outage
        0.0
        >>> simulate(instance, design, nmse_db=-10).outage > 0.5
        True
    """
    if not isinstance(instance, Instance):
        raise InputError(f"expected an Instance, such as Instance.draw(scenario), got {type(instance).__name__}")
    errors = DrawnErrors(nmse_db, error, position_error_wavelengths, draws)
    errors.check(instance)
    promise = evaluation = evaluate(instance, design)
    if told is not None:
        if not isinstance(told, Scenario):
            raise InputError(f"told must be a Scenario, got {type(told).__name__}")
        check_told(differences(instance.scenario, told))
        promise = evaluate(dataclasses.replace(instance, scenario=told), design)
    streams, total, batches = _Streams(instance.scenario, design, promise), 0.0, []
    objective = streams.objective
    for channels in errors.true_channels(instance, design, seed):
        table = streams.table(channels)
        (received, whole), best = streams.received(table), streams.best_rates(table)
        short = best < objective.floors - TOLERANCE
        batches.append((objective.value(received), objective.value(best), ~whole.all(axis=1), short.any(axis=1)))
        total += table.sum(axis=0)
    delivered, achievable, outage, floor_outage = map(np.concatenate, zip(*batches, strict=True))
    return Simulation(
        delivered=float(delivered.mean()),
        outage=float(outage.mean()),
        ergodic=float(objective.value(streams.best_rates(np.divide(total, draws)))),
        floor_outage=float(floor_outage.mean()),
        promised=float(objective.value(promise.user_rates)),
        each_delivered=delivered,
        each_achievable=achievable,
        each_outage=outage,
        each_floor_outage=floor_outage,
        violations=hardware_faults(evaluation),
    )
