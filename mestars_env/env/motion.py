"""From an action to a legal layout."""

import numpy as np

from mestars_env.compiled import compiled


@compiled
def moved(positions: np.ndarray, action: np.ndarray, max_step: float, half_width: float, spacing: float) -> np.ndarray:
    """Move the elements in index order, each by the longest part of its step that ends in a legal place."""
    result = positions.copy()
    for n in range(len(result)):
        x, y = result[n, 0], result[n, 1]
        dx = max_step * min(max(action[2 * n], -1.0), 1.0)
        dy = max_step * min(max(action[2 * n + 1], -1.0), 1.0)
        length_squared = dx * dx + dy * dy
        if length_squared < 1e-24:
            continue
        part = 1.0
        for start, step in ((x, dx), (y, dy)):
            if abs(start + step) > half_width and start * step + step * step > 0:
                part = min(part, max((half_width - start * np.sign(step)) / abs(step), 0.0))
        shortened = True
        while shortened and part > 0:  # backing out of one neighbour can end inside another
            shortened = False
            for m in range(len(result)):
                away_x, away_y = x - result[m, 0], y - result[m, 1]
                if (away_x + part * dx) ** 2 + (away_y + part * dy) ** 2 >= spacing**2 or m == n:
                    continue
                approach = -(away_x * dx + away_y * dy)
                gap = away_x**2 + away_y**2 - (spacing + 1e-9) ** 2
                contact = (approach - np.sqrt(max(approach**2 - length_squared * gap, 0.0))) / length_squared
                if contact < part:
                    part, shortened = max(contact, 0.0), True
        if part > 0:
            result[n, 0] = min(max(x + part * dx, -half_width), half_width)
            result[n, 1] = min(max(y + part * dy, -half_width), half_width)
    return result
