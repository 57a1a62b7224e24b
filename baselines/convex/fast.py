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
from baselines.convex.programs import SLACK_PRICE, CovarianceProgram, PositionProgram, Solver
from mestars_env.host import clock
from mestars_env.host.machine import usable_bytes
from mestars_env.problem.objective import Objective

CERTIFIED_GAP = 2e-5  # bit/s/Hz
_FALLBACK_SHARE = 0.4  # of the usable memory: the most that Clarabel may take


def _rate_prices(objective: Objective, prices: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Feasible prices near the solver's: the weight on each common and private rate, and the price of each floor.

    `prices` are those of the 2K rate constraints, and `own` those of the constraints on the scalar variables.
    """
    users = len(objective.floors)
    common, private = prices[:users], prices[users:]
    common_sum = sum(common.tolist())
    if objective.max_min:
        floor, level = own[-2 * users : -users], own[-users:] * (users / own[-users:].sum())
        total = min(max(common_sum, (floor + level).max()), SLACK_PRICE)
        floor, base = np.minimum(floor, total - level), level
    else:
        total = min(max(common_sum, 1.0), 1 + SLACK_PRICE)
        floor, base = np.minimum(private, total - objective.weights), objective.weights
    return np.concatenate([common * (total / common_sum), base + floor]), floor


def upper_bound(program: CovarianceProgram, prices: np.ndarray) -> float:
    """The Lagrange dual function. The prices are first made feasible, so the bound holds whatever they are."""
    groups, floors, (terms, count, size, _) = program.groups, program.objective.floors, program.matrices.shape
    prices, functionals = np.maximum(prices, 1e-300), terms + int(groups[-1]) + 1
    log_prices, budget = prices[: terms // 2], prices[terms:functionals]
    weights, floor = _rate_prices(program.objective, prices[terms // 2 : terms], prices[functionals:])
    signed = np.concatenate([log_prices, -weights])
    excess = (signed @ program.matrices.reshape(terms, -1).view(float)).view(complex).reshape(count, -1)
    excess[:, :: size + 1] -= budget[groups]
    deficit = max(0.0, *np.linalg.eigvalsh(excess.reshape(count, size, size))[:, -1].tolist())
    nats = weights @ np.log(weights / log_prices) + signed @ program.offsets + sum(budget.tolist())
    return float((nats + deficit * len(budget)) / math.log(2) + weights @ program.rates - floor @ floors)


class FastSolver:
    def __init__(self, counts: dict[str, int] | None = None) -> None:
        self.counts = counts or {"solves": 0, "fallbacks": 0, "solver_failures": 0}
        self._waypoints: dict[object, Iterate] = {}

    def for_new_run(self) -> "FastSolver":
        return FastSolver(self.counts)

    def covariances(self, program: CovarianceProgram) -> np.ndarray | None:
        """Start on the path of the last program of this shape. If that fails, start afresh."""
        self.counts["solves"] += 1
        shape = program.matrices.shape, program.groups.tobytes(), program.objective.max_min
        starts = [self._waypoints.pop(shape), None] if shape in self._waypoints else [None]
        for start in starts:
            blocks, prices, waypoint = solve_covariances(program, start)
            if cmath.isfinite(blocks.sum() + prices.sum()):
                blocks = program.within_budget(blocks)
                if upper_bound(program, prices) - program.value(blocks) <= CERTIFIED_GAP:
                    self._waypoints[shape] = waypoint
                    return blocks
        fits = clarabel_bytes(*blocks.shape[:2]) < _FALLBACK_SHARE * usable_bytes()
        return self._counted(self._reference.covariances(program) if fits else None)

    def displacement(self, program: PositionProgram) -> np.ndarray | None:
        self.counts["solves"] += 1
        step, gap = solve_displacement(program)
        if gap <= CERTIFIED_GAP:
            return np.array([step.real, step.imag])
        return self._counted(self._reference.displacement(program))

    @functools.cached_property
    def _reference(self) -> Solver:
        with clock.paused():
            from baselines.convex.reference import ReferenceSolver

        return ReferenceSolver()

    def _counted(self, fallback: np.ndarray | None) -> np.ndarray | None:
        self.counts["fallbacks"] += 1
        self.counts["solver_failures"] += fallback is None
        return fallback
