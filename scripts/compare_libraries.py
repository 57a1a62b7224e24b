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
from baselines.convex.programs import SLACK_PRICE, CovarianceProgram
from baselines.convex.reference import _CovarianceProblem


def primal_form(program: CovarianceProgram) -> cp.Problem:
    built = _CovarianceProblem(np.count_nonzero(program.matrices, axis=(2, 3)) > 0, program.groups, program.objective)
    values = built.values(program)
    for parameter in built.problem.parameters():
        parameter.value = values[parameter.id]
    return built.problem


def dual_form(program: CovarianceProgram) -> cp.Problem:
    """Minimises `upper_bound` over its N_S + 4K prices."""
    users = len(program.objective.floors)
    log_prices, common, floor = (cp.Variable(size, nonneg=True) for size in (2 * users, users, users))
    budget = cp.Variable(len(program.groups), nonneg=True)
    weights = cp.hstack([common, 1 + floor])
    signed = cp.hstack([log_prices, -weights])
    constraints = [cp.sum(common) <= 1 + SLACK_PRICE, floor <= cp.sum(common) - 1]
    for block in program.matrices.swapaxes(0, 1):
        constraints.append(cp.diag(budget) - sum(signed[i] * matrix for i, matrix in enumerate(block)) >> 0)
    nats = cp.sum(cp.rel_entr(weights, log_prices)) + signed @ program.offsets + cp.sum(budget)
    return cp.Problem(
        cp.Minimize(nats / np.log(2) + weights @ program.rates - floor @ program.objective.floors), constraints
    )


def qics_lower_bound(program: CovarianceProgram) -> Callable[[], float]:
    """Native Hermitian cones, on a linear objective alone: less work than the real subproblem needs."""
    import qics

    size = len(program.groups)

    def flat(blocks: Any) -> np.ndarray:
        return np.concatenate([np.asarray(block, complex).ravel().view(float) for block in blocks])

    budgets = np.array([flat([np.diag(row)] * 2) for row in np.eye(size)])
    cost = -flat(program.matrices[: len(program.rates)].sum(axis=0))[:, None]
    cones = [qics.cones.PosSemidefinite(size, iscomplex=True) for _ in range(2)]
    return lambda: (
        qics.Solver(qics.ProblemModel(c=cost, A=budgets, b=np.ones((size, 1)), cones=cones), verbose=0).solve()
        and np.nan
    )


if __name__ == "__main__":
    program = passive_program(int(sys.argv[1]) if len(sys.argv) > 1 else 32)
    solvers: dict[str, Callable[[], Any]] = {
        "ao-fast": lambda: program.value(np.array(FastSolver().covariances(program)))
    }
    for form in (primal_form, dual_form):
        for solver, options in (("CLARABEL", {"max_threads": 1}), ("SCS", {"eps_abs": 1e-6, "eps_rel": 1e-6})):
            solve = functools.partial(form(program).solve, solver, warm_start=False, **options)
            solvers[f"{solver}, {form.__name__.replace('_', ' ')}"] = solve
    if importlib.util.find_spec("qics"):
        solvers["QICS, linear objective only"] = qics_lower_bound(program)
    with threadpool_limits(1):
        for name, work in solvers.items():
            work()  # builds or compiles
            started = time.perf_counter()
            print(f"{name}: optimum {work():.6f} in {time.perf_counter() - started:.4f} s", flush=True)
