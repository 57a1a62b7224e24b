"""The active block: precoders and shares by semidefinite relaxation and SCA.

The total power and the noise are scaled to one. `rescale_to_floors` rescales a set of precoders in place,
so that they spend the whole power and meet the floors if they can, and returns their merit.
"""

import numpy as np

from baselines.ao.options import AOOptions
from baselines.ao.relaxation import rank_one_candidates, successive_approximation
from baselines.ao.terms import active_matrices
from baselines.convex.programs import Solver
from mestars_env.tracker.link import RateParameters
from mestars_env.tracker.rates import rescale_to_floors

_FAINT_SHARE = 1e-6  # of the power; solvers leave up to about 1e-8 in a stream that should be off
_FAINT_RATE = 1e-3  # bit/s/Hz; at a very high SNR, faint streams can carry more than this, and then stay on


def update_precoders(
    rate_parameters: RateParameters,
    common_stream: bool,
    channels: np.ndarray,
    precoders: np.ndarray,
    solver: Solver,
    options: AOOptions,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return better (K+1, N_B) precoders, or the given ones if rank-one recovery finds none."""
    # Work in the span of the channels. Power outside it reaches nobody and only adds to the uncertainty.
    basis = np.linalg.qr(channels.conj().T).Q
    reduced_channels = channels @ basis
    incumbent = precoders @ basis.conj()
    incumbent_merit = rescale_to_floors(rate_parameters, reduced_channels, incumbent)
    incumbent, incumbent_merit = _without_faint_streams(incumbent, incumbent_merit, rate_parameters, reduced_channels)

    matrices = active_matrices(rate_parameters, reduced_channels, incumbent, common_stream)
    iterates = successive_approximation(
        matrices=matrices,
        constants=np.ones(len(matrices)),  # the noise
        start_vectors=incumbent,
        rate_parameters=rate_parameters,
        groups=np.zeros(basis.shape[1], np.int64),  # all entries share the one power limit
        solver=solver,
        tolerance=options.sca_tolerance,
        max_steps=options.max_active_steps,
    )

    # Recovery can lose more than SCA has gained. An earlier iterate may then do better.
    for blocks in reversed(iterates):
        if not common_stream:
            blocks[0] = 0
        candidate, merit = recover_precoders(blocks, rate_parameters, reduced_channels, options.randomizations, rng)
        if merit >= incumbent_merit:
            return candidate @ basis.T
    return incumbent @ basis.T


def recover_precoders(
    blocks: np.ndarray,
    rate_parameters: RateParameters,
    channels: np.ndarray,
    randomizations: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """Return the best rank-one candidate and its merit. Each has its stream powers rescaled to meet the floors."""
    candidates = list(rank_one_candidates(blocks, randomizations, rng))
    merits = [rescale_to_floors(rate_parameters, channels, precoders) for precoders in candidates]
    best = merits.index(max(merits))
    return _without_faint_streams(candidates[best], merits[best], rate_parameters, channels)


def _without_faint_streams(
    precoders: np.ndarray, merit: float, rate_parameters: RateParameters, channels: np.ndarray
) -> tuple[np.ndarray, float]:
    """Switch off the streams that a solver's tolerance left on, and return the precoders with their new merit.

    The terms of such a stream would shorten the steps of the other two blocks.
    """
    powers = (np.abs(precoders) ** 2).sum(axis=1)
    is_faint = (powers > 0) & (powers < _FAINT_SHARE)
    if is_faint.any():
        pruned = np.where(is_faint[:, None], 0, precoders)
        pruned_merit = rescale_to_floors(rate_parameters, channels, pruned)
        if pruned_merit > merit - _FAINT_RATE:
            return pruned, pruned_merit
    return precoders, merit
