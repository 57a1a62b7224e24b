"""Starts for the ascent. They matter most, since no ascent switches a stream on or changes a discrete choice.

The compiled tracker makes them. It solves the scenario's own objective, or a near one, on the problem's channel and
noise at a guess for the power and the problem's variables.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch

from mestars_env.design import Design
from mestars_env.instance import Instance, Matrices
from mestars_env.problem.designs import Bounds, ProblemModel, call_method, stacked_designs
from mestars_env.scenario import Scenario, draws_direct, on_matrices
from mestars_env.tracker.ascent import ascend
from mestars_env.tracker.gradients import Smoothing
from mestars_env.tracker.link import (
    Hops,
    Link,
    Point,
    RateParameters,
    channels_at,
    channels_through,
    copy_point,
    hops_at,
    link_of,
)
from mestars_env.tracker.precoding import carry
from mestars_env.tracker.rates import exact_rates
from mestars_env.tracker.rounding import make_legal

SOFTNESS = 0.03  # of a design that is tracked from move to move
_TUNING_BUDGET = 60  # gradient evaluations
_FLOOR_FACTOR = 1.03  # floors this far above the present rates make the tracker raise them all
_NEARLY_FULL_POWER = 0.99  # as a share of the limit
_POWER_SHARES = (1.0, 0.3, 0.1, 0.02, 0.002)  # at which the scenario itself is solved
_EXTRA_CYCLE = 7  # five set values of a problem's variables, then two random ones
_REPEATED_AIMS = 3  # so many of the likeliest aims meet a second value of a problem's variables
_FAVOURED_USERS = 8  # at most so many get a start of their own


class Guess(NamedTuple):
    """What the tracker is given to make one start."""

    positions: np.ndarray
    power: float  # as a share of the limit
    extra: Mapping[str, np.ndarray]  # the values of the problem's variables
    aim: Scenario  # what the tracker solves


@functools.lru_cache(maxsize=64)
def _aims(scenario: Scenario, thorough: bool) -> list[tuple[Scenario, float]]:
    """Return the scenarios for the tracker to solve, the likeliest first, each with a share of the power."""
    aims = [(scenario, power) for power in _POWER_SHARES]

    max_min = scenario.replace(objective="max-min", weights=[1] * scenario.n_users)
    aims.append((max_min, 1.0))
    aims.append((max_min, 0.05))

    # A smaller CSI error keeps more private streams on.
    if scenario.csi_nmse_db is None:
        with_smaller_error = scenario.replace(csi_error=scenario.csi_error / 5)
    else:
        with_smaller_error = scenario.replace(csi_nmse_db=max(scenario.csi_nmse_db - 7, -200))
    aims.append((with_smaller_error, 1.0))

    if thorough:
        favouring_each_user = 0.1 + 0.9 * np.eye(scenario.n_users)
        for weights in favouring_each_user[:_FAVOURED_USERS]:
            weighted = scenario.replace(objective="sum-rate", weights=weights)
            aims.append((weighted, 1.0))
    return aims


def _guessed_value(bounds: Bounds, turn: int, rng: np.random.Generator) -> np.ndarray:
    """Return a value for one of a problem's variables. It is in turn idle, low, central, a ramp, high and random."""
    shape = bounds.low.shape
    ramp = np.linspace(0, 1, bounds.low.size).reshape(shape)
    random_shares = rng.random(shape)  # drawn in every turn, whether it is used or not
    set_values = [bounds.idle, bounds.at(0.1), bounds.at(0.5), bounds.at(ramp), bounds.at(1.0)]
    if turn < len(set_values):
        return set_values[turn]
    return bounds.at(random_shares)


def guesses(
    model: ProblemModel, positions: np.ndarray, rng: np.random.Generator, thorough: bool = False
) -> list[Guess]:
    """Return a guess for each aim. If `thorough`, there are also aims that each favour one user."""
    aims = _aims(model.instance.scenario, thorough)
    if model.variables:
        aims = [*aims[:_REPEATED_AIMS], *aims]

    result = []
    for index, (aim, power) in enumerate(aims):
        turn = index % _EXTRA_CYCLE
        extra = {name: _guessed_value(bounds, turn, rng) for name, bounds in model.variables.items()}
        result.append(Guess(positions, power, extra, aim))
    return result


def _array_by_design(hop: torch.Tensor, count: int) -> np.ndarray:
    """Return a hop with a leading axis for `count` designs, and with zeros in place of what is not finite."""
    by_design = hop.expand(count, -1, -1)
    return by_design.nan_to_num(0.0, 0.0, 0.0).numpy(force=True)


@torch.no_grad()
def surrogate_instances(model: ProblemModel, designs: Sequence[Design], aims: Sequence[Scenario]) -> list[Instance]:
    """Return instances that have, at full power, the signal-to-noise ratios that the problem has at each design."""
    scenario = model.instance.scenario
    x = stacked_designs(model, designs)
    power_shares = x.power[:, None] / scenario.max_power_w
    noise = call_method(x, "noise")["noise"]
    snr_factors = power_shares * model.usual_noise / noise
    amplitude_factors = snr_factors.sqrt().unsqueeze(-1)

    inbound, outbound, direct = x.hops
    inbound_arrays = _array_by_design(inbound, len(designs))
    outbound_arrays = _array_by_design(amplitude_factors * outbound, len(designs))
    direct_arrays = _array_by_design(amplitude_factors * direct, len(designs))
    has_direct = direct_arrays.any() or draws_direct(scenario)
    return [
        Instance(
            on_matrices(aim),
            None,
            model.instance.start_positions,
            direct=direct_arrays[index] if has_direct else None,
            matrices=Matrices(inbound_arrays[index], outbound_arrays[index]),
        )
        for index, aim in enumerate(aims)
    ]


def placeholder_design(scenario: Scenario, guess: Guess) -> Design:
    """Return a placeholder design with the guess's positions, power and variables, to ask a problem for its channel."""
    even_split = np.full(scenario.n_elements, 0.5**0.5)
    shape = (scenario.n_users + 1, scenario.n_antennas)
    chirp = np.exp(1j * np.arange(np.prod(shape)) ** 2)
    amplitude = np.sqrt(guess.power * scenario.max_power_w / chirp.size)
    precoders = chirp.reshape(shape) * amplitude
    return Design(guess.positions, even_split, even_split, precoders, extra=guess.extra)


def with_guess(design: Design, guess: Guess) -> Design:
    """Return the design with the guess's positions, power and variables. It must have the full power before."""
    precoders = design.precoders * guess.power**0.5
    return dataclasses.replace(design, positions=guess.positions, precoders=precoders, extra=guess.extra)


def guesses_at(model: ProblemModel, design: Design, positions: np.ndarray) -> list[Guess]:
    """Return two guesses with the design's power and variables.

    The first aims at the scenario's objective, and the second at raising each user's present rate.
    """
    scenario = model.instance.scenario
    (surrogate,) = surrogate_instances(model, [design], [scenario])
    floors = _FLOOR_FACTOR * _user_rates(link_of(surrogate, general=True), design)
    users = [dataclasses.replace(user, min_rate=floor) for user, floor in zip(scenario.users, floors, strict=True)]

    power = float(np.sum(np.abs(design.precoders) ** 2))
    power_share = power / scenario.max_power_w
    guessed_share = power_share if power_share < _NEARLY_FULL_POWER else 1.0
    for_objective = Guess(positions, guessed_share, design.extra, scenario)
    for_present_rates = for_objective._replace(aim=scenario.replace(users=users))
    return [for_objective, for_present_rates]


def _point_of(design: Design) -> Point:
    """Return the design as the tracker's point, with a total power of one."""
    surface = np.array([design.reflection, design.transmission])
    precoders = design.precoders / (np.linalg.norm(design.precoders) + 1e-300)
    return Point(design.positions.copy(), surface, precoders)


def _user_rates(surrogate: Link, design: Design) -> np.ndarray:
    """Return the (K,) rates of the design on the link of its surrogate instance."""
    point = _point_of(design)
    channels = channels_at(surrogate, point)
    _, private_rates = exact_rates(surrogate.rate_parameters, channels, point.precoders)
    return design.common_shares + private_rates


def _tuned(point: Point, parameters: RateParameters, hops: Hops) -> Point:
    """Return a copy of the point that the tracker's ascent has improved and made legal."""
    tuned = copy_point(point)
    smoothing = Smoothing(SOFTNESS)
    ascend(parameters, hops, tuned, _TUNING_BUDGET, smoothing, None)
    make_legal(parameters, parameters.variant, hops, tuned, smoothing)
    return tuned


def starts_after_move(
    model: ProblemModel, design: Design, positions: np.ndarray, earlier: ProblemModel | None = None
) -> list[Design]:
    """Return three starts that adapt `design` to other positions.

    One is merely carried along, one is tuned for the scenario's objective, and one is tuned to keep each user's rate.
    Where users move, `earlier` is the problem at the time for which the design was made.
    """
    scenario = model.instance.scenario
    moved = dataclasses.replace(design, positions=positions)
    before, after = surrogate_instances(model, [design, moved], [scenario] * 2)
    if earlier is not None:
        (before,) = surrogate_instances(earlier, [design], [scenario])
    old_link = link_of(before, general=True)
    new_link = link_of(after, general=True)
    old_rates = _user_rates(old_link, design)
    parameters = new_link.rate_parameters

    # A surrogate's hops are matrices, so the positions at which they are taken play no part.
    carried = _point_of(design)
    hops = hops_at(new_link, carried.positions)
    channel_changed = earlier is not None or not np.array_equal(design.positions, positions)
    if channel_changed:
        old_hops = hops_at(old_link, carried.positions)
        carry(parameters, old_hops, hops, carried)

    for_objective = _tuned(carried, parameters, hops)
    with_old_rates_as_floors = parameters._replace(floors=_FLOOR_FACTOR * old_rates)
    for_old_rates = _tuned(carried, with_old_rates_as_floors, hops)

    precoder_norm = np.linalg.norm(design.precoders)
    starts = []
    for point in (carried, for_objective, for_old_rates):
        channels = channels_through(hops, parameters, point.surface)
        _, private_rates = exact_rates(parameters, channels, point.precoders)
        shares = np.maximum(old_rates - private_rates, 0.0)
        reflection, transmission = point.surface
        precoders = precoder_norm * point.precoders
        starts.append(Design(positions, reflection, transmission, precoders, shares, design.extra))
    return starts
