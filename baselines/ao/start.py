"""Starting points. The paper gives none, and the result depends on which private streams begin switched on."""

import numpy as np

from mestars_env import Design, Instance
from mestars_env.env.dynamics.tracked import TrackedEpisodes
from mestars_env.tasks.rules import rules_for
from mestars_env.tasks.specs import static_task_spec
from mestars_env.tracker.link import Link, Point, channels_through, errors_of, hops_at, side_members
from mestars_env.tracker.precoding import aim_precoders
from mestars_env.tracker.surface import round_surface
from mestars_env.tracker.tracking import finish, stream_sets

_ALIGNMENT_STEPS = 30
_COMMON_POWER = 0.9  # the common stream's share of the power at a start
_TINY = 1e-300  # prevents a division by zero


def starting_points(link: Link, positions: np.ndarray) -> list[Point]:
    """Return one point for each set of streams, with an aligned surface and zero-forcing precoders."""
    hops = hops_at(link, positions)
    distinct_sets = {tuple(streams_on) for streams_on in stream_sets(link).tolist()}
    surfaces = {}  # sets that differ only in the common stream share a surface
    points = []
    for streams_on in sorted(distinct_sets):
        private_on = streams_on[1:]
        if private_on not in surfaces:
            surfaces[private_on] = aligned_surface(link, positions, np.array(private_on))
        surface = surfaces[private_on]
        channels = channels_through(hops, link.rate_parameters, surface)
        precoders = aim_precoders(channels, np.array(streams_on), _COMMON_POWER)
        point = Point(positions, surface, precoders)
        finish(link, point)  # shifts power between the streams to meet the floors
        points.append(point)
    return points


def aligned_surface(link: Link, positions: np.ndarray, has_private_stream: np.ndarray) -> np.ndarray:
    """Return (2, N_S) coefficients that give all users strong channels, and those with private streams distinct ones.

    It is a power iteration on log det(I + G Gᴴ) over the users with private streams, plus log(1 + ‖g‖²) for each other.
    """
    rate_parameters = link.rate_parameters
    hops = hops_at(link, positions)
    users_by_side = side_members(rate_parameters)
    leakage = errors_of(rate_parameters).leakage + 1e-9
    both_private = np.outer(has_private_stream, has_private_stream)
    gram_mask = both_private | np.eye(len(has_private_stream), dtype=bool)

    # Row u is user u's part of the gradient in its side's coefficients. At first, all users get the strongest beam.
    strongest_beam = np.linalg.svd(hops.inbound, full_matrices=False).Vh[0].conj()
    user_gradients = hops.outbound * (hops.inbound @ strongest_beam) / rate_parameters.gains[:, None]

    surface = np.zeros((2, len(positions)), complex)
    for _ in range(_ALIGNMENT_STEPS):
        grad_surface = users_by_side @ user_gradients
        surface += grad_surface / (np.linalg.norm(grad_surface, axis=0) + _TINY)
        surface /= np.linalg.norm(surface, axis=0) + _TINY

        channels = channels_through(hops, rate_parameters, surface)
        gram = (channels @ channels.conj().T) * gram_mask
        noise = np.diag(1 + leakage * gram.diagonal().real)
        grad_channels = np.linalg.solve(gram + noise, channels)
        user_gradients = hops.outbound * (grad_channels.conj() @ hops.inbound.T)
    round_surface(rate_parameters.variant, surface)
    return surface


def tracker_design(instance: Instance) -> Design:
    """Return the design that the control `stay` ends with: the tracker's, after an episode without a move."""
    rules = rules_for(static_task_spec(instance).id)
    episodes = TrackedEpisodes([instance.scenario], rules, observed=False).start([instance])
    for _ in range(rules.episode_steps):
        no_move = np.zeros(episodes.action_space.shape)
        episodes.queue_steps(no_move, batched=False)
        episodes.run()
    return episodes.design(0)
