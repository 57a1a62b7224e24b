"""The part of the paper's observation that a stock network can learn from."""

import functools

import numpy as np

from mestars_env.env.dynamics.kernel import Settings, Slot
from mestars_env.env.observations import phases
from mestars_env.tasks.features import COMPACT, PHASES

new_observer_state = phases.new_observer_state


@functools.cache
def _kept(n_elements: int) -> np.ndarray:
    """For each entry, its place in the whole observation."""
    places, whole = np.empty(COMPACT.size(n_elements), int), PHASES.layout(n_elements)
    for name, part in COMPACT.layout(n_elements).items():
        places[part] = np.arange(PHASES.size(n_elements))[whole[name]]
    return places


def observe(slots: Slot, observer_state: None, settings: Settings, claimed: np.ndarray, out: np.ndarray) -> None:
    count, n_elements = slots.marginal_rates.shape
    whole = np.empty((count, PHASES.size(n_elements)), out.dtype)
    phases.observe(slots, observer_state, settings, claimed, whole)
    out[claimed] = whole[claimed[:, None], _kept(n_elements)]
