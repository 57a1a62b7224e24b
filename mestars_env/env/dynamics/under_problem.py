"""Episodes under a user's problem in which actions only move the elements. A step takes one thread."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from mestars_env.ascent.ascent import FIRST_STEP, FLAT, Ascent, Found
from mestars_env.ascent.jumps import side_gradients
from mestars_env.ascent.starts import (
    SOFTNESS,
    Guess,
    drafted,
    followed,
    guesses,
    guesses_at,
    surrogate_instances,
    with_guess,
)
from mestars_env.channel import bs_channel
from mestars_env.design import Design
from mestars_env.env.dynamics import kernel
from mestars_env.env.dynamics.episodes import DISTANCE
from mestars_env.env.dynamics.motion import move
from mestars_env.env.dynamics.problem_scores import ScoredUnderProblem, channel_of
from mestars_env.env.dynamics.tracked import TrackedEpisodes
from mestars_env.host.threads import Job
from mestars_env.problem.designs import ProblemModel, gradients_on
from mestars_env.scenario import Scenario
from mestars_env.tasks.features import BOUND
from mestars_env.tasks.rules import Rules
from mestars_env.tracker.link import hops_at, link_of

# Evaluations of the ascent, which `tracker_effort` multiplies.
_AT_RESET, _AFTER_MOVE, _TO_RECOVER, _AT_END = 25, 5, 15, 15
_WHILE_LAGGING = 15  # further evaluations after a move, at most
_SHORT_STEP = 0.001  # after a move. The usual first step overshoots, and the gradient is then left inexact
_REVIEW_STEPS = 4  # between fresh solves, which may find a better set of streams
_LAST_SOFTNESS = 0.005


def _tracker_starts(model: ProblemModel, tries: Sequence[Guess]) -> list[Design]:
    """For each guess, the tracker's first solve on the problem's channel."""
    drafts = [drafted(model.instance.scenario, guess) for guess in tries]
    instances = surrogate_instances(model, drafts, [guess.aim for guess in tries])
    episodes = TrackedEpisodes([one.scenario for one in instances], Rules(), observed=False).start(instances)
    return [with_guess(episodes.design(slot), guess) for slot, guess in enumerate(tries)]


class AscentEpisodes(ScoredUnderProblem, TrackedEpisodes):
    """The general ascent takes the tracker's place, and leaves its prices where the observations read them.

    After a move it climbs from the last design, as `followed` adapts it.
    """

    most_threads = 1

    def __init__(self, scenarios: Sequence[Scenario], rules: Rules, *rest: Any) -> None:
        super().__init__(scenarios, rules, *rest)
        self._states: dict[int, Design] = {}  # the soft optimum, from which the next step goes on
        self._first_states: dict[int, Design] = {}
        self._designs: dict[int, Found] = {}
        self._channel_gradients: dict[int, np.ndarray] = {}  # of the objective, at the soft optimum

    def _upgrade(self) -> None:
        super()._upgrade()
        self._channel_gradients = {}

    def design(self, slot: int) -> Design:
        self.instance(slot)
        return self._designs[slot].design

    def begin(self) -> Job:
        return Job(lambda _: self._advance(), self.helpers)

    @gradients_on()
    def _advance(self) -> None:
        claimed, features = np.flatnonzero(self.slots.command[:, 0] != kernel.SKIP), self.task_spec.features
        gradients = np.array([self._advance_one(slot) for slot in claimed.tolist()])
        self._observer.observe(self._kernel_slots(), self._observer_state, self._settings, claimed, self.observations)
        if "worth" in features.maps:
            for slot in claimed.tolist():
                self._show_maps(slot)
        if features.has_gradient and self.rules.observe_gradient and len(claimed):
            for axis, name in enumerate(("gradient_x", "gradient_y")):
                places = features.layout(gradients.shape[1])[name]
                self.observations[claimed, places] = np.arcsinh(gradients[..., axis]).clip(-BOUND, BOUND)

    def _advance_one(self, slot: int) -> np.ndarray:
        """Returns the gradient in the positions, over the mean worth of an element."""
        slots, positions = self.slots, self.positions[slot]
        stepping, before = slots.command[slot, 0] == kernel.STEP, positions.copy()
        slots.steps[slot] += stepping
        model = self._model(slot, self.steps.item(slot))
        if stepping:
            limits = model.instance.scenario.region_wavelengths / 2, model.instance.scenario.min_spacing_wavelengths
            move(positions, slots.action[slot], self.rules.max_step_wavelengths, *limits)
        slots.command[slot], slots.moves[slot] = kernel.SKIP, positions - before
        channel_changed = self.task_spec.over_time or slots.moves[slot].any()
        ascent, best, found = self._solve(slot, model, stepping, channel_changed)
        gradient, grad_channels = (part[best] for part in ascent.slopes(SOFTNESS))
        is_scored = self.steps[slot] >= self.last_step or (self.task_spec.over_time and stepping)
        if is_scored:
            ascent.climb(_LAST_SOFTNESS, _AT_END * self.rules.tracker_effort)
            found = max(found, *ascent.review(), key=lambda one: one.standing)
        if not stepping or channel_changed or found.standing > self._designs[slot].standing:
            self._designs[slot] = found
        slots.private_rates[slot] = self._record(slot, self.design(slot)).private_rates
        slots.totals[slot, 0, DISTANCE] = np.linalg.norm(slots.moves[slot], axis=1).mean()
        slots.totals[slot, 1] = slots.totals[slot, 0]
        self._show(slot, model, grad_channels)
        self._channel_gradients[slot] = grad_channels
        return gradient / (slots.marginal_rates[slot].mean() + 1e-12)

    def _solve(
        self, slot: int, model: ProblemModel, stepping: bool, channel_changed: bool
    ) -> tuple[Ascent, int, Found]:
        """The ascent, its best start's index, and that start's design."""
        rules, positions, step = self.rules, self.positions[slot], self.steps[slot]
        earlier = self._model(slot, step - 1) if self.task_spec.over_time and stepping else None
        starts = followed(model, self._states[slot], positions, earlier) if stepping else []
        evaluations, first_step = _AFTER_MOVE, _SHORT_STEP if channel_changed else FIRST_STEP
        further = _WHILE_LAGGING
        # The last step counts most, so it never pays less than a reset at its layout would.
        if not stepping or step == self.last_step or (rules.tracker_restarts and self._restart_is_due(slot)):
            starts += _tracker_starts(model, guesses(model, positions, np.random.default_rng(0)))
            evaluations, first_step, further = _AT_RESET, FIRST_STEP, 0
        elif step % _REVIEW_STEPS == 0:
            usual, as_now = guesses_at(model, self._states[slot], positions)
            as_at_reset = guesses_at(model, self._first_states[slot], positions)[1]  # a move may have killed a stream
            starts += _tracker_starts(model, [usual, as_now, as_at_reset])
        ascent = Ascent(model, starts, movable=False)
        ascent.climb(SOFTNESS, rules.tracker_effort * evaluations, first_step, rules.tracker_effort * further)
        if not stepping and ascent.is_flat():
            warnings.warn(FLAT, stacklevel=2)
        found = ascent.review()
        if all(one.standing[0] < 0 for one in found):  # none is legal, so solve afresh, also with more power
            guess = guesses_at(model, starts[0], positions)[0]
            fresh = _tracker_starts(model, [guess, guess._replace(power=min(4 * guess.power, 1.0))])
            ascent = Ascent(model, [*(one.design for one in found), *fresh], movable=False)
            ascent.climb(SOFTNESS, rules.tracker_effort * _TO_RECOVER)
            found = ascent.review()
        best = max(range(len(found)), key=lambda start: found[start].standing)
        self._states[slot] = found[best].design
        if not stepping:
            self._first_states[slot] = found[best].design
        return ascent, best, found[best]

    def _show(self, slot: int, model: ProblemModel, grad_channels: np.ndarray) -> None:
        """Fill what the tracker would, in its scale. `grad_channels` is the gradient in the channels."""
        slots, instance, state = self.slots, model.instance, self._states[slot]
        hops, work, scenario = slots.hops, slots.work, instance.scenario
        inbound, outbound, *_ = channel_of(model, state)
        scaled = hops_at(link_of(instance), self.positions[slot]).inbound  # the tracker divides H by its `size`
        size = np.linalg.norm(bs_channel(instance, self.positions[slot])) / (np.linalg.norm(scaled) + 1e-300) + 1e-300
        to_snr = np.sqrt(scenario.max_power_w / scenario.noise_w)[:, None]
        hops.inbound[slot], hops.outbound[slot] = inbound / size, size * to_snr * outbound.conj()
        hops.by_antenna[slot], work.grad_channels[slot] = hops.inbound[slot].T, grad_channels.conj() / to_snr
        work.grad_by_user[slot] = hops.outbound[slot] * (work.grad_channels[slot] @ hops.by_antenna[slot])
        work.grad_surface[slot] = (slots.link.rate_parameters.sides[slot] == np.arange(2)[:, None]) @ work.grad_by_user[
            slot
        ]
        slots.tracker.state.surface[slot] = surface = np.array([state.reflection, state.transmission])
        slots.tracker.state.precoders[slot] = state.precoders / np.linalg.norm(state.precoders)
        if scenario.surface == "energy-splitting" and not scenario.phase_bits:  # any coefficients are in reach
            slots.marginal_rates[slot] = np.linalg.norm(work.grad_surface[slot], axis=0)
        else:
            slots.marginal_rates[slot] = np.abs((surface.conj() * work.grad_surface[slot]).sum(axis=0))

    def _show_maps(self, slot: int) -> None:
        """The worth of the places around each element, on the problem's channel, now and a slot ago.

        One call of `hops` gives all places, with all elements shifted to each offset together.
        """
        features, step = self.task_spec.features, self.steps.item(slot)
        layouts = self.positions[slot] + features.places[:, None]
        steps = (step, step - 1) if "change" in features.maps else (step,)
        state, channel_gradient = self._states[slot], self._channel_gradients[slot]
        gradients = np.array(
            [side_gradients(self._model(slot, one), state, layouts, channel_gradient) for one in steps]
        )
        by_place = np.ascontiguousarray(np.moveaxis(gradients, 2, 3)).reshape(-1, len(layouts))
        self._observer.overwrite_maps(
            self._kernel_slots(), self._observer_state, slot, by_place, self.observations[slot]
        )
