"""Episodes in which actions only move the elements. A subclass brings the solver that tunes all else."""

import importlib
from abc import abstractmethod
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from mestars_env.channel import direct_doppler_hz, plane_waves
from mestars_env.env.dynamics.episodes import Episodes
from mestars_env.env.dynamics.records import (
    START,
    STEP,
    Drift,
    EpisodeState,
    ReleasedState,
    SolverOutput,
    StepSettings,
    blank_episode_state,
)
from mestars_env.instance import Instance
from mestars_env.jit.batches import stacked, with_entry
from mestars_env.scenario import Scenario
from mestars_env.tasks.features import BOUND
from mestars_env.tasks.rules import Rules
from mestars_env.tracker.link import Link, is_plain, link_of, with_variant

RESTART_SLOTS = 16  # between the solver's restarts where users move. A restart costs about as many steps


class MovingEpisodes(Episodes):
    """The observations are made from the `episode_states` and the solver's `solutions`."""

    # Batches, which the first start allocates.
    episode_states: EpisodeState
    solutions: SolverOutput  # which the solver keeps up to date

    def __init__(self, scenarios: Sequence[Scenario], rules: Rules, *rest: Any) -> None:
        features = rules.task_spec.features
        n_elements = scenarios[0].n_elements
        self.action_space = Box(-1.0, 1.0, (2 * n_elements,), np.float32)
        self.observation_space = Box(-BOUND, BOUND, (features.size(n_elements),), np.float32)
        self.action_layout = {"move": slice(0, 2 * n_elements)}
        self.observation_layout = features.layout(n_elements)
        self._for_kernels: EpisodeState | None = None  # the cache of `_states_for_kernels`
        super().__init__(scenarios, rules, *rest)
        self._prepare_direct_rows()

    def _prepare_direct_rows(self) -> None:
        """Allocate the direct rows at time zero, and the radians by which each turns in a slot."""
        n_envs = len(self.scenarios)
        scenario = self.scenarios[0]
        self._first_direct = np.zeros((n_envs, scenario.n_users, scenario.n_antennas), complex)
        self._direct_turns = np.zeros((n_envs, scenario.n_users, 1))

    steps = property(lambda self: self.episode_states.steps[:, 0])
    positions = property(lambda self: self.episode_states.positions)
    _direct = property(lambda self: self.episode_states.link.rate_parameters.variant.direct)

    @abstractmethod
    def _start_solver(self, env_index: int, link: Link) -> None:
        """Prepare the solver for a new episode on this link. The first call allocates its arrays and `solutions`."""

    @property
    def _observer(self) -> ModuleType:
        """The task's module in `env/observations`."""
        return importlib.import_module(self.task_spec.observation)

    @property
    def _settings(self) -> StepSettings:
        rules = self.rules
        return StepSettings(
            episode_steps=rules.episode_steps,
            max_step=rules.max_step_wavelengths,
            tracker_effort=rules.tracker_effort,
            move_cost=rules.move_cost,
            observe_gradient=rules.observe_gradient,
        )

    def _queue_start(self, env_index: int, instance: Instance) -> None:
        link = link_of(instance, general=True)
        radians_per_hz = 2 * np.pi * self.rules.slot_seconds
        drift = Drift(link.waves.amplitudes, radians_per_hz * plane_waves(instance).outbound_doppler_hz)
        observer_state = self._observer.new_observer_state(link, self.task_spec.features)
        if not self._instances:
            n_envs = len(self.scenarios)
            self.episode_states = stacked(blank_episode_state(link, drift), n_envs)
            self._observer_state = stacked(observer_state, n_envs)

        states = self.episode_states
        self.episode_states = states._replace(
            link=with_entry(states.link, env_index, link),
            drift=with_entry(states.drift, env_index, drift),
        )
        self._for_kernels = None
        self._observer_state = with_entry(self._observer_state, env_index, observer_state)
        self._start_solver(env_index, link)

        self.positions[env_index] = instance.start_positions
        states.moves[env_index] = 0
        states.steps[env_index] = 0
        states.command[env_index] = START
        if self.task_spec.over_time:
            self._first_direct[env_index] = self._direct[env_index]
            self._direct_turns[env_index, :, 0] = radians_per_hz * direct_doppler_hz(instance)

    def _queue_steps(self, actions: np.ndarray) -> None:
        self.episode_states.action[:] = actions
        self.episode_states.command.fill(STEP)
        if self.task_spec.over_time and self._direct_turns.any():  # the kernel turns only the paths
            next_steps = self.steps[:, None, None] + 1
            self._direct[:] = self._first_direct * np.exp(1j * next_steps * self._direct_turns)

    def _states_for_kernels(self) -> EpisodeState:
        """Return the arrays of `episode_states`, but without variants if all episodes have the paper's problem."""
        if self._for_kernels is None:
            states = self.episode_states
            variants = states.link.rate_parameters.variant
            if variants is None or is_plain(variants):
                states = states._replace(link=with_variant(states.link, None))
            self._for_kernels = states
        return self._for_kernels

    def _restart_is_due(self, env_index: int) -> bool:
        step = self.steps.item(env_index)
        if step == self.last_step:
            return True
        return self.task_spec.over_time and step > 0 and step % RESTART_SLOTS == 0

    def _upgrade(self) -> None:
        super()._upgrade()
        self._prepare_direct_rows()
        self._for_kernels = None
        released = vars(self).pop("slots", None)
        if released is None:  # it was pickled before its first reset
            return
        self.episode_states = EpisodeState(
            command=released.command,
            steps=released.steps,
            action=released.action,
            link=released.link,
            drift=released.drift,
            positions=released.tracker.state.positions,
            moves=released.moves,
        )
        self._upgrade_solver(released)

    @abstractmethod
    def _upgrade_solver(self, released: ReleasedState) -> None:
        """Take the solver's arrays and the `solutions` from a pickle of an earlier release."""
