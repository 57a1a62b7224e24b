"""The subproblems on cvxpy and Clarabel. Each shape is built once, with parameters."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from baselines.convex.conic import ConicForm
from baselines.convex.programs import SLACK_PRICE, CovarianceProgram, PositionProgram
from mestars_env.problem.objective import Objective

_LN2 = np.log(2)
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {},
    {"max_step_fraction": 0.8, "static_regularization_constant": 1e-7, "tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6},
    {"max_step_fraction": 0.9, "equilibrate_enable": False, "tol_feas": 1e-6, "tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6},
)


class _RateProblem:
    """The part that all subproblems share, given a concave `a` and a convex `b`."""

    def __init__(self, a: cp.Expression, b: cp.Expression, constraints: list[Any], goal: Objective) -> None:
        users = a.shape[0] // 2
        self.rates, self.floors = cp.Parameter(2 * users), cp.Parameter(users)
        bounds = cp.Variable(2 * users)
        common, private = bounds[:users], bounds[users:]
        shares, slack = cp.Variable(users, nonneg=True), cp.Variable(users, nonneg=True)
        overdraft = cp.Variable(nonneg=True)
        if goal.max_min:
            objective = users * cp.min(shares + private + slack) - SLACK_PRICE * (cp.sum(slack) + overdraft)
        else:  # what is borrowed counts as common rate, which the price undoes
            objective = goal.weights @ (shares + private + slack) - (SLACK_PRICE + 1) * (cp.sum(slack) + overdraft)
        rate_constraints = [
            bounds <= self.rates + (cp.log(a) - (b - 1)) / _LN2,
            cp.sum(shares) <= common + overdraft,
            shares + private + slack >= self.floors,
        ]
        self.problem = cp.Problem(cp.Maximize(objective), rate_constraints + constraints)
        self.form = ConicForm(self.problem)

    def values(self, program: Any) -> dict[int, np.ndarray]:
        """Each parameter's value, by id."""
        return {self.rates.id: program.rates, self.floors.id: program.objective.floors}

    def solve(self, program: CovarianceProgram | PositionProgram, counts: dict[str, int]) -> Any:
        """Clarabel's solution, or None."""
        data = self.form.data(self.values(program))
        counts["solves"] += 1
        for attempt, settings in enumerate(_ATTEMPTS):
            counts["retries"] += attempt > 0
            try:
                solution = self.form.solve(data, settings)
            except BaseException as error:
                # A Rust panic arrives as a BaseException whose class cannot be imported.
                if type(error).__name__ != "PanicException":
                    raise
                continue
            if (status := str(solution.status)) in ("Solved", "AlmostSolved"):
                counts["inaccurate"] += status != "Solved"
                return solution
        counts["solver_failures"] += 1
        return None


class _CovarianceProblem(_RateProblem):
    def __init__(self, used: np.ndarray, groups: np.ndarray, goal: Objective) -> None:
        """`used[i, block]` says whether term i involves that block."""
        size = len(groups)
        self.used = used
        # A Hermitian block is held as the triangle of a real one of twice the size: X = P + S + j (R - Q) for
        # [[P, Q], [R, S]]. `to_entries` gives the real, then the imaginary parts of X.
        places, upper = np.zeros((2 * size, 2 * size), int), np.triu_indices(2 * size)
        places[upper] = places.T[upper] = np.arange(len(upper[0]))
        pick = sparse.csr_array(sparse.eye(len(upper[0])))
        (p, q), (r, s) = ([pick[part.ravel()] for part in np.hsplit(half, 2)] for half in np.vsplit(places, 2))
        self.to_entries = sparse.csr_array(sparse.vstack([p + s, r - q]))
        self.triangles = [cp.Variable(len(upper[0])) for _ in used.T]
        self.weights = [cp.Parameter((int(rows.sum()), 2 * size**2)) for rows in used.T]
        self.offsets = cp.Parameter(len(used))
        membership = (groups == np.arange(groups.max() + 1)[:, None]).astype(float)
        to_spending = membership @ self.to_entries[np.arange(size) * (size + 1)]
        terms: Any = self.offsets
        for triangle, weights, rows in zip(self.triangles, self.weights, used.T, strict=True):
            terms = terms + np.eye(len(used))[:, rows] @ (weights @ (self.to_entries @ triangle))
        cones = [cp.reshape(pick[places.ravel()] @ each, places.shape, order="C") >> 0 for each in self.triangles]
        budgets = sum(to_spending @ triangle for triangle in self.triangles) <= 1
        super().__init__(terms[: len(used) // 2], terms[len(used) // 2 :], [*cones, budgets], goal)

    def values(self, program: CovarianceProgram) -> dict[int, np.ndarray]:
        values = super().values(program) | {self.offsets.id: program.offsets}
        for index, weights in enumerate(self.weights):
            flat = program.matrices[self.used[:, index], index].reshape(weights.shape[0], -1)
            values[weights.id] = np.hstack([flat.real, flat.imag])
        return values

    def read(self, solution: Any, size: int) -> np.ndarray:
        triangles = np.array([self.form.value(solution, triangle) for triangle in self.triangles])
        parts = (self.to_entries @ triangles.T).T.reshape(-1, 2, size, size)
        # An eigenvalue of -1e-8 times a signal-to-noise ratio of 1e4 would count as negative interference.
        values, bases = np.linalg.eigh(parts[:, 0] + 1j * parts[:, 1])
        return (bases * np.maximum(values, 0)[:, None]) @ bases.conj().transpose(0, 2, 1)


class _PositionProblem(_RateProblem):
    def __init__(self, terms: int, neighbours: int, goal: Objective) -> None:
        self.step = cp.Variable(2)
        self.gradients, self.curvatures = cp.Parameter((terms, 2)), cp.Parameter(terms, nonneg=True)
        self.normals, self.clearances = cp.Parameter((neighbours + 4, 2)), cp.Parameter(neighbours + 4)
        linear, bend = 1 + self.gradients @ self.step, self.curvatures * cp.sum_squares(self.step) / 2
        half = terms // 2
        super().__init__(
            linear[:half] - bend[:half],
            linear[half:] + bend[half:],
            [self.normals @ self.step >= self.clearances],
            goal,
        )

    def values(self, program: PositionProgram) -> dict[int, np.ndarray]:
        return super().values(program) | {
            self.gradients.id: program.gradients,
            self.curvatures.id: program.curvatures,
            self.normals.id: np.vstack([program.normals, np.eye(2), -np.eye(2)]),
            self.clearances.id: np.concatenate([program.clearances, program.lower, -program.upper]),
        }


def _key(goal: Objective) -> tuple[object, ...]:
    """What is built into a problem. The floors are parameters."""
    return goal.max_min, goal.weights.tobytes()


class ReferenceSolver:
    def __init__(self) -> None:
        self.counts = {"solves": 0, "retries": 0, "inaccurate": 0, "solver_failures": 0}
        self._problems: dict[object, Any] = {}

    def for_new_run(self) -> "ReferenceSolver":
        return self

    def covariances(self, program: CovarianceProgram) -> np.ndarray | None:
        used = np.count_nonzero(program.matrices, axis=(2, 3)) > 0
        used[0] |= ~used.any(axis=0)
        key = (used.shape, used.tobytes(), program.groups.tobytes(), _key(program.objective))
        if key not in self._problems:
            self._problems[key] = _CovarianceProblem(used, program.groups, program.objective)
        problem = self._problems[key]
        solution = problem.solve(program, self.counts)
        return None if solution is None else program.within_budget(problem.read(solution, len(program.groups)))

    def displacement(self, program: PositionProgram) -> np.ndarray | None:
        sizes = len(program.curvatures), len(program.normals)
        key = (sizes, _key(program.objective))
        if key not in self._problems:
            self._problems[key] = _PositionProblem(*sizes, program.objective)
        problem = self._problems[key]
        solution = problem.solve(program, self.counts)
        return None if solution is None else problem.form.value(solution, problem.step)
