"""What one design really delivers under drawn errors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mestars_env.channel import plane_waves
from mestars_env.design import AnyDesign
from mestars_env.instance import Instance
from mestars_env.problem.rates import UserRates
from mestars_env.problem.system_model import constants_of
from mestars_env.scoring.drawn_errors import DrawnErrors, Draws, PositionErrorChannels, csi_errors, of_moved_elements
from mestars_env.scoring.evaluation import channels_and_noise
from mestars_env.scoring.measures import Meter
from mestars_env.users import reflected
from mestars_env.violations import Violation

if TYPE_CHECKING:
    from mestars_env.scoring.under_problem import DesignUnderProblem

_ENTRIES_AT_ONCE = 2**16  # so that a batch fits the processor's cache, however many the draws
TrueChannels = Iterator[tuple[np.ndarray, np.ndarray]]  # batches of (draws, K, N_B) channels, each with its noise


@dataclass(frozen=True, eq=False)
class Simulation:
    """What `simulate` finds. Rates are values of the objective: the scenario's in bit/s/Hz, or the `Problem`'s.

    Args:
        delivered: The mean of what the users get while the base station sends at the predicted rates. A user gets its
            share if it can decode the common stream, and its private rate if it can then decode that too. With NOMA,
            it must decode every stream up to its own.
        outage: The share of draws in which some user gets less than its predicted rate.
        ergodic: What long codes achieve: each stream's rate at each user is averaged over the draws, and the common
            stream carries the least of those means, in the best shares. Floors play no part.
        floor_outage: The share of draws in which no choice of rates would meet all floors.
        promised: The value of the predicted rates, which the users get without an outage.
        each_delivered: (draws,) what the users get in each draw.
        each_achievable: (draws,) what they could get, at rates that were chosen for that draw's true channel.
        each_outage: (draws,) whether each draw is an outage.
        each_floor_outage: (draws,) whether each is a floor outage.
        violations: The limits of the hardware, and of the `Problem`, that the design breaks. With any, no real system
            achieves these rates.
        goodput: The mean of what the users get if the base station chooses its rates for `target_outage`, whatever the
            design predicts. It chooses them on other draws than these. The floors do not bind.
        goodput_outage: The share of draws in which some user misses its rate then.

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
    violations: tuple[Violation, ...]
    goodput: float = math.nan
    goodput_outage: float = math.nan


def _batch_sizes(instance: Instance, errors: DrawnErrors) -> Iterator[int]:
    """Yield the number of draws in each batch."""
    scenario = instance.scenario
    entries_per_draw = scenario.n_users * (scenario.n_antennas + scenario.n_users)
    if errors.position_error_wavelengths:
        paths = plane_waves(instance)
        per_element = paths.inbound_gains.size + scenario.n_antennas + paths.outbound_gains.size
        entries_per_draw += scenario.n_elements * per_element
    batch_size = max(_ENTRIES_AT_ONCE // entries_per_draw, 1)
    draws = int(errors.draws)
    for first in range(0, draws, batch_size):
        yield min(batch_size, draws - first)


def coefficients_of(instance: Instance, design: AnyDesign) -> np.ndarray:
    """Return the (K, N_S) coefficients of the surface on each user's side."""
    return np.where(reflected(instance.scenario.users), design.reflection, design.transmission)


def true_channels(
    instance: Instance,
    design: AnyDesign,
    errors: DrawnErrors,
    draws: Draws,
    under_problem: "DesignUnderProblem | None" = None,
) -> TrueChannels:
    """Yield the true channels of all draws in batches, each with its noise powers.

    User u's true channel is g_u + e_u, where g_u is its estimate with the elements at their true places.
    """
    estimates, noise = channels_and_noise(instance, design, under_problem)
    if errors.position_error_wavelengths and under_problem is None:
        misplaced = PositionErrorChannels(constants_of(instance), design.positions, coefficients_of(instance, design))

    for count in _batch_sizes(instance, errors):
        channels = np.broadcast_to(estimates, (count, *estimates.shape))
        if errors.position_error_wavelengths:
            offsets = draws.offsets(count, instance.scenario.n_elements)
            offsets = of_moved_elements(offsets, design.positions, instance.start_positions)
            if under_problem is None:
                channels = misplaced.channels(offsets)
            else:
                channels, noise = under_problem.misplaced(offsets)
        if errors.nmse_db is not None:
            relative_errors = draws.relative_csi_errors(count, *estimates.shape)
            channels = channels + csi_errors(relative_errors, estimates)
        yield channels, noise


def simulation_of(
    meter: Meter,
    batches: TrueChannels,
    violations: tuple[Violation, ...],
    chosen: UserRates | None,
    data_share: float = 1.0,
) -> Simulation:
    """Take every measure on these true channels.

    Goodput is sent at the `chosen` rates, if there are any, in `data_share` of the time.
    """
    # Each list gets one array for each batch.
    delivered = []
    achievable = []
    outage = []
    floor_outage = []
    goodput = []
    goodput_outage = []
    table_sum = np.zeros(meter.streams.decoded.shape)
    for channels, noise in batches:
        table = meter.streams.table(channels, noise)
        delivered.append(meter.each_delivered(table))
        achievable.append(meter.each_achievable(table))
        outage.append(meter.each_outage(table))
        floor_outage.append(meter.each_floor_outage(table))
        table_sum += table.sum(axis=0)
        if chosen is not None:
            at_chosen_rates = meter.sending_at(chosen)
            goodput.append(at_chosen_rates.each_delivered(table, data_share))
            goodput_outage.append(at_chosen_rates.each_outage(table))

    each_delivered = np.concatenate(delivered)
    each_outage = np.concatenate(outage)
    each_floor_outage = np.concatenate(floor_outage)
    mean_table = table_sum / len(each_delivered)
    return Simulation(
        delivered=float(each_delivered.mean()),
        outage=float(each_outage.mean()),
        ergodic=float(meter.ergodic(mean_table)),
        floor_outage=float(each_floor_outage.mean()),
        promised=float(meter.value_of(meter.streams.predicted)),
        each_delivered=each_delivered,
        each_achievable=np.concatenate(achievable),
        each_outage=each_outage,
        each_floor_outage=each_floor_outage,
        violations=violations,
        goodput=_mean(goodput),
        goodput_outage=_mean(goodput_outage),
    )


def _mean(batches: list[np.ndarray]) -> float:
    if not batches:
        return math.nan
    return float(np.concatenate(batches).mean())
