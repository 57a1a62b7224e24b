"""Algorithm 2: the active, the passive and the position block in turn."""

import numpy as np

from baselines.ao.active import update_precoders
from baselines.ao.options import AOOptions
from baselines.ao.passive import update_surface
from baselines.ao.position import update_positions
from baselines.ao.start import starting_points, tracker_design
from baselines.convex.programs import Solver
from baselines.solution import Solution, with_best_shares
from mestars_env import Design, Instance, evaluate
from mestars_env.tracker.link import Link, Point, channels_at, errors_of, link_of

_ROUNDING = 1e-10  # bit/s/Hz


class _Run:
    """One trajectory of the algorithm. A round's result replaces the incumbent only if `evaluate` agrees."""

    def __init__(self, instance: Instance, link: Link, start: Design, solver: Solver, options: AOOptions) -> None:
        self.instance, self.link, self.solver, self.options = instance, link, solver.for_new_run(), options
        self.rng = np.random.default_rng(options.seed)
        self.design, self.shortfall, self.objective = start, np.inf, 0.0
        surface = np.array([start.reflection, start.transmission])
        self.point = Point(start.positions.copy(), surface, start.precoders / np.sqrt(instance.scenario.max_power_w))
        self.last_round_failed = False
        self._accepts(self.point, start)
        self.history, self.shortfalls = [self.objective], [self.shortfall]

    def _accepts(self, point: Point, design: Design) -> bool:
        score = evaluate(self.instance, design)
        shortfall = float(np.maximum(self.link.rate_parameters.floors - score.user_rates, 0).sum())
        if shortfall <= _ROUNDING:
            shortfall = 0.0
        legal = len(score.violations) == len(score.short_users)  # each missed floor is one violation
        better = legal and (-shortfall, score.objective) >= self.standing()
        if better:
            self.point, self.design, self.shortfall, self.objective = point, design, shortfall, score.objective
        return better

    def standing(self) -> tuple[float, float]:
        return -self.shortfall, self.objective

    def _with_new_precoders(self, point: Point) -> Point:
        link, channels = self.link, channels_at(self.link, point)
        precoders = update_precoders(
            link.rate_parameters, link.common_stream, channels, point.precoders, self.solver, self.options, self.rng
        )
        return point._replace(precoders=precoders)

    def round(self, movable: bool) -> None:
        link, solver, options = self.link, self.solver, self.options
        failures = solver.counts["solver_failures"]
        stages = [self._with_new_precoders(self.point)]
        stages.append(update_surface(link, stages[-1], solver, options, self.rng))
        if movable:
            moved = update_positions(link, stages[-1], solver, options)
            # Under bounded errors, a move pays only once the precoders have restored their nulls.
            stages.append(self._with_new_precoders(moved) if errors_of(link.rate_parameters).radius else moved)
        for point in reversed(stages):  # no block loses rate by its own count, so the last nearly always passes
            if self._accepts(point, with_best_shares(self.instance, link, point)):
                break
        self.last_round_failed = solver.counts["solver_failures"] > failures
        self.history.append(self.objective)
        self.shortfalls.append(self.shortfall)

    def converged(self) -> bool:
        """Whether the last round made too little progress: on the shortfall if any is left, else on the rate."""
        if len(self.history) < 2:
            return False
        if self.shortfall:
            return self.shortfalls[-2] - self.shortfall <= self.options.tolerance
        was_feasible = self.shortfalls[-2] == 0
        unit = 1.0 if self.link.rate_parameters.variant is None else self.link.rate_parameters.variant.unit
        return was_feasible and self.objective - self.history[-2] <= unit * self.options.tolerance

    def advance(self, rounds: int, movable: bool) -> None:
        while len(self.history) <= min(rounds, self.options.max_rounds) and not self.converged():
            self.round(movable)


def alternate(instance: Instance, solver: Solver, options: AOOptions, movable: bool) -> Solution:
    """Run a few rounds from each start, and the best of AO's own to the end. The tracker's takes over if still ahead.

    The tracker's start is already tuned, so it would win the screening even where another start ends higher.
    """
    link, starts = link_of(instance), [tracker_design(instance)]
    options = options.for_rates_of(link.rate_parameters.rate_scale)
    if options.start == "screened":
        points = starting_points(link, instance.start_positions.copy())
        starts += [with_best_shares(instance, link, point) for point in points]
    runs = [_Run(instance, link, start, solver, options) for start in starts]
    tracked, *own = runs
    for run in runs:
        run.advance(options.screening_rounds, movable)
    run = max(own, key=_Run.standing, default=tracked)
    run.advance(options.max_rounds, movable)
    run = max(run, tracked, key=_Run.standing)
    run.advance(options.max_rounds, movable)

    if not run.converged():
        reason = "max_rounds"
    elif run.last_round_failed:
        reason = "solver_failure"
    else:
        reason = "infeasible" if run.shortfall else "converged"
    diagnostics = {**solver.counts, "rounds": len(run.history) - 1, "shortfalls": run.shortfalls}
    diagnostics["rounds_of_all_starts"] = sum(len(each.history) - 1 for each in runs)
    return Solution(run.design, run.history, reason, diagnostics)
