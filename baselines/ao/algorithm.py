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

_NEGLIGIBLE_SHORTFALL = 1e-10  # bit/s/Hz


def alternate(instance: Instance, solver: Solver, options: AOOptions, movable: bool) -> Solution:
    """Run AO for a few rounds from each start, run the best start to the end, and return its solution.

    The tracker's start is already tuned, so it would win the screening even where another start ends higher. It
    therefore competes only with the finished run, and goes on if it is still ahead of that.
    """
    link = link_of(instance)
    options = options.for_rates_of(link.rate_parameters.rate_scale)

    tracker_run = _Run(instance, link, tracker_design(instance), solver, options)
    screened_runs = []
    if options.start == "screened":
        for point in starting_points(link, instance.start_positions.copy()):
            start = with_best_shares(instance, link, point)
            screened_runs.append(_Run(instance, link, start, solver, options))
    all_runs = [tracker_run, *screened_runs]
    for run in all_runs:
        run.advance(options.screening_rounds, movable)

    best_run = max(screened_runs, key=_Run.sort_key, default=tracker_run)
    best_run.advance(options.max_rounds, movable)
    best_run = max(best_run, tracker_run, key=_Run.sort_key)
    best_run.advance(options.max_rounds, movable)

    diagnostics = {
        **solver.counts,
        "rounds": best_run.rounds,
        "shortfalls": best_run.shortfalls,
        "rounds_of_all_starts": sum(run.rounds for run in all_runs),
    }
    return Solution(best_run.design, best_run.history, best_run.stop_reason(), diagnostics)


class _Run:
    """The algorithm from one start. A round's result replaces the incumbent only if `evaluate` finds it no worse."""

    def __init__(self, instance: Instance, link: Link, start: Design, solver: Solver, options: AOOptions) -> None:
        self.instance = instance
        self.link = link
        self.solver = solver.for_new_run()
        self.options = options
        self.rng = np.random.default_rng(options.seed)

        # The incumbent, both as a design and as a point, whose power is scaled to one.
        surface = np.array([start.reflection, start.transmission])
        precoders = start.precoders / np.sqrt(instance.scenario.max_power_w)
        self.point = Point(start.positions.copy(), surface, precoders)
        self.design = start
        self.shortfall = np.inf  # the total by which the rate floors are missed, in bit/s/Hz
        self.objective = 0.0
        self._accept_if_no_worse(self.point, start)

        # These have one entry for the start, and one for each round.
        self.history = [self.objective]
        self.shortfalls = [self.shortfall]
        self.last_round_failed = False

    @property
    def rounds(self) -> int:
        return len(self.history) - 1

    def sort_key(self) -> tuple[float, float]:
        """Return a key that is higher for a better incumbent: first by the shortfall, then by the objective."""
        return -self.shortfall, self.objective

    def advance(self, total_rounds: int, movable: bool) -> None:
        """Run until it has converged, or has made `total_rounds` rounds since its start."""
        limit = min(total_rounds, self.options.max_rounds)
        while self.rounds < limit and not self.converged():
            self.run_round(movable)

    def run_round(self, movable: bool) -> None:
        """Update each block once, and record the result."""
        failures_before = self.solver.counts["solver_failures"]

        after_active = self._with_new_precoders(self.point)
        after_passive = update_surface(self.link, after_active, self.solver, self.options, self.rng)
        candidates = [after_active, after_passive]
        if movable:
            candidates.append(self._with_new_positions(after_passive))

        # No block loses rate by its own count, so the last candidate nearly always passes.
        for point in reversed(candidates):
            design = with_best_shares(self.instance, self.link, point)
            if self._accept_if_no_worse(point, design):
                break

        self.last_round_failed = self.solver.counts["solver_failures"] > failures_before
        self.history.append(self.objective)
        self.shortfalls.append(self.shortfall)

    def converged(self) -> bool:
        """Return whether the last round gained too little: in the shortfall if any is left, else in the objective."""
        if self.rounds == 0:
            return False
        previous_shortfall = self.shortfalls[-2]
        if self.shortfall:
            return previous_shortfall - self.shortfall <= self.options.tolerance
        if previous_shortfall:  # it has only just become feasible
            return False
        variant = self.link.rate_parameters.variant
        objective_unit = 1.0 if variant is None else variant.unit
        gain = self.objective - self.history[-2]
        return gain <= objective_unit * self.options.tolerance

    def stop_reason(self) -> str:
        if not self.converged():
            return "max_rounds"
        if self.last_round_failed:
            return "solver_failure"
        if self.shortfall:
            return "infeasible"
        return "converged"

    def _with_new_precoders(self, point: Point) -> Point:
        link = self.link
        channels = channels_at(link, point)
        precoders = update_precoders(
            link.rate_parameters, link.common_stream, channels, point.precoders, self.solver, self.options, self.rng
        )
        return point._replace(precoders=precoders)

    def _with_new_positions(self, point: Point) -> Point:
        moved = update_positions(self.link, point, self.solver, self.options)
        if errors_of(self.link.rate_parameters).radius:
            # Under bounded errors, a move pays only once the precoders have restored their nulls.
            return self._with_new_precoders(moved)
        return moved

    def _accept_if_no_worse(self, point: Point, design: Design) -> bool:
        """Make the design the incumbent and return True, unless it is worse or breaks a limit other than a floor."""
        evaluation = evaluate(self.instance, design)
        missed_rates = np.maximum(self.link.rate_parameters.floors - evaluation.user_rates, 0)
        shortfall = float(missed_rates.sum())
        if shortfall <= _NEGLIGIBLE_SHORTFALL:
            shortfall = 0.0

        # Each missed floor is one violation.
        keeps_other_limits = len(evaluation.violations) == len(evaluation.short_users)
        accepted = keeps_other_limits and (-shortfall, evaluation.objective) >= self.sort_key()
        if accepted:
            self.point = point
            self.design = design
            self.shortfall = shortfall
            self.objective = evaluation.objective
        return accepted
