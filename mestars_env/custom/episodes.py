"""The environments under a user's problem. Their rewards come from `evaluate`, and a step takes one thread."""

import dataclasses
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import torch
from gymnasium.spaces import Box

from mestars_env.channel import bs_channel
from mestars_env.custom.ascent import FIRST_STEP, Ascent, Found
from mestars_env.custom.designs import Model, answer, gradients_on, stacked_designs
from mestars_env.custom.starts import SOFTNESS, followed, guesses, guesses_at, tracker_starts
from mestars_env.custom.variables import finite
from mestars_env.design import Design
from mestars_env.env.dynamics import kernel
from mestars_env.env.dynamics.episodes import COMMON_RATE, DISTANCE, FINE, OBJECTIVE, SHORTFALL, SUM_RATE, Episodes
from mestars_env.env.dynamics.motion import move
from mestars_env.env.dynamics.tracked import TrackedEpisodes
from mestars_env.env.features import BOUND
from mestars_env.env.full_control.episodes import FullControlEpisodes
from mestars_env.env.rules import Rules
from mestars_env.evaluation import Evaluation, evaluate, with_shares
from mestars_env.host.threads import Job
from mestars_env.scenario import Scenario
from mestars_env.tracker.link import hops_at, link_of

# Evaluations of the ascent, which `tracker_effort` multiplies.
_AT_RESET, _AFTER_MOVE, _TO_RECOVER, _AT_END = 25, 5, 15, 15
_SHORT_STEP = 0.001  # after a move. The usual first step overshoots, and the gradient is then left inexact
_REVIEW_STEPS = 4  # between fresh solves, which may find a better set of streams
_LAST_SOFTNESS = 0.005
_USUAL_SIZE = 10.0  # of a sum rate, for which `shortfall_penalty` is meant
_POWER_RANGE_DB = 40.0  # that an action spans


def _record(episodes: Episodes, slot: int, design: Design, totals: np.ndarray) -> Evaluation:
    instance, problem = episodes.instance(slot), episodes.rules.problem
    assert problem is not None
    score = evaluate(instance, design, problem)
    totals[OBJECTIVE] = score.objective if np.isfinite(score.objective) else problem.void_on(instance)
    totals[SUM_RATE], totals[COMMON_RATE] = score.sum_rate, score.common_rates.min()
    if score.feasible:
        gaps = np.maximum(instance.scenario.rate_floors - score.private_rates, 0.0)
        totals[SHORTFALL] = min(gaps.sum() - totals[COMMON_RATE], 0.0)
    else:
        totals[SHORTFALL] = problem.scoring(instance, design).shortfall(score.user_rates)
        # The reward starts below that of any legal design, and falls with the breach, in the objective's scale.
        price = episodes.rules.shortfall_penalty * problem.probe(instance).size / _USUAL_SIZE
        totals[FINE] = max(totals[OBJECTIVE] - problem.void_on(instance), 0.0) + price * totals[SHORTFALL]
    return score


@torch.no_grad()
def _channel_of(model: Model, design: Design) -> list[np.ndarray]:
    """H, h, the direct rows and the noise."""
    x = stacked_designs(model, [design])
    hops = [finite(part.numpy(force=True)).reshape(part.shape[-2:]) for part in x.hops]
    noise = answer(x, "noise")["noise"].numpy(force=True).ravel()
    return [*hops, np.where(noise > 0, noise, np.inf)]  # a void design shows no channel


class Tracked(TrackedEpisodes):
    """The general ascent takes the tracker's place, and leaves its prices where the observations read them.

    After a move it climbs from the last design, as `followed` adapts it.
    """

    most_threads = 1

    def __init__(self, scenarios: Sequence[Scenario], rules: Rules, *rest: Any) -> None:
        super().__init__(scenarios, rules, *rest)
        self._states: dict[int, Design] = {}  # the soft optimum, from which the next step goes on
        self._first_states: dict[int, Design] = {}
        self._designs: dict[int, Found] = {}

    def design(self, slot: int) -> Design:
        self.instance(slot)
        return self._designs[slot].design

    def begin(self) -> Job:
        return Job(lambda _: self._advance(), self.helpers)

    @gradients_on()
    def _advance(self) -> None:
        claimed, features = np.flatnonzero(self.slots.command[:, 0] != kernel.SKIP), self.kind.features
        gradients = np.array([self._advance_one(slot) for slot in claimed.tolist()])
        self._observer.observe(self._kernel_slots(), self._senses, self._settings, claimed, self.observations)
        if self.rules.observe_gradient and len(claimed):
            for axis, name in enumerate(("gradient_x", "gradient_y")):
                places = features.layout(gradients.shape[1])[name]
                self.observations[claimed, places] = np.arcsinh(gradients[..., axis]).clip(-BOUND, BOUND)

    def _advance_one(self, slot: int) -> np.ndarray:
        """Returns the gradient in the positions, over the mean worth of an element."""
        assert self.rules.problem is not None
        slots, model, positions = self.slots, self.rules.problem.on(self.instance(slot)), self.positions[slot]
        stepping, before = slots.command[slot, 0] == kernel.STEP, positions.copy()
        if stepping:
            limits = model.instance.scenario.region_wavelengths / 2, model.instance.scenario.min_spacing_wavelengths
            move(positions, slots.action[slot], self.rules.max_step_wavelengths, *limits)
        slots.steps[slot] += stepping
        slots.command[slot], slots.moves[slot] = kernel.SKIP, positions - before
        ascent, best, found = self._solve(slot, model, stepping)
        gradient, prices = (part[best] for part in ascent.slopes(SOFTNESS))
        if self.steps[slot] >= self.last_step:
            ascent.climb(_LAST_SOFTNESS, _AT_END * self.rules.tracker_effort)
            found = max(found, *ascent.review(), key=lambda one: one.standing)
        if not stepping or slots.moves[slot].any() or found.standing > self._designs[slot].standing:
            self._designs[slot] = found
        slots.private_rates[slot] = _record(self, slot, self.design(slot), slots.totals[slot, 0]).private_rates
        slots.totals[slot, 0, DISTANCE] = np.linalg.norm(slots.moves[slot], axis=1).mean()
        slots.totals[slot, 1] = slots.totals[slot, 0]
        self._show(slot, model, prices)
        return gradient / (slots.worths[slot].mean() + 1e-12)

    def _solve(self, slot: int, model: Model, stepping: bool) -> tuple[Ascent, int, Found]:
        """The ascent, its best start's index, and that start's design."""
        rules, positions, step = self.rules, self.positions[slot], self.steps[slot]
        starts = followed(model, self._states[slot], positions) if stepping else []
        evaluations, first_step = _AFTER_MOVE, _SHORT_STEP if self.slots.moves[slot].any() else FIRST_STEP
        if not stepping or (rules.tracker_restarts and step == self.last_step):
            starts += tracker_starts(model, guesses(model, positions, np.random.default_rng(0)))
            evaluations, first_step = _AT_RESET, FIRST_STEP
        elif step % _REVIEW_STEPS == 0:
            usual, as_now = guesses_at(model, self._states[slot], positions)
            as_at_reset = guesses_at(model, self._first_states[slot], positions)[1]  # a move may have killed a stream
            starts += tracker_starts(model, [usual, as_now, as_at_reset])
        ascent = Ascent(model, starts, movable=False)
        ascent.climb(SOFTNESS, rules.tracker_effort * evaluations, first_step)
        found = ascent.review()
        if all(one.standing[0] < 0 for one in found):  # none is legal, so solve afresh, also with more power
            guess = guesses_at(model, starts[0], positions)[0]
            fresh = tracker_starts(model, [guess, guess._replace(power=min(4 * guess.power, 1.0))])
            ascent = Ascent(model, [*(one.design for one in found), *fresh], movable=False)
            ascent.climb(SOFTNESS, rules.tracker_effort * _TO_RECOVER)
            found = ascent.review()
        best = max(range(len(found)), key=lambda start: found[start].standing)
        self._states[slot] = found[best].design
        if not stepping:
            self._first_states[slot] = found[best].design
        return ascent, best, found[best]

    def _show(self, slot: int, model: Model, prices: np.ndarray) -> None:
        """Fill what the tracker would, in its scale. `prices` is the gradient in the channels."""
        slots, instance, state = self.slots, model.instance, self._states[slot]
        hops, work, scenario = slots.hops, slots.work, instance.scenario
        inbound, outbound, *_ = _channel_of(model, state)
        scaled = hops_at(link_of(instance), self.positions[slot]).inbound  # the tracker divides H by its `size`
        size = np.linalg.norm(bs_channel(instance, self.positions[slot])) / (np.linalg.norm(scaled) + 1e-300) + 1e-300
        to_snr = np.sqrt(scenario.max_power_w / scenario.noise_w)[:, None]
        hops.inbound[slot], hops.outbound[slot] = inbound / size, size * to_snr * outbound.conj()
        hops.by_antenna[slot], work.prices[slot] = hops.inbound[slot].T, prices.conj() / to_snr
        work.pulls[slot] = hops.outbound[slot] * (work.prices[slot] @ hops.by_antenna[slot])
        work.d_surface[slot] = (slots.link.service.sides[slot] == np.arange(2)[:, None]) @ work.pulls[slot]
        slots.tracker.state.surface[slot] = surface = np.array([state.reflection, state.transmission])
        slots.tracker.state.precoders[slot] = state.precoders / np.linalg.norm(state.precoders)
        if scenario.surface == "energy-splitting" and not scenario.phase_bits:  # any coefficients are in reach
            slots.worths[slot] = np.linalg.norm(work.d_surface[slot], axis=0)
        else:
            slots.worths[slot] = np.abs((surface.conj() * work.d_surface[slot]).sum(axis=0))


class FullControl(FullControlEpisodes):
    """The action goes on with the total power, and then with each of the problem's variables."""

    def __init__(self, scenarios: Sequence[Scenario], rules: Rules, *rest: Any) -> None:
        super().__init__(scenarios, rules, *rest)
        assert rules.problem is not None
        self._power = last = self.action_space.shape[0]
        sizes = {f"extra_{name}": one.low.size for name, one in rules.problem.variables(scenarios[0]).items()}
        for name, size in {"power": 1, **sizes}.items():
            self.action_layout[name], last = slice(last, last + size), last + size
        self.action_space = Box(-1.0, 1.0, (last,), np.float32)
        self._actions = np.zeros((len(scenarios), last))
        self._designs: dict[int, Design] = {}

    def design(self, slot: int) -> Design:
        self.instance(slot)
        return self._designs[slot]

    def _score(self) -> tuple[np.ndarray, ...]:
        problem, channels, commons = self.rules.problem, [], []
        assert problem is not None
        for slot, action in enumerate(self._actions):
            model, back_off_db = problem.on(self.instance(slot)), _POWER_RANGE_DB * (1 - action[self._power]) / 2
            extra = {
                name: bounds.at((action[self.action_layout[f"extra_{name}"]].reshape(bounds.low.shape) + 1) / 2)
                for name, bounds in model.variables.items()
            }
            self._precoders[slot] *= 10 ** (-back_off_db / 20)
            extra = extra if self.steps[slot] else {}  # an episode starts with them idle
            design = dataclasses.replace(super().design(slot), common_shares=None, extra=extra)
            design = self._designs[slot] = cast(Design, with_shares(model.instance, design, problem))
            score = _record(self, slot, design, self.totals[slot])
            inbound, outbound, direct, noise = _channel_of(model, design)
            self._private[slot], louder = score.private_rates, np.sqrt(model.usual_noise.numpy() / noise)[:, None]
            channels.append((inbound, louder * outbound, louder * direct))
            commons.append(score.common_rates)
        return *map(np.array, zip(*channels, strict=True)), np.array(commons)
