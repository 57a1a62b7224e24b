"""The observation of `field`, followed by the path list itself. With it, a policy knows the channel at every place.

Each hop shows its strongest paths first, and zeros pad the rest. The gains of a hop are scaled to a total power of one.
What that takes away is in each user's `snr`.
"""

from typing import NamedTuple

import numpy as np

from mestars_env.env.dynamics.records import EpisodeState, SolverOutput, StepSettings
from mestars_env.env.observations import field
from mestars_env.tasks.features import (
    BOUND,
    HARDWARE,
    INBOUND_PATH,
    OUTBOUND_PATH,
    PATH_LIST,
    SHOWN_PATHS,
    SHOWN_USERS,
    USER,
    Features,
)
from mestars_env.tracker.link import Link, objective_of

_DB_PER_UNIT = 40.0  # of a user's `snr`
_RATE_PER_UNIT = 5.0  # bit/s/Hz
_FIRST_INBOUND = len(HARDWARE)
_FIRST_USER = _FIRST_INBOUND + SHOWN_PATHS * len(INBOUND_PATH)
_FIRST_OUTBOUND = _FIRST_USER + SHOWN_USERS * len(USER)
_TINY = 1e-300

# Columns within the parts of the path list.
_LOG_ANTENNAS = HARDWARE.index("log_antennas")
_SPACING = HARDWARE.index("spacing")
_SIDE = USER.index("side")
_PRIVATE_RATE = USER.index("private_rate")
_BS_DIRECTION = INBOUND_PATH.index("bs_direction")
# A path on either hop begins with these.
_REAL = 0
_IMAG = 1
_DIRECTION = slice(2, 4)


class ObserverState(NamedTuple):
    rings: field.Rings
    path_list: np.ndarray  # the entries of `PATH_LIST`, apart from the rates, which change


class ShownChannel(NamedTuple):
    """A batch of path lists, as a policy can read them back. They are scaled so that noise and power are one.

    The fields that `Waves` also has mean the same here.
    """

    rows: np.ndarray  # (batch, L, N_B)
    incident: np.ndarray  # (batch, L, 2)
    amplitudes: np.ndarray  # (batch, K, M)
    departing: np.ndarray  # (batch, K, M, 2)
    sides: np.ndarray  # (batch, K): 0 reflects and 1 transmits
    snrs: np.ndarray  # (batch, K): the mean through one element, from one antenna
    weights: np.ndarray  # (batch, K)
    private_rates: np.ndarray  # (batch, K): the tracker's
    spacing: np.ndarray  # (batch,)


class _Parts(NamedTuple):
    """Views into one path list, or into a batch of them."""

    hardware: np.ndarray  # (..., `HARDWARE`)
    inbound: np.ndarray  # (..., paths, `INBOUND_PATH`)
    users: np.ndarray  # (..., users, `USER`)
    outbound: np.ndarray  # (..., users, paths, `OUTBOUND_PATH`)


def _parts(path_lists: np.ndarray) -> _Parts:
    batch = path_lists.shape[:-1]
    return _Parts(
        hardware=path_lists[..., :_FIRST_INBOUND],
        inbound=path_lists[..., _FIRST_INBOUND:_FIRST_USER].reshape(*batch, SHOWN_PATHS, len(INBOUND_PATH)),
        users=path_lists[..., _FIRST_USER:_FIRST_OUTBOUND].reshape(*batch, SHOWN_USERS, len(USER)),
        outbound=path_lists[..., _FIRST_OUTBOUND:].reshape(*batch, SHOWN_USERS, SHOWN_PATHS, len(OUTBOUND_PATH)),
    )


def _strongest_paths(gains: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return a row for each path that is shown: its scaled gain, and then its direction cosines."""
    scaled = gains / (np.linalg.norm(gains) + _TINY)
    rows = np.column_stack([scaled.real, scaled.imag, directions])
    rows[gains == 0] = 0
    strongest_first = np.argsort(-np.abs(gains), kind="stable")
    return rows[strongest_first[:SHOWN_PATHS]]


def _path_list_of(link: Link) -> np.ndarray:
    """Return the entries of `PATH_LIST`, with zeros for the private rates."""
    waves = link.waves
    rate_parameters = link.rate_parameters
    path_list = np.zeros(len(PATH_LIST))
    parts = _parts(path_list)

    n_antennas = waves.rows.shape[1]
    parts.hardware[_LOG_ANTENNAS] = np.log10(n_antennas)
    parts.hardware[_SPACING] = link.spacing

    # A path's direction at the base station shows in its phase step from one antenna to the next.
    inbound_gains = waves.rows[:, 0]
    at_next_antenna = waves.rows[:, min(1, n_antennas - 1)]
    bs_directions = np.angle(inbound_gains * at_next_antenna.conj()) / np.pi
    inbound_directions = np.column_stack([waves.incident / (2 * np.pi), bs_directions])
    inbound_paths = _strongest_paths(inbound_gains, inbound_directions)
    parts.inbound[: len(inbound_paths)] = inbound_paths

    weights = objective_of(rate_parameters).weights
    for user, amplitudes in enumerate(waves.amplitudes[:SHOWN_USERS]):
        side = 1 if rate_parameters.sides[user] == 0 else -1
        snr_db = 20 * np.log10(np.linalg.norm(inbound_gains) * np.linalg.norm(amplitudes) + _TINY)
        min_rate = rate_parameters.floors[user] / _RATE_PER_UNIT
        parts.users[user] = (side, snr_db / _DB_PER_UNIT, min_rate, weights[user], 0)
        outbound_paths = _strongest_paths(amplitudes.conj(), waves.departing[user] / (2 * np.pi))
        parts.outbound[user, : len(outbound_paths)] = outbound_paths
    return path_list.clip(-BOUND, BOUND)


def new_observer_state(link: Link, features: Features) -> ObserverState:
    return ObserverState(field.new_observer_state(link, features), _path_list_of(link))


def observe(
    episodes: EpisodeState,
    solutions: SolverOutput,
    observer_states: ObserverState,
    settings: StepSettings,
    env_indices: np.ndarray,
    out: np.ndarray,
) -> None:
    field.observe(episodes, solutions, observer_states.rings, settings, env_indices, out)
    path_lists = observer_states.path_list[env_indices]
    private_rates = solutions.private_rates[env_indices, :SHOWN_USERS] / _RATE_PER_UNIT
    n_shown_users = private_rates.shape[1]
    _parts(path_lists).users[:, :n_shown_users, _PRIVATE_RATE] = np.minimum(private_rates, BOUND)
    out[env_indices, -len(PATH_LIST) :] = path_lists


def overwrite_maps(
    episodes: EpisodeState,
    solutions: SolverOutput,
    observer_states: ObserverState,
    env_index: int,
    gradients: np.ndarray,
    out: np.ndarray,
) -> None:
    field.overwrite_maps(episodes, solutions, observer_states.rings, env_index, gradients, out)


def _gains(paths: np.ndarray) -> np.ndarray:
    return paths[..., _REAL] + 1j * paths[..., _IMAG]


def _without_padding(paths: np.ndarray) -> np.ndarray:
    """Return the paths that any list of the batch uses, and at least one."""
    is_used = _gains(paths).reshape(-1, SHOWN_PATHS).any(axis=0)
    n_paths = max(np.count_nonzero(is_used), 1)
    return paths[..., :n_paths, :]


def shown_sizes(overall: np.ndarray) -> list[tuple[int, int]]:
    """Return the numbers of antennas and of shown users for each of a batch of global blocks."""
    parts = _parts(overall[:, -len(PATH_LIST) :])
    n_antennas = np.rint(10 ** parts.hardware[:, _LOG_ANTENNAS]).astype(int)
    n_users = np.count_nonzero(parts.users[..., _SIDE], axis=1)
    return list(zip(n_antennas.tolist(), n_users.tolist(), strict=True))


def shown_channel(overall: np.ndarray) -> ShownChannel:
    """Read the path lists in a batch of global blocks. All must have the same `shown_sizes`."""
    parts = _parts(overall[:, -len(PATH_LIST) :])
    n_antennas, n_users = shown_sizes(overall[:1])[0]
    side, snr, _, weight, private_rate = np.moveaxis(parts.users[:, :n_users], -1, 0)
    snrs = 10 ** (snr * _DB_PER_UNIT / 10)
    inbound = _without_padding(parts.inbound)
    outbound = _without_padding(parts.outbound[:, :n_users])
    antenna_phases = np.pi * inbound[..., _BS_DIRECTION, None] * np.arange(n_antennas, dtype=overall.dtype)
    return ShownChannel(
        rows=_gains(inbound)[..., None] * np.exp(-1j * antenna_phases),
        incident=2 * np.pi * inbound[..., _DIRECTION],
        amplitudes=np.sqrt(snrs)[..., None] * _gains(outbound).conj(),
        departing=2 * np.pi * outbound[..., _DIRECTION],
        sides=(side < 0).astype(int),
        snrs=snrs,
        weights=weight,
        private_rates=_RATE_PER_UNIT * private_rate,
        spacing=parts.hardware[:, _SPACING],
    )
