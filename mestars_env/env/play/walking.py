"""Walking the elements to a target layout, one legal step at a time."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from mestars_env.env.play.sliding import slide
from mestars_env.tasks.features import Features

ARRIVED = 1e-6  # wavelengths


def length(vectors: np.ndarray) -> np.ndarray:
    """Return the lengths along the last axis, which is kept with a size of one."""
    return np.sqrt((vectors * vectors).sum(axis=-1, keepdims=True))


def within_step(moves: np.ndarray) -> np.ndarray:
    """Shorten the moves along their direction, where clipping would turn them."""
    largest_entry = np.abs(moves).max(axis=-1, keepdims=True)
    return moves / np.maximum(largest_entry, 1)


def assigned_places(positions: np.ndarray, places: np.ndarray, allowed: np.ndarray | None = None) -> np.ndarray:
    """Return the index of a place for each element, such that the sum of the squared distances is least.

    Then no two ways cross. As far as possible, element n takes only a place m with `allowed[n, m]`.
    """
    costs = length(positions[:, None] - places)[..., 0] ** 2
    if allowed is not None:
        penalty = costs.sum() + 1  # more than any assignment costs
        costs = costs + ~allowed * penalty
    _, place_indices = linear_sum_assignment(costs)
    return place_indices


def moves_along(
    offsets: np.ndarray, max_step: float | np.ndarray, features: Features, blocks: np.ndarray, overall: np.ndarray
) -> np.ndarray:
    """Return the (..., N_S, 2) actions that cover as much of the `offsets` as one step can, sliding along obstacles."""
    wanted = within_step(offsets / max_step)
    moves = within_step(slide(wanted, features, blocks, overall))
    return np.where(length(offsets) > ARRIVED, moves, 0.0)
