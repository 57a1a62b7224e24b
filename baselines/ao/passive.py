"""The passive block: reflection and transmission coefficients by semidefinite relaxation and SCA.

Each side that has users gets one vector of coefficients, and so one block in the relaxation.

With a direct link, a side's vector also has a *direct entry*, which is one and multiplies the direct row. Block b has
it at index N_S + b. The program limits each diagonal entry to one in the sum over the blocks, so the sides cannot share
an index.
"""

import numpy as np

from baselines.ao.options import AOOptions
from baselines.ao.relaxation import rank_one_candidates, successive_approximation
from baselines.ao.terms import weighting_matrices
from baselines.convex.programs import Solver
from mestars_env.tracker.link import Link, Point, channels_through, hops_at
from mestars_env.tracker.rates import rescale_to_floors
from mestars_env.tracker.surface import round_surface
from mestars_env.tracker.tracking import finish


def update_surface(link: Link, point: Point, solver: Solver, options: AOOptions, rng: np.random.Generator) -> Point:
    """Return a point with a better surface, or the given one if rank-one recovery finds none.

    The precoders keep their directions, but their powers are rescaled to meet the floors, also in the given point.
    """
    incumbent_merit = finish(link, point)
    start_vectors = point.surface[_sides_with_users(link)]
    if _direct_rows(link) is not None:
        direct_entries = np.eye(len(start_vectors))
        start_vectors = np.hstack([start_vectors, direct_entries])

    matrices, constants = passive_terms(link, point)
    iterates = successive_approximation(
        matrices=matrices,
        constants=constants,
        start_vectors=start_vectors,
        rate_parameters=link.rate_parameters,
        groups=np.arange(start_vectors.shape[1]),  # each entry has an energy limit of its own
        solver=solver,
        tolerance=options.sca_tolerance,
        max_steps=options.max_passive_steps,
    )

    # Recovery can lose more than SCA has gained. An earlier iterate may then do better.
    for blocks in reversed(iterates):
        candidate, merit = recover_surface(blocks, link, point, options.randomizations, rng)
        if merit >= incumbent_merit:
            return candidate
    return point


def passive_terms(link: Link, point: Point) -> tuple[np.ndarray, np.ndarray]:
    """Return the (4K, blocks, n, n) matrices and the (4K,) constants such that the terms are Tr(F X) + constants.

    A term's matrix is F = Dᴴ H S Hᴴ D in the block of its user's side, and zero in the other.

    The direct link's own power counts among the constants. Then no term depends on the direct entry's diagonal, so
    "at most one" is as good as "exactly one" there, and the relaxation cannot shrink a direct link that does harm.
    """
    rate_parameters = link.rate_parameters
    hops = hops_at(link, point.positions)
    users, elements = hops.outbound.shape
    sides = _sides_with_users(link)
    direct_rows = _direct_rows(link)
    size = elements if direct_rows is None else elements + len(sides)

    channels = channels_through(hops, rate_parameters, point.surface)
    weightings = weighting_matrices(rate_parameters, channels, point.precoders)
    cascades = hops.outbound[:, :, None] * hops.inbound  # (K, N_S, N_B): each user's channel by way of each element

    matrices = np.zeros((4 * users, len(sides), size, size), complex)
    constants = np.ones(4 * users)  # the noise
    for user, cascade in enumerate(cascades):
        user_terms = slice(user, None, users)
        block = sides.index(rate_parameters.sides[user])
        if direct_rows is not None:
            selector = np.eye(len(sides))[block]
            cascade = np.vstack([cascade, np.outer(selector, direct_rows[user])])
        matrices[user_terms, block] = cascade @ weightings[user_terms] @ cascade.conj().T
        if direct_rows is not None:
            direct_entry = elements + block
            constants[user_terms] += matrices[user_terms, block, direct_entry, direct_entry].real
            matrices[user_terms, block, direct_entry, direct_entry] = 0
    return matrices, constants


def recover_surface(
    blocks: np.ndarray, link: Link, point: Point, randomizations: int, rng: np.random.Generator
) -> tuple[Point, float]:
    """Return the point of the best rank-one candidate, and its merit.

    Each candidate is made legal, and gets the precoders of `point` with their powers rescaled to meet the floors.
    """
    hops = hops_at(link, point.positions)
    sides = _sides_with_users(link)
    variant = link.rate_parameters.variant
    elements = len(point.positions)
    has_direct = blocks.shape[1] > elements
    each_block = np.arange(len(sides))
    direct_entries = elements + each_block
    if has_direct:
        blocks[each_block, direct_entries, direct_entries] = 1

    best_point = point
    best_merit = -np.inf
    for vectors in rank_one_candidates(blocks, randomizations, rng):
        if has_direct:  # turn each vector so that its direct entry has phase zero, and drop that entry
            direct_phases = np.angle(vectors[each_block, direct_entries])
            vectors = vectors[:, :elements] * np.exp(-1j * direct_phases)[:, None]

        # Scale each element back to ρ² + τ² ≤ 1.
        element_norms = np.linalg.norm(vectors, axis=0)
        surface = np.zeros_like(point.surface)
        surface[sides] = vectors / np.maximum(element_norms, 1.0)
        if variant is not None:
            if not has_direct:  # an eigenvector's phase is arbitrary, but rounding depends on it
                _match_common_phases(surface, point.surface)
            round_surface(variant, surface)

        channels = channels_through(hops, link.rate_parameters, surface)
        precoders = point.precoders.copy()
        merit = rescale_to_floors(link.rate_parameters, channels, precoders)
        if merit > best_merit:
            best_point = Point(point.positions, surface, precoders)
            best_merit = merit
    return best_point, best_merit


def _match_common_phases(surface: np.ndarray, reference: np.ndarray) -> None:
    """Turn each side of `surface` as a whole, in place, so that it is as near as can be to `reference`."""
    inner_products = np.sum(reference * surface.conj(), axis=1, keepdims=True)
    surface *= np.exp(1j * np.angle(inner_products))


def _sides_with_users(link: Link) -> list[int]:
    return sorted(set(link.rate_parameters.sides.tolist()))


def _direct_rows(link: Link) -> np.ndarray | None:
    """Return the (K, N_B) direct channels, or None if there is no direct link."""
    variant = link.rate_parameters.variant
    if variant is None or not variant.direct.any():
        return None
    return variant.direct
