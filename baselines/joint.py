"""The joint solver: multistart ascent on all variables at once, with basin hopping over the layout."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from baselines.ao.options import ACCESS_SCHEMES
from baselines.outcome import Outcome, with_best_shares
from mestars_env import Instance, evaluate
from mestars_env.errors import check_names, checked_count, checked_number
from mestars_env.layout import pair_distances
from mestars_env.tracker.ascent import Motion, ascend
from mestars_env.tracker.link import Link, Point, blank_hops, copy_point, hops_at, link_of
from mestars_env.tracker.objective import Smoothing
from mestars_env.tracker.precoding import carry, carry_rates
from mestars_env.tracker.tracking import (
    STATE_SMOOTHING,
    Starts,
    finish,
    first_solve,
    first_starts,
    make_starts,
    new_tracker,
    stream_sets,
)
from mestars_env.tracker.worth import prices_at, worths

_STARTS = 24
_HOPS = 100
_HOP_EVALUATIONS = 160
_PLACES = 200


@dataclass(frozen=True, kw_only=True)
class JointOptions:
    """`budget` multiplies the number of starts and hops."""

    budget: float = 1.0
    access: Literal["rsma", "sdma"] = "rsma"
    seed: int = 0

    def __post_init__(self) -> None:
        checked_number("budget", self.budget, 0.01, 1000)
        check_names("access", [self.access], ACCESS_SCHEMES)
        object.__setattr__(self, "seed", checked_count("seed", self.seed, low=0))


def _race(link: Link, positions: np.ndarray, starts: Starts, effort: int) -> Point:
    tracker = new_tracker(link, positions.copy())
    first_solve(link.service, hops_at(link, positions), tracker, starts, effort)
    return tracker.state


def _polish(link: Link, state: Point) -> tuple[float, Point]:
    """Sharpen the objective in stages at a fixed layout. Returns the best stage's merit and point."""
    point, stages = copy_point(state), []
    for softness in (0.03, 0.01, 0.003, 0.001):
        ascend(link.service, hops_at(link, point.positions), point, 200, Smoothing(softness), None)
        stage = copy_point(point)
        stages.append((finish(link, stage), stage))
    return _best(stages)


def _best(scored: list[tuple[float, Point]]) -> tuple[float, Point]:
    return max(scored, key=lambda pair: pair[0])


def solve_layout(link: Link, positions: np.ndarray, common_stream: bool) -> tuple[float, Point]:
    """The environment's first solve at `positions`, polished."""
    return _polish(link, _race(link, positions, first_starts(link, common_stream), effort=1))


def _ascend_moving(link: Link, point: Point, evaluations: int, softness: float, crowding_weight: float) -> float:
    """Ascent with positions, in variables where each side's phases already follow a move."""
    waves = link.waves
    powers = np.sum(np.abs(waves.rows) ** 2, axis=1)
    follow = carry_rates(link, powers @ waves.incident / (powers.sum() + np.mean(np.abs(waves.bound) ** 2) + 1e-300))
    point.surface[:] *= np.exp(-1j * follow @ point.positions.T)
    turned = link._replace(waves=waves._replace(departing=waves.departing + follow[link.service.sides, None]))
    value = ascend(
        link.service, blank_hops(link), point, evaluations, Smoothing(softness), Motion(turned, crowding_weight)
    )
    point.surface[:] *= np.exp(1j * follow @ point.positions.T)
    return value


def _relocate(link: Link, point: Point, count: int, rng: np.random.Generator) -> None:
    """Jump `count` elements to the free places, among some random ones, where they add most to first order."""
    places = rng.uniform(-link.half_width, link.half_width, (_PLACES, 2))
    positions, elements = point.positions.copy(), rng.permutation(len(point.positions))[:count]
    for element, worth in zip(elements, worths(link, prices_at(link, point), places, elements), strict=True):
        others = np.delete(positions, element, axis=0)
        free = (np.abs(places.view(complex) - others.view(complex).T) > 0.8 * link.spacing).all(axis=1)
        if free.any():
            positions[element] = places[np.argmax(worth * free)]
    carry(link.service, hops_at(link, point.positions), hops_at(link, positions), point)
    point.positions[:] = positions


def _legalised(link: Link, state: Point) -> Point | None:
    """Stiffen the penalty until the layout is exactly legal."""
    point = copy_point(state)
    for weight in (1e2, 1e3, 1e4, 1e6):
        _ascend_moving(link, point, 200, 0.02, weight)
        np.clip(point.positions, -link.half_width, link.half_width, out=point.positions)
        if pair_distances(point.positions).min() >= link.spacing:
            return point
    return None


def _crowding_weight(link: Link) -> float:
    """Soft enough that elements can squeeze past each other. One element's worth falls as 1 / N_S."""
    return 48 / len(link.waves.bound)


def _hop(link: Link, states: list[Point], hops: int, rng: np.random.Generator) -> list[Point]:
    """Basin hopping from each state, dropping the worse half at each stage. Returns every stage's leader."""
    weight = _crowding_weight(link)
    scored = [
        (_ascend_moving(link, state, 2 * _HOP_EVALUATIONS, STATE_SMOOTHING.softness, weight), state)
        for state in map(copy_point, states)
    ]
    scored = list({round(pair[0], 2): pair for pair in scored}.values())  # many starts reach the same optimum
    leaders, stages = [], 1 + (len(scored) - 1).bit_length()
    for _ in range(stages):
        for turn in range(max(hops // stages, 1)):
            value, state = scored[turn % len(scored)]
            trial = copy_point(state)
            _relocate(link, trial, int(rng.integers(1, len(trial.positions) // 2 + 2)), rng)
            if (trial_value := _ascend_moving(link, trial, _HOP_EVALUATIONS, STATE_SMOOTHING.softness, weight)) > value:
                scored[turn % len(scored)] = trial_value, trial
        scored = sorted(scored, key=lambda pair: -pair[0])[: (len(scored) + 1) // 2]
        leaders.append(scored[0][1])
    return leaders


def optimise_jointly(instance: Instance, options: JointOptions, movable: bool) -> Outcome:
    link, common_stream = link_of(instance), options.access == "rsma"
    bits, positions = np.random.PCG64(options.seed), instance.start_positions.copy()
    sets = stream_sets(link, common_stream)

    def race_each_set(on: Link) -> list[Point]:
        starts = make_starts(link, max(round(_STARTS * options.budget), len(sets)), bits, common_stream)
        groups = [np.arange(first, len(starts.streams), len(sets)) for first in range(len(sets))]
        return [
            _race(on, positions, Starts(starts.streams[group], starts.surfaces[group]), effort=2) for group in groups
        ]

    states = race_each_set(link)
    found = [solve_layout(link, positions, common_stream), *(_polish(link, state) for state in states)]
    if movable:
        if (
            link.service.csi_error > 0
        ):  # a stream that cannot survive at the start layout may pay once the elements have moved
            eased = link._replace(service=link.service._replace(csi_error=link.service.csi_error / 10))
            for state in race_each_set(eased):
                _ascend_moving(eased, state, _HOP_EVALUATIONS, STATE_SMOOTHING.softness, _crowding_weight(link))
                states.append(state)
        for leader in _hop(link, states, round(_HOPS * options.budget), np.random.Generator(bits))[-2:]:
            if (legal := _legalised(link, leader)) is not None:
                found.append(_polish(link, legal))
        found.append(solve_layout(link, _best(found)[1].positions, common_stream))
    designs = [with_best_shares(instance, link, _best(found[: count + 1])[1]) for count in range(len(found))]
    return Outcome(designs[-1], [evaluate(instance, design).sum_rate for design in designs], "budget")
