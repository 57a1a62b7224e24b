"""The observation of `field`, followed by the path list itself. With it, a policy knows the channel at every place.

Each hop shows its strongest paths first, and zeros pad the rest. The gains of a hop are scaled to a total power of one.
What that takes away is in each user's `snr`.
"""

from typing import NamedTuple

import numpy as np

from mestars_env.env.dynamics.kernel import Settings, Slot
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


def _parts(path_lists: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return views of the hardware, the inbound paths, the users and the outbound paths, each with its entries last."""
    batch = path_lists.shape[:-1]
    hardware = path_lists[..., :_FIRST_INBOUND]
    inbound = path_lists[..., _FIRST_INBOUND:_FIRST_USER].reshape(*batch, SHOWN_PATHS, len(INBOUND_PATH))
    users = path_lists[..., _FIRST_USER:_FIRST_OUTBOUND].reshape(*batch, SHOWN_USERS, len(USER))
    outbound = path_lists[..., _FIRST_OUTBOUND:].reshape(*batch, SHOWN_USERS, SHOWN_PATHS, len(OUTBOUND_PATH))
    return hardware, inbound, users, outbound


def _strongest_paths(gains: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return a row for each path that is shown: its scaled gain, and then its direction cosines."""
    scaled = gains / (np.linalg.norm(gains) + _TINY)
    rows = np.column_stack([scaled.real, scaled.imag, directions])
    rows[gains == 0] = 0
    return rows[np.argsort(-np.abs(gains), kind="stable")[:SHOWN_PATHS]]


def _describe(link: Link) -> np.ndarray:
    waves, rate_parameters = link.waves, link.rate_parameters
    path_list = np.zeros(len(PATH_LIST))
    hardware, inbound, users, outbound = _parts(path_list)

    antennas = waves.rows.shape[1]
    hardware[:] = np.log10(antennas), link.spacing

    inbound_gains = waves.rows[:, 0]
    next_antenna = waves.rows[:, min(1, antennas - 1)]
    bs_directions = np.angle(inbound_gains * next_antenna.conj()) / np.pi
    shown = _strongest_paths(inbound_gains, np.column_stack([waves.incident / (2 * np.pi), bs_directions]))
    inbound[: len(shown)] = shown

    weights = objective_of(rate_parameters).weights
    for user, amplitudes in enumerate(waves.amplitudes[:SHOWN_USERS]):
        snr_db = 20 * np.log10(np.linalg.norm(inbound_gains) * np.linalg.norm(amplitudes) + _TINY)
        side = 1 if rate_parameters.sides[user] == 0 else -1
        users[user] = side, snr_db / _DB_PER_UNIT, rate_parameters.floors[user] / _RATE_PER_UNIT, weights[user], 0
        shown = _strongest_paths(amplitudes.conj(), waves.departing[user] / (2 * np.pi))
        outbound[user, : len(shown)] = shown
    return path_list.clip(-BOUND, BOUND)


def new_observer_state(link: Link, features: Features) -> ObserverState:
    return ObserverState(field.new_observer_state(link, features), _describe(link))


def observe(
    slots: Slot, observer_state: ObserverState, settings: Settings, claimed: np.ndarray, out: np.ndarray
) -> None:
    field.observe(slots, observer_state.rings, settings, claimed, out)
    path_lists = observer_state.path_list[claimed]
    users = _parts(path_lists)[2]
    private_rates = slots.private_rates[claimed, 1, :SHOWN_USERS] / _RATE_PER_UNIT
    users[:, : private_rates.shape[1], USER.index("private_rate")] = np.minimum(private_rates, BOUND)
    out[claimed, -len(PATH_LIST) :] = path_lists


def overwrite_maps(
    slots: Slot, observer_state: ObserverState, index: int, grad_by_user: np.ndarray, out: np.ndarray
) -> None:
    field.overwrite_maps(slots, observer_state.rings, index, grad_by_user, out)


def _gains(paths: np.ndarray) -> np.ndarray:
    return paths[..., 0] + 1j * paths[..., 1]


def _without_padding(paths: np.ndarray) -> np.ndarray:
    is_used = _gains(paths).reshape(-1, SHOWN_PATHS).any(axis=0)
    return paths[..., : max(np.count_nonzero(is_used), 1), :]


def shown_sizes(overall: np.ndarray) -> list[tuple[int, int]]:
    """Return the numbers of antennas and of shown users for each of a batch of global blocks."""
    hardware, _, users, _ = _parts(overall[:, -len(PATH_LIST) :])
    antennas = np.rint(10 ** hardware[:, 0]).astype(int)
    return list(zip(antennas.tolist(), np.count_nonzero(users[..., 0], axis=1).tolist(), strict=True))


def shown_channel(overall: np.ndarray) -> ShownChannel:
    """Read the path lists in a batch of global blocks. All must have the same `shown_sizes`."""
    hardware, inbound, users, outbound = _parts(overall[:, -len(PATH_LIST) :])
    n_antennas, n_users = shown_sizes(overall[:1])[0]
    side, snr, _, weight, private_rate = np.moveaxis(users[:, :n_users], -1, 0)
    snrs = 10 ** (snr * _DB_PER_UNIT / 10)
    inbound = _without_padding(inbound)
    outbound = _without_padding(outbound[:, :n_users])
    antenna_phases = np.pi * inbound[..., 4, None] * np.arange(n_antennas, dtype=overall.dtype)
    return ShownChannel(
        rows=_gains(inbound)[..., None] * np.exp(-1j * antenna_phases),
        incident=2 * np.pi * inbound[..., 2:4],
        amplitudes=np.sqrt(snrs)[..., None] * _gains(outbound).conj(),
        departing=2 * np.pi * outbound[..., 2:4],
        sides=(side < 0).astype(int),
        snrs=snrs,
        weights=weight,
        private_rates=_RATE_PER_UNIT * private_rate,
        spacing=hardware[:, 1],
    )
