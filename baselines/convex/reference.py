"""The subproblems on cvxpy and Clarabel. A problem of each shape is built once, with parameters for its data."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from baselines.convex.conic import ConicForm
from baselines.convex.programs import SLACK_PENALTY, CovarianceProgram, PositionProgram
from mestars_env.problem.objective import Objective

_LN2 = np.log(2)
# Clarabel's settings for the first attempt at a solve, and for each retry.
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {},
    {"max_step_fraction": 0.8, "static_regularization_constant": 1e-7, "tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6},
    {"max_step_fraction": 0.9, "equilibrate_enable": False, "tol_feas": 1e-6, "tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6},
)


class ReferenceSolver:
    """The `Solver` of the method `ao`."""

    def __init__(self) -> None:
        self.counts = {"solves": 0, "retries": 0, "inaccurate": 0, "solver_failures": 0}
        self._problems: dict[object, Any] = {}  # by all that is built into them

    def for_new_run(self) -> "ReferenceSolver":
        return self

    def covariances(self, program: CovarianceProgram) -> np.ndarray | None:
        used = np.count_nonzero(program.matrices, axis=(2, 3)) > 0
        used[0] |= ~used.any(axis=0)  # each block needs at least one term, or its parameter would be empty
        key = (used.shape, used.tobytes(), program.groups.tobytes(), _objective_key(program.objective))
        if key not in self._problems:
            self._problems[key] = _CovarianceProblem(used, program.groups, program.objective)
        problem = self._problems[key]

        solution = problem.solve(program, self.counts)
        if solution is None:
            return None
        blocks = problem.read_blocks(solution, len(program.groups))
        return program.within_budget(blocks)

    def displacement(self, program: PositionProgram) -> np.ndarray | None:
        terms = len(program.curvatures)
        neighbours = len(program.normals)
        key = (terms, neighbours, _objective_key(program.objective))
        if key not in self._problems:
            self._problems[key] = _PositionProblem(terms, neighbours, program.objective)
        problem = self._problems[key]

        solution = problem.solve(program, self.counts)
        if solution is None:
            return None
        return problem.form.value(solution, problem.step)


def _objective_key(objective: Objective) -> tuple[object, ...]:
    """Return the parts of the objective that are built into a problem. The floors are parameters."""
    return objective.max_min, objective.weights.tobytes()


class _RateProblem:
    """The objective and the rate constraints that all subproblems share, given concave terms `a` and convex `b`."""

    def __init__(self, a: cp.Expression, b: cp.Expression, constraints: list[Any], objective: Objective) -> None:
        users = a.shape[0] // 2
        self.rates = cp.Parameter(2 * users)
        self.floors = cp.Parameter(users)

        rate_bounds = cp.Variable(2 * users)
        common_rates = rate_bounds[:users]
        private_rates = rate_bounds[users:]
        shares = cp.Variable(users, nonneg=True)
        floor_slacks = cp.Variable(users, nonneg=True)
        common_slack = cp.Variable(nonneg=True)

        user_rates = shares + private_rates + floor_slacks
        total_slack = cp.sum(floor_slacks) + common_slack
        if objective.max_min:
            value = users * cp.min(user_rates) - SLACK_PENALTY * total_slack
        else:  # the sum counts the slack as rate, which the 1 undoes
            value = objective.weights @ user_rates - (SLACK_PENALTY + 1) * total_slack
        surrogate_rates = self.rates + (cp.log(a) - (b - 1)) / _LN2
        rate_constraints = [
            rate_bounds <= surrogate_rates,
            cp.sum(shares) <= common_rates + common_slack,
            user_rates >= self.floors,
        ]
        self.problem = cp.Problem(cp.Maximize(value), rate_constraints + constraints)
        self.form = ConicForm(self.problem)

    def values(self, program: Any) -> dict[int, np.ndarray]:
        """Return the value that `program` gives each parameter, by the parameter's id."""
        return {self.rates.id: program.rates, self.floors.id: program.objective.floors}

    def solve(self, program: CovarianceProgram | PositionProgram, counts: dict[str, int]) -> Any:
        """Return Clarabel's solution, or None if every attempt fails."""
        data = self.form.data(self.values(program))
        counts["solves"] += 1
        for attempt, settings in enumerate(_ATTEMPTS):
            if attempt > 0:
                counts["retries"] += 1
            try:
                solution = self.form.solve(data, settings)
            except BaseException as error:
                # A Rust panic arrives as a BaseException whose class cannot be imported.
                if type(error).__name__ != "PanicException":
                    raise
                continue
            status = str(solution.status)
            if status == "AlmostSolved":
                counts["inaccurate"] += 1
            if status in ("Solved", "AlmostSolved"):
                return solution
        counts["solver_failures"] += 1
        return None


class _CovarianceProblem(_RateProblem):
    """A `CovarianceProgram` in real variables.

    A Hermitian block X is embedded in a real symmetric matrix [[P, Q], [R, S]] of twice the size, with
    X = P + S + j (R - Q). The variable is the upper triangle of that matrix.
    """

    def __init__(self, used: np.ndarray, groups: np.ndarray, objective: Objective) -> None:
        """`used[i, block]` says whether term i involves that block."""
        term_count, block_count = used.shape
        size = len(groups)
        self.used = used
        to_embedding, self.to_entries = _maps_from_triangle(size)
        triangle_length = to_embedding.shape[1]
        self.triangles = [cp.Variable(triangle_length) for _ in range(block_count)]
        self.matrices = [cp.Parameter((int(count), 2 * size**2)) for count in used.sum(axis=0)]
        self.offsets = cp.Parameter(term_count)

        terms: Any = self.offsets
        for block, triangle in enumerate(self.triangles):
            block_traces = self.matrices[block] @ (self.to_entries @ triangle)
            to_all_terms = np.eye(term_count)[:, used[:, block]]
            terms = terms + to_all_terms @ block_traces

        constraints = []
        for triangle in self.triangles:
            embedding = cp.reshape(to_embedding @ triangle, (2 * size, 2 * size), order="C")
            constraints.append(embedding >> 0)

        is_in_group = groups == np.arange(groups.max() + 1)[:, None]
        to_diagonal = self.to_entries[np.arange(size) * (size + 1)]
        to_spending = is_in_group.astype(float) @ to_diagonal
        spent_by_group = sum(to_spending @ triangle for triangle in self.triangles)
        constraints.append(spent_by_group <= 1)

        half = term_count // 2
        super().__init__(terms[:half], terms[half:], constraints, objective)

    def values(self, program: CovarianceProgram) -> dict[int, np.ndarray]:
        values = super().values(program)
        values[self.offsets.id] = program.offsets
        for block, parameter in enumerate(self.matrices):
            matrices = program.matrices[self.used[:, block], block]
            rows = matrices.reshape(len(matrices), -1)
            values[parameter.id] = np.hstack([rows.real, rows.imag])
        return values

    def read_blocks(self, solution: Any, size: int) -> np.ndarray:
        """Return the (blocks, n, n) Hermitian matrices of a solution, with any negative eigenvalue set to zero."""
        triangles = np.array([self.form.value(solution, triangle) for triangle in self.triangles])
        entries = (self.to_entries @ triangles.T).T
        parts = entries.reshape(-1, 2, size, size)
        blocks = parts[:, 0] + 1j * parts[:, 1]

        # An eigenvalue of -1e-8 times a signal-to-noise ratio of 1e4 would count as negative interference.
        eigenvalues, eigenvectors = np.linalg.eigh(blocks)
        scaled_vectors = eigenvectors * np.maximum(eigenvalues, 0)[:, None]
        return scaled_vectors @ eigenvectors.conj().transpose(0, 2, 1)


def _maps_from_triangle(size: int) -> tuple[Any, Any]:
    """Return two sparse matrices that act on the upper triangle of the real embedding of X.

    The first gives all entries of the embedding. The second gives the real, and then the imaginary parts of X.
    """
    upper = np.triu_indices(2 * size)
    triangle_length = len(upper[0])
    index_in_triangle = np.zeros((2 * size, 2 * size), int)
    index_in_triangle[upper] = np.arange(triangle_length)
    index_in_triangle.T[upper] = np.arange(triangle_length)

    identity = sparse.csr_array(sparse.eye(triangle_length))
    to_p = identity[index_in_triangle[:size, :size].ravel()]
    to_q = identity[index_in_triangle[:size, size:].ravel()]
    to_r = identity[index_in_triangle[size:, :size].ravel()]
    to_s = identity[index_in_triangle[size:, size:].ravel()]
    to_embedding = identity[index_in_triangle.ravel()]
    to_entries = sparse.csr_array(sparse.vstack([to_p + to_s, to_r - to_q]))
    return to_embedding, to_entries


class _PositionProblem(_RateProblem):
    """A `PositionProgram`. The region's four edges are half-planes, like those of the neighbours."""

    def __init__(self, terms: int, neighbours: int, objective: Objective) -> None:
        self.step = cp.Variable(2)
        self.gradients = cp.Parameter((terms, 2))
        self.curvatures = cp.Parameter(terms, nonneg=True)
        self.normals = cp.Parameter((neighbours + 4, 2))
        self.clearances = cp.Parameter(neighbours + 4)

        linear = 1 + self.gradients @ self.step
        quadratic = self.curvatures * cp.sum_squares(self.step) / 2
        half = terms // 2
        a = linear[:half] - quadratic[:half]
        b = linear[half:] + quadratic[half:]
        half_planes = self.normals @ self.step >= self.clearances
        super().__init__(a, b, [half_planes], objective)

    def values(self, program: PositionProgram) -> dict[int, np.ndarray]:
        return super().values(program) | {
            self.gradients.id: program.gradients,
            self.curvatures.id: program.curvatures,
            self.normals.id: np.vstack([program.normals, np.eye(2), -np.eye(2)]),
            self.clearances.id: np.concatenate([program.clearances, program.lower, -program.upper]),
        }
