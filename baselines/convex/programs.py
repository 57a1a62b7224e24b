"""The paper's three convex subproblems as data.

All three maximise Σ w_u (c_u + R̃ᵖ_u), or K times the least c_u + R̃ᵖ_u, under Σ c ≤ R̃⁰_u and c_u + R̃ᵖ_u ≥ floor_u,
with R̃ = log₂ A less the tangent of log₂ B. The largest weight is one.
Missing a constraint is allowed at a price, so no subproblem is ever infeasible.

Power terms come in the order A⁰, Aᵖ, B⁰, Bᵖ, each for K users, and each divided by its current value.
So R̃ = rates + log₂ a - (b - 1) / ln 2, where a and b are one at the current point.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from mestars_env.problem.objective import Objective

SLACK_PRICE = 100.0  # per bit/s/Hz missed


class CovarianceProgram(NamedTuple):
    """The active or the passive subproblem, over positive semidefinite blocks X.

    Term i is Σ_blocks Tr(matrices[i] X) + offsets[i]. The diagonal entries in each group add up to at
    most one over all blocks: one group is the power limit, and a group per entry is energy conservation.
    """

    matrices: np.ndarray  # (4K, blocks, n, n), Hermitian
    offsets: np.ndarray  # (4K,)
    rates: np.ndarray  # (2K,): the current common, then private rates
    objective: Objective
    groups: np.ndarray  # (n,)

    def within_budget(self, blocks: np.ndarray) -> np.ndarray:
        """`blocks` scaled down by whatever a solver's tolerance overspent."""
        return blocks / max(np.bincount(self.groups, np.einsum("kii->i", blocks).real).max(), 1.0)

    def value(self, blocks: np.ndarray) -> float:
        return surrogate_value(traces(self.matrices, blocks) + self.offsets, self.rates, self.objective)


class PositionProgram(NamedTuple):
    """One element's subproblem, over its displacement Δ.

    Term i is 1 + gradients[i]·Δ ∓ curvatures[i] ‖Δ‖² / 2, minus for A and plus for B.
    Δ lies between `lower` and `upper`, and meets normals Δ ≥ clearances.
    """

    gradients: np.ndarray  # (4K, 2)
    curvatures: np.ndarray  # (4K,)
    rates: np.ndarray  # (2K,)
    objective: Objective
    lower: np.ndarray  # (2,)
    upper: np.ndarray  # (2,)
    normals: np.ndarray  # (N_S - 1, 2)
    clearances: np.ndarray  # (N_S - 1,)

    def terms(self, step: np.ndarray) -> np.ndarray:
        bend = self.curvatures * (step @ step / 2)
        bend[: len(self.rates)] *= -1
        return 1 + self.gradients @ step + bend

    def value(self, step: np.ndarray) -> float:
        return surrogate_value(self.terms(step), self.rates, self.objective)


class Solver(Protocol):
    """The seam between the algorithm and its solvers. `None` means that the solve failed."""

    counts: dict[str, int]

    def for_new_run(self) -> "Solver":
        """A solver with the same `counts`, whose answers do not depend on what other runs have asked."""

    def covariances(self, program: CovarianceProgram) -> np.ndarray | None: ...

    def displacement(self, program: PositionProgram) -> np.ndarray | None: ...


def traces(matrices: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    return (matrices.reshape(len(matrices), -1) @ blocks.conj().ravel()).real


def term_rates(terms: np.ndarray) -> np.ndarray:
    """log₂ A - log₂ B, (2K,), from unscaled terms."""
    half = len(terms) // 2
    return np.log2(np.maximum(terms[:half], 1e-300) / terms[half:])


def penalised_objective(rates: np.ndarray, objective: Objective) -> float:
    """The objective with the best shares and slacks put in."""
    common, private = rates.reshape(2, -1)
    borrowed = max(float(np.maximum(objective.floors - private, 0.0).sum() - common.min()), 0.0)
    value = float(objective.on_credit(np, common.min() + borrowed, private)[0])
    return value - (SLACK_PRICE + (not objective.max_min)) * borrowed  # a sum counted the loan as rate


def surrogate_value(terms: np.ndarray, rates: np.ndarray, objective: Objective) -> float:
    a, b = terms.reshape(2, -1)
    return penalised_objective(rates + np.log2(np.maximum(a, 1e-300)) - (b - 1) / math.log(2), objective)
