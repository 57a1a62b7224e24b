"""The moves of a search over layouts: jumps to places of high worth, and ascent with the positions free."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from baselines.search.fixed_layout import Tuned, tune
from baselines.search.places import Places, choose
from baselines.search.solver_kernel import ascend_with_positions
from mestars_env.layout import pair_distances
from mestars_env.tracker.gradients import Smoothing
from mestars_env.tracker.link import Link, Point, blank_hops, copy_point, hops_at, side_members
from mestars_env.tracker.marginal_rates import squared_marginal_rates
from mestars_env.tracker.precoding import carry_rates

SQUEEZE = 0.9  # share of the spacing that a jump must respect if an ascent follows and makes room
_JUMP_EVALUATIONS = 60
_WEAKEST_FIRST = 0.5  # share of the hops
_WHIM = 0.3  # the most by which chance changes a place's squared worth, as a share
CROWDING = 48.0  # over N_S, as is one element's worth. Soft enough that elements can squeeze past each other
_LEGAL_CROWDINGS = (1e2, 1e3, 1e4, 1e6, 1e8, 1e10, 1e12)  # the last few outweigh a high price on missed floors
_LEGAL_SMOOTHING = Smoothing(softness=0.02)
_SAME_VALUE_DIGITS = 2
_LIVE_POWER = 1e-3  # share of the power under which a stream counts as off
_CONTENTION = 0.8  # bit/s/Hz behind the leader within which a set of streams may still catch up


@dataclass(frozen=True)
class Jumps:
    """Jumps among `places` that keep elements `spacing` apart."""

    link: Link
    places: Places
    spacing: float
    rng: np.random.Generator

    def jump(self, tuned: Tuned, movers: np.ndarray, whim: float = 0.0) -> Tuned:
        """Send `movers` to the free places where they add most to first order, and tune again."""
        state = copy_point(tuned.state)
        marginal_rates = self._squared_marginal_rates(tuned, movers)
        if whim:
            marginal_rates *= 1 + whim * self.rng.random(marginal_rates.shape[1], np.float32)
        chosen = choose(self.places.points, marginal_rates, state.positions, movers, self.spacing)
        if chosen is None:
            return tuned
        state.positions[movers] = self.places.points[chosen]
        return tune(self.link, state, _JUMP_EVALUATIONS, hops_at(self.link, tuned.state.positions), tuned.smoothing)

    def hop(self, tuned: Tuned) -> Tuned:
        """A jump of at most half of the elements, which are either the least useful ones or any."""
        marginal_rates, rng = np.linalg.norm(tuned.grad_surface, axis=0), self.rng
        count = int(rng.integers(half_of(tuned.state.positions))) + 1
        order = np.argsort(marginal_rates) if rng.random() < _WEAKEST_FIRST else rng.permutation(len(marginal_rates))
        return self.jump(tuned, rng.permutation(order[:count]), _WHIM * rng.random())

    def _squared_marginal_rates(self, tuned: Tuned, movers: np.ndarray) -> np.ndarray:
        """(movers, P), or (1, P) if all agree. Each side pulls with Σ_users outbound_u(q) prices_u·inbound_n(q)."""
        link, places, grad_channels = self.link, self.places, tuned.grad_channels
        members = side_members(link.rate_parameters)[:, None].astype(np.complex64)
        grad_surface = members @ (places.outbound * (grad_channels.astype(np.complex64) @ places.inbound))
        if link.waves.bound.any():
            grad_surface = (
                grad_surface
                + (members * (link.waves.bound[movers] @ grad_channels.T)).astype(np.complex64) @ places.outbound
            )
        return squared_marginal_rates(link.rate_parameters.variant, grad_surface, tuned.state.surface[0, movers] != 0)


def half_of(positions: np.ndarray) -> int:
    """The largest jump. If more elements move at once, the prices are far off and streams die."""
    return (len(positions) + 1) // 2


def _ascend_moving(link: Link, point: Point, evaluations: int, smoothing: Smoothing, crowding: float) -> float:
    """Ascent with positions, in variables where each side's phases already follow a move, unless they are held."""
    waves = link.waves
    powers = np.sum(np.abs(waves.rows) ** 2, axis=1)
    follow = carry_rates(link, powers @ waves.incident / (powers.sum() + np.mean(np.abs(waves.bound) ** 2) + 1e-300))
    if link.rate_parameters.variant is not None and link.rate_parameters.variant.phases:
        follow[:] = 0
    point.surface[:] *= np.exp(-1j * follow @ point.positions.T)
    turned = link._replace(waves=waves._replace(departing=waves.departing + follow[link.rate_parameters.sides, None]))
    value = ascend_with_positions(turned, blank_hops(link), point, evaluations, smoothing, crowding)
    point.surface[:] *= np.exp(1j * follow @ point.positions.T)
    return value


def glide(link: Link, tuned: Tuned, evaluations: int) -> Tuned:
    """Ascend on all variables. The layout may end slightly crowded, and the value includes a penalty for that."""
    point = copy_point(tuned.state)
    scale = link.rate_parameters.rate_scale
    value = _ascend_moving(link, point, evaluations, tuned.smoothing, scale * CROWDING / len(point.positions))
    return tune(link, point, 0, smoothing=tuned.smoothing)._replace(value=value / scale)


def legalised(link: Link, state: Point, evaluations: int) -> Point | None:
    """Stiffen the penalty until the layout is exactly legal."""
    point = copy_point(state)
    for crowding in _LEGAL_CROWDINGS:
        _ascend_moving(link, point, evaluations, _LEGAL_SMOOTHING, crowding)
        np.clip(point.positions, -link.half_width, link.half_width, out=point.positions)
        if pair_distances(point.positions).min() >= link.spacing:
            return point
    return None


def _ranked(field: list[Tuned]) -> list[Tuned]:
    """Best first, with each optimum listed once.

    More streams start lower and end higher, so the best of each set of live streams comes before all the rest.
    """
    rising = sorted(field, key=lambda one: one.value)
    distinct = list({round(one.value, _SAME_VALUE_DIGITS): one for one in rising}.values())[::-1]
    streams = [(np.sum(np.abs(one.state.precoders) ** 2, axis=1) > _LIVE_POWER).tobytes() for one in distinct]
    leads: list[Tuned] = []
    rest: list[Tuned] = []
    for k, one in enumerate(distinct):
        is_lead = streams[k] not in streams[:k] and one.value > rising[-1].value - _CONTENTION
        (leads if is_lead else rest).append(one)
    return leads + rest


def knock_out(field: list[Tuned], move: Callable[[Tuned], Tuned], moves: int, survivors: int = 1) -> list[Tuned]:
    """Basin hopping with about `moves` moves in all. Each stage drops the worse half, down to `survivors`."""
    field = _ranked(field)
    stages = 1 + ((len(field) - 1) // survivors).bit_length()
    for _ in range(stages):
        for turn in range(max(moves // stages, 1)):
            place = turn % len(field)
            if (trial := move(field[place])).value > field[place].value:
                field[place] = trial
        field = _ranked(field)[: max((len(field) + 1) // 2, survivors)]
    return field
