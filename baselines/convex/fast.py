"""The tuned solvers. An answer is used only if its duality gap certifies it; otherwise Clarabel is asked."""

import functools

import numpy as np

from baselines.convex.cutting_plane import solve_displacement
from baselines.convex.interior_point import solve_covariances
from baselines.convex.memory import clarabel_bytes
from baselines.convex.programs import SLACK_PRICE, CovarianceProgram, PositionProgram, Solver
from mestars_env.machine import usable_bytes

CERTIFIED_GAP = 2e-5  # bit/s/Hz


def upper_bound(program: CovarianceProgram, prices: np.ndarray) -> float:
    """The Lagrange dual function. The prices are first made feasible, so the bound holds whatever they are."""
    users, ln2, groups = len(program.floors), np.log(2), program.groups
    prices = np.maximum(prices, 1e-300)
    log_prices, common, floor = prices[: 2 * users], prices[2 * users : 3 * users], prices[3 * users : 4 * users]
    budget = prices[4 * users : 4 * users + groups.max() + 1]
    total = min(max(common.sum(), 1.0), 1 + SLACK_PRICE)
    floor = np.minimum(floor, total - 1)
    weights = np.concatenate([common * (total / common.sum()), 1 + floor])
    signed = np.concatenate([log_prices, -weights])
    slack = np.diag(budget[groups]) - (signed @ program.matrices.reshape(4 * users, -1)).reshape(
        program.matrices.shape[1:]
    )
    deficit = max(-np.linalg.eigvalsh(slack).min(), 0.0)
    nats = weights @ np.log(weights / log_prices) + signed @ program.offsets + (budget + deficit).sum()
    return float(nats / ln2 + weights @ program.rates - floor @ program.floors)


class FastSolver:
    def __init__(self) -> None:
        self.counts = {"solves": 0, "fallbacks": 0, "solver_failures": 0}

    def covariances(self, program: CovarianceProgram) -> np.ndarray | None:
        self.counts["solves"] += 1
        blocks, prices = solve_covariances(*program)
        if np.isfinite(blocks).all() and np.isfinite(prices).all():
            blocks = program.within_budget(blocks)
            if upper_bound(program, prices) - program.value(blocks) <= CERTIFIED_GAP:
                return blocks
        fits = clarabel_bytes(*blocks.shape[:2]) < 0.4 * usable_bytes()
        return self._counted(self._reference.covariances(program) if fits else None)

    def displacement(self, program: PositionProgram) -> np.ndarray | None:
        self.counts["solves"] += 1
        step, gap = solve_displacement(*program)
        if gap <= CERTIFIED_GAP:
            return np.array([step.real, step.imag])
        return self._counted(self._reference.displacement(program))

    @functools.cached_property
    def _reference(self) -> Solver:
        from baselines.convex.reference import ReferenceSolver

        return ReferenceSolver()

    def _counted(self, fallback: np.ndarray | None) -> np.ndarray | None:
        self.counts["fallbacks"] += 1
        self.counts["solver_failures"] += fallback is None
        return fallback
