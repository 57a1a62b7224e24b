"""The measure of a batch of designs under drawn errors: what `score_slot` finds, but for all episodes at once."""

from typing import NamedTuple

import numpy as np

from mestars_env import channel
from mestars_env.instance import Instance
from mestars_env.jit.batches import stacked, with_entry
from mestars_env.problem.objective import Objective
from mestars_env.problem.rates import UserRates
from mestars_env.problem.system_model import Constants, constants_of
from mestars_env.scoring.drawn_errors import Draws, Misplaced, csi_errors, of_moved_elements
from mestars_env.scoring.measures import Meter
from mestars_env.scoring.streams import Streams
from mestars_env.scoring.task import ScoringTask


class Sent(NamedTuple):
    """The episodes' designs and their predicted rates, with one entry for each episode along the first axis."""

    positions: np.ndarray  # (N_S, 2)
    surface: np.ndarray  # (2, N_S): reflection, transmission
    precoders: np.ndarray  # (K+1, N_B), with a total power of at most one
    common_rate: np.ndarray
    private_rates: np.ndarray  # (K,)


class _Channel(NamedTuple):
    """An episode's instance as arrays."""

    constants: Constants
    path_doppler_hz: np.ndarray  # (K, M, 1)
    direct_doppler_hz: np.ndarray  # (K, 1)
    objective: Objective
    start_positions: np.ndarray


def _channel_of(instance: Instance) -> _Channel:
    return _Channel(
        constants=constants_of(instance),
        path_doppler_hz=channel.plane_waves(instance).outbound_doppler_hz[..., None],
        direct_doppler_hz=channel.direct_doppler_hz(instance)[:, None],
        objective=Objective.of(instance.scenario),
        start_positions=instance.start_positions,
    )


class DrawnRewards:
    """Where users move, each slot has new draws.

    Otherwise an episode keeps its draws, so that the change in the reward shows what a move did, and not the noise.
    """

    def __init__(self, task: ScoringTask, count: int) -> None:
        assert task.knowledge.errors is not None
        self._errors = task.knowledge.errors
        self._task = task
        self._seeds = [0] * count
        self._drawn_for: list[tuple[int, int] | None] = [None] * count  # the seed and the time slot
        self._channels: _Channel | None = None

    def start(self, episode: int, instance: Instance, seed: int) -> None:
        own = _channel_of(instance)
        if self._channels is None:
            scenario, count, draws = instance.scenario, len(self._seeds), self._errors.draws
            self._channels = stacked(own, count)
            self._relative_errors = np.zeros((draws, count, scenario.n_users, scenario.n_antennas), complex)
            self._offsets = np.zeros((draws, count, scenario.n_elements, 2))
        self._channels = with_entry(self._channels, episode, own)
        self._seeds[episode] = seed

    def measure(self, sent: Sent, steps: np.ndarray) -> np.ndarray:
        """The task's measure for each episode, after so many `steps`."""
        assert self._channels is not None
        slots = steps if self._task.timeline.over_time else np.zeros_like(steps)
        for episode, slot in enumerate(slots.tolist()):
            self._draw(episode, slot)
        constants = self._constants_in(slots)
        objective = self._channels.objective

        shares = objective.best_shares(sent.common_rate, sent.private_rates)
        predicted = UserRates(sent.common_rate[:, None], sent.private_rates, shares)
        streams = Streams.of_rate_splitting(sent.precoders, predicted)
        noise = constants.to_snr[..., 0] ** -2  # for precoders with a power of one
        table = streams.table(self._true_channels(constants, sent), noise)
        return Meter(streams, objective, constants.common_stream).measure(self._task.knowledge.measure, table)

    def _draw(self, episode: int, slot: int) -> None:
        if self._drawn_for[episode] == (self._seeds[episode], slot):
            return
        self._drawn_for[episode] = self._seeds[episode], slot
        draws = Draws(self._errors, self._seeds[episode], slot)
        count, _, users, antennas = self._relative_errors.shape
        if self._errors.nmse_db is not None:
            self._relative_errors[:, episode] = draws.relative_csi_errors(count, users, antennas)
        if self._errors.position_error_wavelengths:
            self._offsets[:, episode] = draws.offsets(count, self._offsets.shape[2])

    def _constants_in(self, slots: np.ndarray) -> Constants:
        """As `Instance.at` gives them."""
        assert self._channels is not None
        constants, path_doppler_hz, direct_doppler_hz, *_ = self._channels
        if not slots.any():
            return constants
        radians_per_hz = 2 * np.pi * self._task.timeline.slot_seconds * slots[:, None, None]
        gains = constants.gains * np.exp(1j * radians_per_hz[..., None] * path_doppler_hz)
        direct = constants.direct * np.exp(1j * radians_per_hz * direct_doppler_hz)
        return constants._replace(gains=gains, direct=direct)

    def _true_channels(self, constants: Constants, sent: Sent) -> np.ndarray:
        """(draws, episodes, K, N_B)."""
        coefficients = np.where(constants.reflects > 0, sent.surface[:, :1], sent.surface[:, 1:])
        misplaced = Misplaced(constants, sent.positions, coefficients)
        estimates = misplaced.in_place()
        channels = estimates
        if self._errors.position_error_wavelengths:
            assert self._channels is not None
            offsets = of_moved_elements(self._offsets, sent.positions, self._channels.start_positions)
            channels = misplaced.channels(offsets)
        return channels + csi_errors(self._relative_errors, estimates)
