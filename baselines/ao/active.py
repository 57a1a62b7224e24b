"""The active block: precoders and shares by semidefinite relaxation and SCA."""

import numpy as np

from baselines.ao.options import AOOptions
from baselines.ao.relaxation import rank_one_candidates, successive_approximation
from baselines.ao.terms import active_matrices
from baselines.convex.programs import Solver
from mestars_env.tracker.link import RateParameters
from mestars_env.tracker.rates import settle

_FAINT_SHARE = 1e-6  # of the power; solvers leave up to about 1e-8 in a stream that should be off
_FAINT_RATE = 1e-3  # bit/s/Hz; at a very high SNR, faint streams can carry more than this, and then stay on


def _without_faint_streams(
    precoders: np.ndarray, merit: float, rate_parameters: RateParameters, channels: np.ndarray
) -> tuple[np.ndarray, float]:
    """Switch off what a solver's tolerance left on. Such a stream's terms would damp the other two blocks' steps."""
    powers = (np.abs(precoders) ** 2).sum(axis=1)
    faint = (powers > 0) & (powers < _FAINT_SHARE)
    if faint.any():
        pruned = np.where(faint[:, None], 0, precoders)
        if (pruned_merit := settle(rate_parameters, channels, pruned)) > merit - _FAINT_RATE:
            return pruned, pruned_merit
    return precoders, merit


def recover_precoders(
    blocks: np.ndarray, rate_parameters: RateParameters, channels: np.ndarray, draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """The best rank-one candidate once its stream powers are rescaled to meet the floors, and its merit."""
    scored = [
        (vectors, settle(rate_parameters, channels, vectors)) for vectors in rank_one_candidates(blocks, draws, rng)
    ]
    return _without_faint_streams(*max(scored, key=lambda pair: pair[1]), rate_parameters, channels)


def update_precoders(
    rate_parameters: RateParameters,
    common_stream: bool,
    channels: np.ndarray,
    precoders: np.ndarray,
    solver: Solver,
    options: AOOptions,
    rng: np.random.Generator,
) -> np.ndarray:
    """Better precoders, or the given ones if recovery finds none. Power and noise are one."""
    # Power outside the channels' span reaches nobody and only adds to the uncertainty, so this loses nothing.
    basis = np.linalg.qr(channels.conj().T)[0]
    reduced, start = channels @ basis, precoders @ basis.conj()
    start, incumbent = _without_faint_streams(start, settle(rate_parameters, reduced, start), rate_parameters, reduced)
    matrices, one_group = (
        active_matrices(rate_parameters, reduced, start, common_stream),
        np.zeros(basis.shape[1], np.int64),
    )
    iterates = successive_approximation(
        matrices,
        np.ones(len(matrices)),
        start,
        rate_parameters,
        one_group,
        solver,
        options.sca_tolerance,
        options.max_active_steps,
    )
    for blocks in reversed(iterates):
        if not common_stream:
            blocks[0] = 0
        candidate, merit = recover_precoders(blocks, rate_parameters, reduced, options.randomizations, rng)
        if merit >= incumbent:
            return candidate @ basis.T
    return start @ basis.T
