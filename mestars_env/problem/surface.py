"""Which reflection and transmission coefficients are legal."""

import numpy as np

from mestars_env.layout import TOLERANCE


def surface_faults(reflection: np.ndarray, transmission: np.ndarray) -> list[str]:
    """One message for each limit that the coefficients break. They are (N_S,), or have a row for each time slot."""
    energy = np.atleast_2d(np.abs(reflection) ** 2 + np.abs(transmission) ** 2).max(axis=0)
    if amplifying := np.flatnonzero(energy > 1 + TOLERANCE).tolist():
        return [
            f"energy: elements {amplifying} give out more than they receive, by a factor of up to {energy.max():.7g}"
        ]
    return []
