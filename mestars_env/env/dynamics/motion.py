"""From an action to a legal layout."""

import math

import numpy as np

from mestars_env.jit.compiled import compiled_in_place

_SPACING_MARGIN = 1e-9  # wavelengths, so that rounding leaves no two elements too close


@compiled_in_place
def clipped(value: float, low: float, high: float) -> float:
    if value < low:
        return low
    return high if value > high else value


@compiled_in_place
def _fraction_clear_of_others(
    positions: np.ndarray, element: int, dx: float, dy: float, spacing: float, fraction: float
) -> float:
    """Return the largest part of the step (dx, dy), up to `fraction`, that ends clear of all other elements."""
    x = positions[element, 0]
    y = positions[element, 1]
    length_squared = dx * dx + dy * dy
    contact_distance = spacing + _SPACING_MARGIN
    was_shortened = True
    while was_shortened and fraction > 0:  # backing out of one neighbour can end inside another
        was_shortened = False
        for other in range(positions.shape[0]):
            away_x = x - positions[other, 0]
            away_y = y - positions[other, 1]
            end_x = away_x + fraction * dx
            end_y = away_y + fraction * dy
            if end_x * end_x + end_y * end_y >= spacing * spacing or other == element:
                continue
            # The contact is at the smaller root t of |away + t · step|² = contact_distance².
            approach = -(away_x * dx + away_y * dy)
            gap = away_x * away_x + away_y * away_y - contact_distance * contact_distance
            discriminant = clipped(approach * approach - length_squared * gap, 0.0, math.inf)
            contact = (approach - math.sqrt(discriminant)) / length_squared
            if contact < fraction:
                fraction = clipped(contact, 0.0, fraction)
                was_shortened = True
    return fraction


@compiled_in_place
def move(positions: np.ndarray, action: np.ndarray, max_step: float, half_width: float, spacing: float) -> None:
    """Move the elements in index order, each by the longest part of its step that ends in a legal place."""
    for element in range(positions.shape[0]):
        x = positions[element, 0]
        y = positions[element, 1]
        dx = max_step * clipped(action[2 * element], -1.0, 1.0)
        dy = max_step * clipped(action[2 * element + 1], -1.0, 1.0)
        if dx * dx + dy * dy < 1e-24:
            continue

        fraction = 1.0
        for start, step in ((x, dx), (y, dy)):
            ends_outside = abs(start + step) > half_width
            heads_outwards = start * step + step * step > 0
            if ends_outside and heads_outwards:
                room = half_width - start if step > 0 else half_width + start
                fraction = clipped(room / abs(step), 0.0, fraction)
        fraction = _fraction_clear_of_others(positions, element, dx, dy, spacing, fraction)

        if fraction > 0:
            positions[element, 0] = clipped(x + fraction * dx, -half_width, half_width)
            positions[element, 1] = clipped(y + fraction * dy, -half_width, half_width)
