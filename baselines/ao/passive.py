"""The passive block: reflection and transmission coefficients by semidefinite relaxation and SCA.

With a direct link, a side's vector is its coefficients followed by a one, which multiplies the direct row. Each side
keeps that one in an entry of its own, so that the program's limit of one on each diagonal entry holds for it alone.
"""

import numpy as np

from baselines.ao.options import AOOptions
from baselines.ao.relaxation import rank_one_candidates, successive_approximation
from baselines.ao.terms import weighting_matrices
from baselines.convex.programs import Solver
from mestars_env.tracker.link import Link, Point, channels_through, hops_at
from mestars_env.tracker.rates import settle
from mestars_env.tracker.surface import round_surface
from mestars_env.tracker.tracking import finish


def _used_sides(link: Link) -> list[int]:
    return sorted(set(link.rate_parameters.sides.tolist()))


def _direct_rows(link: Link) -> np.ndarray | None:
    variant = link.rate_parameters.variant
    return variant.direct if variant is not None and variant.direct.any() else None


def passive_terms(link: Link, point: Point) -> tuple[np.ndarray, np.ndarray]:
    """(4K, sides with users, n, n) matrices F = Dᴴ H S Hᴴ D on the side of each term's user, and (4K,) constants.

    The direct link's own power counts among the constants. Then no term depends on the diagonal entry of the one, so
    "at most one" is as good as "exactly one", and the relaxation cannot shrink a direct link that does harm.
    """
    hops = hops_at(link, point.positions)
    channels = channels_through(hops, link.rate_parameters, point.surface)
    sides, direct, (users, elements) = _used_sides(link), _direct_rows(link), hops.outbound.shape
    weights, constants = weighting_matrices(link.rate_parameters, channels, point.precoders), np.ones(4 * users)
    size = elements if direct is None else elements + len(sides)
    matrices = np.zeros((4 * users, len(sides), size, size), complex)
    cascades = hops.outbound[:, :, None] * hops.inbound
    for u, cascade in enumerate(cascades):
        block = sides.index(link.rate_parameters.sides[u])
        if direct is not None:
            cascade = np.vstack([cascade, np.outer(np.eye(len(sides))[block], direct[u])])
        own = matrices[u::users, block]
        own[:] = cascade @ weights[u::users] @ cascade.conj().T
        if direct is not None:
            constants[u::users] += own[:, elements + block, elements + block].real
            own[:, elements + block, elements + block] = 0
    return matrices, constants


def recover_surface(
    blocks: np.ndarray, link: Link, point: Point, draws: int, rng: np.random.Generator
) -> tuple[Point, float]:
    """The best rank-one candidate and its merit. Each element is scaled back to ρ² + τ² ≤ 1, or made legal."""
    hops, sides, elements = hops_at(link, point.positions), _used_sides(link), len(point.positions)
    own, variant = np.arange(len(sides)), link.rate_parameters.variant
    has_direct = blocks.shape[1] > elements
    if has_direct:
        blocks[own, elements + own, elements + own] = 1
    best, best_merit = point, -np.inf
    for vectors in rank_one_candidates(blocks, draws, rng):
        if has_direct:
            vectors = vectors[:, :elements] * np.exp(-1j * np.angle(vectors[own, elements + own]))[:, None]
        surface, precoders = np.zeros_like(point.surface), point.precoders.copy()
        surface[sides] = vectors / np.maximum(np.linalg.norm(vectors, axis=0), 1.0)
        if variant is not None:
            if not has_direct:  # an eigenvector's phase is arbitrary, but rounding depends on it
                surface *= np.exp(1j * np.angle(np.sum(point.surface * surface.conj(), axis=1, keepdims=True)))
            round_surface(variant, surface)
        merit = settle(link.rate_parameters, channels_through(hops, link.rate_parameters, surface), precoders)
        if merit > best_merit:
            best, best_merit = Point(point.positions, surface, precoders), merit
    return best, best_merit


def update_surface(link: Link, point: Point, solver: Solver, options: AOOptions, rng: np.random.Generator) -> Point:
    """A better point, or the given one if recovery finds none."""
    incumbent, vectors = finish(link, point), point.surface[_used_sides(link)]
    if _direct_rows(link) is not None:
        vectors = np.hstack([vectors, np.eye(len(vectors))])
    matrices, constants = passive_terms(link, point)
    groups = np.arange(vectors.shape[1])  # one for each entry
    iterates = successive_approximation(
        matrices,
        constants,
        vectors,
        link.rate_parameters,
        groups,
        solver,
        options.sca_tolerance,
        options.max_passive_steps,
    )
    for blocks in reversed(iterates):
        candidate, merit = recover_surface(blocks, link, point, options.randomizations, rng)
        if merit >= incumbent:
            return candidate
    return point
