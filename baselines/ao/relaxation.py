"""What the active and the passive block share: the SCA loop and rank-one recovery."""

from collections.abc import Iterator

import numpy as np

from baselines.convex.programs import CovarianceProgram, Solver, penalised_objective, term_rates, traces
from mestars_env.problem.objective import Objective
from mestars_env.tracker.link import RateParameters, objective_of

FLOOR_MARGIN = 1e-6  # asked of the subproblems, so that a solver's tolerance cannot break a floor
_RANK_ONE_SHARE = 0.9999


def subproblem_objective(rate_parameters: RateParameters) -> Objective:
    floors = rate_parameters.floors
    return objective_of(rate_parameters)._replace(floors=np.where(floors > 0, floors + FLOOR_MARGIN, 0.0))


def linearised(
    matrices: np.ndarray, constants: np.ndarray, terms: np.ndarray, objective: Objective, groups: np.ndarray
) -> CovarianceProgram:
    """The convex subproblem around the point whose power terms, Tr(matrices X) + constants, are `terms`."""
    terms = np.maximum(terms, 1e-6)
    scales = 1 / terms
    scaled = (np.ascontiguousarray(matrices).view(float) * scales[:, None, None, None]).view(complex)
    return CovarianceProgram(scaled, scales * constants, term_rates(terms), objective, groups)


def successive_approximation(
    matrices: np.ndarray,
    constants: np.ndarray,
    vectors: np.ndarray,
    rate_parameters: RateParameters,
    groups: np.ndarray,
    solver: Solver,
    tolerance: float,
    max_steps: int,
) -> list[np.ndarray]:
    """The iterates of SCA on the relaxed problem, from the rank-one blocks of `vectors`. Each improves on the last."""
    objective = subproblem_objective(rate_parameters)
    terms = traces(matrices, vectors[:, :, None] * vectors[:, None].conj()) + constants
    value, iterates = penalised_objective(term_rates(terms), objective), []
    for _ in range(max_steps):
        blocks = solver.covariances(linearised(matrices, constants, terms, objective, groups))
        if blocks is None:
            break
        terms = traces(matrices, blocks) + constants
        gain = penalised_objective(term_rates(terms), objective) - value
        if not gain > 0:
            break
        value += gain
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
