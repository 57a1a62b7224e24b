"""The part of the paper's observation that a stock network can learn from."""

import functools

import numpy as np

from mestars_env.env.dynamics.records import EpisodeState, SolverOutput, StepSettings
from mestars_env.env.observations import phases
from mestars_env.tasks.features import COMPACT, PHASES

new_observer_state = phases.new_observer_state


@functools.cache
def _kept_columns(n_elements: int) -> np.ndarray:
    """Return, for each entry of the compact observation, its index in the paper's."""
    full_layout = PHASES.layout(n_elements)
    full_columns = np.arange(PHASES.size(n_elements))
    kept = np.empty(COMPACT.size(n_elements), int)
    for name, entries in COMPACT.layout(n_elements).items():
        kept[entries] = full_columns[full_layout[name]]
    return kept


def observe(
    episodes: EpisodeState,
    solutions: SolverOutput,
    observer_states: None,
    settings: StepSettings,
    env_indices: np.ndarray,
    out: np.ndarray,
) -> None:
    n_envs, n_elements = solutions.marginal_rates.shape
    full = np.empty((n_envs, PHASES.size(n_elements)), out.dtype)
    phases.observe(episodes, solutions, observer_states, settings, env_indices, full)
    out[env_indices] = full[env_indices[:, None], _kept_columns(n_elements)]
