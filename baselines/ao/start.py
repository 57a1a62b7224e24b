"""Starting points. The paper gives none, and the result depends on which private streams begin switched on."""

import functools

import numpy as np

from mestars_env import Design, Instance
from mestars_env.env.dynamics.tracked import TrackedEpisodes
from mestars_env.tasks.rules import rules_for
from mestars_env.tasks.specs import static_task_spec
from mestars_env.tracker.link import Link, Point, channels_at, channels_through, errors_of, hops_at, side_members
from mestars_env.tracker.precoding import aim_precoders
from mestars_env.tracker.surface import round_surface
from mestars_env.tracker.tracking import finish, stream_sets

_ALIGNMENT_STEPS = 30
_COMMON_POWER = 0.9


def aligned_surface(link: Link, positions: np.ndarray, private: np.ndarray) -> np.ndarray:
    """Coefficients that give every user a strong channel, and the `private` users distinct ones.

    A power iteration on log det(I + G Gᴴ) over the private users, plus log(1 + ‖g‖²) for each other user.
    """
    inbound, _, outbound = hops = hops_at(link, positions)
    coupled = np.outer(private, private) | np.eye(len(private), dtype=bool)
    members = side_members(link.rate_parameters)
    strongest_beam = np.linalg.svd(inbound, full_matrices=False)[2][0].conj()
    grad_by_user = outbound * (inbound @ strongest_beam) / link.rate_parameters.gains[:, None]
    surface = np.zeros((2, len(positions)), complex)
    for _ in range(_ALIGNMENT_STEPS):
        aim = members @ grad_by_user
        surface += aim / (np.linalg.norm(aim, axis=0) + 1e-300)
        surface /= np.linalg.norm(surface, axis=0) + 1e-300
        channels = channels_through(hops, link.rate_parameters, surface)
        gram = channels @ channels.conj().T * coupled
        ridge = np.diag(1 + (errors_of(link.rate_parameters).leakage + 1e-9) * gram.diagonal().real)
        slopes = np.linalg.solve(gram + ridge, channels)
        grad_by_user = outbound * (slopes.conj() @ inbound.T)
    round_surface(link.rate_parameters.variant, surface)
    return surface


def starting_points(link: Link, positions: np.ndarray) -> list[Point]:
    """One point for each set of private streams."""
    points, surface_for = [], functools.cache(lambda private: aligned_surface(link, positions, np.array(private)))
    for streams in sorted(set(map(tuple, stream_sets(link).tolist()))):
        point = Point(positions, surface_for(streams[1:]), np.zeros((1, 1), complex))
        point = point._replace(precoders=aim_precoders(channels_at(link, point), np.array(streams), _COMMON_POWER))
        finish(link, point)
        points.append(point)
    return points


def tracker_design(instance: Instance) -> Design:
    """What `stay` ends with."""
    rules = rules_for(static_task_spec(instance).id)
    episodes = TrackedEpisodes([instance.scenario], rules, observed=False).start([instance])
    for _ in range(rules.episode_steps):
        episodes.queue_steps(np.zeros(episodes.action_space.shape), batched=False)
        episodes.run()
    return episodes.design(0)
