"""What the active and the passive block share: the SCA loop and rank-one recovery.

Both relax each of their vectors x to a positive semidefinite matrix X in place of x xᴴ. These matrices are called
`blocks`, as in a block-diagonal matrix. The active block has one for each stream, and the passive one for each side.
"""

from collections.abc import Iterator

import numpy as np

from baselines.convex.programs import CovarianceProgram, Solver, penalised_objective, term_rates, traces
from mestars_env.problem.objective import Objective
from mestars_env.tracker.link import RateParameters, objective_of

FLOOR_MARGIN = 1e-6  # bit/s/Hz added to each floor in the subproblems, so that a solver's tolerance cannot break it
SMALLEST_TERM = 1e-6  # a negative worst-case signal can take a term to zero or below
_RANK_ONE_SHARE = 0.9999  # a block has rank one if its largest eigenvalue is this share of its trace
_NEGLIGIBLE_TRACE = 1e-6  # as a share of all blocks' traces


def subproblem_objective(rate_parameters: RateParameters) -> Objective:
    """Return the objective of the convex subproblems, in which each floor above zero has a margin."""
    floors = rate_parameters.floors
    raised_floors = np.where(floors > 0, floors + FLOOR_MARGIN, 0.0)
    return objective_of(rate_parameters)._replace(floors=raised_floors)


def linearised(
    matrices: np.ndarray, constants: np.ndarray, terms: np.ndarray, objective: Objective, groups: np.ndarray
) -> CovarianceProgram:
    """Return the convex subproblem around the point X whose power terms, Tr(matrices X) + constants, are `terms`."""
    terms = np.maximum(terms, SMALLEST_TERM)
    scales = 1 / terms
    real_matrices = np.ascontiguousarray(matrices).view(float)  # scaling real numbers takes fewer multiplications
    scaled_matrices = real_matrices * scales[:, None, None, None]
    return CovarianceProgram(
        matrices=scaled_matrices.view(complex),
        offsets=scales * constants,
        rates=term_rates(terms),
        objective=objective,
        groups=groups,
    )


def successive_approximation(
    matrices: np.ndarray,
    constants: np.ndarray,
    start_vectors: np.ndarray,
    rate_parameters: RateParameters,
    groups: np.ndarray,
    solver: Solver,
    tolerance: float,
    max_steps: int,
) -> list[np.ndarray]:
    """Run SCA on the relaxed problem, and return the blocks after each step. Each step improves on the last.

    The power terms are Tr(matrices X) + constants. `CovarianceProgram` has the shapes, and says what `groups` are.
    The list is empty if not even the first step gains.
    """
    objective = subproblem_objective(rate_parameters)
    start_blocks = start_vectors[:, :, None] * start_vectors[:, None].conj()
    terms = traces(matrices, start_blocks) + constants
    value = penalised_objective(term_rates(terms), objective)

    iterates = []
    for _ in range(max_steps):
        program = linearised(matrices, constants, terms, objective, groups)
        blocks = solver.covariances(program)
        if blocks is None:  # the solver failed
            break
        terms = traces(matrices, blocks) + constants
        gain = penalised_objective(term_rates(terms), objective) - value
        if not gain > 0:  # this also catches NaN
            break
        value += gain
        iterates.append(blocks)
        if gain < tolerance:
            break
    return iterates


def rank_one_candidates(blocks: np.ndarray, randomizations: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield candidates with one vector for each block X, as (blocks, n) arrays.

    The first has the principal components √λ_max u_max. If any block has a higher rank, `randomizations` more follow.
    In them, the vector of such a block is a draw from CN(0, X), rescaled so that its squared norm is Tr X.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(blocks)  # in rising order
    eigenvalues = np.maximum(eigenvalues, 0.0)
    square_roots = eigenvectors * np.sqrt(eigenvalues)[:, None]  # L, with L Lᴴ = X
    principal_vectors = square_roots[:, :, -1]
    yield principal_vectors.copy()

    block_traces = eigenvalues.sum(axis=1)
    has_higher_rank = eigenvalues[:, -1] < _RANK_ONE_SHARE * block_traces
    has_power = block_traces > _NEGLIGIBLE_TRACE * block_traces.sum()
    is_randomised = has_higher_rank & has_power
    if not is_randomised.any():
        return
    noise = rng.standard_normal((randomizations, *eigenvalues.shape, 2)).view(complex)
    draws = (square_roots @ noise)[..., 0]  # (randomizations, blocks, n)
    draw_norms = np.linalg.norm(draws, axis=2) + 1e-300
    draws *= (np.sqrt(block_traces) / draw_norms)[..., None]
    yield from np.where(is_randomised[:, None], draws, principal_vectors)
