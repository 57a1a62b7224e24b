"""Episodes in which actions move the elements, and the compiled tracker tunes all else."""

import dataclasses
import importlib
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from mestars_env.channel import direct_doppler_hz, plane_waves
from mestars_env.design import Design
from mestars_env.env.dynamics import kernel
from mestars_env.env.dynamics.drawn_rewards import Sent
from mestars_env.env.dynamics.episodes import COMMON_RATE, DISTANCE, OBJECTIVE, SHORTFALL, TOTALS, Episodes
from mestars_env.host.threads import Job
from mestars_env.instance import Instance
from mestars_env.jit.batches import copy_entry, stacked, with_entry
from mestars_env.layout import TOLERANCE
from mestars_env.problem.objective import Objective
from mestars_env.scenario import Scenario
from mestars_env.tasks.features import BOUND
from mestars_env.tasks.rules import KNOWLEDGE_RULES, Rules
from mestars_env.tracker.gradients import new_workspace
from mestars_env.tracker.link import Link, Point, blank_hops, design_of, is_plain, link_of, with_variant
from mestars_env.tracker.tracking import Starts, first_starts, new_tracker

RESTART_SLOTS = 16  # between the tracker's restarts where users move. A restart costs about as many steps


def _blank_slot(link: Link, drift: kernel.Drift, starts: Starts) -> kernel.Slot:
    hops = blank_hops(link)
    users, elements = hops.outbound.shape
    positions = np.zeros((elements, 2))
    return kernel.Slot(
        command=np.array([kernel.SKIP]),
        steps=np.array([0]),
        action=np.zeros(2 * elements),
        link=link,
        drift=drift,
        starts=starts,
        hops=hops,
        tracker=new_tracker(link, positions),
        work=new_workspace(hops),
        moves=positions,
        marginal_rates=np.zeros(elements),
        private_rates=np.zeros((2, users)),
        totals=np.zeros((2, TOTALS)),
    )


class TrackedEpisodes(Episodes):
    """Without `observed`, observations stay zero."""

    slots: kernel.Slot

    def __init__(self, scenarios: Sequence[Scenario], rules: Rules, *rest: Any, observed: bool = True) -> None:
        features, elements = rules.task_spec.features, scenarios[0].n_elements
        self.action_space = Box(-1.0, 1.0, (2 * elements,), np.float32)
        self.observation_space = Box(-BOUND, BOUND, (features.size(elements),), np.float32)
        self.observation_layout, self.action_layout = features.layout(elements), {"move": slice(0, 2 * elements)}
        self._observed = observed
        self._for_kernels: kernel.Slot | None = None
        super().__init__(scenarios, rules, *rest)
        self._prepare_direct_rows()

    def _prepare_direct_rows(self) -> None:
        """Those at time zero, and the radians by which each turns in a slot."""
        count, users, antennas = len(self.scenarios), self.scenarios[0].n_users, self.scenarios[0].n_antennas
        self._first_direct = np.zeros((count, users, antennas), complex)
        self._direct_turns = np.zeros((count, users, 1))

    def _upgrade(self) -> None:
        super()._upgrade()
        self._prepare_direct_rows()
        self._for_kernels = None
        if self._instances:
            self.slots = self.slots._replace(totals=self.slots.totals[..., :TOTALS].copy())

    steps = property(lambda self: self.slots.steps[:, 0])
    positions = property(lambda self: self.slots.tracker.state.positions)
    totals = property(lambda self: self.slots.totals[:, 0])
    _direct = property(lambda self: self.slots.link.rate_parameters.variant.direct)

    @property
    def _observer(self) -> ModuleType:
        return importlib.import_module(self.task_spec.observation)

    def _queue_start(self, slot: int, instance: Instance) -> None:
        link = link_of(instance, general=True)
        turns = 2 * np.pi * self.rules.slot_seconds * plane_waves(instance).outbound_doppler_hz
        drift, starts = kernel.Drift(link.waves.amplitudes, turns), first_starts(link)
        observer_state = self._observer.new_observer_state(link, self.task_spec.features)
        if not self._instances:
            count = len(self.scenarios)
            self.slots, self._observer_state = (
                stacked(_blank_slot(link, drift, starts), count),
                stacked(observer_state, count),
            )
        slots = self.slots
        self.slots = slots._replace(
            link=with_entry(slots.link, slot, link),
            drift=with_entry(slots.drift, slot, drift),
            starts=with_entry(slots.starts, slot, starts),
        )
        self._observer_state, self._for_kernels = with_entry(self._observer_state, slot, observer_state), None
        self.positions[slot], slots.moves[slot] = instance.start_positions, 0
        slots.command[slot], slots.steps[slot] = kernel.START, 0
        if self.task_spec.over_time:
            self._first_direct[slot] = self._direct[slot]
            self._direct_turns[slot, :, 0] = 2 * np.pi * self.rules.slot_seconds * direct_doppler_hz(instance)

    def _queue_steps(self, actions: np.ndarray) -> None:
        self.slots.action[:] = actions
        self.slots.command.fill(kernel.STEP)
        if self.task_spec.over_time and self._direct_turns.any():  # the kernel turns only the paths
            next_steps = self.steps[:, None, None] + 1
            self._direct[:] = self._first_direct * np.exp(1j * next_steps * self._direct_turns)

    def _kernel_slots(self) -> kernel.Slot:
        """The same arrays, but without variants if all episodes have the paper's problem."""
        if self._for_kernels is None:
            link, variants = self.slots.link, self.slots.link.rate_parameters.variant
            plain = variants is None or is_plain(variants)
            self._for_kernels = self.slots._replace(link=with_variant(link, None)) if plain else self.slots
        return self._for_kernels

    @property
    def _settings(self) -> kernel.Settings:
        rules = self.rules
        return kernel.Settings(
            episode_steps=rules.episode_steps,
            max_step=rules.max_step_wavelengths,
            effort=rules.tracker_effort,
            move_cost=rules.move_cost,
            show_gradient=rules.observe_gradient,
        )

    def begin(self) -> Job:
        rules, settings, observe, slots = self.rules, self._settings, self._observer.observe, self._kernel_slots()

        def work(next_slot: np.ndarray) -> None:
            claimed = np.empty(len(self.scenarios), np.int64)
            claimed = claimed[: kernel.advance(slots, settings, next_slot, claimed)]
            if rules.tracker_restarts:
                for slot in filter(self._restart_is_due, claimed.tolist()):
                    self._restart_tracker(slot)
            if self._observed:
                observe(slots, self._observer_state, settings, claimed, self.observations)

        return Job(work, self.helpers)

    def _restart_is_due(self, slot: int) -> bool:
        step = self.steps.item(slot)
        return step == self.last_step or (self.task_spec.over_time and step > 0 and step % RESTART_SLOTS == 0)

    def _restart_tracker(self, slot: int) -> None:
        """Solve as a reset at this layout and time would, and go on from there if that is better."""
        here = dataclasses.replace(self.instance(slot).at(self.seconds(slot)), start_positions=self.positions[slot])
        fresh = TrackedEpisodes([here.scenario], self.rules.without(KNOWLEDGE_RULES), observed=False)
        fresh.start([here]).slots.totals[0, :, DISTANCE] = self.totals[slot, DISTANCE]
        if fresh._standing(0) > self._standing(slot):
            for name in ("tracker", "work", "marginal_rates", "private_rates", "totals"):
                copy_entry(getattr(self.slots, name), slot, getattr(fresh.slots, name), 0)

    def _standing(self, slot: int) -> tuple[bool, float]:
        """Sorts the tracker's designs at one layout, by what it can know: their predicted rates."""
        shortfall = self.totals.item(slot, SHORTFALL)
        return shortfall <= TOLERANCE, self.totals.item(slot, OBJECTIVE) - self.task.floor_penalty(shortfall)

    def _sent(self) -> Sent:
        tuned = self.slots.tracker.design
        common_rate = self.totals[:, COMMON_RATE]
        return Sent(self.positions, tuned.surface, tuned.precoders, common_rate, self.slots.private_rates[:, 0])

    def design(self, slot: int) -> Design:
        scenario, slots = self.instance(slot).scenario, self.slots
        tuned = slots.tracker.design
        shares = Objective.of(scenario).best_shares(self.totals[slot, COMMON_RATE], slots.private_rates[slot, 0])
        return design_of(scenario, Point(self.positions[slot], tuned.surface[slot], tuned.precoders[slot]), shares)
