"""An episode as each element sees it, for one policy that all elements share, or for multi-agent methods."""

import numpy as np
from gymnasium.spaces import Box

from mestars_env.env.dynamics.episodes import Episodes
from mestars_env.env.dynamics.moving import MovingEpisodes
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
        self.dead_zone = checked_number("dead_zone", dead_zone, 0, 0.9)
        self.slides = checked_switch("slides", slides)

    def moves(self, actions: np.ndarray, features: Features, observations: np.ndarray) -> np.ndarray:
        """Return the (..., 2 N_S) actions of the whole environment, given an action for each row of `views`."""
        blocks, overall = features.split(observations)
        moves = np.clip(actions, -1, 1).reshape(*blocks.shape[:-1], 2)
        size = np.abs(moves).max(axis=-1, keepdims=True)
        if self.dead_zone:  # stretch the sizes from the dead zone to one over the whole range
            excess = np.maximum(size - self.dead_zone, 0)
            factor = excess / ((1 - self.dead_zone) * size + 1e-12)
            moves = moves * factor
        if self.slides:
            is_moving = size > self.dead_zone
            moves = slide(moves, features, blocks, overall) * is_moving
        return moves.reshape(*observations.shape[:-1], -1)


def element_episodes(episodes: Episodes) -> MovingEpisodes:
    """Return the episodes if each element can act on its own in them, and otherwise refuse."""
    if not isinstance(episodes, MovingEpisodes):
        raise InputError(
            f"in {episodes.task_spec.id} one action sets the whole design, so elements cannot act on their own"
        )
    return episodes


def check_credit(episodes: Episodes) -> None:
    """Refuse a task whose score the elements' `credits` would not follow."""
    CREDIT_ABILITIES.check("an element's own reward", demands_of(episodes.scenarios[0], episodes.rules))


def view_space(features: Features) -> Box:
    return Box(-BOUND, BOUND, (features.size(1),), np.float32)


def views(features: Features, observations: np.ndarray) -> np.ndarray:
    """Return a row for each element of each episode: its own block, followed by the global block."""
    blocks, overall = features.split(observations)
    block_width = blocks.shape[-1]
    view_width = features.size(1)
    rows = np.empty((*blocks.shape[:-1], view_width), np.float32)
    rows[..., :block_width] = blocks
    rows[..., block_width:] = overall[..., None, :]
    return rows.reshape(-1, view_width)


def excess_rates(episodes: MovingEpisodes) -> np.ndarray:
    """Return N_S times the amount by which each element's marginal rate exceeds the mean.

    The shape is (episodes, N_S), and the unit bit/s/Hz.
    """
    variants = episodes.episode_states.link.rate_parameters.variant
    to_scenario_objective = 1.0 if variants is None else np.reshape(variants.unit, (-1, 1))
    marginal_rates = episodes.solutions.marginal_rates * to_scenario_objective
    n_elements = marginal_rates.shape[1]
    return n_elements * (marginal_rates - marginal_rates.mean(axis=1, keepdims=True))


def credits(episodes: MovingEpisodes, excess_before: np.ndarray) -> np.ndarray:
    """Return N_S times what each element's own choice did for the score, to first order, (episodes, N_S).

    Where every slot counts, that is its excess rate less the cost of its own move. Where only the last counts, it is
    the change in the `excess_rates` over the step.
    """
    excess = excess_rates(episodes)
    if not episodes.task_spec.over_time:
        return excess - excess_before
    distances = np.linalg.norm(episodes.episode_states.moves, axis=2)
    return excess - episodes.rules.move_cost * distances
