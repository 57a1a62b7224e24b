"""What the active and the passive block share: the power terms, the SCA loop and rank-one recovery."""

import functools
from collections.abc import Iterator

import numpy as np

from baselines.convex.programs import CovarianceProgram, Solver, penalised_sum_rate, term_rates, traces

FLOOR_MARGIN = 1e-6  # asked of the subproblems, so that a solver's tolerance cannot break a floor
_RANK_ONE_SHARE = 0.9999


def subproblem_floors(floors: np.ndarray) -> np.ndarray:
    return floors + FLOOR_MARGIN * (floors > 0)


@functools.cache
def _stream_roles(users: int) -> np.ndarray:
    """(4, K, K+1) for A⁰, Aᵖ, B⁰, Bᵖ: -1 where stream j is user u's signal, +1 where it interferes, else 0."""
    common = np.tile(np.eye(1, users + 1), (users, 1))
    private, own = 1 - common, np.eye(users, users + 1, 1)
    return np.array([private - common, private - 2 * own, private, private - own])


def stream_roles(on: np.ndarray) -> np.ndarray:
    """(4K, K+1). A stream that is off has rate zero whatever happens, so its terms are left constant."""
    users = len(on) - 1
    varying = np.tile([np.full(users, on[0]), on[1:]], (2, 1))
    return (_stream_roles(users) * varying[:, :, None]).reshape(4 * users, users + 1)


def weighting_matrices(precoders: np.ndarray, csi_error: float) -> np.ndarray:
    """(4K, N_B, N_B) matrices S such that each power term is g S gᴴ + 1.

    η_u Tr V = g (δ Tr V · I) gᴴ, so the uncertainty radius follows the channel exactly.
    """
    roles, powers = stream_roles(np.count_nonzero(precoders, axis=1) > 0), np.sum(np.abs(precoders) ** 2, axis=1)
    covariances = precoders[:, :, None] * precoders[:, None].conj()
    margins = (csi_error * roles @ powers)[:, None, None] * np.eye(precoders.shape[1])
    return np.tensordot(np.abs(roles), covariances, 1) + margins


def linearised(matrices: np.ndarray, blocks: np.ndarray, floors: np.ndarray, groups: np.ndarray) -> CovarianceProgram:
    """The convex subproblem around `blocks`, for power terms Tr(matrices X) + 1."""
    terms = traces(matrices, blocks) + 1
    scales = 1 / np.maximum(terms, 1e-6)
    rates = term_rates(1 / scales)
    return CovarianceProgram(matrices * scales[:, None, None, None], scales, rates, subproblem_floors(floors), groups)


def successive_approximation(
    matrices: np.ndarray,
    vectors: np.ndarray,
    floors: np.ndarray,
    groups: np.ndarray,
    solver: Solver,
    tolerance: float,
    max_steps: int,
) -> list[np.ndarray]:
    """The iterates of SCA on the relaxed problem, from the rank-one blocks of `vectors`. Each improves on the last."""

    def objective(blocks: np.ndarray) -> float:
        return penalised_sum_rate(term_rates(traces(matrices, blocks) + 1), subproblem_floors(floors))

    blocks = vectors[:, :, None] * vectors[:, None].conj()
    value, iterates = objective(blocks), []
    for _ in range(max_steps):
        solution = solver.covariances(linearised(matrices, blocks, floors, groups))
        if solution is None or not (gain := objective(solution) - value) > 0:
            break
        blocks, value = solution, value + gain
        iterates.append(blocks)
        if gain < tolerance:
            break
    return iterates


def rank_one_candidates(blocks: np.ndarray, randomizations: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """(blocks, n) vectors: √λ_max u_max, then draws from CN(0, X) for those blocks that have higher rank.

    Each draw is rescaled to the block's trace.
    """
    values, bases = np.linalg.eigh(blocks)
    values = np.maximum(values, 0.0)
    roots, totals = bases * np.sqrt(values)[:, None], values.sum(axis=1)
    principal = roots[:, :, -1]
    yield principal.copy()
    spread = (values[:, -1] < _RANK_ONE_SHARE * totals) & (totals > 1e-6 * totals.sum())
    if spread.any():
        noise = rng.standard_normal((randomizations, *values.shape, 2)).view(complex)
        draws = (roots @ noise)[..., 0]
        draws *= (np.sqrt(totals) / (np.linalg.norm(draws, axis=2) + 1e-300))[..., None]
        yield from np.where(spread[:, None], draws, principal)
