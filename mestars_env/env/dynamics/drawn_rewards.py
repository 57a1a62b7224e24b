"""The measure of a batch of designs under drawn errors or pilots: what `score_slot` finds, but all at once."""

import dataclasses
from typing import NamedTuple

import numpy as np

from mestars_env import channel
from mestars_env.estimation.estimate import estimate_by, estimation_errors
from mestars_env.estimation.posterior import ErrorDraws
from mestars_env.host.threads import one_blas_thread
from mestars_env.instance import Instance
from mestars_env.jit.batches import stacked, with_entry
from mestars_env.problem.objective import Objective
from mestars_env.problem.rates import UserRates
from mestars_env.problem.system_model import Constants, constants_of
from mestars_env.scoring.drawn_errors import DrawnErrors, Draws, Misplaced, csi_errors, of_moved_elements
from mestars_env.scoring.measures import Meter
from mestars_env.scoring.sending_rates import ranks_to_fit
from mestars_env.scoring.streams import Streams
from mestars_env.scoring.task import ScoringTask
from mestars_env.scoring.timeline import Timeline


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


class _DrawnChannels:
    """The users' channels in a batch of episodes, with one set of draws of the errors.

    Where users move, each slot has new draws. Otherwise an episode keeps its draws, so that the change in the reward
    shows what a move did, and not the noise.
    """

    def __init__(self, errors: DrawnErrors, timeline: Timeline, count: int, for_choosing: bool) -> None:
        self._errors = errors
        self._timeline = timeline
        self._for_choosing = for_choosing
        self._seeds = [0] * count
        self._drawn_for: list[tuple[int, int] | None] = [None] * count  # the seed and the time slot
        self._arrays: _Channel | None = None

    @property
    def arrays(self) -> _Channel:
        assert self._arrays is not None
        return self._arrays

    def start(self, episode: int, instance: Instance, seed: int) -> None:
        own = _channel_of(instance)
        if self._arrays is None:
            scenario, count, draws = instance.scenario, len(self._seeds), self._errors.draws
            self._arrays = stacked(own, count)
            self._relative_errors = np.zeros((draws, count, scenario.n_users, scenario.n_antennas), complex)
            self._offsets = np.zeros((draws, count, scenario.n_elements, 2))
        self._arrays = with_entry(self._arrays, episode, own)
        self._seeds[episode] = seed

    def coefficients(self, sent: Sent) -> np.ndarray:
        """Return the (episodes, K, N_S) coefficients of the surface on each user's side."""
        return np.where(self.arrays.constants.reflects > 0, sent.surface[:, :1], sent.surface[:, 1:])

    def channels(self, sent: Sent, slots: np.ndarray) -> np.ndarray:
        """Return (draws, episodes, K, N_B), in each episode's time slot. Without errors, one draw stands for all."""
        for episode, slot in enumerate(slots.tolist()):
            self._draw(episode, slot)
        misplaced = Misplaced(self._constants_in(slots), sent.positions, self.coefficients(sent))
        in_place = misplaced.in_place()
        channels = in_place[None]
        if self._errors.position_error_wavelengths:
            offsets = of_moved_elements(self._offsets, sent.positions, self.arrays.start_positions)
            channels = misplaced.channels(offsets)
        if self._errors.nmse_db is not None:
            channels = channels + csi_errors(self._relative_errors, in_place)
        return channels

    def _draw(self, episode: int, slot: int) -> None:
        if self._drawn_for[episode] == (self._seeds[episode], slot):
            return
        self._drawn_for[episode] = self._seeds[episode], slot
        draws = Draws(self._errors, self._seeds[episode], slot, self._for_choosing)
        count, _, users, antennas = self._relative_errors.shape
        if self._errors.nmse_db is not None:
            self._relative_errors[:, episode] = draws.relative_csi_errors(count, users, antennas)
        if self._errors.position_error_wavelengths:
            self._offsets[:, episode] = draws.offsets(count, self._offsets.shape[2])

    def _constants_in(self, slots: np.ndarray) -> Constants:
        """As `Instance.at` gives them."""
        constants, path_doppler_hz, direct_doppler_hz, *_ = self.arrays
        if not slots.any():
            return constants
        radians_per_hz = 2 * np.pi * self._timeline.slot_seconds * slots[:, None, None]
        gains = constants.gains * np.exp(1j * radians_per_hz[..., None] * path_doppler_hz)
        direct = constants.direct * np.exp(1j * radians_per_hz * direct_doppler_hz)
        return constants._replace(gains=gains, direct=direct)


class DrawnRewards:
    """The true channels score a design. For goodput, plausible ones first choose its rates."""

    def __init__(self, task: ScoringTask, count: int) -> None:
        self._knowledge = task.knowledge
        self._over_time = task.timeline.over_time
        errors = task.knowledge.scoring_errors
        self._true = _DrawnChannels(errors, task.timeline, count, for_choosing=False)
        choosing_errors = dataclasses.replace(errors, draws=task.knowledge.choosing_draws)
        self._plausible = _DrawnChannels(choosing_errors, task.timeline, count, for_choosing=True)
        self._ranks = ranks_to_fit(task.knowledge.choosing_draws, task.knowledge.target_outage)
        self._estimation_errors: dict[int, ErrorDraws] = {}

    def start(self, episode: int, true: Instance, seed: int) -> None:
        knowledge = self._knowledge
        self._true.start(episode, true, seed)
        if knowledge.measure != "goodput":
            return
        self._plausible.start(episode, knowledge.known_of(true, seed), seed)
        if knowledge.pilots is not None:
            estimate = estimate_by(knowledge.pilots, true, seed)
            self._estimation_errors[episode] = estimation_errors(estimate, knowledge.choosing_draws)

    def measure(self, sent: Sent, steps: np.ndarray) -> np.ndarray:
        """Return the task's measure for each episode, after so many `steps`."""
        knowledge = self._knowledge
        slots = steps if self._over_time else np.zeros_like(steps)
        true_channels = self._true.channels(sent, slots)
        constants = self._true.arrays.constants
        objective = self._true.arrays.objective
        noise = constants.to_snr[..., 0] ** -2  # for precoders with a power of one
        if knowledge.measure == "goodput":
            return knowledge.data_share * self._goodputs(sent, slots, true_channels, noise)

        shares = objective.best_shares(sent.common_rate, sent.private_rates)
        predicted = UserRates(sent.common_rate[:, None], sent.private_rates, shares)
        streams = Streams.of_rate_splitting(sent.precoders, predicted)
        table = streams.table(true_channels, noise)
        return Meter(streams, objective, constants.common_stream).measure(knowledge.measure, table)

    def _goodputs(self, sent: Sent, slots: np.ndarray, true_channels: np.ndarray, noise: np.ndarray) -> np.ndarray:
        from mestars_env.env.dynamics.goodput import Episode, goodputs  # full control loads no compiler otherwise

        arrays = self._true.arrays
        episodes = Episode(
            plausible=self._plausible_channels(sent, slots),
            true=np.ascontiguousarray(true_channels.swapaxes(0, 1)),
            noise=noise,
            precoders=np.ascontiguousarray(sent.precoders),
            predicted=np.column_stack([sent.common_rate, sent.private_rates]),
            floors=arrays.objective.floors,
            weights=arrays.objective.weights,
            max_min=arrays.objective.max_min,
            common_stream=arrays.constants.common_stream,
        )
        found = np.empty(len(slots))
        goodputs(episodes, self._ranks, found)
        return found

    def _plausible_channels(self, sent: Sent, slots: np.ndarray) -> np.ndarray:
        """Return (episodes, draws, K, N_B)."""
        known = self._plausible.channels(sent, slots).swapaxes(0, 1)
        channels = np.empty((len(slots), self._knowledge.choosing_draws, *known.shape[2:]), complex)
        channels[:] = known
        coefficients = self._plausible.coefficients(sent)
        with one_blas_thread():
            for episode, errors in self._estimation_errors.items():
                channels[episode] += errors(sent.positions[episode], coefficients[episode])
        return channels
