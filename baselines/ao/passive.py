"""The passive block: reflection and transmission coefficients by semidefinite relaxation and SCA."""

import numpy as np

from baselines.ao.options import AOOptions
from baselines.ao.relaxation import rank_one_candidates, successive_approximation, weighting_matrices
from baselines.convex.programs import Solver
from mestars_env.tracker.link import Link, Point, channels_through, hops_at
from mestars_env.tracker.rates import settle
from mestars_env.tracker.tracking import finish


def _used_sides(link: Link) -> list[int]:
    return sorted(set(link.service.sides.tolist()))


def passive_matrices(link: Link, point: Point) -> np.ndarray:
    """(4K, sides with users, N_S, N_S): F = Dᴴ H S Hᴴ D on the side of each term's user."""
    inbound, _, outbound = hops_at(link, point.positions)
    sides, users, elements = _used_sides(link), *outbound.shape
    weights = weighting_matrices(point.precoders, link.service.csi_error)
    matrices = np.zeros((4 * users, len(sides), elements, elements), complex)
    for u, (side, cascade) in enumerate(zip(link.service.sides.tolist(), outbound[:, :, None] * inbound, strict=True)):
        matrices[u::users, sides.index(side)] = cascade @ weights[u::users] @ cascade.conj().T
    return matrices


def recover_surface(
    blocks: np.ndarray, link: Link, point: Point, draws: int, rng: np.random.Generator
) -> tuple[Point, float]:
    """The best rank-one candidate, with each element scaled back to ρ² + τ² ≤ 1, and its merit."""
    hops, sides = hops_at(link, point.positions), _used_sides(link)
    best, best_merit = point, -np.inf
    for vectors in rank_one_candidates(blocks, draws, rng):
        surface, precoders = np.zeros_like(point.surface), point.precoders.copy()
        surface[sides] = vectors / np.maximum(np.linalg.norm(vectors, axis=0), 1.0)
        merit = settle(link.service, channels_through(hops, link.service, surface), precoders)
        if merit > best_merit:
            best, best_merit = Point(point.positions, surface, precoders), merit
    return best, best_merit


def update_surface(link: Link, point: Point, solver: Solver, options: AOOptions, rng: np.random.Generator) -> Point:
    """A better point, or the given one if recovery finds none."""
    incumbent = finish(link, point)
    vectors, group_per_element = point.surface[_used_sides(link)], np.arange(len(point.positions))
    iterates = successive_approximation(
        passive_matrices(link, point), vectors, link.service, group_per_element, solver,
        options.sca_tolerance, options.max_passive_steps,
    )  # fmt: skip
    for blocks in reversed(iterates):
        candidate, merit = recover_surface(blocks, link, point, options.randomizations, rng)
        if merit >= incumbent:
            return candidate
    return point
