"""The records that the dynamics keep of an episode, and that the observations read.

The shapes are those of one episode. In a batch, every field is an array with one more axis in front, which
`env_index` indexes. Keep those arrays contiguous, since Numba compiles a kernel again for each new memory layout.
"""

from typing import Any, NamedTuple

import numpy as np

from mestars_env.env.dynamics.episodes import TOTALS
from mestars_env.tracker.link import Hops, Link, blank_hops

# The commands that an episode can be given.
SKIP = 0
STEP = 1
START = 2


class StepSettings(NamedTuple):
    """The rules that kernels need. A whole batch shares them."""

    episode_steps: int
    max_step: float  # wavelengths
    tracker_effort: int
    move_cost: float
    observe_gradient: bool


class Drift(NamedTuple):
    """The Doppler shifts: after k steps, an outbound path's amplitude is `first_amplitudes` · exp(-j k `turns`)."""

    first_amplitudes: np.ndarray  # (K, M)
    turns: np.ndarray  # (K, M), radians per slot


class EpisodeState(NamedTuple):
    """An episode's channel, layout and queued command. None of it depends on the solver."""

    command: np.ndarray  # (1,): SKIP, STEP or START
    steps: np.ndarray  # (1,): how many have been taken
    action: np.ndarray  # (2 N_S,)
    link: Link
    drift: Drift
    positions: np.ndarray  # (N_S, 2) in wavelengths
    moves: np.ndarray  # (N_S, 2) in wavelengths: the last step, as carried out


class SolverOutput(NamedTuple):
    """All that an observation learns from a solver: the optimum of its smooth objective, and the gradients there.

    The compiled tracker and the ascent under a user's problem each provide one. It is scaled like the episode's
    `Link`, so that noise and total power are one. A change in the channels adds Re Σ grad_channels · change.
    """

    hops: Hops  # the channel at the current layout
    surface: np.ndarray  # (2, N_S): reflection, transmission
    precoders: np.ndarray  # (K+1, N_B)
    grad_channels: np.ndarray  # (K, N_B)
    grad_surface_by_user: np.ndarray  # (K, N_S): element n adds Re(conj(θ) grad_surface_by_user[u, n]) through user u
    grad_surface: np.ndarray  # (2, N_S): `grad_surface_by_user`, summed over each side's users
    marginal_rates: np.ndarray  # (N_S,): what each element adds to the solver's objective, to first order
    private_rates: np.ndarray  # (K,)
    totals: np.ndarray  # (`TOTALS`,)


def blank_episode_state(link: Link, drift: Drift) -> EpisodeState:
    n_elements = len(link.waves.bound)
    return EpisodeState(
        command=np.array([SKIP]),
        steps=np.array([0]),
        action=np.zeros(2 * n_elements),
        link=link,
        drift=drift,
        positions=np.zeros((n_elements, 2)),
        moves=np.zeros((n_elements, 2)),
    )


def blank_solution(link: Link) -> SolverOutput:
    hops = blank_hops(link)
    n_users, n_elements = hops.outbound.shape
    n_antennas = hops.inbound.shape[1]
    return SolverOutput(
        hops=hops,
        surface=np.zeros((2, n_elements), complex),
        precoders=np.zeros((n_users + 1, n_antennas), complex),
        grad_channels=np.zeros((n_users, n_antennas), complex),
        grad_surface_by_user=np.zeros((n_users, n_elements), complex),
        grad_surface=np.zeros((2, n_elements), complex),
        marginal_rates=np.zeros(n_elements),
        private_rates=np.zeros(n_users),
        totals=np.zeros(TOTALS),
    )


class ReleasedState(NamedTuple):
    """The one record in which the pickles of earlier releases hold a batch. It is only ever read, on unpickling."""

    command: np.ndarray
    steps: np.ndarray
    action: np.ndarray
    link: Link
    drift: Drift
    starts: Any
    hops: Hops
    tracker: Any
    work: Any
    moves: np.ndarray
    marginal_rates: np.ndarray
    private_rates: np.ndarray  # (2, K): the design's, then the smooth optimum's
    totals: np.ndarray  # (2, `TOTALS` + 1), in the same order
