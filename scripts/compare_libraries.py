"""One passive subproblem on the libraries that were candidates for `ao-fast`. QICS is tried if it is installed.

Usage: python scripts/compare_libraries.py [ELEMENTS]
"""

import functools
import importlib.util
import sys
import time
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from speed import passive_program
from threadpoolctl import threadpool_limits

from baselines.convex.fast import FastSolver
from baselines.convex.programs import SLACK_PENALTY, CovarianceProgram
from baselines.convex.reference import _CovarianceProblem

SOLVER_OPTIONS: dict[str, dict[str, Any]] = {
    "CLARABEL": {"max_threads": 1},
    "SCS": {"eps_abs": 1e-6, "eps_rel": 1e-6},
}


def primal_form(program: CovarianceProgram) -> cp.Problem:
    """Return the problem that `ao` gives to Clarabel, with this program's values in its parameters."""
    is_nonzero = np.count_nonzero(program.matrices, axis=(2, 3)) > 0
    template = _CovarianceProblem(is_nonzero, program.groups, program.objective)
    values = template.values(program)
    for parameter in template.problem.parameters():
        parameter.value = values[parameter.id]
    return template.problem


def dual_form(program: CovarianceProgram) -> cp.Problem:
    """Return the problem of minimising `upper_bound` over its N_S + 4K Lagrange multipliers."""
    floors = program.objective.floors
    n_users = len(floors)
    log_multipliers = cp.Variable(2 * n_users, nonneg=True)
    common_multipliers = cp.Variable(n_users, nonneg=True)
    floor_multipliers = cp.Variable(n_users, nonneg=True)
    budget_multipliers = cp.Variable(len(program.groups), nonneg=True)
    rate_weights = cp.hstack([common_multipliers, 1 + floor_multipliers])
    term_weights = cp.hstack([log_multipliers, -rate_weights])

    constraints = [
        cp.sum(common_multipliers) <= 1 + SLACK_PENALTY,
        floor_multipliers <= cp.sum(common_multipliers) - 1,
    ]
    for block_matrices in program.matrices.swapaxes(0, 1):
        weighted_sum = sum(term_weights[term] * matrix for term, matrix in enumerate(block_matrices))
        constraints.append(cp.diag(budget_multipliers) - weighted_sum >> 0)

    relative_entropy = cp.sum(cp.rel_entr(rate_weights, log_multipliers))
    nats = relative_entropy + term_weights @ program.offsets + cp.sum(budget_multipliers)
    upper_bound = nats / np.log(2) + rate_weights @ program.rates - floor_multipliers @ floors
    return cp.Problem(cp.Minimize(upper_bound), constraints)


def qics_lower_bound(program: CovarianceProgram) -> Callable[[], float]:
    """Return a solve on QICS's native Hermitian cones, whose time is a lower bound.

    It has a linear objective alone, which is less work than the real subproblem needs. So it gives NaN as its optimum.
    """
    import qics

    n_elements = len(program.groups)

    def as_real_vector(blocks: Any) -> np.ndarray:
        return np.concatenate([np.asarray(block, complex).ravel().view(float) for block in blocks])

    # Each element's energy on the two sides adds up to one.
    budget_rows = []
    for unit_vector in np.eye(n_elements):
        selector = np.diag(unit_vector)
        budget_rows.append(as_real_vector([selector, selector]))
    budget_matrix = np.array(budget_rows)

    received_power = program.matrices[: len(program.rates)].sum(axis=0)
    cost = -as_real_vector(received_power)[:, None]
    cones = [qics.cones.PosSemidefinite(n_elements, iscomplex=True) for _ in range(2)]

    def solve() -> float:
        model = qics.Model(c=cost, A=budget_matrix, b=np.ones((n_elements, 1)), cones=cones)
        qics.Solver(model, verbose=0).solve()
        return np.nan

    return solve


def solves_of(program: CovarianceProgram) -> dict[str, Callable[[], Any]]:
    """Return, by the name of each candidate, a function that solves the program and returns its optimum."""

    def solve_fast() -> float:
        covariances = FastSolver().covariances(program)
        return program.value(np.array(covariances))

    solves: dict[str, Callable[[], Any]] = {"ao-fast": solve_fast}
    for form_name, build_problem in (("primal form", primal_form), ("dual form", dual_form)):
        for solver, options in SOLVER_OPTIONS.items():
            problem = build_problem(program)
            solves[f"{solver}, {form_name}"] = functools.partial(problem.solve, solver, warm_start=False, **options)
    if importlib.util.find_spec("qics"):
        solves["QICS, linear objective only"] = qics_lower_bound(program)
    return solves


def main() -> None:
    n_elements = int(sys.argv[1]) if len(sys.argv) > 1 else 32
    solves = solves_of(passive_program(n_elements))
    with threadpool_limits(1):
        for name, solve in solves.items():
            solve()  # builds or compiles
            started = time.perf_counter()
            optimum = solve()
            seconds = time.perf_counter() - started
            print(f"{name}: optimum {optimum:.6f} in {seconds:.4f} s", flush=True)


if __name__ == "__main__":
    main()
