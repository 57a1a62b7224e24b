"""The parts of a search over layouts: jumps, ascent with the positions free, and basin hopping."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from baselines.search.fixed_layout import Tuned, tune
from baselines.search.places import Places, choose_places
from baselines.search.solver_kernel import ascend_with_positions
from mestars_env.layout import pair_distances
from mestars_env.tracker.gradients import Smoothing
from mestars_env.tracker.link import Link, Point, blank_hops, copy_point, hops_at, side_members
from mestars_env.tracker.marginal_rates import squared_marginal_rates
from mestars_env.tracker.precoding import carry_phase_slopes

JUMP_SPACING_SHARE = 0.9  # of the spacing, which a jump must respect if an ascent follows and makes room
_JUMP_EVALUATIONS = 60  # of the gradient, to tune again after a jump
_WEAKEST_FIRST_SHARE = 0.5  # of the random jumps, which move the elements of lowest marginal rate
_MAX_NOISE = 0.3  # the most by which a random jump changes a place's squared marginal rate, as a share

# The weight of the penalty on elements that are too close. It is divided by N_S, as is one element's marginal rate.
CROWDING_WEIGHT = 48.0  # soft enough that elements can squeeze past each other
_LEGALISING_WEIGHTS = (1e2, 1e3, 1e4, 1e6, 1e8, 1e10, 1e12)  # the last few outweigh a high penalty on missed floors
_LEGALISING_SMOOTHING = Smoothing(softness=0.02)

_SAME_VALUE_DIGITS = 2  # values that agree to this many decimals count as the same optimum
_OFF_POWER = 1e-3  # the share of the power under which a stream counts as off
_CATCH_UP_RANGE = 0.8  # bit/s/Hz behind the best, within which another set of streams may still catch up


@dataclass(frozen=True)
class Jumps:
    """Jumps among `places` that keep elements `spacing` apart."""

    link: Link
    places: Places
    spacing: float
    rng: np.random.Generator

    def jump(self, tuned: Tuned, movers: np.ndarray, noise: float = 0.0) -> Tuned:
        """Send `movers` to the free places of highest marginal rate, tune again, and return the result.

        Each place's squared marginal rate is raised by a random share of up to `noise`. If the movers do not all find
        a place, `tuned` is returned.
        """
        state = copy_point(tuned.state)
        scores = self._squared_marginal_rates(tuned, movers)
        if noise:
            scores *= 1 + noise * self.rng.random(scores.shape[1], np.float32)
        chosen = choose_places(self.places.points, scores, state.positions, movers, self.spacing)
        if chosen is None:
            return tuned
        state.positions[movers] = self.places.points[chosen]
        old_hops = hops_at(self.link, tuned.state.positions)
        return tune(self.link, state, _JUMP_EVALUATIONS, old_hops, tuned.smoothing)

    def random_jump(self, tuned: Tuned) -> Tuned:
        """Return the result of a jump of at most half of the elements: either the least useful ones, or any."""
        rng = self.rng
        positions = tuned.state.positions
        mover_count = int(rng.integers(largest_jump(positions))) + 1
        if rng.random() < _WEAKEST_FIRST_SHARE:
            marginal_rates = np.linalg.norm(tuned.grad_surface, axis=0)
            elements = np.argsort(marginal_rates)
        else:
            elements = rng.permutation(len(positions))
        movers = rng.permutation(elements[:mover_count])
        noise = _MAX_NOISE * rng.random()
        return self.jump(tuned, movers, noise)

    def _squared_marginal_rates(self, tuned: Tuned, movers: np.ndarray) -> np.ndarray:
        """Return each mover's squared marginal rate at each place, (movers, P), or (1, P) if all movers agree.

        At q, the gradient in element n's coefficient on a side is Σ_u outbound_u(q) grad_channels_u·inbound_n(q), over
        the users on that side.
        """
        link = self.link
        places = self.places
        users_by_side = side_members(link.rate_parameters)[:, None].astype(np.complex64)  # (2, 1, K)
        grad_channels = tuned.grad_channels.astype(np.complex64)
        user_gradients = places.outbound * (grad_channels @ places.inbound)  # (K, P)
        grad_coefficients = users_by_side @ user_gradients  # (2, 1, P)

        if link.waves.bound.any():  # a part of the inbound hop goes with each element wherever it moves
            bound_gradients = link.waves.bound[movers] @ tuned.grad_channels.T  # (movers, K)
            bound_by_side = (users_by_side * bound_gradients).astype(np.complex64)
            grad_coefficients = grad_coefficients + bound_by_side @ places.outbound

        reflects = tuned.state.surface[0, movers] != 0
        return squared_marginal_rates(link.rate_parameters.variant, grad_coefficients, reflects)


def largest_jump(positions: np.ndarray) -> int:
    """Return the most elements that may jump at once. With more than half, the gradients mislead and streams die."""
    return (len(positions) + 1) // 2


def tune_with_positions(link: Link, tuned: Tuned, evaluations: int) -> Tuned:
    """Return the result of an ascent on all variables. It may be slightly crowded, which its value is penalised for."""
    point = copy_point(tuned.state)
    rate_scale = link.rate_parameters.rate_scale
    crowding_weight = rate_scale * CROWDING_WEIGHT / len(point.positions)
    penalised_rate = _ascend_carrying_phases(link, point, evaluations, tuned.smoothing, crowding_weight)
    with_gradients = tune(link, point, evaluations=0, smoothing=tuned.smoothing)
    return with_gradients._replace(value=penalised_rate / rate_scale)


def legalised(link: Link, state: Point, evaluations: int) -> Point | None:
    """Raise the crowding penalty until the layout is exactly legal. Return that point, or None if it never is."""
    point = copy_point(state)
    for crowding_weight in _LEGALISING_WEIGHTS:
        _ascend_carrying_phases(link, point, evaluations, _LEGALISING_SMOOTHING, crowding_weight)
        np.clip(point.positions, -link.half_width, link.half_width, out=point.positions)
        if pair_distances(point.positions).min() >= link.spacing:
            return point
    return None


def _ascend_carrying_phases(
    link: Link, point: Point, evaluations: int, smoothing: Smoothing, crowding_weight: float
) -> float:
    """Improve all of `point` in place, and return its smooth rate less the penalty for crowding.

    The ascent runs in variables where each side's phases already follow a move, unless phase bits hold them.
    """
    waves = link.waves
    variant = link.rate_parameters.variant
    path_powers = np.sum(np.abs(waves.rows) ** 2, axis=1)
    bound_power = np.mean(np.abs(waves.bound) ** 2)
    mean_incident = path_powers @ waves.incident / (path_powers.sum() + bound_power + 1e-300)
    phase_slopes = carry_phase_slopes(link, mean_incident)  # (2, 2): for each side and axis, radians per wavelength
    if variant is not None and variant.phases:
        phase_slopes[:] = 0

    # Move the linear part of each coefficient's phase into the outbound hop, which leaves the channels as they are.
    point.surface[:] *= np.exp(-1j * phase_slopes @ point.positions.T)
    departing = waves.departing + phase_slopes[link.rate_parameters.sides, None]
    shifted_link = link._replace(waves=waves._replace(departing=departing))
    value = ascend_with_positions(shifted_link, blank_hops(link), point, evaluations, smoothing, crowding_weight)
    point.surface[:] *= np.exp(1j * phase_slopes @ point.positions.T)
    return value


def basin_hopping(
    population: list[Tuned], move: Callable[[Tuned], Tuned], moves: int, survivors: int = 1
) -> list[Tuned]:
    """Try about `moves` moves on the members in turn, and keep each that gains. Return the survivors, the best first.

    The moves are spread over stages. After each stage the worse half drops out, down to `survivors` members.
    """
    population = _ranked(population)
    halvings = ((len(population) - 1) // survivors).bit_length()
    stages = 1 + halvings
    moves_per_stage = max(moves // stages, 1)
    for _ in range(stages):
        for turn in range(moves_per_stage):
            member = turn % len(population)
            trial = move(population[member])
            if trial.value > population[member].value:
                population[member] = trial
        half = (len(population) + 1) // 2
        population = _ranked(population)[: max(half, survivors)]
    return population


def _ranked(population: list[Tuned]) -> list[Tuned]:
    """Return the members with the best first, and with each optimum listed once.

    More streams start lower and end higher, so the best member of each set of streams comes before all the rest.
    """
    rising = sorted(population, key=lambda tuned: tuned.value)
    best_by_optimum = {round(tuned.value, _SAME_VALUE_DIGITS): tuned for tuned in rising}
    lowest_contender = rising[-1].value - _CATCH_UP_RANGE

    seen_sets = set()
    best_of_their_sets = []
    others = []
    for tuned in reversed(best_by_optimum.values()):
        stream_powers = np.sum(np.abs(tuned.state.precoders) ** 2, axis=1)
        streams_on = (stream_powers > _OFF_POWER).tobytes()
        if streams_on not in seen_sets and tuned.value > lowest_contender:
            best_of_their_sets.append(tuned)
        else:
            others.append(tuned)
        seen_sets.add(streams_on)
    return best_of_their_sets + others
