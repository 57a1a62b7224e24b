"""Episodes under a user's problem in which actions only move the elements. A step takes one thread."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mestars_env.ascent.ascent import FIRST_STEP, FLAT, Ascent, Found
from mestars_env.ascent.jumps import side_gradients
from mestars_env.ascent.starts import (
    SOFTNESS,
    Guess,
    guesses,
    guesses_at,
    placeholder_design,
    starts_after_move,
    surrogate_instances,
    with_guess,
)
from mestars_env.design import Design
from mestars_env.env.dynamics.ascent_output import ascent_solution
from mestars_env.env.dynamics.episodes import DISTANCE, TOTALS
from mestars_env.env.dynamics.motion import move
from mestars_env.env.dynamics.moving import MovingEpisodes
from mestars_env.env.dynamics.problem_scores import ScoredUnderProblem
from mestars_env.env.dynamics.records import SKIP, STEP, ReleasedState, SolverOutput, blank_solution
from mestars_env.env.dynamics.tracked import TrackedEpisodes
from mestars_env.host.threads import Job
from mestars_env.jit.batches import stacked, with_entry
from mestars_env.problem.designs import ProblemModel, gradients_on
from mestars_env.scenario import Scenario
from mestars_env.tasks.features import BOUND
from mestars_env.tasks.rules import Rules
from mestars_env.tracker.link import Link

# The ascent's budgets of evaluations, which `tracker_effort` multiplies.
_AT_RESET = 25
_AFTER_MOVE = 5
_WHILE_LAGGING = 15  # further evaluations after a move, at most
_TO_RECOVER = 15  # when no start has led to a legal design
_TO_SHARPEN = 15  # before a design is scored

_SHORT_STEP = 0.001  # after a move. The usual first step overshoots, and the gradient is then left inexact
_STEPS_BETWEEN_FRESH_STARTS = 4  # which may find a better set of streams
_SHARP_SOFTNESS = 0.005
_RECOVERY_POWER_FACTOR = 4


class _Solved(NamedTuple):
    ascent: Ascent
    best_start: int  # an index into the ascent's starts
    best: Found  # where that start has led


def _tracker_starts(model: ProblemModel, start_guesses: Sequence[Guess]) -> list[Design]:
    """Return, for each guess, the tracker's first solve on the problem's channel."""
    drafts = [placeholder_design(model.instance.scenario, guess) for guess in start_guesses]
    aims = [guess.aim for guess in start_guesses]
    instances = surrogate_instances(model, drafts, aims)
    scenarios = [instance.scenario for instance in instances]
    episodes = TrackedEpisodes(scenarios, Rules(), observed=False).start(instances)
    return [with_guess(episodes.design(index), guess) for index, guess in enumerate(start_guesses)]


def _breaks_limits(candidate: Found) -> bool:
    return candidate.standing[0] < 0


class AscentEpisodes(ScoredUnderProblem, MovingEpisodes):
    """The general ascent tunes the design. After a move, it climbs from the last optimum, adapted to that move."""

    most_threads = 1

    def __init__(self, scenarios: Sequence[Scenario], rules: Rules, *rest: Any) -> None:
        super().__init__(scenarios, rules, *rest)
        self.totals = np.zeros((len(scenarios), TOTALS))
        # Each of these has an entry for each `env_index`.
        self._smooth_optima: dict[int, Design] = {}  # from which the next step goes on
        self._first_smooth_optima: dict[int, Design] = {}  # those of the resets
        self._designs: dict[int, Found] = {}  # which are scored
        self._channel_gradients: dict[int, np.ndarray] = {}  # of the objective, at the smooth optimum

    def _start_solver(self, env_index: int, link: Link) -> None:
        if not self._instances:
            self.solutions = stacked(blank_solution(link), len(self.scenarios))

    def design(self, env_index: int) -> Design:
        self.check_started(env_index)
        return self._designs[env_index].design

    def begin(self) -> Job:
        return Job(lambda _: self._advance(), self.helpers)

    @gradients_on()
    def _advance(self) -> None:
        env_indices = np.flatnonzero(self.episode_states.command[:, 0] != SKIP)
        position_gradients = [self._advance_one(env_index) for env_index in env_indices.tolist()]

        states = self._states_for_kernels()
        self._observer.observe(
            states, self.solutions, self._observer_state, self._settings, env_indices, self.observations
        )
        # The observer takes gradients and maps from the built-in channel model, which the problem may have changed.
        features = self.task_spec.features
        if "worth" in features.maps:
            for env_index in env_indices.tolist():
                self._overwrite_maps(env_index)
        if features.has_gradient and self.rules.observe_gradient and position_gradients:
            self._overwrite_gradients(env_indices, np.array(position_gradients))

    def _advance_one(self, env_index: int) -> np.ndarray:
        """Carry out one episode's command. Return the gradient in the positions, over the mean marginal rate."""
        states = self.episode_states
        over_time = self.task_spec.over_time
        is_reset = states.command[env_index, 0] != STEP
        if not is_reset:
            states.steps[env_index] += 1
        step = self.steps.item(env_index)
        model = self._model_at(env_index, step)
        if not is_reset:
            self._move_elements(env_index, model.instance.scenario)
        states.command[env_index] = SKIP
        channel_changed = over_time or states.moves[env_index].any()

        ascent, best_start, best = self._solve(env_index, model, is_reset, channel_changed)
        position_gradients, channel_gradients = ascent.slopes(SOFTNESS)
        is_scored = step >= self.last_step or (over_time and not is_reset)
        if is_scored:
            ascent.climb(_SHARP_SOFTNESS, _TO_SHARPEN * self.rules.tracker_effort)
            best = max(best, *ascent.review(), key=lambda candidate: candidate.standing)
        if is_reset or channel_changed or best.standing > self._designs[env_index].standing:
            self._designs[env_index] = best

        evaluation = self._score_design(env_index, self.design(env_index))
        self.totals[env_index, DISTANCE] = np.linalg.norm(states.moves[env_index], axis=1).mean()

        self._channel_gradients[env_index] = channel_gradients[best_start]
        solution = ascent_solution(
            model,
            self.positions[env_index],
            self._smooth_optima[env_index],
            channel_gradients[best_start],
            evaluation.private_rates,
            self.totals[env_index],
        )
        self.solutions = with_entry(self.solutions, env_index, solution)
        return position_gradients[best_start] / (solution.marginal_rates.mean() + 1e-12)

    def _move_elements(self, env_index: int, scenario: Scenario) -> None:
        positions = self.positions[env_index]
        old_positions = positions.copy()
        action = self.episode_states.action[env_index]
        half_width = scenario.region_wavelengths / 2
        move(positions, action, self.rules.max_step_wavelengths, half_width, scenario.min_spacing_wavelengths)
        self.episode_states.moves[env_index] = positions - old_positions

    def _solve(self, env_index: int, model: ProblemModel, is_reset: bool, channel_changed: bool) -> _Solved:
        """Climb the smooth objective at the current layout from several starts, and keep the best optimum."""
        positions = self.positions[env_index]
        step = self.steps.item(env_index)
        effort = self.rules.tracker_effort

        starts = [] if is_reset else self._followed_starts(env_index, model)
        is_restart = self.rules.tracker_restarts and self._restart_is_due(env_index)
        # The last step counts most, so it never pays less than a reset at its layout would.
        if is_reset or is_restart or step == self.last_step:
            starts += _tracker_starts(model, guesses(model, positions, np.random.default_rng(0)))
            ascent = Ascent(model, starts, movable=False)
            ascent.climb(SOFTNESS, effort * _AT_RESET)
        else:
            if step % _STEPS_BETWEEN_FRESH_STARTS == 0:
                starts += self._fresh_starts(env_index, model)
            first_step = _SHORT_STEP if channel_changed else FIRST_STEP
            ascent = Ascent(model, starts, movable=False)
            ascent.climb(SOFTNESS, effort * _AFTER_MOVE, first_step, effort * _WHILE_LAGGING)
        if is_reset and ascent.is_flat():
            warnings.warn(FLAT, stacklevel=2)

        candidates = ascent.review()
        if all(map(_breaks_limits, candidates)):
            ascent = self._recover(model, candidates, starts[0], positions)
            candidates = ascent.review()

        best_start = max(range(len(candidates)), key=lambda start: candidates[start].standing)
        best = candidates[best_start]
        self._smooth_optima[env_index] = best.design
        if is_reset:
            self._first_smooth_optima[env_index] = best.design
        return _Solved(ascent, best_start, best)

    def _followed_starts(self, env_index: int, model: ProblemModel) -> list[Design]:
        """Return the last optimum, adapted in several ways to the new layout and time."""
        earlier_model = None
        if self.task_spec.over_time:
            earlier_model = self._model_at(env_index, self.steps[env_index] - 1)
        return starts_after_move(model, self._smooth_optima[env_index], self.positions[env_index], earlier_model)

    def _fresh_starts(self, env_index: int, model: ProblemModel) -> list[Design]:
        """Return the tracker's solves for the scenario's objective, for the present rates, and for the reset's."""
        positions = self.positions[env_index]
        for_objective, for_present_rates = guesses_at(model, self._smooth_optima[env_index], positions)
        # A move may have switched off a stream that the reset had.
        _, for_first_rates = guesses_at(model, self._first_smooth_optima[env_index], positions)
        return _tracker_starts(model, [for_objective, for_present_rates, for_first_rates])

    def _recover(self, model: ProblemModel, illegal: Sequence[Found], start: Design, positions: np.ndarray) -> Ascent:
        """Return an ascent that has climbed from the `illegal` designs and from fresh solves, one with more power."""
        guess = guesses_at(model, start, positions)[0]
        with_more_power = guess._replace(power=min(_RECOVERY_POWER_FACTOR * guess.power, 1.0))
        starts = [candidate.design for candidate in illegal]
        starts += _tracker_starts(model, [guess, with_more_power])
        ascent = Ascent(model, starts, movable=False)
        ascent.climb(SOFTNESS, self.rules.tracker_effort * _TO_RECOVER)
        return ascent

    def _overwrite_gradients(self, env_indices: np.ndarray, gradients: np.ndarray) -> None:
        """Put these (episodes, N_S, 2) gradients in the positions into the observations."""
        for axis, name in enumerate(("gradient_x", "gradient_y")):
            shown = np.arcsinh(gradients[..., axis]).clip(-BOUND, BOUND)
            self.observations[env_indices, self.observation_layout[name]] = shown

    def _overwrite_maps(self, env_index: int) -> None:
        """Show the marginal rates of the places around each element on the problem's channel, now and a slot ago.

        One call of the problem's `hops` gives all places, with all elements shifted to each offset together.
        """
        features = self.task_spec.features
        layouts = self.positions[env_index] + features.places[:, None]  # (places, N_S, 2)
        now = self.steps.item(env_index)
        shown_steps = (now, now - 1) if "change" in features.maps else (now,)
        optimum = self._smooth_optima[env_index]
        gradients = []
        for step in shown_steps:
            model = self._model_at(env_index, step)
            gradients.append(side_gradients(model, optimum, layouts, self._channel_gradients[env_index]))

        places_last = np.moveaxis(np.array(gradients), 2, 3)  # (times, sides, N_S, places)
        ring_gradients = np.ascontiguousarray(places_last).reshape(-1, len(layouts))
        states = self._states_for_kernels()
        self._observer.overwrite_maps(
            states, self.solutions, self._observer_state, env_index, ring_gradients, self.observations[env_index]
        )

    def _upgrade(self) -> None:
        self.totals = np.zeros((len(self.scenarios), TOTALS))
        self._channel_gradients = {}
        super()._upgrade()

    def _upgrade_solver(self, released: ReleasedState) -> None:
        self.totals = released.totals[:, 0, :TOTALS].copy()
        self.solutions = SolverOutput(
            hops=released.hops,
            surface=released.tracker.state.surface,
            precoders=released.tracker.state.precoders,
            grad_channels=released.work.grad_channels,
            grad_surface_by_user=released.work.grad_surface_by_user,
            grad_surface=released.work.grad_surface,
            marginal_rates=released.marginal_rates,
            private_rates=released.private_rates[:, 0].copy(),
            totals=self.totals.copy(),
        )
