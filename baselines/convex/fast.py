"""The tuned solvers. An answer is used only if its duality gap certifies it; otherwise Clarabel is asked.

They are:

- Active and passive blocks: an interior-point method on Hermitian blocks, whose Newton system has a row per
  constraint, not per matrix entry. It starts part of the way along the last subproblem's path, which nearly halves
  its time, and starts afresh if that fails.
- Positions: a cutting-plane method on the element's two coordinates, with the shares in closed form. It runs inside
  the position block's kernel, so a pass over all elements is one call from Python.

The position block is compiled, and its work is linear in the number of paths.
"""

import cmath
import functools
import math

import numpy as np

from baselines.convex.cutting_plane import solve_displacement
from baselines.convex.interior_point import Iterate, solve_covariances
from baselines.convex.memory import clarabel_bytes
from baselines.convex.programs import SLACK_PENALTY, CovarianceProgram, PositionProgram, Solver
from mestars_env.host import clock
from mestars_env.host.machine import usable_bytes
from mestars_env.problem.objective import Objective

CERTIFIED_GAP = 2e-5  # bit/s/Hz
_FALLBACK_SHARE = 0.4  # of the usable memory: the most that Clarabel may take


class FastSolver:
    """The `Solver` of the method `ao-fast`."""

    def __init__(self, counts: dict[str, int] | None = None) -> None:
        self.counts = counts or {"solves": 0, "fallbacks": 0, "solver_failures": 0}
        self._warm_starts: dict[object, Iterate] = {}  # by the shape of the program

    def for_new_run(self) -> "FastSolver":
        return FastSolver(self.counts)

    def covariances(self, program: CovarianceProgram) -> np.ndarray | None:
        """Start on the path of the last program of this shape. If that fails, start afresh, and then ask Clarabel."""
        self.counts["solves"] += 1
        shape = (program.matrices.shape, program.groups.tobytes(), program.objective.max_min)
        starts: list[Iterate | None] = [None]
        if shape in self._warm_starts:
            starts.insert(0, self._warm_starts.pop(shape))

        for start in starts:
            blocks, duals, next_warm_start = solve_covariances(program, start)
            if not cmath.isfinite(blocks.sum() + duals.sum()):
                continue
            blocks = program.within_budget(blocks)
            duality_gap = upper_bound(program, duals) - program.value(blocks)
            if duality_gap <= CERTIFIED_GAP:
                self._warm_starts[shape] = next_warm_start
                return blocks

        _, block_count, size, _ = program.matrices.shape
        fits_in_memory = clarabel_bytes(block_count, size) < _FALLBACK_SHARE * usable_bytes()
        answer = self._reference.covariances(program) if fits_in_memory else None
        self._count_fallback(answer)
        return answer

    def displacement(self, program: PositionProgram) -> np.ndarray | None:
        self.counts["solves"] += 1
        step, gap = solve_displacement(program)
        if gap <= CERTIFIED_GAP:
            return np.array([step.real, step.imag])
        answer = self._reference.displacement(program)
        self._count_fallback(answer)
        return answer

    @functools.cached_property
    def _reference(self) -> Solver:
        with clock.paused():
            from baselines.convex.reference import ReferenceSolver  # it loads cvxpy

        return ReferenceSolver()

    def _count_fallback(self, answer: np.ndarray | None) -> None:
        self.counts["fallbacks"] += 1
        if answer is None:
            self.counts["solver_failures"] += 1


def upper_bound(program: CovarianceProgram, duals: np.ndarray) -> float:
    """Return the Lagrange dual function, which bounds the optimum from above.

    `duals` are the dual variables in the order of interior_point.py. They are first made feasible, so the bound holds
    whatever they are.
    """
    terms, block_count, size, _ = program.matrices.shape
    budget_count = int(program.groups[-1]) + 1
    duals = np.maximum(duals, 1e-300)
    log_duals = duals[: terms // 2]
    rate_duals = duals[terms // 2 : terms]
    budget_duals = duals[terms : terms + budget_count]
    scalar_duals = duals[terms + budget_count :]
    rate_weights, floor_duals = _feasible_rate_duals(program.objective, rate_duals, scalar_duals)

    # The Lagrangian is linear in each block. It is bounded only if the matrix of that map has no positive eigenvalue.
    term_weights = np.concatenate([log_duals, -rate_weights])
    real_rows = program.matrices.reshape(terms, -1).view(float)
    grad_blocks = (term_weights @ real_rows).view(complex).reshape(block_count, -1)
    grad_blocks[:, :: size + 1] -= budget_duals[program.groups]
    eigenvalues = np.linalg.eigvalsh(grad_blocks.reshape(block_count, size, size))
    budget_dual_rise = max(0.0, *eigenvalues[:, -1].tolist())  # raising each budget's dual by this makes it so

    nats = rate_weights @ np.log(rate_weights / log_duals)
    nats += term_weights @ program.offsets
    nats += sum(budget_duals.tolist())
    nats += budget_dual_rise * len(budget_duals)
    bits = nats / math.log(2) + rate_weights @ program.rates
    return float(bits - floor_duals @ program.objective.floors)


def _feasible_rate_duals(
    objective: Objective, rate_duals: np.ndarray, scalar_duals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return feasible dual variables near the solver's: the (2K,) weights on the rates, and the (K,) floors' duals.

    `rate_duals` belong to the 2K rate constraints, and `scalar_duals` to the constraints on the scalar variables.
    """
    users = len(objective.floors)
    common_duals = rate_duals[:users]
    private_duals = rate_duals[users:]
    common_sum = sum(common_duals.tolist())

    # The common rate must weigh at least as much as each private rate, and at most as much as the slack costs.
    if objective.max_min:
        floor_duals = scalar_duals[-2 * users : -users]
        level_duals = scalar_duals[-users:]
        user_weights = level_duals * (users / level_duals.sum())
        least_weight = (floor_duals + user_weights).max()
        greatest_weight = SLACK_PENALTY
    else:
        floor_duals = private_duals
        user_weights = objective.weights
        least_weight = 1.0
        greatest_weight = 1 + SLACK_PENALTY
    common_weight = min(max(common_sum, least_weight), greatest_weight)
    floor_duals = np.minimum(floor_duals, common_weight - user_weights)

    common_weights = common_duals * (common_weight / common_sum)
    private_weights = user_weights + floor_duals
    return np.concatenate([common_weights, private_weights]), floor_duals
