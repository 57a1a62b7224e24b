"""Episodes in which an action moves the elements and sets the surface and the precoders. There is no tracker."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box

from mestars_env.design import Design
from mestars_env.env.dynamics.drawn_rewards import SentDesigns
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


class ChannelsAndRates(NamedTuple):
    """What the observations show of the current designs, beside the designs and their private rates."""

    inbound: Array  # (episodes, N_S, N_B)
    outbound: Array  # (episodes, K, N_S)
    direct: Array  # (episodes, K, N_B)
    common_rates: np.ndarray  # (episodes, K): at which each user can decode the common stream


class _ConstantsKey(NamedTuple):
    """Instances with the same key differ only in their `_DRAWN_CONSTANTS`."""

    scenario: Scenario
    lacks_nlos: bool


_DRAWN_CONSTANTS = ("bound_inbound", "bound_outbound", "direct")


@functools.lru_cache(maxsize=64)
def limits_of(scenario: Scenario) -> Limits:
    return Limits(
        objective=Objective.of(scenario),
        half_width=np.full((1, 1), scenario.region_wavelengths / 2),
        spacing=np.full((1, 1), scenario.min_spacing_wavelengths),
    )


@functools.lru_cache(maxsize=64)
def _constant_observation(scenario: Scenario, max_step: float) -> np.ndarray:
    """Return an observation with only those entries filled that never change within an episode."""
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
        "log_elements": np.log10(sizes.elements),
        "log_users": np.log10(sizes.users),
        "log_antennas": np.log10(sizes.antennas),
    }
    layout = slices(observation_shapes(sizes))
    observation = np.zeros(lengths(sizes).observation)
    for name, value in entries.items():
        observation[layout[name]] = value
    return observation.clip(-BOUND, BOUND)


def _scale(values: np.ndarray, axes: int | tuple[int, ...]) -> np.ndarray:
    """Return the root mean square, or more if an entry would otherwise be clipped."""
    energies = energy(values)
    mean = energies.mean(axis=axes, keepdims=True)
    peak = energies.max(axis=axes, keepdims=True)
    return np.sqrt(np.maximum(mean, peak / BOUND**2) + 1e-280)


def _fill_totals(common: np.ndarray, private: np.ndarray, objective: Objective, out: np.ndarray) -> None:
    """Fill all columns of the totals `out` but the distance, from a batch of rates."""
    sum_rate = common + private.sum(axis=1)
    out[:, SUM_RATE] = sum_rate
    shares_matter = objective.max_min.any() or (objective.weights != 1).any()
    if shares_matter:
        out[:, OBJECTIVE] = objective.value(private + objective.best_shares(common, private))
    else:
        out[:, OBJECTIVE] = sum_rate
    out[:, COMMON_RATE] = common
    gaps = np.maximum(objective.floors - private, 0.0)
    out[:, SHORTFALL] = gaps.sum(axis=1) - common


class FullControlEpisodes(Episodes):
    """A step is a few array operations on the whole batch, so it takes one thread."""

    most_threads = 1
    # Batches, which the first start allocates.
    constants: Constants
    limits: Limits

    def __init__(self, scenarios: Sequence[Scenario], rules: Rules, *rest: Any) -> None:
        sizes = Sizes.of(scenarios[0])
        observation_length, action_length = lengths(sizes)
        self.observation_space = Box(-BOUND, BOUND, (observation_length,), np.float32)
        self.action_space = Box(-1.0, 1.0, (action_length,), np.float32)
        self.observation_layout = slices(observation_shapes(sizes))
        self.action_layout = slices(action_shapes(sizes))
        super().__init__(scenarios, rules, *rest)

        n_envs = len(scenarios)
        self.steps = np.zeros(n_envs, np.int64)
        self.totals = np.zeros((n_envs, TOTALS))
        self.positions = np.zeros((n_envs, sizes.elements, 2))
        self._actions = np.zeros((n_envs, action_length))
        self._surface = np.zeros((n_envs, 2, sizes.elements), complex)
        self._precoders = np.zeros((n_envs, sizes.users + 1, sizes.antennas), complex)
        self._private_rates = np.zeros((n_envs, sizes.users))
        # Each episode's `_ConstantsKey`. In the pickles of earlier releases, these are plain tuples.
        self._constants_keys: list[tuple[Any, ...]] = [()] * n_envs

    def _queue_start(self, env_index: int, instance: Instance) -> None:
        """An episode starts as if every entry of the action had been one, but without a move."""
        self._store_constants(env_index, instance)
        self.positions[env_index] = instance.start_positions
        self.steps[env_index] = 0
        self._actions[env_index] = 1.0
        self._actions[env_index, self.action_layout["move"]] = 0.0

    def _store_constants(self, env_index: int, instance: Instance) -> None:
        scenario = instance.scenario
        constants = constants_of(instance)
        if not self._instances:
            self.constants = stacked(constants, len(self.scenarios))
            self.limits = stacked(limits_of(scenario), len(self.scenarios))

        key = _ConstantsKey(scenario, lacks_nlos=instance.nlos is None)
        if self._constants_keys[env_index] == key:
            for name in _DRAWN_CONSTANTS:
                getattr(self.constants, name)[env_index] = getattr(constants, name)
        else:
            self.constants = with_entry(self.constants, env_index, constants)
            self.limits = with_entry(self.limits, env_index, limits_of(scenario))
            self.observations[env_index] = _constant_observation(scenario, self.rules.max_step_wavelengths)
            self._constants_keys[env_index] = key

    def _queue_steps(self, actions: np.ndarray) -> None:
        np.clip(actions, -1, 1, out=self._actions, casting="unsafe")
        self.steps += 1

    def begin(self) -> Job:
        return Job(lambda _: self._advance(), self.helpers)

    def _advance(self) -> None:
        """Carry out all actions. Only their moves are used up, so an episode that is run again stays as it is."""
        self._move_elements()
        self._set_surfaces()
        self._set_precoders()
        self._observe(self._score())

    def _move_elements(self) -> None:
        moves = self._actions[:, self.action_layout["move"]]
        steps = self.rules.max_step_wavelengths * moves.reshape(self.positions.shape)
        moves[:] = 0.0
        old_positions = self.positions
        self.positions = legal_moves(np, old_positions, steps, self.limits.half_width, self.limits.spacing)
        distances = np.sqrt(np.sum((self.positions - old_positions) ** 2, axis=2))
        self.totals[:, DISTANCE] = distances.mean(axis=1)

    def _set_surfaces(self) -> None:
        both_sides = slice(self.action_layout["reflection"].start, self.action_layout["transmission"].stop)
        wanted = self._actions[:, both_sides].view(complex).reshape(self._surface.shape)
        hardware_by_episode = [(scenario.surface, scenario.phase_bits) for scenario, _ in self._constants_keys]
        distinct_hardware = set(hardware_by_episode)
        for hardware in distinct_hardware:
            rows: slice | list[bool] = slice(None)
            if len(distinct_hardware) > 1:
                rows = [other == hardware for other in hardware_by_episode]
            self._surface[rows] = legal_surface(wanted[rows], *hardware)

    def _set_precoders(self) -> None:
        entries = self._actions[:, self.action_layout["precoders"]]
        wanted = entries.view(complex).reshape(self._precoders.shape)
        self._precoders = legal_precoders(wanted, self.constants.common_stream)

    def _score(self) -> ChannelsAndRates:
        """Fill the totals and the private rates of the current designs, and return what else is observed."""
        constants = self.constants
        inbound, outbound = hops(np, constants, self.positions)
        reflection = self._surface[:, 0]
        transmission = self._surface[:, 1]
        through_surface = cascade(np, inbound, outbound, constants.reflects, reflection, transmission)
        channels = constants.to_snr * (through_surface + constants.direct)
        none_has_nmse = all(scenario.csi_nmse_db is None for scenario, _ in self._constants_keys)
        errors = error_sizes(constants, none_has_nmse)
        common_rates, self._private_rates = worst_case_rates(np, channels, self._precoders, *errors)
        _fill_totals(common_rates.min(axis=1), self._private_rates, self.limits.objective, self.totals)
        return ChannelsAndRates(inbound, outbound, constants.direct, common_rates)

    def _observe(self, scored: ChannelsAndRates) -> None:
        """Fill the entries of the observations that change within an episode."""
        to_snr = self.constants.to_snr
        steps_left = self.rules.episode_steps - self.steps
        inbound_size = _scale(scored.inbound, (1, 2))
        outbound_sizes = _scale(scored.outbound, 2)
        direct_sizes = _scale(scored.direct, 2)
        entries = {
            "bs_to_surface": (scored.inbound * (1 / inbound_size)).view(float),
            "surface_to_users": (scored.outbound * (1 / outbound_sizes)).view(float),
            "direct": (scored.direct * (1 / direct_sizes)).view(float),
            "positions": self.positions / self.limits.half_width,
            "reflection": self._surface[:, 0].view(float),
            "transmission": self._surface[:, 1].view(float),
            "precoders": self._precoders.view(float),
            "snr": 2 / DECADES * np.log10(to_snr * inbound_size * outbound_sizes),
            "direct_snr": 2 / DECADES * np.log10(to_snr * direct_sizes),
            "common_rates": scored.common_rates / RATE_SCALE,
            "private_rates": self._private_rates / RATE_SCALE,
            "time_left": steps_left / self.rules.episode_steps,
            "steps_left": np.minimum(steps_left / HORIZON, 1.0),
        }
        for name, values in entries.items():
            self.observations[:, self.observation_layout[name]] = values.reshape(len(values), -1)
        np.clip(self.observations, -BOUND, BOUND, out=self.observations)

    def _sent_designs(self) -> SentDesigns:
        common_rate = self.totals[:, COMMON_RATE]
        return SentDesigns(self.positions, self._surface, self._precoders, common_rate, self._private_rates)

    def design(self, env_index: int) -> Design:
        objective = limits_of(self.instance(env_index).scenario).objective
        common_rate = self.totals.item(env_index, COMMON_RATE)
        shares = objective.best_shares(common_rate, self._private_rates[env_index])
        reflection, transmission = self._surface[env_index]
        precoders = self.constants.amplitude[env_index] * self._precoders[env_index]
        return Design(self.positions[env_index], reflection, transmission, precoders, shares)
