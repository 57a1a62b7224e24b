"""The paper's three convex subproblems as data.

All three choose the common shares c_u ≥ 0, besides their own variables, to

    maximise    Σ w_u (c_u + R̃ᵖ_u), or for max-min K times the least c_u + R̃ᵖ_u
    subject to  Σ c ≤ R̃⁰_u  and  c_u + R̃ᵖ_u ≥ floor_u, for each user u.

The largest weight is one. Missing a constraint is allowed at a penalty, so no subproblem is ever infeasible.

A surrogate rate R̃ is log₂ A less the tangent of log₂ B. Power terms come in the order A⁰, Aᵖ, B⁰, Bᵖ, each for K users,
and each divided by its current value. So R̃ = rates + log₂ a - (b - 1) / ln 2, where a = b = 1 at the current point.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from mestars_env.problem.objective import Objective

SLACK_PENALTY = 100.0  # per bit/s/Hz missed
_TINY = 1e-300  # keeps a logarithm finite


class CovarianceProgram(NamedTuple):
    """The active or the passive subproblem, over positive semidefinite blocks X.

    Term i is Σ_blocks Tr(matrices[i] X) + offsets[i].

    Each diagonal index belongs to a group. The diagonal entries of a group, over all blocks, have a *budget*: they add
    up to at most one. With a single group that is the power limit. With a group for each index, it conserves energy.
    """

    matrices: np.ndarray  # (4K, blocks, n, n), Hermitian
    offsets: np.ndarray  # (4K,)
    rates: np.ndarray  # (2K,): the current common, then private rates
    objective: Objective
    groups: np.ndarray  # (n,): the group of each diagonal index, counting up from zero

    def within_budget(self, blocks: np.ndarray) -> np.ndarray:
        """Return `blocks` scaled down by whatever a solver's tolerance overspent."""
        diagonal_sums = np.einsum("kii->i", blocks).real
        spent_by_group = np.bincount(self.groups, weights=diagonal_sums)
        return blocks / max(spent_by_group.max(), 1.0)

    def value(self, blocks: np.ndarray) -> float:
        """Return the objective at `blocks`, with the best shares."""
        terms = traces(self.matrices, blocks) + self.offsets
        return surrogate_value(terms, self.rates, self.objective)


class PositionProgram(NamedTuple):
    """One element's subproblem, over its displacement Δ.

    Term i is 1 + gradients[i]·Δ ∓ curvatures[i] ‖Δ‖² / 2, minus for A and plus for B.
    Δ lies between `lower` and `upper`, and meets normals Δ ≥ clearances.
    """

    gradients: np.ndarray  # (4K, 2)
    curvatures: np.ndarray  # (4K,)
    rates: np.ndarray  # (2K,): the current common, then private rates
    objective: Objective
    lower: np.ndarray  # (2,)
    upper: np.ndarray  # (2,)
    normals: np.ndarray  # (N_S - 1, 2)
    clearances: np.ndarray  # (N_S - 1,)

    def terms(self, step: np.ndarray) -> np.ndarray:
        """Return the (4K,) surrogate terms at Δ = `step`."""
        quadratic = self.curvatures * (step @ step / 2)
        quadratic[: len(self.rates)] *= -1
        return 1 + self.gradients @ step + quadratic

    def value(self, step: np.ndarray) -> float:
        """Return the objective at Δ = `step`, with the best shares."""
        return surrogate_value(self.terms(step), self.rates, self.objective)


class Solver(Protocol):
    """What the alternating optimisation needs of a convex solver."""

    counts: dict[str, int]  # of solves, failures and the like, for the diagnostics

    def for_new_run(self) -> "Solver":
        """Return a solver with the same `counts`, whose answers do not depend on what other runs have asked."""

    def covariances(self, program: CovarianceProgram) -> np.ndarray | None:
        """Return the optimal (blocks, n, n) matrices, or None if the solve failed."""

    def displacement(self, program: PositionProgram) -> np.ndarray | None:
        """Return the optimal (2,) displacement, or None if the solve failed."""


def traces(matrices: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Return Σ_blocks Tr(matrices[i] X) for each i, where the blocks X are Hermitian."""
    rows = matrices.reshape(len(matrices), -1)
    return (rows @ blocks.conj().ravel()).real


def term_rates(terms: np.ndarray) -> np.ndarray:
    """Return the (2K,) rates log₂ A - log₂ B, from (4K,) terms that are not scaled."""
    a, b = terms.reshape(2, -1)
    return np.log2(np.maximum(a, _TINY) / b)


def penalised_objective(rates: np.ndarray, objective: Objective) -> float:
    """Return the objective of these (2K,) rates with the best shares, less the penalty for missed floors."""
    common_rates, private_rates = rates.reshape(2, -1)
    common_rate = common_rates.min()
    needed_shares = np.maximum(objective.floors - private_rates, 0.0)
    slack = max(float(needed_shares.sum() - common_rate), 0.0)

    # The slack is added to the common rate, so that the floors are met. A sum then counts it, which the 1 undoes.
    value, _ = objective.relaxed_value(np, common_rate + slack, private_rates)
    penalty = SLACK_PENALTY if objective.max_min else SLACK_PENALTY + 1
    return float(value) - penalty * slack


def surrogate_value(terms: np.ndarray, rates: np.ndarray, objective: Objective) -> float:
    """Return the penalised objective of the surrogate rates R̃, from scaled `terms` and the current `rates`."""
    a, b = terms.reshape(2, -1)
    log_a = np.log2(np.maximum(a, _TINY))
    tangent_of_log_b = (b - 1) / math.log(2)
    return penalised_objective(rates + log_a - tangent_of_log_b, objective)
