"""Algorithm 2: the active, the passive and the position block in turn."""

import numpy as np

from baselines.ao.active import update_precoders
from baselines.ao.options import AOOptions
from baselines.ao.passive import update_surface
from baselines.ao.position import update_positions
from baselines.ao.start import starting_points
from baselines.convex.programs import Solver
from baselines.joint import solve_layout
from baselines.outcome import Outcome, with_best_shares
from mestars_env import Instance, evaluate
from mestars_env.tracker.link import Point, channels_at, link_of


class _Run:
    """One trajectory of the algorithm. A block's candidate replaces the incumbent only if `evaluate` agrees."""

    def __init__(self, instance: Instance, start: Point, solver: Solver, options: AOOptions) -> None:
        self.instance, self.link, self.solver, self.options = instance, link_of(instance), solver, options
        self.rng = np.random.default_rng(options.seed)
        self.point, self.shortfall, self.sum_rate = start, np.inf, 0.0
        self.last_round_failed = False
        self._offer(start)
        self.sum_rates, self.shortfalls = [self.sum_rate], [self.shortfall]

    def _offer(self, point: Point) -> None:
        score = evaluate(self.instance, with_best_shares(self.instance, self.link, point))
        shortfall = float(np.maximum(self.link.service.floors - score.user_rates, 0).sum())
        shortfall *= shortfall > 1e-10
        legal = len(score.violations) == len(score.short_users)
        if legal and (-shortfall, score.sum_rate) >= self.standing():
            self.point, self.shortfall, self.sum_rate = point, shortfall, score.sum_rate

    def standing(self) -> tuple[float, float]:
        return -self.shortfall, self.sum_rate

    def round(self, movable: bool) -> None:
        link, solver, options = self.link, self.solver, self.options
        channels, failures = channels_at(link, self.point), solver.counts["solver_failures"]
        precoders = update_precoders(
            channels, self.point.precoders, link.service.csi_error, link.service.floors, solver, options, self.rng
        )
        self._offer(self.point._replace(precoders=precoders))
        self._offer(update_surface(link, self.point, solver, options, self.rng))
        if movable:
            self._offer(update_positions(link, self.point, solver, options))
        self.last_round_failed = solver.counts["solver_failures"] > failures
        self.sum_rates.append(self.sum_rate)
        self.shortfalls.append(self.shortfall)

    def converged(self) -> bool:
        """Whether the last round made too little progress: on the shortfall if any is left, else on the rate."""
        if len(self.sum_rates) < 2 or self.shortfalls[-2] > 0 == self.shortfall:
            return False
        progress = self.shortfalls[-2] - self.shortfall if self.shortfall else self.sum_rate - self.sum_rates[-2]
        return progress <= self.options.tolerance

    def advance(self, rounds: int, movable: bool) -> None:
        while len(self.sum_rates) <= min(rounds, self.options.max_rounds) and not self.converged():
            self.round(movable)


def alternate(instance: Instance, solver: Solver, options: AOOptions, movable: bool) -> Outcome:
    """Run a few rounds from each start, and the best of them to the end."""
    link, positions, common_stream = link_of(instance), instance.start_positions.copy(), options.access == "rsma"
    if options.start == "tracker":
        starts = [solve_layout(link, positions, common_stream)[1]]
    else:
        starts = starting_points(link, positions, common_stream)
    runs = [_Run(instance, start, solver, options) for start in starts]
    for run in runs:
        run.advance(options.screening_rounds, movable)
    run = max(runs, key=_Run.standing)
    run.advance(options.max_rounds, movable)

    if not run.converged():
        reason = "max_rounds"
    elif run.last_round_failed:
        reason = "solver_failure"
    else:
        reason = "infeasible" if run.shortfall else "converged"
    diagnostics = {**solver.counts, "rounds": len(run.sum_rates) - 1, "shortfalls": run.shortfalls}
    diagnostics["rounds_of_all_starts"] = sum(len(each.sum_rates) - 1 for each in runs)
    return Outcome(with_best_shares(instance, link, run.point), run.sum_rates, reason, diagnostics)
