"""What the users' rates are worth, and the common shares that make the most of them."""

import numpy as np


def best_shares(common: float, private: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Fill the gaps to the floors, smallest first so that few users fall short, then share the rest equally."""
    gaps, shares = np.maximum(floors - private, 0.0), np.zeros(len(floors))
    for u in np.argsort(gaps, kind="stable").tolist():
        shares[u] = min(gaps[u], common)
        common -= shares[u]
    return shares + common / len(gaps)
