"""An episode as each element sees it, for one policy that all elements share, or for multi-agent methods."""

import numpy as np
from gymnasium.spaces import Box

from mestars_env.env.dynamics.episodes import Episodes
from mestars_env.env.dynamics.tracked import TrackedEpisodes
from mestars_env.env.play.sliding import slide
from mestars_env.errors import InputError, checked_number, checked_switch
from mestars_env.tasks.abilities import Abilities, Demand, demands_of
from mestars_env.tasks.features import BOUND, Features

_REWARD_THE_WHOLE = "Reward the whole surface instead: with gym.make, reward='team' or --policy shared"
CREDIT_ABILITIES = Abilities(
    {
        Demand.PROBLEM_READS_POSITIONS: "is its worth to the rates, so it would ignore what the problem says of "
        f"x.positions. {_REWARD_THE_WHOLE}",
        Demand.DRAWN_ERRORS: "is its worth to the predicted rates, so it would ignore drawn_nmse_db and "
        f"drawn_position_error_wavelengths. {_REWARD_THE_WHOLE}",
        Demand.OUTAGE_AS_SCORE: f"is its worth to the rates, so it would ignore the measure. {_REWARD_THE_WHOLE}",
    }
)


class ElementActions(Box):
    """One element's (dx, dy), and how it becomes a move. As part of the space, that is saved with any model.

    An action shorter than `dead_zone` is a rest, which a noisy policy could otherwise never take.
    With `slides`, a blocked move slides along its obstacle.
    """

    def __init__(self, dead_zone: float = 0.0, slides: bool = False) -> None:
        super().__init__(-1.0, 1.0, (2,), np.float32)
        self.dead_zone, self.slides = checked_number("dead_zone", dead_zone, 0, 0.9), checked_switch("slides", slides)

    def moves(self, actions: np.ndarray, features: Features, observations: np.ndarray) -> np.ndarray:
        """(..., 2 N_S) for the whole environment, from an action for each row of `views(features, observations)`."""
        blocks, overall = features.split(observations)
        moves = np.clip(actions, -1, 1).reshape(*blocks.shape[:-1], 2)
        size = np.abs(moves).max(axis=-1, keepdims=True)
        if self.dead_zone:
            moves = moves * (np.maximum(size - self.dead_zone, 0) / ((1 - self.dead_zone) * size + 1e-12))
        if self.slides:
            moves = slide(moves, features, blocks, overall) * (size > self.dead_zone)
        return moves.reshape(*observations.shape[:-1], -1)


def element_episodes(episodes: Episodes) -> TrackedEpisodes:
    if not isinstance(episodes, TrackedEpisodes):
        raise InputError(
            f"in {episodes.task_spec.id} one action sets the whole design, so elements cannot act on their own"
        )
    return episodes


def check_credit(episodes: Episodes) -> None:
    CREDIT_ABILITIES.check("an element's own reward", demands_of(episodes.scenarios[0], episodes.rules))


def view_space(features: Features) -> Box:
    return Box(-BOUND, BOUND, (features.size(1),), np.float32)


def views(features: Features, observations: np.ndarray) -> np.ndarray:
    """(episodes · N_S, size): each element's block, followed by the global block."""
    blocks, overall = features.split(observations)
    rows = np.empty((*blocks.shape[:-1], features.size(1)), np.float32)
    rows[..., : blocks.shape[-1]], rows[..., blocks.shape[-1] :] = blocks, overall[..., None, :]
    return rows.reshape(-1, rows.shape[-1])


def standings(episodes: TrackedEpisodes) -> np.ndarray:
    """(episodes, N_S): N_S times the amount by which an element's worth exceeds the mean, in bit/s/Hz."""
    variants = episodes.slots.link.rate_parameters.variant
    marginal_rates = episodes.slots.marginal_rates * (1.0 if variants is None else np.reshape(variants.unit, (-1, 1)))
    return marginal_rates.shape[1] * (marginal_rates - marginal_rates.mean(axis=1, keepdims=True))


def credits(episodes: TrackedEpisodes, before: np.ndarray) -> np.ndarray:
    """(episodes, N_S): to first order, N_S times what each element's own choice did for the score.

    Where every slot counts, that is its standing less the cost of its own move. Where only the last counts, it is
    the change since the standings `before`.
    """
    if not episodes.task_spec.over_time:
        return standings(episodes) - before
    return standings(episodes) - episodes.rules.move_cost * np.linalg.norm(episodes.slots.moves, axis=2)
