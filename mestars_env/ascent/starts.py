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
from mestars_env.problem.designs import ProblemModel, answer, stacked_designs
from mestars_env.scenario import Scenario, draws_direct, on_matrices
from mestars_env.tracker.ascent import ascend
from mestars_env.tracker.gradients import Smoothing
from mestars_env.tracker.link import Link, Point, channels_at, channels_through, copy_point, hops_at, link_of
from mestars_env.tracker.precoding import carry
from mestars_env.tracker.rates import exact_rates
from mestars_env.tracker.rounding import make_legal

SOFTNESS = 0.03  # of a design that is tracked from move to move
_TUNING = 60  # evaluations
_AMBITION = 1.03  # floors this far above the present rates make the tracker raise them all
_NEARLY_ALL = 0.99
_EXTRA_CYCLE = 7  # five set values of a problem's variables, then two random ones
_AIDED_USERS = 8  # at most so many get a start of their own


class Guess(NamedTuple):
    positions: np.ndarray
    power: float  # as a share of the limit
    extra: Mapping[str, np.ndarray]
    aim: Scenario  # what the tracker solves


@functools.lru_cache(maxsize=64)
def _aims(scenario: Scenario, thorough: bool) -> list[tuple[Scenario, float]]:
    """Each with a share of the power. A smaller CSI error keeps more private streams on."""
    fair = scenario.replace(objective="max-min", weights=[1] * scenario.n_users)
    if scenario.csi_nmse_db is None:
        bold = scenario.replace(csi_error=scenario.csi_error / 5)
    else:
        bold = scenario.replace(csi_nmse_db=max(scenario.csi_nmse_db - 7, -200))
    aims = [(scenario, power) for power in (1.0, 0.3, 0.1, 0.02, 0.002)] + [(fair, 1.0), (fair, 0.05), (bold, 1.0)]
    favours = 0.1 + 0.9 * np.eye(scenario.n_users)[: _AIDED_USERS * thorough]
    return aims + [(scenario.replace(objective="sum-rate", weights=weights), 1.0) for weights in favours]


def guesses(
    model: ProblemModel, positions: np.ndarray, rng: np.random.Generator, thorough: bool = False
) -> list[Guess]:
    """One for each aim. The problem's variables are in turn idle, low, central, a ramp, high and random."""

    def extra(turn: int) -> dict[str, np.ndarray]:
        values = {}
        for name, bounds in model.variables.items():
            ramp, random = np.linspace(0, 1, bounds.low.size).reshape(bounds.low.shape), rng.random(bounds.low.shape)
            choices = bounds.idle, *map(bounds.at, (0.1, 0.5, ramp, 1.0))
            values[name] = choices[turn] if turn < len(choices) else bounds.at(random)
        return values

    aims = _aims(model.instance.scenario, thorough)
    if model.variables:  # the likeliest aims meet a second value of them
        aims = [*aims[:3], *aims]
    return [Guess(positions, power, extra(turn % _EXTRA_CYCLE), aim) for turn, (aim, power) in enumerate(aims)]


@torch.no_grad()
def surrogate_instances(model: ProblemModel, designs: Sequence[Design], aims: Sequence[Scenario]) -> list[Instance]:
    """Instances that have, at full power, the signal-to-noise ratios that the problem has at each design."""
    scenario, x = model.instance.scenario, stacked_designs(model, designs)
    gains = x.power[:, None] / scenario.max_power_w * model.usual_noise / answer(x, "noise")["noise"]
    louder = gains.sqrt().unsqueeze(-1)
    inbound, outbound, direct = (
        part.expand(len(designs), -1, -1).nan_to_num(0.0, 0.0, 0.0).numpy(force=True)
        for part in (x.hops[0], louder * x.hops[1], louder * x.hops[2])
    )
    has_direct = direct.any() or draws_direct(scenario)
    return [
        Instance(
            on_matrices(aim),
            None,
            model.instance.start_positions,
            direct=direct[k] if has_direct else None,
            matrices=Matrices(inbound[k], outbound[k]),
        )
        for k, aim in enumerate(aims)
    ]


def drafted(scenario: Scenario, guess: Guess) -> Design:
    """A plain design with the guess's power."""
    half, streams = np.full(scenario.n_elements, 0.5**0.5), (scenario.n_users + 1, scenario.n_antennas)
    beams = np.exp(1j * np.arange(np.prod(streams)) ** 2).reshape(streams)
    precoders = beams * np.sqrt(guess.power * scenario.max_power_w / beams.size)
    return Design(guess.positions, half, half, precoders, extra=guess.extra)


def with_guess(design: Design, guess: Guess) -> Design:
    """From a design that has the full power."""
    precoders = design.precoders * guess.power**0.5
    return dataclasses.replace(design, positions=guess.positions, precoders=precoders, extra=guess.extra)


def guesses_at(model: ProblemModel, design: Design, positions: np.ndarray) -> list[Guess]:
    """With the design's power and variables: for the scenario's objective, and to raise each user's present rate."""
    scenario = model.instance.scenario
    link = link_of(surrogate_instances(model, [design], [scenario])[0], general=True)
    floors = _AMBITION * _user_rates(link, design)
    users = [dataclasses.replace(user, min_rate=floor) for user, floor in zip(scenario.users, floors, strict=True)]
    power = float(np.sum(np.abs(design.precoders) ** 2)) / scenario.max_power_w
    guess = Guess(positions, power if power < _NEARLY_ALL else 1.0, design.extra, scenario)
    return [guess, guess._replace(aim=scenario.replace(users=users))]


def _point_of(design: Design) -> Point:
    surface = np.array([design.reflection, design.transmission])
    return Point(design.positions.copy(), surface, design.precoders / (np.linalg.norm(design.precoders) + 1e-300))


def _user_rates(surrogate: Link, design: Design) -> np.ndarray:
    point = _point_of(design)
    return (
        design.common_shares + exact_rates(surrogate.rate_parameters, channels_at(surrogate, point), point.precoders)[1]
    )


def followed(
    model: ProblemModel, design: Design, positions: np.ndarray, earlier: ProblemModel | None = None
) -> list[Design]:
    """`design` at other positions: carried along, tuned for the scenario's objective, and tuned to keep each rate.

    Where users move, `earlier` is the problem at the time for which the design was made.
    """
    moved, scenario = dataclasses.replace(design, positions=positions), model.instance.scenario
    before, after = surrogate_instances(model, [design, moved], [scenario] * 2)
    if earlier is not None:
        (before,) = surrogate_instances(earlier, [design], [scenario])
    old, new = link_of(before, general=True), link_of(after, general=True)
    carried, length, rates = _point_of(design), np.linalg.norm(design.precoders), _user_rates(old, design)
    hops, smoothing, found = hops_at(new, carried.positions), Smoothing(SOFTNESS), []
    if earlier is not None or not np.array_equal(design.positions, positions):
        carry(new.rate_parameters, hops_at(old, carried.positions), hops, carried)
    for rate_parameters in (None, new.rate_parameters, new.rate_parameters._replace(floors=_AMBITION * rates)):
        point = copy_point(carried)
        if rate_parameters is not None:
            ascend(rate_parameters, hops, point, _TUNING, smoothing, None)
            make_legal(rate_parameters, rate_parameters.variant, hops, point, smoothing)
        private = exact_rates(
            new.rate_parameters, channels_through(hops, new.rate_parameters, point.surface), point.precoders
        )[1]
        shares = np.maximum(rates - private, 0.0)
        found.append(
            Design(positions, point.surface[0], point.surface[1], length * point.precoders, shares, design.extra)
        )
    return found
