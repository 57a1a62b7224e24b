"""Episodes in which an action moves the elements and sets the surface and the precoders. There is no tracker."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box

from mestars_env.design import Design
from mestars_env.env.dynamics.drawn_rewards import Sent
from mestars_env.env.dynamics.episodes import COMMON_RATE, DISTANCE, OBJECTIVE, SHORTFALL, SUM_RATE, TOTALS, Episodes
from mestars_env.env.full_control.layout import (
    DECADES,
    RATE_SCALE,
    Sizes,
    action_shapes,
    lengths,
    observation_shapes,
    slices,
)
from mestars_env.env.full_control.legal import legal_moves, legal_precoders, legal_surface
from mestars_env.host.threads import Job
from mestars_env.instance import Instance
from mestars_env.jit.batches import stacked, with_entry
from mestars_env.problem.objective import Objective
from mestars_env.problem.rates import CsiErrors
from mestars_env.problem.system_model import (
    Array,
    Constants,
    cascade,
    constants_of,
    energy,
    error_sizes,
    hops,
    worst_case_rates,
)
from mestars_env.scenario import SURFACES, Scenario
from mestars_env.tasks.features import BOUND, HORIZON
from mestars_env.tasks.rules import Rules


class Limits(NamedTuple):
    """What a scenario asks of a design."""

    objective: Objective
    half_width: np.ndarray  # (1, 1)
    spacing: np.ndarray  # (1, 1)


@functools.lru_cache(maxsize=64)
def limits_of(scenario: Scenario) -> Limits:
    half_width, spacing = scenario.region_wavelengths / 2, scenario.min_spacing_wavelengths
    return Limits(Objective.of(scenario), np.full((1, 1), half_width), np.full((1, 1), spacing))


@functools.lru_cache(maxsize=64)
def _described(scenario: Scenario, max_step: float) -> np.ndarray:
    """An observation with only those entries filled that never change within an episode."""
    sizes = Sizes.of(scenario)
    entries = {
        "reflects": [user.side == "reflect" for user in scenario.users],
        "floors": scenario.rate_floors / RATE_SCALE,
        "weights": scenario.weights / scenario.weights.max(),
        "csi_error": np.sqrt(10 * CsiErrors.of(scenario).leakage),
        "log_width": np.log10(scenario.region_wavelengths),
        "spacing": scenario.min_spacing_wavelengths,
        "max_step": max_step,
        "max_min": scenario.objective == "max-min",
        "sdma": scenario.access == "sdma",
        "surface": SURFACES.index(scenario.surface),
        "phase_bits": (scenario.phase_bits or 0) / 2,
        **{f"log_{name}": np.log10(size) for name, size in sizes._asdict().items()},
    }
    layout, observation = slices(observation_shapes(sizes)), np.zeros(lengths(sizes)[0])
    for name, value in entries.items():
        observation[layout[name]] = value
    return observation.clip(-BOUND, BOUND)


def _scale(values: np.ndarray, axes: int | tuple[int, ...]) -> np.ndarray:
    """The root mean square, or more if an entry would otherwise be clipped."""
    energies = energy(values)
    mean, peak = energies.mean(axis=axes, keepdims=True), energies.max(axis=axes, keepdims=True)
    return np.sqrt(np.maximum(mean, peak / BOUND**2) + 1e-280)


def _totals(common: np.ndarray, private: np.ndarray, objective: Objective, out: np.ndarray) -> None:
    out[:, OBJECTIVE] = out[:, SUM_RATE] = common + private.sum(axis=1)
    if objective.max_min.any() or (objective.weights != 1).any():  # otherwise the shares change nothing
        out[:, OBJECTIVE] = objective.value(private + objective.best_shares(common, private))
    out[:, COMMON_RATE] = common
    out[:, SHORTFALL] = np.maximum(objective.floors - private, 0.0).sum(axis=1) - common


class FullControlEpisodes(Episodes):
    """A step is a few array operations on the whole batch, so it takes one thread."""

    most_threads = 1
    constants: Constants
    limits: Limits

    def __init__(self, scenarios: Sequence[Scenario], rules: Rules, *rest: Any) -> None:
        sizes, count = Sizes.of(scenarios[0]), len(scenarios)
        self.observation_space = Box(-BOUND, BOUND, (lengths(sizes)[0],), np.float32)
        self.action_space = Box(-1.0, 1.0, (lengths(sizes)[1],), np.float32)
        self.observation_layout, self.action_layout = slices(observation_shapes(sizes)), slices(action_shapes(sizes))
        super().__init__(scenarios, rules, *rest)
        self.steps, self.totals = np.zeros(count, np.int64), np.zeros((count, TOTALS))
        self.positions, self._actions = np.zeros((count, sizes.elements, 2)), np.zeros((count, lengths(sizes)[1]))
        self._surface = np.zeros((count, 2, sizes.elements), complex)
        self._precoders = np.zeros((count, sizes.users + 1, sizes.antennas), complex)
        self._private = np.zeros((count, sizes.users))
        self._entered: list[tuple[Any, ...]] = [()] * count  # the shared constants that each slot holds

    def _queue_start(self, slot: int, instance: Instance) -> None:
        """An episode starts as if every entry of the action had been one, but without a move."""
        scenario, constants = instance.scenario, constants_of(instance)
        if not self._instances:
            self.constants = stacked(constants, len(self.scenarios))
            self.limits = stacked(limits_of(scenario), len(self.scenarios))
        if self._entered[slot] == (scenario, instance.nlos is None):
            for name in ("bound_inbound", "bound_outbound", "direct"):
                getattr(self.constants, name)[slot] = getattr(constants, name)
        else:
            self.constants = with_entry(self.constants, slot, constants)
            self.limits = with_entry(self.limits, slot, limits_of(scenario))
            self.observations[slot] = _described(scenario, self.rules.max_step_wavelengths)
            self._entered[slot] = scenario, instance.nlos is None
        self.positions[slot], self.steps[slot] = instance.start_positions, 0
        self._actions[slot], self._actions[slot, self.action_layout["move"]] = 1.0, 0.0

    def _queue_steps(self, actions: np.ndarray) -> None:
        np.clip(actions, -1, 1, out=self._actions, casting="unsafe")
        self.steps += 1

    def begin(self) -> Job:
        return Job(lambda _: self._advance(), self.helpers)

    def _advance(self) -> None:
        """Carry out the actions. What is left of them holds the design, so a slot that is run again stays as it is."""
        count, layout = len(self.scenarios), self.action_layout
        moves = self._actions[:, layout["move"]]
        steps = self.rules.max_step_wavelengths * moves.reshape(count, -1, 2)
        before, moves[:] = self.positions, 0.0
        self.positions = legal_moves(np, before, steps, self.limits.half_width, self.limits.spacing)
        self.totals[:, DISTANCE] = np.sqrt(np.sum((self.positions - before) ** 2, axis=2)).mean(axis=1)

        wanted = self._actions[:, layout["reflection"].start : layout["transmission"].stop].view(complex)
        hardware = [(scenario.surface, scenario.phase_bits) for scenario, _ in self._entered]
        for kind in (kinds := set(hardware)):
            alike = slice(None) if len(kinds) == 1 else [one == kind for one in hardware]
            self._surface[alike] = legal_surface(wanted.reshape(count, 2, -1)[alike], *kind)
        wanted = self._actions[:, layout["precoders"]].view(complex).reshape(self._precoders.shape)
        self._precoders = legal_precoders(wanted, self.constants.common_stream)
        self._observe(*self._score())

    def _score(self) -> tuple[np.ndarray, ...]:
        """Fill the totals. Returns the two hops, the direct rows and the common rates."""
        constants = self.constants
        inbound, outbound = hops(np, constants, self.positions)
        through = cascade(np, inbound, outbound, constants.reflects, self._surface[:, 0], self._surface[:, 1])
        channels = constants.to_snr * (through + constants.direct)
        errors = error_sizes(constants, all(scenario.csi_nmse_db is None for scenario, _ in self._entered))
        common, self._private = worst_case_rates(np, channels, self._precoders, *errors)
        _totals(common.min(axis=1), self._private, self.limits.objective, self.totals)
        return inbound, outbound, constants.direct, common

    def _observe(self, inbound: Array, outbound: Array, direct: Array, common: np.ndarray) -> None:
        constants, steps_left = self.constants, self.rules.episode_steps - self.steps
        inbound_size, outbound_sizes, direct_sizes = _scale(inbound, (1, 2)), _scale(outbound, 2), _scale(direct, 2)
        entries = {
            "bs_to_surface": (inbound * (1 / inbound_size)).view(float),
            "surface_to_users": (outbound * (1 / outbound_sizes)).view(float),
            "direct": (direct * (1 / direct_sizes)).view(float),
            "positions": self.positions / self.limits.half_width,
            "reflection": self._surface[:, 0].view(float),
            "transmission": self._surface[:, 1].view(float),
            "precoders": self._precoders.view(float),
            "snr": 2 / DECADES * np.log10(constants.to_snr * inbound_size * outbound_sizes),
            "direct_snr": 2 / DECADES * np.log10(constants.to_snr * direct_sizes),
            "common_rates": common / RATE_SCALE,
            "private_rates": self._private / RATE_SCALE,
            "time_left": steps_left / self.rules.episode_steps,
            "steps_left": np.minimum(steps_left / HORIZON, 1.0),
        }
        for name, values in entries.items():
            self.observations[:, self.observation_layout[name]] = values.reshape(len(values), -1)
        np.clip(self.observations, -BOUND, BOUND, out=self.observations)

    def _sent(self) -> Sent:
        return Sent(self.positions, self._surface, self._precoders, self.totals[:, COMMON_RATE], self._private)

    def design(self, slot: int) -> Design:
        objective = limits_of(self.instance(slot).scenario).objective
        shares = objective.best_shares(self.totals.item(slot, COMMON_RATE), self._private[slot])
        reflection, transmission = self._surface[slot]
        precoders = self.constants.amplitude[slot] * self._precoders[slot]
        return Design(self.positions[slot], reflection, transmission, precoders, shares)
