"""The subproblems on cvxpy and Clarabel. Each shape is built once, with parameters."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from baselines.convex.programs import SLACK_PRICE, CovarianceProgram, PositionProgram

_LN2 = np.log(2)
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {},
    {"max_step_fraction": 0.8, "static_regularization_constant": 1e-7, "tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6},
    {"max_step_fraction": 0.9, "equilibrate_enable": False, "tol_feas": 1e-6, "tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6},
)


class _RateProblem:
    """The part that all subproblems share, given a concave `a` and a convex `b`."""

    def __init__(self, a: cp.Expression, b: cp.Expression, constraints: list[Any]) -> None:
        users = a.shape[0] // 2
        self.rates, self.floors = cp.Parameter(2 * users), cp.Parameter(users)
        bounds = cp.Variable(2 * users)
        common, private = bounds[:users], bounds[users:]
        shares, slack, overdraft = (
            cp.Variable(users, nonneg=True),
            cp.Variable(users, nonneg=True),
            cp.Variable(nonneg=True),
        )
        objective = cp.sum(shares) + cp.sum(private) - SLACK_PRICE * cp.sum(slack) - (SLACK_PRICE + 1) * overdraft
        rate_constraints = [
            bounds <= self.rates + (cp.log(a) - (b - 1)) / _LN2,
            cp.sum(shares) <= common + overdraft,
            shares + private + slack >= self.floors,
        ]
        self.problem = cp.Problem(cp.Maximize(objective), rate_constraints + constraints)

    def solve(self, program: CovarianceProgram | PositionProgram, counts: dict[str, int]) -> bool:
        self.rates.value, self.floors.value = program.rates, program.floors
        counts["solves"] += 1
        for attempt, settings in enumerate(_ATTEMPTS):
            counts["retries"] += attempt > 0
            try:
                with warnings.catch_warnings(), np.errstate(all="ignore"):
                    warnings.simplefilter("ignore")  # the status is read below
                    self.problem.solve(solver=cp.CLARABEL, warm_start=False, max_threads=1, **settings)
            except BaseException as error:
                # A Rust panic arrives as a BaseException whose class cannot be imported.
                if not isinstance(error, cp.SolverError) and type(error).__name__ != "PanicException":
                    raise
                continue
            if self.problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                counts["inaccurate"] += self.problem.status != cp.OPTIMAL
                return True
        counts["solver_failures"] += 1
        return False


class _CovarianceProblem(_RateProblem):
    def __init__(self, used: np.ndarray, groups: np.ndarray) -> None:
        """`used[i, block]` says whether term i involves that block."""
        size = len(groups)
        self.used = used
        # A Hermitian block is held as a real one of twice the size; see `read` for the map.
        self.blocks = [cp.Variable((2 * size, 2 * size), PSD=True) for _ in used.T]
        self.weights = [cp.Parameter((int(rows.sum()), 2 * size**2)) for rows in used.T]
        self.offsets = cp.Parameter(len(used))
        terms: Any = self.offsets
        diagonal: Any = 0
        for block, weights, rows in zip(self.blocks, self.weights, used.T, strict=True):
            real, imaginary = block[:size, :size] + block[size:, size:], block[size:, :size] - block[:size, size:]
            entries = cp.hstack([cp.vec(real, order="C"), cp.vec(imaginary, order="C")])
            terms = terms + np.eye(len(used))[:, rows] @ (weights @ entries)
            diagonal = diagonal + entries[np.arange(size) * (size + 1)]
        membership = (groups == np.arange(groups.max() + 1)[:, None]).astype(float)
        super().__init__(terms[: len(used) // 2], terms[len(used) // 2 :], [membership @ diagonal <= 1])

    def load(self, program: CovarianceProgram) -> None:
        self.offsets.value = program.offsets
        for index, weights in enumerate(self.weights):
            flat = program.matrices[self.used[:, index], index].reshape(weights.shape[0], -1)
            weights.value = np.hstack([flat.real, flat.imag])

    def read(self) -> np.ndarray:
        (top_left, top_right), (bottom_left, bottom_right) = (
            np.split(half, 2, axis=2) for half in np.split(np.array([block.value for block in self.blocks]), 2, axis=1)
        )
        # An eigenvalue of -1e-8 times a signal-to-noise ratio of 1e4 would count as negative interference.
        values, bases = np.linalg.eigh(top_left + bottom_right + 1j * (bottom_left - top_right))
        return (bases * np.maximum(values, 0)[:, None]) @ bases.conj().transpose(0, 2, 1)


class _PositionProblem(_RateProblem):
    def __init__(self, terms: int, neighbours: int) -> None:
        self.step = cp.Variable(2)
        self.gradients, self.curvatures = cp.Parameter((terms, 2)), cp.Parameter(terms, nonneg=True)
        self.normals, self.clearances = cp.Parameter((neighbours + 4, 2)), cp.Parameter(neighbours + 4)
        linear, bend = 1 + self.gradients @ self.step, self.curvatures * cp.sum_squares(self.step) / 2
        half = terms // 2
        super().__init__(
            linear[:half] - bend[:half], linear[half:] + bend[half:], [self.normals @ self.step >= self.clearances]
        )

    def load(self, program: PositionProgram) -> None:
        self.gradients.value, self.curvatures.value = program.gradients, program.curvatures
        self.normals.value = np.vstack([program.normals, np.eye(2), -np.eye(2)])
        self.clearances.value = np.concatenate([program.clearances, program.lower, -program.upper])


class ReferenceSolver:
    def __init__(self) -> None:
        self.counts = {"solves": 0, "retries": 0, "inaccurate": 0, "solver_failures": 0}
        self._problems: dict[object, Any] = {}

    def covariances(self, program: CovarianceProgram) -> np.ndarray | None:
        used = np.count_nonzero(program.matrices, axis=(2, 3)) > 0
        used[0] |= ~used.any(axis=0)
        key = (used.shape, used.tobytes(), program.groups.tobytes())
        if key not in self._problems:
            self._problems[key] = _CovarianceProblem(used, program.groups)
        problem = self._problems[key]
        problem.load(program)
        return program.within_budget(problem.read()) if problem.solve(program, self.counts) else None

    def displacement(self, program: PositionProgram) -> np.ndarray | None:
        key = (len(program.curvatures), len(program.normals))
        if key not in self._problems:
            self._problems[key] = _PositionProblem(*key)
        problem = self._problems[key]
        problem.load(program)
        return problem.step.value if problem.solve(program, self.counts) else None
