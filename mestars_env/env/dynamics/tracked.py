"""Episodes in which actions move the elements, and the compiled tracker tunes all else."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from mestars_env.design import Design
from mestars_env.env.dynamics.drawn_rewards import SentDesigns
from mestars_env.env.dynamics.episodes import COMMON_RATE, DISTANCE, OBJECTIVE, SHORTFALL, TOTALS
from mestars_env.env.dynamics.kernel import DesignRates, TrackerState, advance
from mestars_env.env.dynamics.moving import MovingEpisodes
from mestars_env.env.dynamics.records import ReleasedState, SolverOutput
from mestars_env.host.threads import Job
from mestars_env.jit.batches import copy_entry, stacked, with_entry
from mestars_env.layout import TOLERANCE
from mestars_env.problem.objective import Objective
from mestars_env.scenario import Scenario
from mestars_env.tasks.rules import KNOWLEDGE_RULES, Rules
from mestars_env.tracker.gradients import new_workspace
from mestars_env.tracker.link import Link, Point, blank_hops, design_of
from mestars_env.tracker.tracking import Starts, first_starts, new_tracker

_RESULT_FIELDS = ("tracker", "work", "marginal_rates", "design_rates", "smooth_optimum_rates")  # of `TrackerState`


def _blank_tracker_state(link: Link, starts: Starts) -> TrackerState:
    hops = blank_hops(link)
    n_users, n_elements = hops.outbound.shape
    return TrackerState(
        starts=starts,
        hops=hops,
        tracker=new_tracker(link, np.zeros((n_elements, 2))),
        work=new_workspace(hops),
        marginal_rates=np.zeros(n_elements),
        design_rates=DesignRates(np.zeros(n_users), np.zeros(TOTALS)),
        smooth_optimum_rates=DesignRates(np.zeros(n_users), np.zeros(TOTALS)),
    )


def _solutions_in(solvers: TrackerState) -> SolverOutput:
    """Return the part of the tracker's arrays that observations read. They are not copied, and so stay up to date."""
    return SolverOutput(
        hops=solvers.hops,
        surface=solvers.tracker.state.surface,
        precoders=solvers.tracker.state.precoders,
        grad_channels=solvers.work.grad_channels,
        grad_surface_by_user=solvers.work.grad_surface_by_user,
        grad_surface=solvers.work.grad_surface,
        marginal_rates=solvers.marginal_rates,
        private_rates=solvers.smooth_optimum_rates.private_rates,
        totals=solvers.smooth_optimum_rates.totals,
    )


class TrackedEpisodes(MovingEpisodes):
    """Without `observed`, observations stay zero."""

    tracker_states: TrackerState  # a batch, which the first start allocates

    def __init__(self, scenarios: Sequence[Scenario], rules: Rules, *rest: Any, observed: bool = True) -> None:
        self._observed = observed
        super().__init__(scenarios, rules, *rest)

    totals = property(lambda self: self.tracker_states.design_rates.totals)

    def _start_solver(self, env_index: int, link: Link) -> None:
        starts = first_starts(link)
        if not self._instances:
            self.tracker_states = stacked(_blank_tracker_state(link, starts), len(self.scenarios))
            self.solutions = _solutions_in(self.tracker_states)
            # The episodes and the tracker share one array of positions, so a move reaches both.
            self.episode_states = self.episode_states._replace(positions=self.tracker_states.tracker.state.positions)
        all_starts = with_entry(self.tracker_states.starts, env_index, starts)
        self.tracker_states = self.tracker_states._replace(starts=all_starts)

    def begin(self) -> Job:
        states = self._states_for_kernels()
        solvers = self.tracker_states
        settings = self._settings
        observe = self._observer.observe
        may_restart = self.rules.tracker_restarts

        def work(next_index: np.ndarray) -> None:
            claimed = np.empty(len(self.scenarios), np.int64)
            count = advance(states, solvers, settings, next_index, claimed)
            env_indices = claimed[:count]
            if may_restart:
                for env_index in env_indices.tolist():
                    if self._restart_is_due(env_index):
                        self._restart_tracker(env_index)
            if self._observed:
                observe(states, self.solutions, self._observer_state, settings, env_indices, self.observations)

        return Job(work, self.helpers)

    def _restart_tracker(self, env_index: int) -> None:
        """Solve as a reset at this layout and time would, and go on from there if that is better."""
        instance = self.instance(env_index).at(self.seconds(env_index))
        instance = dataclasses.replace(instance, start_positions=self.positions[env_index])
        fresh = TrackedEpisodes([instance.scenario], self.rules.without(KNOWLEDGE_RULES), observed=False)
        fresh.start([instance])
        if fresh._sort_key(0) > self._sort_key(env_index):
            fresh.totals[0, DISTANCE] = self.totals[env_index, DISTANCE]  # the step's move must still be paid for
            for name in _RESULT_FIELDS:
                copy_entry(getattr(self.tracker_states, name), env_index, getattr(fresh.tracker_states, name), 0)

    def _sort_key(self, env_index: int) -> tuple[bool, float]:
        """Return a key that ranks the tracker's designs at one layout by what it can know: their predicted rates."""
        shortfall = self.totals.item(env_index, SHORTFALL)
        objective = self.totals.item(env_index, OBJECTIVE)
        is_feasible = shortfall <= TOLERANCE
        return is_feasible, objective - self.task.floor_penalty(shortfall)

    def _sent_designs(self) -> SentDesigns:
        designs = self.tracker_states.tracker.design
        return SentDesigns(
            positions=self.positions,
            surface=designs.surface,
            precoders=designs.precoders,
            common_rate=self.totals[:, COMMON_RATE],
            private_rates=self.tracker_states.design_rates.private_rates,
        )

    def design(self, env_index: int) -> Design:
        scenario = self.instance(env_index).scenario
        designs = self.tracker_states.tracker.design
        point = Point(self.positions[env_index], designs.surface[env_index], designs.precoders[env_index])
        common_rate = self.totals[env_index, COMMON_RATE]
        private_rates = self.tracker_states.design_rates.private_rates[env_index]
        shares = Objective.of(scenario).best_shares(common_rate, private_rates)
        return design_of(scenario, point, shares)

    def _upgrade_solver(self, released: ReleasedState) -> None:
        def rates_in(row: int) -> DesignRates:
            private_rates = released.private_rates[:, row].copy()
            totals = released.totals[:, row, :TOTALS].copy()
            return DesignRates(private_rates, totals)

        self.tracker_states = TrackerState(
            starts=released.starts,
            hops=released.hops,
            tracker=released.tracker,
            work=released.work,
            marginal_rates=released.marginal_rates,
            design_rates=rates_in(0),
            smooth_optimum_rates=rates_in(1),
        )
        self.solutions = _solutions_in(self.tracker_states)
