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
from mestars_env.scoring.drawn_errors import DrawnErrors, Draws, PositionErrorChannels, csi_errors, of_moved_elements
from mestars_env.scoring.measures import Meter
from mestars_env.scoring.sending_rates import ranks_to_fit
from mestars_env.scoring.streams import Streams
from mestars_env.scoring.task import ScoringTask
from mestars_env.scoring.timeline import Timeline


class SentDesigns(NamedTuple):
    """The episodes' designs and their predicted rates, with one entry for each episode along the first axis."""

    positions: np.ndarray  # (N_S, 2)
    surface: np.ndarray  # (2, N_S): reflection, transmission
    precoders: np.ndarray  # (K+1, N_B), with a total power of at most one
    common_rate: np.ndarray
    private_rates: np.ndarray  # (K,)


class _InstanceArrays(NamedTuple):
    """An episode's instance as arrays."""

    constants: Constants
    path_doppler_hz: np.ndarray  # (K, M, 1)
    direct_doppler_hz: np.ndarray  # (K, 1)
    objective: Objective
    start_positions: np.ndarray


def _arrays_of(instance: Instance) -> _InstanceArrays:
    return _InstanceArrays(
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

    def __init__(self, errors: DrawnErrors, timeline: Timeline, n_envs: int, for_choosing: bool) -> None:
        self._errors = errors
        self._timeline = timeline
        self._for_choosing = for_choosing
        self._seeds = [0] * n_envs
        self._drawn_for: list[tuple[int, int] | None] = [None] * n_envs  # the seed and the time slot
        self._arrays: _InstanceArrays | None = None

    @property
    def arrays(self) -> _InstanceArrays:
        assert self._arrays is not None
        return self._arrays

    def start(self, env_index: int, instance: Instance, seed: int) -> None:
        arrays = _arrays_of(instance)
        if self._arrays is None:
            scenario = instance.scenario
            n_envs = len(self._seeds)
            n_draws = self._errors.draws
            self._arrays = stacked(arrays, n_envs)
            self._relative_errors = np.zeros((n_draws, n_envs, scenario.n_users, scenario.n_antennas), complex)
            self._offsets = np.zeros((n_draws, n_envs, scenario.n_elements, 2))
        self._arrays = with_entry(self._arrays, env_index, arrays)
        self._seeds[env_index] = seed

    def coefficients(self, sent: SentDesigns) -> np.ndarray:
        """Return the (episodes, K, N_S) coefficients of the surface on each user's side."""
        reflection = sent.surface[:, :1]
        transmission = sent.surface[:, 1:]
        return np.where(self.arrays.constants.reflects > 0, reflection, transmission)

    def channels(self, sent: SentDesigns, slots: np.ndarray) -> np.ndarray:
        """Return the (draws, episodes, K, N_B) channels in these slots. Without errors, one draw stands for all."""
        for env_index, slot in enumerate(slots.tolist()):
            self._draw(env_index, slot)
        misplaced = PositionErrorChannels(self._constants_in(slots), sent.positions, self.coefficients(sent))
        in_place = misplaced.in_place()
        channels = in_place[None]
        if self._errors.position_error_wavelengths:
            offsets = of_moved_elements(self._offsets, sent.positions, self.arrays.start_positions)
            channels = misplaced.channels(offsets)
        if self._errors.nmse_db is not None:
            channels = channels + csi_errors(self._relative_errors, in_place)
        return channels

    def _draw(self, env_index: int, slot: int) -> None:
        """Draw the episode's errors for this time slot, unless they are already there."""
        seed = self._seeds[env_index]
        if self._drawn_for[env_index] == (seed, slot):
            return
        self._drawn_for[env_index] = (seed, slot)
        draws = Draws(self._errors, seed, slot, self._for_choosing)
        n_draws, _, n_users, n_antennas = self._relative_errors.shape
        n_elements = self._offsets.shape[2]
        if self._errors.nmse_db is not None:
            self._relative_errors[:, env_index] = draws.relative_csi_errors(n_draws, n_users, n_antennas)
        if self._errors.position_error_wavelengths:
            self._offsets[:, env_index] = draws.offsets(n_draws, n_elements)

    def _constants_in(self, slots: np.ndarray) -> Constants:
        """Return each episode's constants in its time slot, as `Instance.at` gives them."""
        arrays = self.arrays
        constants = arrays.constants
        if not slots.any():
            return constants
        radians_per_hz = 2 * np.pi * self._timeline.slot_seconds * slots[:, None, None]
        gains = constants.gains * np.exp(1j * radians_per_hz[..., None] * arrays.path_doppler_hz)
        direct = constants.direct * np.exp(1j * radians_per_hz * arrays.direct_doppler_hz)
        return constants._replace(gains=gains, direct=direct)


class DrawnRewards:
    """The true channels score a design. For goodput, plausible ones first choose its rates."""

    def __init__(self, task: ScoringTask, n_envs: int) -> None:
        self._knowledge = task.knowledge
        self._over_time = task.timeline.over_time
        errors = task.knowledge.scoring_errors
        self._true = _DrawnChannels(errors, task.timeline, n_envs, for_choosing=False)
        choosing_errors = dataclasses.replace(errors, draws=task.knowledge.choosing_draws)
        self._plausible = _DrawnChannels(choosing_errors, task.timeline, n_envs, for_choosing=True)
        self._ranks = ranks_to_fit(task.knowledge.choosing_draws, task.knowledge.target_outage)
        self._estimation_errors: dict[int, ErrorDraws] = {}

    def start(self, env_index: int, true_instance: Instance, seed: int) -> None:
        knowledge = self._knowledge
        self._true.start(env_index, true_instance, seed)
        if knowledge.measure != "goodput":
            return
        self._plausible.start(env_index, knowledge.known_instance(true_instance, seed), seed)
        if knowledge.pilots is not None:
            estimate = estimate_by(knowledge.pilots, true_instance, seed)
            self._estimation_errors[env_index] = estimation_errors(estimate, knowledge.choosing_draws)

    def measure(self, sent: SentDesigns, steps: np.ndarray) -> np.ndarray:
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
        meter = Meter(streams, objective, constants.common_stream)
        return meter.measure(knowledge.measure, table)

    def _goodputs(
        self, sent: SentDesigns, slots: np.ndarray, true_channels: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        # Imported here, since full control loads no compiler otherwise.
        from mestars_env.env.dynamics.goodput import Transmission, fill_goodputs

        arrays = self._true.arrays
        transmissions = Transmission(
            plausible_channels=self._plausible_channels(sent, slots),
            true_channels=np.ascontiguousarray(true_channels.swapaxes(0, 1)),
            noise=noise,
            precoders=np.ascontiguousarray(sent.precoders),
            predicted_rates=np.column_stack([sent.common_rate, sent.private_rates]),
            floors=arrays.objective.floors,
            weights=arrays.objective.weights,
            max_min=arrays.objective.max_min,
            common_stream=arrays.constants.common_stream,
        )
        goodputs = np.empty(len(slots))
        fill_goodputs(transmissions, self._ranks, goodputs)
        return goodputs

    def _plausible_channels(self, sent: SentDesigns, slots: np.ndarray) -> np.ndarray:
        """Return the (episodes, draws, K, N_B) channels on which the sending rates are chosen."""
        known = self._plausible.channels(sent, slots).swapaxes(0, 1)
        channels = np.empty((len(slots), self._knowledge.choosing_draws, *known.shape[2:]), complex)
        channels[:] = known
        coefficients = self._plausible.coefficients(sent)
        with one_blas_thread():
            for env_index, errors in self._estimation_errors.items():
                channels[env_index] += errors(sent.positions[env_index], coefficients[env_index])
        return channels
