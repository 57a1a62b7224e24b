"""From an action to a legal layout."""

import math

import numpy as np

from mestars_env.jit.compiled import compiled_in_place


@compiled_in_place
def clipped(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


@compiled_in_place
def move(positions: np.ndarray, action: np.ndarray, max_step: float, half_width: float, spacing: float) -> None:
    """Move the elements in index order, each by the longest part of its step that ends in a legal place."""
    for n in range(positions.shape[0]):
        x, y = positions[n, 0], positions[n, 1]
        dx, dy = max_step * clipped(action[2 * n], -1.0, 1.0), max_step * clipped(action[2 * n + 1], -1.0, 1.0)
        length_squared = dx * dx + dy * dy
        if length_squared < 1e-24:
            continue
        part = 1.0
        for start, step in ((x, dx), (y, dy)):
            if abs(start + step) > half_width and start * step + step * step > 0:
                part = clipped((half_width - (start if step > 0 else -start)) / abs(step), 0.0, part)
        shortened = True
        while shortened and part > 0:  # backing out of one neighbour can end inside another
            shortened = False
            for m in range(positions.shape[0]):
                away_x, away_y = x - positions[m, 0], y - positions[m, 1]
                end_x, end_y = away_x + part * dx, away_y + part * dy
                if end_x * end_x + end_y * end_y >= spacing * spacing or m == n:
                    continue
                approach = -(away_x * dx + away_y * dy)
                gap = away_x * away_x + away_y * away_y - (spacing + 1e-9) * (spacing + 1e-9)
                root = math.sqrt(clipped(approach * approach - length_squared * gap, 0.0, math.inf))
                contact = (approach - root) / length_squared
                if contact < part:
                    part, shortened = clipped(contact, 0.0, part), True
        if part > 0:
            positions[n, 0] = clipped(x + part * dx, -half_width, half_width)
            positions[n, 1] = clipped(y + part * dy, -half_width, half_width)
